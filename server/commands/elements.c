#include "server/commands/elements.h"

static void reply_payload(struct reply *reply, enum value_type type, const struct element *element) {
    if (type == TYPE_ZSET)
        reply_double(reply, element->score);
    else
        reply_bulk(reply, element->value);
}

void reply_element(struct reply *reply, enum value_type type, const struct element *element,
                   enum shown shown) {
    if (shown == SHOW_PAIR && reply->resp3) reply_array(reply, 2);
    if (shown != SHOW_PAYLOAD) reply_bulk(reply, element->member);
    if (shown != SHOW_MEMBER) reply_payload(reply, type, element);
}

void reply_array_of(struct reply *reply, size_t count, enum shown shown) {
    bool takes_two_places = shown == SHOW_BOTH || (shown == SHOW_PAIR && !reply->resp3);
    reply_array(reply, takes_two_places ? 2 * count : count);
}

void reply_elements(struct reply *reply, const struct collection *collection, struct span span,
                    enum direction direction, enum shown shown) {
    struct collection_walk walk;
    struct element element;
    collection_walk_start(&walk, collection, span.first, span.count, direction);
    while (!reply->bytes.failed && collection_walk_next(&walk, &element))
        reply_element(reply, collection->type, &element, shown);
}

void elements_reply_count(struct call *call, enum value_type type) {
    struct collection collection;
    if (call_read_view(call, call->argv[1], TYPE_BIT(type), &collection))
        reply_integer(call->reply, (int64_t)collection.count);
}

static void look_up(struct reply *reply, enum value_type type, struct collection *collection,
                    struct slice member) {
    struct element element;
    bool is_there = collection_find(collection, member, &element);
    if (type == TYPE_SET)
        reply_integer(reply, is_there);
    else if (is_there)
        reply_payload(reply, type, &element);
    else
        reply_null(reply);
}

void elements_reply_payload(struct call *call, enum value_type type) {
    struct collection collection;
    if (call_read_view(call, call->argv[1], TYPE_BIT(type), &collection))
        look_up(call->reply, type, &collection, call->argv[2]);
}

void elements_reply_payloads(struct call *call, enum value_type type) {
    struct collection collection;
    if (!call_read_view(call, call->argv[1], TYPE_BIT(type), &collection)) return;
    reply_array(call->reply, call->argc - 2);
    for (size_t i = 2; i < call->argc && call_reply_fits(call); i++)
        look_up(call->reply, type, &collection, call->argv[i]);
}

void elements_remove(struct call *call, enum value_type type) {
    struct edit edit;
    if (!call_begin_edit(call, call->argv[1], type, &edit)) return;
    for (size_t i = 2; i < call->argc; i++) editor_remove(&edit.editor, call->argv[i]);
    if (call_finish_edit(call, &edit, call->command->name))
        reply_integer(call->reply, (int64_t)(edit.count_before - edit.editor.collection.count));
}
