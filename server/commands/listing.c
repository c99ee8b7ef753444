/* Finding out which keys there are. */
#include "common/glob.h"
#include "server/commands/families.h"
#include "server/execute/call.h"
#include "server/execute/cold.h"

struct listing {
    struct reply *reply;
    struct slice pattern;
    const struct slice *type; /* its name, or NULL for any */
    size_t count;
};

static void list_if_wanted(void *context, const struct entry *entry) {
    struct listing *listing = context;
    struct slice key = entry->key;
    /* Redis lists the empty key only for a lone star. */
    bool matches = key.length > 0 ? glob_matches(listing->pattern, key)
                                  : listing->pattern.length == 0 || slice_is(listing->pattern, "*");
    if (!matches || (listing->type && !slice_is(*listing->type, type_name(entry->type)))) return;
    reply_bulk(listing->reply, key);
    listing->count++;
}

static void run_keys(struct call *call) {
    struct listing listing = {call->reply, call->argv[1], NULL, 0};
    uint64_t cursor = 0;
    size_t mark = call_mark(call);
    if (!call_check_from(call, mark,
                         keyspace_scan(call->keys, call->db, &cursor, UINT64_MAX, list_if_wanted, &listing)))
        return;
    reply_close_array(call->reply, mark, listing.count);
}

/* What strtoul takes, as in Redis: an optional sign, leading zeros, or nothing at all. */
static bool parse_cursor(struct slice text, uint64_t *cursor) {
    bool negative = slice_starts_with(text, SLICE("-"));
    if (negative || slice_starts_with(text, SLICE("+"))) {
        text = slice_after(text, 1);
        if (text.length == 0) return false;
    }
    *cursor = 0;
    for (size_t i = 0; i < text.length; i++) {
        unsigned digit = (unsigned char)text.data[i] - (unsigned)'0';
        if (digit > 9 || __builtin_mul_overflow(*cursor, 10, cursor) ||
            __builtin_add_overflow(*cursor, digit, cursor))
            return false;
    }
    if (negative) *cursor = -*cursor;
    return true;
}

static void parse_scan_option(struct call *call, struct slice name, const struct slice *value,
                              struct listing *listing, int64_t *effort) {
    if (slice_is(name, "match")) {
        listing->pattern = *value;
    } else if (slice_is(name, "type")) {
        listing->type = value;
    } else if (slice_is(name, "count")) {
        if (call_parse_integer(call, *value, effort) && *effort < 1) call_error(call, SYNTAX_ERROR);
    } else {
        call_error(call, SYNTAX_ERROR);
    }
}

static void run_scan(struct call *call) {
    struct listing listing = {call->reply, SLICE("*"), NULL, 0};
    uint64_t cursor = 0;
    int64_t effort = 10;
    if (!parse_cursor(call->argv[1], &cursor)) call_error(call, "ERR invalid cursor");
    for (size_t i = 2; i < call->argc && !call->failed; i += 2) {
        if (i + 1 < call->argc)
            parse_scan_option(call, call->argv[i], &call->argv[i + 1], &listing, &effort);
        else
            call_error(call, SYNTAX_ERROR);
    }
    if (call->failed) return;
    size_t mark = call_mark(call);
    enum status status =
        keyspace_scan(call->keys, call->db, &cursor, (uint64_t)effort, list_if_wanted, &listing);
    if (!call_check_from(call, mark, status)) return;
    size_t header = call_mark(call);
    reply_array(call->reply, 2);
    reply_integer_as_text(call->reply, (int64_t)cursor);
    reply_array(call->reply, listing.count);
    reply_move_header(call->reply, mark, header);
}

static void run_randomkey(struct call *call) {
    struct slice key;
    enum status status = keyspace_random_key(call->keys, call->db, call_random(call), &key);
    if (status == STATUS_OK)
        reply_bulk(call->reply, key);
    else if (call_check(call, status))
        reply_null(call->reply);
}

const struct command listing_commands[] = {
    {"keys", 2, COMMAND_READS | COMMAND_RUNS_ONCE | COMMAND_READS_EVERYTHING, NO_KEYS, run_keys, "pattern",
     "Returns every key that matches, all at once."},
    {"scan", -2, COMMAND_READS, NO_KEYS, run_scan, "cursor [MATCH pattern] [COUNT count] [TYPE type]",
     "Returns the keys, a few at a time."},
    {"randomkey", 1, COMMAND_READS, NO_KEYS, run_randomkey, "", "Returns a random key."},
    {0},
};
