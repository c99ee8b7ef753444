/* The commands that combine sets or sorted sets: their words, which combination.c then acts on. */
#include "server/commands/combination.h"
#include "server/commands/families.h"

enum outcome { REPLY_WITH_IT, STORE_IT, COUNT_IT };

static bool parse_limit(struct call *call, struct slice text, size_t *limit) {
    int64_t number;
    if (!call_parse_at_least(call, text, 0, "ERR LIMIT can't be negative", &number)) return false;
    *limit = (size_t)number;
    return true;
}

/* Sets. */

static void combine_sets(struct call *call, enum operation operation, enum outcome outcome) {
    size_t first = outcome == STORE_IT ? 2 : 1;
    struct combination combination;
    if (!combination_read(&combination, call, operation, TYPE_SET, first, call->argc - first)) return;
    if (outcome == STORE_IT)
        combination_store(&combination, call, call->argv[1]);
    else
        combination_reply(&combination, call, SHOW_MEMBER);
    combination_release(&combination);
}

static void run_sunion(struct call *call) {
    combine_sets(call, UNION, REPLY_WITH_IT);
}

static void run_sinter(struct call *call) {
    combine_sets(call, INTERSECTION, REPLY_WITH_IT);
}

static void run_sdiff(struct call *call) {
    combine_sets(call, DIFFERENCE, REPLY_WITH_IT);
}

static void run_sunionstore(struct call *call) {
    combine_sets(call, UNION, STORE_IT);
}

static void run_sinterstore(struct call *call) {
    combine_sets(call, INTERSECTION, STORE_IT);
}

static void run_sdiffstore(struct call *call) {
    combine_sets(call, DIFFERENCE, STORE_IT);
}

static void run_sintercard(struct call *call) {
    int64_t count = 0;
    if (!call_parse_at_least(call, call->argv[1], 1, "ERR numkeys should be greater than 0", &count)) return;
    if ((size_t)count > call->argc - 2)
        call_error(call, "ERR Number of keys can't be greater than number of args");

    size_t limit = 0;
    for (size_t at = 2 + (size_t)count; at < call->argc && !call->failed; at += 2) {
        if (slice_is(call->argv[at], "limit") && at + 1 < call->argc)
            parse_limit(call, call->argv[at + 1], &limit);
        else
            call_error(call, SYNTAX_ERROR);
    }
    struct combination combination;
    if (call->failed || !combination_read(&combination, call, INTERSECTION, TYPE_SET, 2, (size_t)count))
        return;
    combination_reply_count(&combination, call, limit);
    combination_release(&combination);
}

/* Sorted sets. */

static bool parse_key_count(struct call *call, size_t at, size_t *count) {
    int64_t number;
    if (!call_parse_integer(call, call->argv[at], &number)) return false;
    *count = (size_t)number;
    if (number < 1)
        call_error(call, "ERR at least 1 input key is needed for '%s' command", call->command->name);
    else if (*count > call->argc - (at + 1))
        call_error(call, SYNTAX_ERROR);
    return !call->failed;
}

static void parse_weights(struct call *call, size_t first, struct combination *combination) {
    for (size_t i = 0; i < combination->count && !call->failed; i++)
        if (!parse_double(call->argv[first + i], &combination->operands[i].weight))
            call_error(call, "ERR weight value is not a float");
}

static void parse_aggregate(struct call *call, struct slice name, enum aggregate *aggregate) {
    if (slice_is(name, "sum"))
        *aggregate = AGGREGATE_SUM;
    else if (slice_is(name, "min"))
        *aggregate = AGGREGATE_MIN;
    else if (slice_is(name, "max"))
        *aggregate = AGGREGATE_MAX;
    else
        call_error(call, SYNTAX_ERROR);
}

struct presentation {
    enum outcome outcome;
    enum shown shown;
    size_t limit;
};

static bool parse_options(struct call *call, size_t at, struct combination *combination,
                          struct presentation *presentation) {
    enum outcome outcome = presentation->outcome;
    bool combines_scores = combination->operation != DIFFERENCE && outcome != COUNT_IT;
    while (at < call->argc && !call->failed) {
        struct slice word = call->argv[at++];
        size_t words_left = call->argc - at;
        if (combines_scores && slice_is(word, "weights") && words_left >= combination->count) {
            parse_weights(call, at, combination);
            at += combination->count;
        } else if (combines_scores && slice_is(word, "aggregate") && words_left > 0) {
            parse_aggregate(call, call->argv[at++], &combination->aggregate);
        } else if (outcome == REPLY_WITH_IT && slice_is(word, "withscores")) {
            presentation->shown = SHOW_PAIR;
        } else if (outcome == COUNT_IT && slice_is(word, "limit") && words_left > 0) {
            parse_limit(call, call->argv[at++], &presentation->limit);
        } else {
            call_error(call, SYNTAX_ERROR);
        }
    }
    return !call->failed;
}

/* Redis reports a key of the wrong type before a bad option. */
static void combine_sorted_sets(struct call *call, enum operation operation, enum outcome outcome) {
    size_t count_at = call->command->spec->key_count_at, count;
    struct combination combination;
    if (!parse_key_count(call, count_at, &count) ||
        !combination_read(&combination, call, operation, TYPE_ZSET, count_at + 1, count))
        return;
    struct presentation presentation = {outcome, SHOW_MEMBER};
    if (parse_options(call, count_at + 1 + count, &combination, &presentation)) {
        switch (outcome) {
        case REPLY_WITH_IT: combination_reply(&combination, call, presentation.shown); break;
        case STORE_IT: combination_store(&combination, call, call->argv[1]); break;
        case COUNT_IT: combination_reply_count(&combination, call, presentation.limit); break;
        }
    }
    combination_release(&combination);
}

static void run_zunion(struct call *call) {
    combine_sorted_sets(call, UNION, REPLY_WITH_IT);
}

static void run_zinter(struct call *call) {
    combine_sorted_sets(call, INTERSECTION, REPLY_WITH_IT);
}

static void run_zdiff(struct call *call) {
    combine_sorted_sets(call, DIFFERENCE, REPLY_WITH_IT);
}

static void run_zunionstore(struct call *call) {
    combine_sorted_sets(call, UNION, STORE_IT);
}

static void run_zinterstore(struct call *call) {
    combine_sorted_sets(call, INTERSECTION, STORE_IT);
}

static void run_zdiffstore(struct call *call) {
    combine_sorted_sets(call, DIFFERENCE, STORE_IT);
}

static void run_zintercard(struct call *call) {
    combine_sorted_sets(call, INTERSECTION, COUNT_IT);
}

#define KEYS "key [key ...]"
#define WEIGHTED_KEYS "numkeys " KEYS " [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX]"

const struct command set_algebra_commands[] = {
    {"sunion", -2, READS_ELEMENTS, ALL_KEYS, run_sunion, KEYS,
     "Returns the members that are in any of the sets."},
    {"sinter", -2, READS_ELEMENTS, ALL_KEYS, run_sinter, KEYS,
     "Returns the members that are in all of the sets."},
    {"sdiff", -2, READS_ELEMENTS, ALL_KEYS, run_sdiff, KEYS,
     "Returns the members that are only in the first set."},
    {"sunionstore", -3, ADDS_ELEMENTS, ALL_KEYS, run_sunionstore, "destination " KEYS,
     "Stores the union of sets.", .use = STORES_IN_FIRST_KEY},
    {"sinterstore", -3, ADDS_ELEMENTS, ALL_KEYS, run_sinterstore, "destination " KEYS,
     "Stores the intersection of sets.", .use = STORES_IN_FIRST_KEY},
    {"sdiffstore", -3, ADDS_ELEMENTS, ALL_KEYS, run_sdiffstore, "destination " KEYS,
     "Stores the difference of sets.", .use = STORES_IN_FIRST_KEY},
    {"sintercard", -3, READS_ELEMENTS, NO_KEYS, run_sintercard, "numkeys " KEYS " [LIMIT limit]",
     "Counts the members that are in all of the sets.", .key_count_at = 1},
    {0},
};

const struct command sorted_algebra_commands[] = {
    {"zunion", -3, READS_ELEMENTS, NO_KEYS, run_zunion, WEIGHTED_KEYS " [WITHSCORES]",
     "Returns the union of sorted sets.", .key_count_at = 1},
    {"zinter", -3, READS_ELEMENTS, NO_KEYS, run_zinter, WEIGHTED_KEYS " [WITHSCORES]",
     "Returns the intersection of sorted sets.", .key_count_at = 1},
    {"zdiff", -3, READS_ELEMENTS, NO_KEYS, run_zdiff, "numkeys " KEYS " [WITHSCORES]",
     "Returns the members that are only in the first sorted set.", .key_count_at = 1},
    {"zunionstore", -4, ADDS_ELEMENTS, ONE_KEY, run_zunionstore, "destination " WEIGHTED_KEYS,
     "Stores the union of sorted sets.", .key_count_at = 2, .use = STORES_IN_FIRST_KEY},
    {"zinterstore", -4, ADDS_ELEMENTS, ONE_KEY, run_zinterstore, "destination " WEIGHTED_KEYS,
     "Stores the intersection of sorted sets.", .key_count_at = 2, .use = STORES_IN_FIRST_KEY},
    {"zdiffstore", -4, ADDS_ELEMENTS, ONE_KEY, run_zdiffstore, "destination numkeys " KEYS,
     "Stores the difference of sorted sets.", .key_count_at = 2, .use = STORES_IN_FIRST_KEY},
    {"zintercard", -3, READS_ELEMENTS, NO_KEYS, run_zintercard, "numkeys " KEYS " [LIMIT limit]",
     "Counts the members that are in all of the sorted sets.", .key_count_at = 1},
    {0},
};
