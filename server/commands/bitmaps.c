/* Strings as bitmaps: setting, getting, counting and finding bits. */
#include "server/commands/bitmaps.h"

#include "server/commands/bits.h"
#include "server/commands/families.h"
#include "server/commands/parts.h"
#include "server/config/settings.h"

bool parse_bit_offset(const struct call *call, struct slice text, unsigned unit_bits, uint64_t *offset) {
    int64_t units;
    if (!parse_int64(text, &units) || __builtin_mul_overflow(units, unit_bits, offset)) return false;
    return *offset / 8 < (uint64_t)call_settings(call)->proto_max_bulk_len;
}

/* One bit. */

static bool call_parse_bit_offset(struct call *call, uint64_t *offset) {
    if (parse_bit_offset(call, call->argv[2], 1, offset)) return true;
    call_error(call, BAD_BIT_OFFSET);
    return false;
}

static struct value_range byte_with_bit(uint64_t offset) {
    return (struct value_range){(int64_t)(offset / 8), (int64_t)(offset / 8)};
}

/* The entry's value is empty if the string ends before that byte. */
static enum status get_byte_with_bit(struct call *call, uint64_t offset, struct entry *entry) {
    return keyspace_get_part(call->keys, call->db, call->argv[1], byte_with_bit(offset), entry);
}

static void run_getbit(struct call *call) {
    uint64_t offset;
    struct entry entry;
    if (call_parse_bit_offset(call, &offset) &&
        call_check_read(call, call->argv[1], get_byte_with_bit(call, offset, &entry), &entry))
        reply_integer(call->reply, entry.value.length > 0 && bits_get(entry.value.data, offset % 8));
}

static void probe_getbit(struct call *call) {
    uint64_t offset;
    if (parse_bit_offset(call, call->argv[2], 1, &offset))
        keyspace_probe_part(call->keys, call->db, call->argv[1], byte_with_bit(offset));
}

static void run_setbit(struct call *call) {
    uint64_t offset;
    int64_t bit;
    struct entry old;
    if (!call_parse_bit_offset(call, &offset)) return;
    if (!parse_int64(call->argv[3], &bit) || (bit != 0 && bit != 1)) {
        call_error(call, "ERR bit is not an integer or out of range");
        return;
    }
    if (!call_check_lookup(call, get_byte_with_bit(call, offset, &old), &old)) return;

    char byte = 0;
    store_bytes(&byte, old.value.data, old.value.length);
    bool old_bit = bits_get(&byte, offset % 8), grows = old.value.length == 0;
    if (grows || old_bit != bit) {
        bits_set(&byte, offset % 8, bit);
        if (!call_check(call, patch_or_create(call, call->argv[1], offset / 8, (struct slice){&byte, 1})))
            return;
        call_announce(call, EVENTS_STRING, "setbit", call->argv[1]);
    }
    reply_integer(call->reply, old_bit);
}

/* Ranges. Their parsers give the text of an error, or NULL, since a probe must not reply. */

/* Both ends are included, and negative ones count from the end of the value. */
struct bit_range {
    int64_t first, last;
    bool is_in_bits; /* and not in bytes */
};

static const struct bit_range whole_value = {0, -1}, no_bits = {1, 0};

static bool parse_unit(struct slice word, struct bit_range *range) {
    range->is_in_bits = slice_is(word, "bit");
    return range->is_in_bits || slice_is(word, "byte");
}

static const char *parse_counted_range(const struct call *call, struct bit_range *range) {
    *range = whole_value;
    if (call->argc == 2) return NULL;
    if (call->argc != 4 && call->argc != 5) return SYNTAX_ERROR;
    if (!parse_int64(call->argv[2], &range->first) || !parse_int64(call->argv[3], &range->last))
        return NOT_AN_INTEGER;
    if (range->first < 0 && range->first > range->last) {
        *range = no_bits; /* as in Redis, whatever the unit says */
        return NULL;
    }
    return call->argc == 5 && !parse_unit(call->argv[4], range) ? SYNTAX_ERROR : NULL;
}

static const char *parse_searched_range(const struct call *call, struct bit_range *range) {
    *range = whole_value;
    if (call->argc > 6) return SYNTAX_ERROR;
    if (call->argc > 3 && !parse_int64(call->argv[3], &range->first)) return NOT_AN_INTEGER;
    if (call->argc > 5 && !parse_unit(call->argv[5], range)) return SYNTAX_ERROR;
    return call->argc > 4 && !parse_int64(call->argv[4], &range->last) ? NOT_AN_INTEGER : NULL;
}

/* As in Redis, an end that lies before the value is taken as its first unit. */
static struct bit_span resolve_range(struct bit_range range, size_t value_length) {
    int64_t unit_bits = range.is_in_bits ? 1 : 8, units = (int64_t)value_length * 8 / unit_bits;
    int64_t first = MAX(range.first < 0 ? range.first + units : range.first, 0);
    int64_t last = MIN(MAX(range.last < 0 ? range.last + units : range.last, 0), units - 1);
    if (first > last) return (struct bit_span){0, 0};
    return (struct bit_span){(uint64_t)(first * unit_bits), (uint64_t)((last + 1) * unit_bits)};
}

/* Both count from the same end. */
static int64_t byte_index(int64_t bit_index) {
    return bit_index < 0 ? (bit_index + 1) / 8 - 1 : bit_index / 8;
}

static void probe_range(struct call *call, struct bit_range range) {
    struct value_range bytes = {range.first, range.last};
    if (range.is_in_bits) bytes = (struct value_range){byte_index(range.first), byte_index(range.last)};
    keyspace_probe_part(call->keys, call->db, call->argv[1], bytes);
}

/* Some of a value's bits, numbered from `bytes`, before which the value has `bits_before`. */
struct stretch {
    const char *bytes;
    struct bit_span span;
    uint64_t bits_before;
};

/* Takes a stretch off the front of *rest. False if that is empty, or if the call has failed. */
static bool take_stretch(struct call *call, const struct entry *entry, struct bit_span *rest,
                         struct stretch *stretch) {
    struct slice part;
    if (rest->first == rest->end ||
        !call_read_on(call, call->argv[1], entry, rest->first / 8, bytes_for_bits(rest->end), &part))
        return false;
    uint64_t before = rest->first / 8 * 8, end = MIN(before + part.length * 8, rest->end);
    *stretch = (struct stretch){part.data, {rest->first - before, end - before}, before};
    rest->first = end;
    return true;
}

/* As in Redis, a missing key is answered before the range is looked at. The same goes for BITPOS. */
static void run_bitcount(struct call *call) {
    struct entry entry;
    struct bit_range range = no_bits;
    if (!call_open_string(call, call->argv[1], &entry)) return;
    const char *error = entry_exists(&entry) ? parse_counted_range(call, &range) : NULL;
    if (error) {
        call_error(call, "%s", error);
        return;
    }
    uint64_t ones = 0;
    struct bit_span rest = resolve_range(range, entry.value.length);
    for (struct stretch stretch; take_stretch(call, &entry, &rest, &stretch);)
        ones += bits_count_ones(stretch.bytes, stretch.span);
    if (!call->failed) reply_integer(call->reply, (int64_t)ones);
}

static void probe_bitcount(struct call *call) {
    struct bit_range range;
    probe_range(call, parse_counted_range(call, &range) ? no_bits : range);
}

static void reply_with_position(struct call *call, const struct entry *entry, struct bit_span span,
                                bool bit) {
    struct bit_span rest = span;
    for (struct stretch stretch; take_stretch(call, entry, &rest, &stretch);) {
        uint64_t at = bits_find(stretch.bytes, stretch.span, bit);
        if (at == stretch.span.end) continue;
        reply_integer(call->reply, (int64_t)(stretch.bits_before + at));
        return;
    }
    if (call->failed) return;
    /* With no end given, zeros are taken to follow the value. */
    bool has_end = call->argc > 4, is_just_after = !bit && !has_end && span.first < span.end;
    reply_integer(call->reply, is_just_after ? (int64_t)span.end : -1);
}

static void run_bitpos(struct call *call) {
    int64_t bit;
    struct entry entry;
    struct bit_range range;
    if (!call_parse_integer(call, call->argv[2], &bit)) return;
    if (bit != 0 && bit != 1) {
        call_error(call, "ERR The bit argument must be 1 or 0.");
        return;
    }
    if (!call_open_string(call, call->argv[1], &entry)) return;
    const char *error = parse_searched_range(call, &range);
    if (!entry_exists(&entry))
        reply_integer(call->reply, bit ? -1 : 0);
    else if (error)
        call_error(call, "%s", error);
    else
        reply_with_position(call, &entry, resolve_range(range, entry.value.length), bit);
}

static void probe_bitpos(struct call *call) {
    struct bit_range range;
    probe_range(call, parse_searched_range(call, &range) ? no_bits : range);
}

const struct command bitmap_commands[] = {
    {"setbit", 4, COMMAND_WRITES | COMMAND_GROWS, ONE_KEY, run_setbit, "key offset 0|1",
     "Sets or clears a bit, and returns what it was.", .use = TAKES_FROM_KEYS},
    {"getbit", 3, COMMAND_READS | COMMAND_FAST, ONE_KEY, run_getbit, "key offset", "Returns a bit.",
     .probe = probe_getbit},
    {"bitcount", -2, COMMAND_READS, ONE_KEY, run_bitcount, "key [start end [BYTE|BIT]]",
     "Counts the bits that are set.", .probe = probe_bitcount},
    {"bitpos", -3, COMMAND_READS, ONE_KEY, run_bitpos, "key 0|1 [start [end [BYTE|BIT]]]",
     "Finds the first bit that is set, or clear.", .probe = probe_bitpos},
    {0},
};
