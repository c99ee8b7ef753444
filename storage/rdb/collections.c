/* No count is trusted: room is made only for elements that have arrived. */
#include "storage/rdb/collections.h"

#include <math.h>

#include "storage/rdb/compact.h"

struct reading {
    struct rdb_decoder *decoder;
    const struct rdb_encoding *encoding;
    struct rdb_destination to;
    struct buffer kept; /* what has to outlast the next read: a member, or a template */
    bool has_deadlines;
};

enum trait {
    SCORES_AS_TEXT = 1 << 0,
    STARTS_WITH_EARLIEST_DEADLINE = 1 << 1,
    DEADLINE_BEFORE_EACH = 1 << 2, /* 0 for none */
    DEADLINE_AFTER_EACH = 1 << 3,  /* in a listpack 0 for none, and otherwise -1 */
    MAY_HAVE_PLAIN_NODES = 1 << 4,
    CARRIES_TEMPLATE = 1 << 5,
};

struct rdb_encoding {
    uint8_t code;
    enum value_type type;
    void (*read)(struct reading *reading);
    enum rdb_compact compact; /* if it uses one */
    unsigned traits;
    struct rdb_origin origin;
};

static bool has(const struct reading *reading, enum trait trait) {
    return reading->encoding->traits & trait;
}

static void add(struct reading *reading, const struct element *element) {
    struct rdb_decoder *decoder = reading->decoder;
    struct editor *editor = reading->to.editor;
    if (isnan(element->score)) rdb_reject(decoder, "a score is not a number");
    if (decoder->problem) return;
    enum put_result result = editor_add(editor, element);
    if (editor->status != STATUS_OK ||
        (reading->to.most_bytes && editor_bytes(editor) > reading->to.most_bytes))
        rdb_run_out_of_memory(decoder);
    else if (result != PUT_ADDED)
        rdb_reject(decoder,
                   reading->encoding->type == TYPE_HASH ? "a field comes twice" : "a member comes twice");
}

static double score_of(struct slice text) {
    double score;
    return parse_double(text, &score) ? score : NAN;
}

/* One string after another. */

static double read_score(const struct reading *reading) {
    enum { NOT_A_NUMBER = 253, PLUS_INFINITY, MINUS_INFINITY };
    struct rdb_decoder *decoder = reading->decoder;
    if (!has(reading, SCORES_AS_TEXT)) return (union rdb_score){.bits = rdb_read_le(decoder, 8)}.value;
    uint64_t length = rdb_read_le(decoder, 1);
    switch (length) {
    case NOT_A_NUMBER: return NAN;
    case PLUS_INFINITY: return INFINITY;
    case MINUS_INFINITY: return -INFINITY;
    default: return score_of(rdb_read_bytes(decoder, length));
    }
}

static struct slice keep(struct reading *reading, struct slice bytes) {
    buffer_rewind(&reading->kept, 0);
    if (rdb_reserve(reading->decoder, &reading->kept, bytes.length)) buffer_append(&reading->kept, bytes);
    return buffer_slice(&reading->kept);
}

static void read_plain(struct reading *reading) {
    struct rdb_decoder *decoder = reading->decoder;
    enum value_type type = reading->encoding->type;
    for (uint64_t count = rdb_read_length(decoder); count > 0 && !decoder->problem; count--) {
        if (has(reading, DEADLINE_BEFORE_EACH) && rdb_read_length(decoder) != 0)
            reading->has_deadlines = true;
        struct element element = {rdb_read_string(decoder, reading->to.scratch), SLICE("")};
        if (type_has_pairs(type)) element.member = keep(reading, element.member);
        if (type == TYPE_HASH) element.value = rdb_read_string(decoder, reading->to.scratch);
        if (type == TYPE_ZSET) element.score = read_score(reading);
        add(reading, &element);
        if (has(reading, DEADLINE_AFTER_EACH) && rdb_read_le(decoder, 8) != UINT64_MAX)
            reading->has_deadlines = true;
    }
}

/* All in one string. */

static struct slice take_partner(struct rdb_items *items, char digits[INT64_TEXT_MAX]) {
    struct slice item;
    if (!rdb_items_next(items, digits, &item))
        rdb_reject(items->decoder, "the last member lacks its value, score or deadline");
    return item;
}

static void read_compact(struct reading *reading) {
    enum value_type type = reading->encoding->type;
    struct rdb_items items =
        rdb_read_items(reading->decoder, reading->encoding->compact, reading->to.scratch);
    struct element element = {.value = SLICE("")};
    struct digits digits;
    while (rdb_items_next(&items, digits.member, &element.member)) {
        if (type == TYPE_HASH) element.value = take_partner(&items, digits.value);
        if (type == TYPE_ZSET) element.score = score_of(take_partner(&items, digits.value));
        add(reading, &element);
        if (has(reading, DEADLINE_AFTER_EACH) && !slice_is(take_partner(&items, digits.value), "0"))
            reading->has_deadlines = true;
    }
}

static void read_quicklist(struct reading *reading) {
    enum { PLAIN_NODE = 1, COMPACT_NODE = 2 };
    struct rdb_decoder *decoder = reading->decoder;
    for (uint64_t nodes = rdb_read_length(decoder); nodes > 0 && !decoder->problem; nodes--) {
        uint64_t kind = has(reading, MAY_HAVE_PLAIN_NODES) ? rdb_read_length(decoder) : COMPACT_NODE;
        if (kind == COMPACT_NODE)
            read_compact(reading);
        else if (kind == PLAIN_NODE)
            add(reading, &(struct element){rdb_read_string(decoder, reading->to.scratch), SLICE("")});
        else
            rdb_reject(decoder, "a list's node is malformed");
    }
}

/* Values alone, for the fields of a template. */

static void add_to_next_field(struct reading *reading, struct slice *fields, struct slice value) {
    char digits[INT64_TEXT_MAX];
    const char *at = fields->data;
    add(reading, &(struct element){item_take(&at, digits), value});
    *fields = slice_after(*fields, (size_t)(at - fields->data));
}

static void read_plain_values(struct reading *reading) {
    struct rdb_decoder *decoder = reading->decoder;
    struct slice fields = has(reading, CARRIES_TEMPLATE)
                              ? rdb_read_own_template(decoder, &reading->kept, reading->to.scratch)
                              : rdb_find_template(decoder, reading->to.templates, rdb_read_length(decoder));
    while (fields.length > 0 && !decoder->problem)
        add_to_next_field(reading, &fields, rdb_read_string(decoder, reading->to.scratch));
}

/* The first item is the template's number, even where the template has just been given. */
static void read_compact_values(struct reading *reading) {
    struct rdb_decoder *decoder = reading->decoder;
    struct slice fields = SLICE(""), item;
    char digits[INT64_TEXT_MAX];
    int64_t number = 0;
    if (has(reading, CARRIES_TEMPLATE))
        fields = rdb_read_own_template(decoder, &reading->kept, reading->to.scratch);
    struct rdb_items items = rdb_read_items(decoder, RDB_LISTPACK, reading->to.scratch);
    if (!rdb_items_next(&items, digits, &item) || !parse_int64(item, &number))
        rdb_reject(decoder, "a hash does not name its template");
    if (!has(reading, CARRIES_TEMPLATE))
        fields = rdb_find_template(decoder, reading->to.templates, (uint64_t)number);
    while (fields.length > 0 && !decoder->problem)
        add_to_next_field(reading, &fields, take_partner(&items, digits));
    if (rdb_items_next(&items, digits, &item)) rdb_reject(decoder, "a hash has more values than fields");
}

const struct rdb_encoding *rdb_encoding_of(struct rdb_version version, uint64_t code) {
    enum {
        TIMED_PLAIN = STARTS_WITH_EARLIEST_DEADLINE | DEADLINE_BEFORE_EACH,
        TIMED_COMPACT = STARTS_WITH_EARLIEST_DEADLINE | DEADLINE_AFTER_EACH,
    };
    static const struct rdb_encoding encodings[] = {
        {RDB_TYPE_LIST, TYPE_LIST, read_plain},
        {RDB_TYPE_SET, TYPE_SET, read_plain},
        {3, TYPE_ZSET, read_plain, .traits = SCORES_AS_TEXT},
        {RDB_TYPE_HASH, TYPE_HASH, read_plain},
        {RDB_TYPE_ZSET, TYPE_ZSET, read_plain},
        {9, TYPE_HASH, read_compact, RDB_ZIPMAP},
        {10, TYPE_LIST, read_compact, RDB_ZIPLIST},
        {11, TYPE_SET, read_compact, RDB_INTSET},
        {12, TYPE_ZSET, read_compact, RDB_ZIPLIST},
        {13, TYPE_HASH, read_compact, RDB_ZIPLIST},
        {14, TYPE_LIST, read_quicklist, RDB_ZIPLIST},
        {16, TYPE_HASH, read_compact, RDB_LISTPACK},
        {17, TYPE_ZSET, read_compact, RDB_LISTPACK},
        {18, TYPE_LIST, read_quicklist, RDB_LISTPACK, MAY_HAVE_PLAIN_NODES},
        {20, TYPE_SET, read_compact, RDB_LISTPACK},
        {22, TYPE_HASH, read_plain, .traits = DEADLINE_BEFORE_EACH, {RDB_REDIS}},
        {23, TYPE_HASH, read_compact, RDB_LISTPACK, DEADLINE_AFTER_EACH, {RDB_REDIS}},
        {24, TYPE_HASH, read_plain, .traits = TIMED_PLAIN, {RDB_REDIS}},
        {25, TYPE_HASH, read_compact, RDB_LISTPACK, TIMED_COMPACT, {RDB_REDIS}},
        {29, TYPE_HASH, read_compact_values, .traits = CARRIES_TEMPLATE, {RDB_REDIS, 15}},
        {30, TYPE_HASH, read_compact_values, .origin = {RDB_REDIS, 15}},
        {31, TYPE_HASH, read_plain_values, .traits = CARRIES_TEMPLATE, {RDB_REDIS, 15}},
        {32, TYPE_HASH, read_plain_values, .origin = {RDB_REDIS, 15}},
        {34, TYPE_SET, read_compact, RDB_LISTPACK, TIMED_COMPACT, {RDB_REDIS, 17}},
        {35, TYPE_SET, read_plain, .traits = TIMED_PLAIN, {RDB_REDIS, 17}},
        {22, TYPE_HASH, read_plain, .traits = DEADLINE_AFTER_EACH, {RDB_VALKEY, 80}},
    };
    for (size_t i = 0; i < COUNT_OF(encodings); i++)
        if (encodings[i].code == code && rdb_version_has(version, encodings[i].origin)) return &encodings[i];
    return NULL;
}

enum value_type rdb_type_of(const struct rdb_encoding *encoding) {
    return encoding->type;
}

bool rdb_read_collection(struct rdb_decoder *decoder, const struct rdb_encoding *encoding,
                         struct rdb_destination to) {
    struct reading reading = {decoder, encoding, to, .kept.limit = to.most_bytes};
    if (has(&reading, STARTS_WITH_EARLIEST_DEADLINE)) rdb_skip_bytes(decoder, 8);
    encoding->read(&reading);
    buffer_release(&reading.kept);
    return reading.has_deadlines;
}
