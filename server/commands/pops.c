/* Taking elements from the ends of lists and sorted sets, at once or when there are some. */
#include <math.h>

#include "server/commands/collections.h"
#include "server/commands/families.h"
#include "server/execute/blocking.h"

/* Arguments. */

/* A sorted set's front has its lowest scores. */
static bool parse_end(struct call *call, struct slice word, enum value_type type, enum list_end *end) {
    bool is_front = slice_is(word, type == TYPE_LIST ? "left" : "min");
    bool is_back = slice_is(word, type == TYPE_LIST ? "right" : "max");
    *end = is_front ? LIST_FRONT : LIST_BACK;
    if (!is_front && !is_back) call_error(call, SYNTAX_ERROR);
    return !call->failed;
}

static bool parse_timeout(struct call *call, struct slice word, int64_t *timeout_ms) {
    long double seconds;
    if (!parse_float(word, &seconds)) {
        call_error(call, "ERR timeout is not a float or out of range");
        return false;
    }
    long double milliseconds = ceill(seconds * 1000);
    if (milliseconds < 0 || milliseconds >= 0x1p63L) { /* in Redis, the second overflows into the first */
        call_error(call, "ERR timeout is negative");
        return false;
    }
    *timeout_ms = (int64_t)milliseconds;
    return true;
}

/* Popping. */

struct pop {
    enum value_type type;
    enum list_end end;
    int64_t most;
    enum pop_reply {
        POP_BARE,        /* the member */
        POP_FLAT,        /* an array of the members, each followed by any score */
        POP_NESTED,      /* an array of the members, each in a pair with any score */
        POP_KEY_AND_ONE, /* the key, the member and any score */
        POP_KEY_AND_NESTED,
    } reply;
};

static struct span span_at_end(const struct collection *collection, enum list_end end, size_t most) {
    size_t count = MIN(most, collection->count);
    return (struct span){end == LIST_FRONT ? 0 : collection->count - count, count};
}

static const char *event_of_pop(enum value_type type, enum list_end end) {
    if (type == TYPE_ZSET) return end == LIST_FRONT ? "zpopmin" : "zpopmax";
    return end == LIST_FRONT ? "lpop" : "rpop";
}

static void begin_reply(struct reply *reply, const struct pop *pop, struct slice key, size_t count) {
    size_t width = pop->type == TYPE_ZSET ? 2 : 1;
    switch (pop->reply) {
    case POP_BARE: break;
    case POP_FLAT: reply_array(reply, count * width); break;
    case POP_NESTED: reply_array(reply, count); break;
    case POP_KEY_AND_ONE:
        reply_array(reply, 1 + width);
        reply_bulk(reply, key);
        break;
    case POP_KEY_AND_NESTED:
        reply_array(reply, 2);
        reply_bulk(reply, key);
        reply_array(reply, count);
        break;
    }
}

static void reply_with_one(struct reply *reply, const struct pop *pop, const struct element *element) {
    bool has_score = pop->type == TYPE_ZSET;
    if (has_score && (pop->reply == POP_NESTED || pop->reply == POP_KEY_AND_NESTED)) reply_array(reply, 2);
    reply_bulk(reply, element->member);
    if (has_score) reply_double(reply, element->score);
}

static void reply_with_popped(struct call *call, const struct pop *pop, struct collection *from,
                              struct span span) {
    struct element element;
    if (span.count == 1) {
        collection_at(from, span.first, &element);
        reply_with_one(call->reply, pop, &element);
        return;
    }
    struct collection_walk walk;
    collection_walk_start(&walk, from, span.first, span.count, pop->end == LIST_FRONT ? FORWARD : BACKWARD);
    while (call_reply_fits(call) && collection_walk_next(&walk, &element))
        reply_with_one(call->reply, pop, &element);
}

/* False, with nothing done, if the key is missing. Otherwise the call is over, whether or not it failed. */
static bool pop_from(struct call *call, struct slice key, const struct pop *pop) {
    struct edit edit;
    if (!call_begin_edit(call, key, pop->type, &edit)) return true;
    struct collection *from = &edit.editor.collection;
    if (from->count == 0) {
        keyspace_cancel_edit(&edit);
        return false;
    }
    struct span span = span_at_end(from, pop->end, (size_t)pop->most);
    size_t mark = call_mark(call);
    begin_reply(call->reply, pop, key, span.count);
    reply_with_popped(call, pop, from, span);
    editor_remove_range(&edit.editor, span.first, span.count);
    call_finish_edit_from(call, mark, &edit, event_of_pop(pop->type, pop->end));
    return true;
}

static bool may_block(const struct call *call) {
    return (call->command->spec->flags & COMMAND_MAY_BLOCK) && !call->is_nested;
}

static void pop_from_first(struct call *call, struct awaited keys, const struct pop *pop) {
    call_narrow_to_ready_key(call, &keys);
    for (size_t at = keys.first; at < keys.first + keys.count; at++)
        if (pop_from(call, call->argv[at], pop)) return;
    if (may_block(call))
        call_block(call, keys);
    else
        reply_null_array(call->reply);
}

/* From one key. */

static bool parse_optional_count(struct call *call, int64_t *count) {
    return call->argc == 2 || call_parse_at_least(call, call->argv[2], 0, NOT_POSITIVE, count);
}

static void pop_list(struct call *call, enum list_end end) {
    bool has_count = call->argc > 2;
    struct pop pop = {TYPE_LIST, end, 1, has_count ? POP_FLAT : POP_BARE};
    if (call->argc > 3) call_wrong_arity(call);
    if (call->failed || !parse_optional_count(call, &pop.most) || pop_from(call, call->argv[1], &pop)) return;
    if (has_count)
        reply_null_array(call->reply);
    else
        reply_null(call->reply);
}

static void run_lpop(struct call *call) {
    pop_list(call, LIST_FRONT);
}

static void run_rpop(struct call *call) {
    pop_list(call, LIST_BACK);
}

static void pop_sorted_set(struct call *call, enum list_end end) {
    struct pop pop = {TYPE_ZSET, end, 1, call->argc > 2 && call->reply->resp3 ? POP_NESTED : POP_FLAT};
    if (call->argc > 3) call_error(call, SYNTAX_ERROR);
    if (call->failed || !parse_optional_count(call, &pop.most)) return;
    if (!pop_from(call, call->argv[1], &pop)) reply_array(call->reply, 0);
}

static void run_zpopmin(struct call *call) {
    pop_sorted_set(call, LIST_FRONT);
}

static void run_zpopmax(struct call *call) {
    pop_sorted_set(call, LIST_BACK);
}

/* One element, from the first of several keys. */

static void pop_one_or_block(struct call *call, enum value_type type, enum list_end end) {
    struct awaited keys = {.first = 1, .count = call->argc - 2, .type = type};
    if (parse_timeout(call, call->argv[call->argc - 1], &keys.timeout_ms))
        pop_from_first(call, keys, &(struct pop){type, end, 1, POP_KEY_AND_ONE});
}

static void run_blpop(struct call *call) {
    pop_one_or_block(call, TYPE_LIST, LIST_FRONT);
}

static void run_brpop(struct call *call) {
    pop_one_or_block(call, TYPE_LIST, LIST_BACK);
}

static void run_bzpopmin(struct call *call) {
    pop_one_or_block(call, TYPE_ZSET, LIST_FRONT);
}

static void run_bzpopmax(struct call *call) {
    pop_one_or_block(call, TYPE_ZSET, LIST_BACK);
}

/* Many elements, from the first of several keys. */

/* From the count of keys on. */
static bool parse_pop_of_many(struct call *call, struct awaited *keys, struct pop *pop) {
    const struct slice *argv = call->argv;
    size_t count_at = call->command->spec->key_count_at;
    int64_t key_count;
    if (!call_parse_at_least(call, argv[count_at], 1, "ERR numkeys should be greater than 0", &key_count))
        return false;
    keys->first = count_at + 1;
    keys->count = (size_t)key_count;

    size_t end_at = keys->first + keys->count;
    if (end_at >= call->argc) call_error(call, SYNTAX_ERROR);
    if (call->failed || !parse_end(call, argv[end_at], pop->type, &pop->end)) return false;

    size_t at = end_at + 1;
    if (at + 1 < call->argc && slice_is(argv[at], "count")) {
        if (!call_parse_at_least(call, argv[at + 1], 1, "ERR count should be greater than 0", &pop->most))
            return false;
        at += 2;
    }
    if (at < call->argc) call_error(call, SYNTAX_ERROR);
    return !call->failed;
}

static void pop_many(struct call *call, enum value_type type) {
    struct awaited keys = {.type = type};
    struct pop pop = {.type = type, .most = 1, .reply = POP_KEY_AND_NESTED};
    bool has_timeout = call->command->spec->flags & COMMAND_MAY_BLOCK;
    if (!parse_pop_of_many(call, &keys, &pop)) return;
    if (has_timeout && !parse_timeout(call, call->argv[1], &keys.timeout_ms)) return;
    pop_from_first(call, keys, &pop);
}

static void run_lmpop(struct call *call) {
    pop_many(call, TYPE_LIST);
}

static void run_zmpop(struct call *call) {
    pop_many(call, TYPE_ZSET);
}

/* From one list to another, which may be the same. The push comes first, since only that can fail. */

/* Replies with the element at one end of the source, and gives the reply's copy of it, which outlasts the
 * edits. False if there is none, or the call has failed. */
static bool reply_with_end(struct call *call, enum list_end end, struct slice *copy) {
    struct edit edit;
    struct element element;
    if (!call_begin_edit(call, call->argv[1], TYPE_LIST, &edit)) return false;
    struct collection *list = &edit.editor.collection;
    bool exists = list->count > 0;
    if (exists) {
        collection_at(list, span_at_end(list, end, 1).first, &element);
        reply_bulk(call->reply, element.member);
        if (call_reply_fits(call)) *copy = reply_last_bulk(call->reply, element.member.length);
    }
    keyspace_cancel_edit(&edit);
    return exists;
}

static enum status push_on_destination(struct call *call, enum list_end end, struct slice member) {
    struct edit edit;
    enum status status =
        keyspace_begin_edit(call->keys, call->db, call->argv[2], TYPE_LIST, EDIT_AS_IT_IS, &edit);
    if (status != STATUS_OK) return status;
    editor_push(&edit.editor, end, member);
    status = keyspace_finish_edit(&edit);
    if (status == STATUS_OK) call_announce_edit(call, &edit, end == LIST_FRONT ? "lpush" : "rpush");
    return status;
}

/* The source has been made live, so all but the end of the system's memory leaves this nothing to fail at.
 * The element is then in both lists, and so is not lost. */
static enum status remove_from_source(struct call *call, enum list_end end) {
    struct edit edit;
    enum status status =
        keyspace_begin_edit(call->keys, call->db, call->argv[1], TYPE_LIST, EDIT_AS_IT_IS, &edit);
    if (status != STATUS_OK) return status;
    editor_remove_range(&edit.editor, span_at_end(&edit.editor.collection, end, 1).first, 1);
    status = keyspace_finish_edit(&edit);
    if (status == STATUS_OK) call_announce_edit(call, &edit, event_of_pop(TYPE_LIST, end));
    return status;
}

/* Before it blocks. If it had to wait for a load when its turn came, others could take the element meanwhile.
 */
static bool prepare_destination(struct call *call) {
    struct edit edit;
    enum status status =
        keyspace_begin_edit(call->keys, call->db, call->argv[2], TYPE_LIST, EDIT_AS_IT_IS, &edit);
    if (status == STATUS_OK) keyspace_cancel_edit(&edit);
    return status == STATUS_WRONG_TYPE || call_check(call, status);
}

static void move(struct call *call, enum list_end from, enum list_end to) {
    struct awaited source = {.first = 1, .count = 1, .type = TYPE_LIST};
    bool has_timeout = call->command->spec->flags & COMMAND_MAY_BLOCK;
    if (has_timeout && !parse_timeout(call, call->argv[call->argc - 1], &source.timeout_ms)) return;

    size_t mark = call_mark(call);
    struct slice member = SLICE("");
    bool exists = reply_with_end(call, from, &member);
    if (call->failed || !call_reply_fits(call)) return;
    if (exists) {
        if (call_check_from(call, mark, push_on_destination(call, to, member)))
            call_check_from(call, mark, remove_from_source(call, from));
    } else if (may_block(call)) {
        if (prepare_destination(call)) call_block(call, source);
    } else {
        reply_null(call->reply);
    }
}

static void run_lmove(struct call *call) {
    enum list_end from, to;
    if (parse_end(call, call->argv[3], TYPE_LIST, &from) && parse_end(call, call->argv[4], TYPE_LIST, &to))
        move(call, from, to);
}

static void run_rpoplpush(struct call *call) {
    move(call, LIST_BACK, LIST_FRONT);
}

/* Redis 7.0 keeps the older blocking commands out of scripts, and lets the newer ones run without blocking.
 */
enum { BLOCKS = COMMAND_MAY_BLOCK | COMMAND_NO_SCRIPT };

/* clang-format off */
#define KEYS_BEFORE_TIMEOUT {1, -2, 1}
/* clang-format on */

const struct command list_pop_commands[] = {
    {"lpop", -2, REMOVES_ELEMENTS | COMMAND_FAST, ONE_KEY, run_lpop, "key [count]",
     "Takes elements from the front of a list.", .use = TAKES_FROM_KEYS},
    {"rpop", -2, REMOVES_ELEMENTS | COMMAND_FAST, ONE_KEY, run_rpop, "key [count]",
     "Takes elements from the back of a list.", .use = TAKES_FROM_KEYS},
    {"lmpop", -4, REMOVES_ELEMENTS, NO_KEYS, run_lmpop, "numkeys key [key ...] LEFT|RIGHT [COUNT count]",
     "Takes elements from the first list that has any.", .key_count_at = 1, .use = TAKES_FROM_KEYS},
    {"lmove", 5, ADDS_ELEMENTS, TWO_KEYS, run_lmove, "source destination LEFT|RIGHT LEFT|RIGHT",
     "Moves an element from an end of one list to an end of another.", .use = MOVES_FIRST_KEY},
    {"rpoplpush", 3, ADDS_ELEMENTS, TWO_KEYS, run_rpoplpush, "source destination",
     "Moves an element from the back of one list to the front of another.", .use = MOVES_FIRST_KEY},
    {"blpop", -3, REMOVES_ELEMENTS | BLOCKS, KEYS_BEFORE_TIMEOUT, run_blpop, "key [key ...] timeout",
     "Takes the front element of the first list that has any, or waits for one.", .use = TAKES_FROM_KEYS},
    {"brpop", -3, REMOVES_ELEMENTS | BLOCKS, KEYS_BEFORE_TIMEOUT, run_brpop, "key [key ...] timeout",
     "Takes the back element of the first list that has any, or waits for one.", .use = TAKES_FROM_KEYS},
    {"blmpop", -5, REMOVES_ELEMENTS | COMMAND_MAY_BLOCK, NO_KEYS, run_lmpop,
     "timeout numkeys key [key ...] LEFT|RIGHT [COUNT count]", "Like LMPOP, but waits for an element.",
     .key_count_at = 2, .use = TAKES_FROM_KEYS},
    {"blmove", 6, ADDS_ELEMENTS | BLOCKS, TWO_KEYS, run_lmove,
     "source destination LEFT|RIGHT LEFT|RIGHT timeout", "Like LMOVE, but waits for an element.",
     .use = MOVES_FIRST_KEY},
    {"brpoplpush", 4, ADDS_ELEMENTS | BLOCKS, TWO_KEYS, run_rpoplpush, "source destination timeout",
     "Like RPOPLPUSH, but waits for an element.", .use = MOVES_FIRST_KEY},
    {0},
};

const struct command sorted_set_pop_commands[] = {
    {"zpopmin", -2, REMOVES_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zpopmin, "key [count]",
     "Takes the members with the lowest scores.", .use = TAKES_FROM_KEYS},
    {"zpopmax", -2, REMOVES_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zpopmax, "key [count]",
     "Takes the members with the highest scores.", .use = TAKES_FROM_KEYS},
    {"zmpop", -4, REMOVES_ELEMENTS, NO_KEYS, run_zmpop, "numkeys key [key ...] MIN|MAX [COUNT count]",
     "Takes members from the first sorted set that has any.", .key_count_at = 1, .use = TAKES_FROM_KEYS},
    {"bzpopmin", -3, REMOVES_ELEMENTS | BLOCKS | COMMAND_FAST, KEYS_BEFORE_TIMEOUT, run_bzpopmin,
     "key [key ...] timeout",
     "Takes the lowest member of the first sorted set that has any, or waits for one.",
     .use = TAKES_FROM_KEYS},
    {"bzpopmax", -3, REMOVES_ELEMENTS | BLOCKS | COMMAND_FAST, KEYS_BEFORE_TIMEOUT, run_bzpopmax,
     "key [key ...] timeout",
     "Takes the highest member of the first sorted set that has any, or waits for one.",
     .use = TAKES_FROM_KEYS},
    {"bzmpop", -5, REMOVES_ELEMENTS | COMMAND_MAY_BLOCK, NO_KEYS, run_zmpop,
     "timeout numkeys key [key ...] MIN|MAX [COUNT count]", "Like ZMPOP, but waits for a member.",
     .key_count_at = 2, .use = TAKES_FROM_KEYS},
    {0},
};
