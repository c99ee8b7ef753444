/* Finding out which keys there are, and which elements a collection has. */
#include "server/commands/listing.h"

#include "common/glob.h"
#include "server/commands/collections.h"
#include "server/commands/families.h"
#include "server/execute/cold.h"

enum { DEFAULT_EFFORT = 10 };

/* A reply that is written as its items are found, and gets its header at the end. */
struct listing {
    struct reply *reply;
    size_t mark, count;
    struct slice pattern;
    unsigned types;       /* of the keys that are wanted */
    enum value_type type; /* of the collection whose elements are listed; TYPE_STRING if keys are */
    int64_t effort;
};

static struct listing listing_start(struct call *call) {
    return (struct listing){.reply = call->reply,
                            .mark = call_mark(call),
                            .pattern = SLICE("*"),
                            .types = TYPE_BIT(TYPE_STRING) | ANY_COLLECTION,
                            .effort = DEFAULT_EFFORT};
}

/* Redis lists an empty name for a lone star, but for no other stars. */
static bool is_match(const struct listing *listing, struct slice name) {
    if (slice_is(listing->pattern, "*")) return true;
    return name.length > 0 ? glob_matches(listing->pattern, name) : listing->pattern.length == 0;
}

static void add_item(struct listing *listing, struct slice item) {
    reply_bulk(listing->reply, item);
    listing->count++;
}

static void list_key_if_wanted(void *context, const struct entry *entry) {
    struct listing *listing = context;
    if ((listing->types & TYPE_BIT(entry->type)) && is_match(listing, entry->key))
        add_item(listing, entry->key);
}

static void list_element_if_wanted(void *context, const struct element *element) {
    struct listing *listing = context;
    if (!is_match(listing, element->member)) return;
    add_item(listing, element->member);
    if (listing->type == TYPE_HASH) add_item(listing, element->value);
    char score[DOUBLE_TEXT_MAX]; /* a string, even in RESP3 */
    if (listing->type == TYPE_ZSET) add_item(listing, format_double(score, element->score));
}

static void run_keys(struct call *call) {
    struct listing listing = listing_start(call);
    listing.pattern = call->argv[1];
    uint64_t cursor = 0;
    enum status status =
        keyspace_scan(call->keys, call->db, &cursor, UINT64_MAX, list_key_if_wanted, &listing);
    if (call_check_from(call, listing.mark, status))
        reply_close_array(call->reply, listing.mark, listing.count);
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

static bool call_parse_cursor(struct call *call, struct slice text, uint64_t *cursor) {
    if (parse_cursor(text, cursor)) return true;
    call_error(call, "ERR invalid cursor");
    return false;
}

/* A name that is no type's is not an error, and matches nothing. */
static unsigned types_named(struct slice name) {
    for (enum value_type type = TYPE_STRING; type < VALUE_TYPES; type++)
        if (slice_is(name, type_name(type))) return TYPE_BIT(type);
    return 0;
}

static void parse_scan_option(struct call *call, struct slice name, struct slice value,
                              struct listing *listing) {
    bool lists_keys = listing->type == TYPE_STRING;
    if (slice_is(name, "match")) {
        listing->pattern = value;
    } else if (slice_is(name, "type") && lists_keys) {
        listing->types = types_named(value);
    } else if (slice_is(name, "count")) {
        if (call_parse_integer(call, value, &listing->effort) && listing->effort < 1)
            call_error(call, SYNTAX_ERROR);
    } else {
        call_error(call, SYNTAX_ERROR);
    }
}

static bool parse_scan_options(struct call *call, size_t first, struct listing *listing) {
    for (size_t i = first; i < call->argc && !call->failed; i += 2) {
        if (i + 1 < call->argc)
            parse_scan_option(call, call->argv[i], call->argv[i + 1], listing);
        else
            call_error(call, SYNTAX_ERROR);
    }
    return !call->failed;
}

static void finish_scan(struct call *call, const struct listing *listing, uint64_t cursor) {
    size_t header = call_mark(call);
    reply_array(call->reply, 2);
    reply_integer_as_text(call->reply, (int64_t)cursor);
    reply_array(call->reply, listing->count);
    reply_move_header(call->reply, listing->mark, header);
}

static void run_scan(struct call *call) {
    struct listing listing = listing_start(call);
    uint64_t cursor;
    if (!call_parse_cursor(call, call->argv[1], &cursor) || !parse_scan_options(call, 2, &listing)) return;
    enum status status =
        keyspace_scan(call->keys, call->db, &cursor, (uint64_t)listing.effort, list_key_if_wanted, &listing);
    if (call_check_from(call, listing.mark, status)) finish_scan(call, &listing, cursor);
}

void listing_scan_elements(struct call *call, enum value_type type) {
    struct listing listing = listing_start(call);
    listing.type = type;
    uint64_t cursor;
    struct collection collection;
    if (!call_parse_cursor(call, call->argv[2], &cursor) ||
        !call_read_view(call, call->argv[1], TYPE_BIT(type), &collection))
        return;
    if (collection.count == 0) { /* Redis does not look at the options for a missing key */
        finish_scan(call, &listing, 0);
    } else if (parse_scan_options(call, 3, &listing)) {
        cursor =
            collection_scan(&collection, cursor, (uint64_t)listing.effort, list_element_if_wanted, &listing);
        finish_scan(call, &listing, cursor);
    }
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
     "Returns every key that matches, all at once.", .categories = CATEGORY_DANGEROUS},
    {"scan", -2, COMMAND_READS, NO_KEYS, run_scan, "cursor [MATCH pattern] [COUNT count] [TYPE type]",
     "Returns the keys, a few at a time."},
    {"randomkey", 1, COMMAND_READS, NO_KEYS, run_randomkey, "", "Returns a random key."},
    {0},
};
