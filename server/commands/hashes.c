/* Hashes: fields with values. */
#include <math.h>

#include "server/commands/elements.h"
#include "server/commands/families.h"
#include "server/commands/listing.h"
#include "server/commands/sampling.h"

/* Reading. */

static void run_hget(struct call *call) {
    elements_reply_payload(call, TYPE_HASH);
}

static void run_hmget(struct call *call) {
    elements_reply_payloads(call, TYPE_HASH);
}

static void run_hlen(struct call *call) {
    elements_reply_count(call, TYPE_HASH);
}

static bool read_hash(struct call *call, struct collection *hash) {
    return call_read_view(call, call->argv[1], TYPE_BIT(TYPE_HASH), hash);
}

static void run_hexists(struct call *call) {
    struct collection hash;
    struct element field;
    if (read_hash(call, &hash)) reply_integer(call->reply, collection_find(&hash, call->argv[2], &field));
}

static void run_hstrlen(struct call *call) {
    struct collection hash;
    struct element field;
    if (read_hash(call, &hash))
        reply_integer(call->reply,
                      collection_find(&hash, call->argv[2], &field) ? (int64_t)field.value.length : 0);
}

static void reply_with_all(struct call *call, enum shown shown) {
    struct collection hash;
    if (!read_hash(call, &hash)) return;
    if (shown == SHOW_BOTH)
        reply_map(call->reply, hash.count);
    else
        reply_array(call->reply, hash.count);
    reply_elements(call->reply, &hash, (struct span){0, hash.count}, FORWARD, shown);
}

static void run_hgetall(struct call *call) {
    reply_with_all(call, SHOW_BOTH);
}

static void run_hkeys(struct call *call) {
    reply_with_all(call, SHOW_MEMBER);
}

static void run_hvals(struct call *call) {
    reply_with_all(call, SHOW_PAYLOAD);
}

static void run_hrandfield(struct call *call) {
    sampling_reply(call, TYPE_HASH);
}

static void run_hscan(struct call *call) {
    listing_scan_elements(call, TYPE_HASH);
}

/* Writing. */

static bool set_fields(struct call *call, int64_t *added) {
    if (call->argc % 2 != 0) {
        call_wrong_arity(call);
        return false;
    }
    struct edit edit;
    if (!call_begin_edit(call, call->argv[1], TYPE_HASH, &edit)) return false;
    *added = 0;
    for (size_t i = 2; i < call->argc; i += 2)
        if (editor_put(&edit.editor, &(struct element){call->argv[i], call->argv[i + 1]}) == PUT_ADDED)
            ++*added;
    return call_finish_edit(call, &edit, "hset");
}

static void run_hset(struct call *call) {
    int64_t added;
    if (set_fields(call, &added)) reply_integer(call->reply, added);
}

static void run_hmset(struct call *call) {
    int64_t added;
    if (set_fields(call, &added)) reply_ok(call->reply);
}

static void run_hdel(struct call *call) {
    elements_remove(call, TYPE_HASH);
}

/* Gives the value to the field that the call names, and ends the edit. */
static bool finish_with_value(struct call *call, struct edit *edit, struct slice value, const char *event) {
    editor_put(&edit->editor, &(struct element){call->argv[2], value});
    return call_finish_edit(call, edit, event);
}

static void run_hsetnx(struct call *call) {
    struct edit edit;
    struct element old;
    if (!call_begin_edit(call, call->argv[1], TYPE_HASH, &edit)) return;
    if (collection_find(&edit.editor.collection, call->argv[2], &old)) {
        keyspace_cancel_edit(&edit);
        reply_integer(call->reply, 0);
    } else if (finish_with_value(call, &edit, call->argv[3], "hset")) {
        reply_integer(call->reply, 1);
    }
}

static void run_hincrby(struct call *call) {
    int64_t amount, number = 0;
    struct edit edit;
    struct element old;
    if (!call_parse_integer(call, call->argv[3], &amount) ||
        !call_begin_edit(call, call->argv[1], TYPE_HASH, &edit))
        return;
    if (collection_find(&edit.editor.collection, call->argv[2], &old) && !parse_int64(old.value, &number)) {
        call_abandon_edit(call, &edit, "ERR hash value is not an integer");
    } else if (__builtin_add_overflow(number, amount, &number)) {
        call_abandon_edit(call, &edit, "ERR increment or decrement would overflow");
    } else {
        char text[INT64_TEXT_MAX];
        struct slice sum = {text, (size_t)(format_int64(text, number) - text)};
        if (finish_with_value(call, &edit, sum, "hincrby")) reply_integer(call->reply, number);
    }
}

static void run_hincrbyfloat(struct call *call) {
    long double amount = 0, number = 0;
    if (!parse_float(call->argv[3], &amount))
        call_error(call, NOT_A_FLOAT);
    else if (isinf(amount))
        call_error(call, "ERR value is NaN or Infinity");

    struct edit edit;
    struct element old;
    if (call->failed || !call_begin_edit(call, call->argv[1], TYPE_HASH, &edit)) return;
    if (collection_find(&edit.editor.collection, call->argv[2], &old) && !parse_float(old.value, &number)) {
        call_abandon_edit(call, &edit, "ERR hash value is not a float");
    } else if (!isfinite(number + amount)) {
        call_abandon_edit(call, &edit, "ERR increment would produce NaN or Infinity");
    } else {
        char text[FLOAT_TEXT_MAX];
        struct slice sum = format_float(text, number + amount);
        if (finish_with_value(call, &edit, sum, "hincrbyfloat")) reply_bulk(call->reply, sum);
    }
}

const struct command hash_commands[] = {
    {"hget", 3, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_hget, "key field", "Returns a field's value.",
     .member_at = 2},
    {"hmget", -3, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_hmget, "key field [field ...]",
     "Returns the values of several fields.", .member_at = 2},
    {"hlen", 2, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_hlen, "key", "Counts a hash's fields.",
     .use = MEASURES_KEYS},
    {"hexists", 3, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_hexists, "key field",
     "Tells whether a hash has a field.", .member_at = 2, .use = MEASURES_KEYS},
    {"hstrlen", 3, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_hstrlen, "key field",
     "Returns the length of a field's value.", .member_at = 2, .use = MEASURES_KEYS},
    {"hgetall", 2, READS_ELEMENTS, ONE_KEY, run_hgetall, "key", "Returns a hash's fields and values."},
    {"hkeys", 2, READS_ELEMENTS, ONE_KEY, run_hkeys, "key", "Returns a hash's fields."},
    {"hvals", 2, READS_ELEMENTS, ONE_KEY, run_hvals, "key", "Returns a hash's values."},
    {"hrandfield", -2, READS_ELEMENTS, ONE_KEY, run_hrandfield, "key [count [WITHVALUES]]",
     "Returns random fields of a hash."},
    {"hscan", -3, READS_ELEMENTS, ONE_KEY, run_hscan, ELEMENT_SCAN_SYNTAX,
     "Returns a hash's fields and values, a few at a time."},
    {"hset", -4, ADDS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_hset, "key field value [field value ...]",
     "Sets fields, and counts the new ones.", .member_at = 2},
    {"hmset", -4, ADDS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_hmset, "key field value [field value ...]",
     "Sets fields.", .member_at = 2},
    {"hsetnx", 4, ADDS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_hsetnx, "key field value",
     "Sets a field unless it exists.", .member_at = 2},
    {"hdel", -3, REMOVES_ELEMENTS | COMMAND_FAST, ONE_KEY, run_hdel, "key field [field ...]",
     "Removes fields.", .member_at = 2},
    {"hincrby", 4, ADDS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_hincrby, "key field increment",
     "Adds to an integer in a field.", .member_at = 2, .use = TAKES_FROM_KEYS},
    {"hincrbyfloat", 4, ADDS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_hincrbyfloat, "key field increment",
     "Adds to a decimal number in a field.", .member_at = 2, .use = TAKES_FROM_KEYS},
    {0},
};
