/* Finding out which keys there are. */
#include "common/glob.h"
#include "server/commands/families.h"
#include "server/execute/call.h"

struct listing {
    struct reply *reply;
    struct slice pattern;
    bool wants_strings;
    size_t count;
};

static void list_if_wanted(void *context, struct slice key) {
    struct listing *listing = context;
    /* Redis lists the empty key only for a lone star. */
    bool matches = key.length > 0 ? glob_matches(listing->pattern, key)
                                  : listing->pattern.length == 0 || slice_is(listing->pattern, "*");
    if (!matches || !listing->wants_strings) return;
    reply_bulk(listing->reply, key);
    listing->count++;
}

static void run_keys(struct call *call) {
    struct listing listing = {call->reply, call->argv[1], true, 0};
    uint64_t cursor = 0;
    size_t mark = call_mark(call);
    if (!call_check_from(call, mark,
                         keyspace_scan(call->keys, call->db, &cursor, UINT64_MAX, list_if_wanted, &listing)))
        return;
    reply_close_array(call->reply, mark, listing.count);
}

/* What strtoul takes, as in Redis: an optional sign, leading zeros, or nothing at all. */
static bool parse_cursor(struct slice text, uint64_t *cursor) {
    bool negative = slice_starts_with(text, SLICE("-")),
         has_sign = negative || slice_starts_with(text, SLICE("+"));
    *cursor = 0;
    for (size_t i = has_sign; i < text.length; i++) {
        unsigned digit = (unsigned char)text.data[i] - (unsigned)'0';
        if (digit > 9 || __builtin_mul_overflow(*cursor, 10, cursor) ||
            __builtin_add_overflow(*cursor, digit, cursor))
            return false;
    }
    if (negative) *cursor = -*cursor;
    return !has_sign || text.length > 1;
}

static void run_scan(struct call *call) {
    struct listing listing = {call->reply, SLICE("*"), true, 0};
    uint64_t cursor;
    int64_t effort = 10;
    if (!parse_cursor(call->argv[1], &cursor)) call_error(call, "ERR invalid cursor");
    for (size_t i = 2; i < call->argc && !call->failed; i += 2) {
        bool has_value = i + 1 < call->argc;
        if (has_value && slice_is(call->argv[i], "match")) {
            listing.pattern = call->argv[i + 1];
        } else if (has_value && slice_is(call->argv[i], "type")) {
            listing.wants_strings = slice_is(call->argv[i + 1], "string");
        } else if (!has_value || !slice_is(call->argv[i], "count") ||
                   (call_parse_integer(call, call->argv[i + 1], &effort) && effort < 1)) {
            call_error(call, SYNTAX_ERROR);
        }
    }
    size_t mark = call_mark(call);
    if (call->failed || !call_check_from(call, mark,
                                         keyspace_scan(call->keys, call->db, &cursor, (uint64_t)effort,
                                                       list_if_wanted, &listing)))
        return;
    size_t header = call_mark(call);
    reply_array(call->reply, 2);
    reply_integer_as_text(call->reply, (int64_t)cursor);
    reply_array(call->reply, listing.count);
    reply_move_header(call->reply, mark, header);
}

static void run_randomkey(struct call *call) {
    struct slice key;
    enum status status = keyspace_random_key(call->keys, call->db, &key);
    if (status == STATUS_OK)
        reply_bulk(call->reply, key);
    else if (call_check(call, status))
        reply_null(call->reply);
}

const struct command listing_commands[] = {
    {"keys", 2, COMMAND_READS, NO_KEYS, run_keys, "pattern", "Returns every key that matches, all at once."},
    {"scan", -2, COMMAND_READS, NO_KEYS, run_scan, "cursor [MATCH pattern] [COUNT count] [TYPE type]",
     "Returns the keys, a few at a time."},
    {"randomkey", 1, COMMAND_READS, NO_KEYS, run_randomkey, "", "Returns a random key."},
    {0},
};
