/* BITFIELD: integers of any width, at any bit of a string. */
#include <assert.h>
#include <stdlib.h>

#include "server/commands/bitmaps.h"
#include "server/commands/bits.h"
#include "server/commands/families.h"
#include "server/commands/parts.h"
#include "server/execute/cold.h"

#define BAD_TYPE \
    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is."

enum {
    FEWEST_WORDS_IN_STEP = 3,
    MOST_BYTES_IN_FIELD = 9,
    PATCH_OVERHEAD = 16, /* about what the log spends on a patch, apart from its key and bytes */
};

enum verb { VERB_GET, VERB_SET, VERB_INCRBY };
enum overflow { OVERFLOW_WRAP, OVERFLOW_SAT, OVERFLOW_FAIL };

struct step {
    enum verb verb;
    enum overflow overflow;
    bool is_signed;
    unsigned width;
    uint64_t offset;
    int64_t operand;
};

struct plan {
    struct step *steps;
    size_t count;
    size_t written_end; /* the length that its writes need, or 0 if it has none */
};

/* Parsing. It gives the text of an error, or NULL, since a probe must not reply. */

static bool parse_verb(struct slice word, enum verb *verb) {
    if (slice_is(word, "get"))
        *verb = VERB_GET;
    else if (slice_is(word, "set"))
        *verb = VERB_SET;
    else if (slice_is(word, "incrby"))
        *verb = VERB_INCRBY;
    else
        return false;
    return true;
}

static bool parse_overflow(struct slice word, enum overflow *overflow) {
    if (slice_is(word, "wrap"))
        *overflow = OVERFLOW_WRAP;
    else if (slice_is(word, "sat"))
        *overflow = OVERFLOW_SAT;
    else if (slice_is(word, "fail"))
        *overflow = OVERFLOW_FAIL;
    else
        return false;
    return true;
}

static bool parse_type(struct slice word, struct step *step) {
    int64_t width;
    step->is_signed = slice_starts_with(word, SLICE("i"));
    if (!step->is_signed && !slice_starts_with(word, SLICE("u"))) return false;
    if (!parse_int64(slice_after(word, 1), &width)) return false;
    step->width = (unsigned)width;
    return width >= 1 && width <= (step->is_signed ? 64 : 63);
}

static bool parse_offset(const struct call *call, struct slice word, struct step *step) {
    if (!slice_starts_with(word, SLICE("#"))) return parse_bit_offset(call, word, 1, &step->offset);
    return parse_bit_offset(call, slice_after(word, 1), step->width, &step->offset);
}

/* Moves *at past the step's words. */
static const char *parse_step(const struct call *call, size_t *at, struct step *step) {
    const struct slice *words = call->argv + *at;
    if (!parse_verb(words[0], &step->verb)) return SYNTAX_ERROR;
    bool has_operand = step->verb != VERB_GET;
    *at += has_operand ? 4 : 3;
    if (*at > call->argc) return SYNTAX_ERROR;
    if (!parse_type(words[1], step)) return BAD_TYPE;
    if (!parse_offset(call, words[2], step)) return BAD_BIT_OFFSET;
    return has_operand && !parse_int64(words[3], &step->operand) ? NOT_AN_INTEGER : NULL;
}

/* False when memory has run out. The caller frees the steps. */
static bool plan_init(struct plan *plan, const struct call *call) {
    *plan = (struct plan){malloc((call->argc / FEWEST_WORDS_IN_STEP + 1) * sizeof *plan->steps)};
    return plan->steps != NULL;
}

static const char *parse_plan(const struct call *call, struct plan *plan) {
    enum overflow overflow = OVERFLOW_WRAP;
    for (size_t at = 2; at < call->argc;) {
        if (slice_is(call->argv[at], "overflow") && at + 1 < call->argc) {
            if (!parse_overflow(call->argv[at + 1], &overflow)) return "ERR Invalid OVERFLOW type specified";
            at += 2;
            continue;
        }
        struct step step = {.overflow = overflow};
        const char *error = parse_step(call, &at, &step);
        if (error) return error;
        plan->steps[plan->count++] = step;
        if (step.verb != VERB_GET)
            plan->written_end = MAX(plan->written_end, bytes_for_bits(step.offset + step.width));
    }
    return NULL;
}

/* Arithmetic, in 128 bits so that none of it overflows. */

static int128 values_in_field(const struct step *step) {
    return (int128)1 << step->width;
}

static int128 least_in_field(const struct step *step) {
    return step->is_signed ? -values_in_field(step) / 2 : 0;
}

static int128 most_in_field(const struct step *step) {
    return least_in_field(step) + values_in_field(step) - 1;
}

/* What the field holds if it is given the low bits of `number`. */
static int64_t wrap(const struct step *step, int128 number) {
    int128 low_bits = number & (values_in_field(step) - 1);
    return (int64_t)(low_bits > most_in_field(step) ? low_bits - values_in_field(step) : low_bits);
}

/* Redis takes some negative operands of SET as too large: all of them for an unsigned field, and those at
 * least 2^63 below the top of a narrower signed one. Its replica has to agree. */
static int128 value_to_set(const struct step *step) {
    bool is_taken_as_large = step->is_signed
                                 ? step->width < 64 && most_in_field(step) - step->operand > INT64_MAX
                                 : step->operand < 0;
    return is_taken_as_large ? (uint64_t)step->operand : (int128)step->operand;
}

/* False if the field is to be left alone. */
static bool find_new_value(const struct step *step, int64_t old, int64_t *new) {
    int128 exact = step->verb == VERB_SET ? value_to_set(step) : (int128)old + step->operand;
    int128 nearest = MIN(MAX(exact, least_in_field(step)), most_in_field(step));
    *new = wrap(step, step->overflow == OVERFLOW_SAT ? nearest : exact);
    return exact == nearest || step->overflow != OVERFLOW_FAIL;
}

/* Steps run in groups. Each group works on a copy of the bytes that it spans, and then makes one patch. */

struct byte_span {
    size_t first, end;
};

static const struct byte_span no_bytes = {SIZE_MAX, 0};

static struct byte_span span_with_field(struct byte_span span, const struct step *step) {
    return (struct byte_span){MIN(span.first, step->offset / 8),
                              MAX(span.end, bytes_for_bits(step->offset + step->width))};
}

static struct byte_span span_of_steps(const struct step *steps, size_t count) {
    struct byte_span span = no_bytes;
    for (size_t i = 0; i < count; i++) span = span_with_field(span, &steps[i]);
    return span;
}

static struct value_range range_of_span(struct byte_span span) {
    return (struct value_range){(int64_t)span.first, (int64_t)span.end - 1};
}

struct grouping {
    size_t steps, most_bytes; /* in each group */
};

/* Each lookup and patch costs the key's length. So the steps go all together, unless the bytes between their
 * fields would cost more; and then each goes alone. */
static struct grouping choose_grouping(const struct plan *plan, struct slice key) {
    struct grouping alone = {1, MOST_BYTES_IN_FIELD};
    if (plan->count <= 1) return alone;
    struct byte_span span = span_of_steps(plan->steps, plan->count);
    struct grouping together = {plan->count, span.end - span.first};
    return together.most_bytes <= plan->count * (key.length + PATCH_OVERHEAD) ? together : alone;
}

/* `copy` starts at this byte of the value. Replies, and is true if it has changed the field. */
static bool run_step(struct reply *reply, const struct step *step, char *copy, size_t first_byte) {
    uint64_t first = step->offset - first_byte * 8;
    struct bit_span field = {first, first + step->width};
    int64_t old = wrap(step, bits_load(copy, field)), new = old;
    if (step->verb != VERB_GET && !find_new_value(step, old, &new)) {
        reply_null(reply);
        return false;
    }
    reply_integer(reply, step->verb == VERB_INCRBY ? new : old);
    if (new == old) return false;
    bits_store(copy, field, (uint64_t) new);
    return true;
}

/* Zeros stand in for what the value lacks. */
static enum status copy_span(struct call *call, struct byte_span span, char *copy) {
    struct entry part = {0};
    enum status status = keyspace_get_part(call->keys, call->db, call->argv[1], range_of_span(span), &part);
    if (status != STATUS_OK && status != STATUS_MISSING) return status;
    memset(store_bytes(copy, part.value.data, part.value.length), 0,
           span.end - span.first - part.value.length);
    return STATUS_OK;
}

static enum status patch(struct call *call, size_t offset, struct slice bytes, bool *has_changed) {
    enum status status = patch_or_create(call, call->argv[1], offset, bytes);
    if (status == STATUS_OK) *has_changed = true;
    return status;
}

static enum status run_group(struct call *call, const struct step *steps, size_t count, char *copy,
                             bool *has_changed) {
    struct byte_span span = span_of_steps(steps, count), changed = no_bytes;
    enum status status = copy_span(call, span, copy);
    if (status != STATUS_OK) return status;
    for (size_t i = 0; i < count; i++)
        if (run_step(call->reply, &steps[i], copy, span.first)) changed = span_with_field(changed, &steps[i]);
    if (changed.end == 0) return STATUS_OK;
    struct slice bytes = {copy + (changed.first - span.first), changed.end - changed.first};
    return patch(call, changed.first, bytes, has_changed);
}

/* All or nothing: the value gets its full length first, so nothing can fail once one patch has been made. As
 * in Redis, it grows even for a write that then overflows and is left out. */
static enum status run_steps(struct call *call, const struct plan *plan, size_t old_length,
                             bool *has_changed) {
    struct grouping grouping = choose_grouping(plan, call->argv[1]);
    char *copy = malloc(grouping.most_bytes);
    if (!copy) return STATUS_NO_MEMORY;
    enum status status = STATUS_OK;
    if (plan->written_end > old_length) status = patch(call, plan->written_end - 1, SLICE("\0"), has_changed);
    reply_array(call->reply, plan->count);
    for (size_t at = 0; at < plan->count && status == STATUS_OK; at += grouping.steps)
        status = run_group(call, plan->steps + at, grouping.steps, copy, has_changed);
    free(copy);
    assert(status == STATUS_OK || !*has_changed);
    return status;
}

/* The commands. */

static void read_fields(struct call *call, const struct plan *plan) {
    struct entry entry;
    size_t mark = call_mark(call);
    bool has_changed = false;
    if (call_read_peek(call, call->argv[1], &entry) && call_check_is_string(call, &entry))
        call_check_from(call, mark, run_steps(call, plan, entry.value.length, &has_changed));
}

static void write_fields(struct call *call, const struct plan *plan) {
    struct entry old;
    size_t mark = call_mark(call);
    bool has_changed = false;
    if (!call_peek(call, call->argv[1], &old) || !call_check_is_string(call, &old) ||
        !call_check_write_end(call, plan->written_end))
        return;
    /* If the reply might not fit, nothing is written, and the dispatcher replies. */
    if (!buffer_reserve(&call->reply->bytes, (plan->count + 1) * REPLY_HEADER_MAX)) return;
    if (!call_check_from(call, mark, run_steps(call, plan, old.value.length, &has_changed))) return;
    if (has_changed) call_announce(call, EVENTS_STRING, "setbit", call->argv[1]);
}

static void run_bitfield(struct call *call) {
    struct plan plan;
    if (!plan_init(&plan, call)) {
        call_out_of_memory(call);
        return;
    }
    const char *error = parse_plan(call, &plan);
    if (error)
        call_error(call, "%s", error);
    else if (plan.written_end == 0)
        read_fields(call, &plan);
    else if (call->command->spec->flags & COMMAND_WRITES)
        write_fields(call, &plan);
    else
        call_error(call, "ERR BITFIELD_RO only supports the GET subcommand");
    free(plan.steps);
}

static void probe_plan(struct call *call, const struct plan *plan) {
    bool thaws = plan->written_end > 0;
    call_probe_keys(call, thaws);
    if (thaws) return;
    struct grouping grouping = choose_grouping(plan, call->argv[1]);
    for (size_t at = 0; at < plan->count; at += grouping.steps)
        keyspace_probe_part(call->keys, call->db, call->argv[1],
                            range_of_span(span_of_steps(plan->steps + at, grouping.steps)));
}

static void probe_bitfield(struct call *call) {
    struct plan plan;
    if (plan_init(&plan, call) && !parse_plan(call, &plan)) probe_plan(call, &plan);
    free(plan.steps);
}

static enum key_use find_use_of_bitfield(const struct slice *argv, size_t argc) {
    for (size_t at = 2; at < argc;) {
        size_t words = slice_is(argv[at], "get") ? 3 : 2;
        bool is_harmless = slice_is(argv[at], "get") || slice_is(argv[at], "overflow");
        if (!is_harmless || at + words > argc) return TAKES_FROM_KEYS;
        at += words;
    }
    return READS_KEYS;
}

const struct command bitfield_commands[] = {
    {"bitfield", -2, COMMAND_WRITES | COMMAND_GROWS, ONE_KEY, run_bitfield,
     "key [GET type offset|SET type offset value|INCRBY type offset increment|OVERFLOW WRAP|SAT|FAIL ...]",
     "Reads and changes integers that are packed in a value.", .probe = probe_bitfield,
     .find_use = find_use_of_bitfield},
    {"bitfield_ro", -2, COMMAND_READS | COMMAND_FAST, ONE_KEY, run_bitfield, "key [GET type offset ...]",
     "Reads integers that are packed in a value.", .probe = probe_bitfield},
    {0},
};
