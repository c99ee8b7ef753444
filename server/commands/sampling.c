#include "server/commands/sampling.h"

#include <inttypes.h>
#include <stdlib.h>

#include "server/commands/elements.h"
#include "server/execute/cold.h"

enum {
    DENSE_SHARE = 4, /* from one element in this many, a walk past them all costs less than drawing them */
    SHORTEST_BULK = sizeof "$0\r\n\r\n" - 1,
};

/* The collection must not change while it is sampled. */
struct sample {
    struct collection *collection;
    struct random random;
    size_t left;
    enum {
        DRAW_ANY,
        DRAW_UNSEEN,
        DRAW_WHILE_WALKING,
    } method;

    /* For DRAW_UNSEEN: each position so far, plus one, in a table with open addressing. */
    size_t *seen;
    size_t seen_slots;

    /* For DRAW_WHILE_WALKING. */
    struct collection_walk walk;
    size_t unwalked;
};

static void sample_with_repeats(struct sample *sample, struct call *call, struct collection *collection,
                                size_t count) {
    sample->collection = collection;
    sample->random = call_random(call);
    sample->left = collection->count > 0 ? count : 0;
    sample->method = DRAW_ANY;
    sample->seen = NULL;
}

/* The sample is cut to the collection's size. False, and the call has failed, if there is no memory for it.
 */
static bool sample_without_repeats(struct sample *sample, struct call *call, struct collection *collection,
                                   size_t count) {
    sample_with_repeats(sample, call, collection, MIN(count, collection->count));
    if (sample->left <= 1) return true;

    /* In a packed collection, every draw would be a walk. */
    if (!collection->large || sample->left >= collection->count / DENSE_SHARE) {
        sample->method = DRAW_WHILE_WALKING;
        sample->unwalked = collection->count;
        collection_walk_start(&sample->walk, collection, 0, collection->count, FORWARD);
        return true;
    }
    sample->method = DRAW_UNSEEN;
    sample->seen_slots = 2 * sample->left;
    sample->seen = calloc(sample->seen_slots, sizeof *sample->seen);
    if (!sample->seen) call_out_of_memory(call);
    return sample->seen != NULL;
}

static void sample_release(struct sample *sample) {
    free(sample->seen);
}

/* False if it had been seen already. Positions are random, so they need no hashing. */
static bool note_as_seen(struct sample *sample, size_t position) {
    size_t slot = position % sample->seen_slots;
    for (; sample->seen[slot] != 0; slot = (slot + 1) % sample->seen_slots)
        if (sample->seen[slot] == position + 1) return false;
    sample->seen[slot] = position + 1;
    return true;
}

static size_t draw_position(struct sample *sample) {
    while (true) {
        size_t position = random_below(&sample->random, sample->collection->count);
        if (sample->method == DRAW_ANY || note_as_seen(sample, position)) return position;
    }
}

/* Knuth's selection sampling: taking each with a chance of left / unwalked makes all samples equally likely.
 */
static void walk_to_next_choice(struct sample *sample, struct element *element) {
    bool is_chosen = false;
    while (!is_chosen && collection_walk_next(&sample->walk, element))
        is_chosen = random_below(&sample->random, sample->unwalked--) < sample->left;
}

static bool sample_next(struct sample *sample, struct element *element) {
    if (sample->left == 0) return false;
    if (sample->method == DRAW_WHILE_WALKING)
        walk_to_next_choice(sample, element);
    else
        collection_at(sample->collection, draw_position(sample), element);
    sample->left--;
    return true;
}

/* Replies with it too; or with null, and is false, if the collection is empty. */
static bool draw_one(struct call *call, struct collection *collection, struct element *element) {
    struct sample sample;
    sample_with_repeats(&sample, call, collection, 1);
    bool has_one = sample_next(&sample, element);
    if (has_one)
        reply_bulk(call->reply, element->member);
    else
        reply_null(call->reply);
    return has_one;
}

/* Reading. */

static bool parse_count_and_option(struct call *call, enum value_type type, int64_t *count,
                                   enum shown *shown) {
    *shown = call->argc > 3 ? SHOW_PAIR : SHOW_MEMBER;
    if (type == TYPE_SET && call->argc > 3) {
        call_error(call, SYNTAX_ERROR);
        return false;
    }
    if (!call_parse_integer(call, call->argv[2], count)) return false;

    const char *option = type == TYPE_HASH ? "withvalues" : "withscores";
    if (*count == INT64_MIN)
        call_error(call, "ERR value is out of range, value must between %" PRId64 " and %" PRId64, -INT64_MAX,
                   INT64_MAX);
    else if (call->argc > 4 || (call->argc == 4 && !slice_is(call->argv[3], option)))
        call_error(call, SYNTAX_ERROR);
    else if (*shown == SHOW_PAIR && imaxabs(*count) > INT64_MAX / 2)
        call_error(call, "ERR value is out of range");
    return !call->failed;
}

static void reply_with_many(struct call *call, enum value_type type) {
    int64_t count;
    enum shown shown;
    struct collection collection;
    if (!parse_count_and_option(call, type, &count, &shown) ||
        !call_read_view(call, call->argv[1], TYPE_BIT(type), &collection))
        return;

    struct sample sample;
    uint16_t offsets[PACKED_MOST_ELEMENTS];
    if (count < -2) collection_index(&collection, offsets); /* which costs as much as two draws */
    if (count < 0)
        sample_with_repeats(&sample, call, &collection, (size_t)-count);
    else if (!sample_without_repeats(&sample, call, &collection, (size_t)count))
        return;
    reply_array_of(call->reply, sample.left, shown);
    /* A count that can never fit fails here, before anything is drawn. */
    buffer_reserve(&call->reply->bytes, MIN(sample.left, SIZE_MAX / SHORTEST_BULK) * SHORTEST_BULK);
    struct element element;
    while (call_reply_fits(call) && sample_next(&sample, &element))
        reply_element(call->reply, type, &element, shown);
    sample_release(&sample);
}

void sampling_reply(struct call *call, enum value_type type) {
    struct collection collection;
    struct element element;
    if (call->argc > 2)
        reply_with_many(call, type);
    else if (call_read_view(call, call->argv[1], TYPE_BIT(type), &collection))
        draw_one(call, &collection, &element);
}

/* Popping. Each of these ends the edit. */

static void pop_one(struct call *call, struct edit *edit) {
    size_t mark = call_mark(call);
    struct element element;
    if (draw_one(call, &edit->editor.collection, &element)) editor_remove(&edit->editor, element.member);
    call_finish_edit_from(call, mark, edit, "spop");
}

static void pop_some(struct call *call, struct edit *edit, size_t count) {
    struct sample sample;
    if (!sample_without_repeats(&sample, call, &edit->editor.collection, count)) {
        keyspace_cancel_edit(edit);
        return;
    }
    size_t mark = call_mark(call);
    struct element element;
    reply_set(call->reply, sample.left);
    while (call_reply_fits(call) && sample_next(&sample, &element)) {
        reply_bulk(call->reply, element.member);
        editor_remove(&edit->editor, element.member);
    }
    sample_release(&sample);
    call_finish_edit_from(call, mark, edit, "spop");
}

/* Deleting the key spares the log a list of all the members. */
static void pop_all(struct call *call, struct edit *edit) {
    const struct collection *set = &edit->editor.collection;
    size_t mark = call_mark(call);
    reply_set(call->reply, set->count);
    reply_elements(call->reply, set, (struct span){0, set->count}, FORWARD, SHOW_MEMBER);
    keyspace_cancel_edit(edit);
    if (!call_reply_fits(call)) return;
    enum status status = keyspace_delete(call->keys, call->db, call->argv[1]);
    if (!call_check_from(call, mark, status) || status == STATUS_MISSING) return;
    call_announce(call, EVENTS_SET, "spop", call->argv[1]);
    call_announce(call, EVENTS_GENERIC, "del", call->argv[1]);
}

void sampling_pop(struct call *call) {
    int64_t count = 0;
    if (call->argc > 3)
        call_error(call, SYNTAX_ERROR);
    else if (call->argc == 3)
        call_parse_at_least(call, call->argv[2], 0, NOT_POSITIVE, &count);

    struct edit edit;
    if (call->failed || !call_begin_edit(call, call->argv[1], TYPE_SET, &edit)) return;
    if (call->argc == 2)
        pop_one(call, &edit);
    else if ((size_t)count < edit.editor.collection.count)
        pop_some(call, &edit, (size_t)count);
    else
        pop_all(call, &edit);
}
