/* Sorted sets, member by member. */
#include <math.h>

#include "server/commands/elements.h"
#include "server/commands/families.h"
#include "server/commands/listing.h"
#include "server/commands/sampling.h"

/* Reading. */

static void run_zscore(struct call *call) {
    elements_reply_payload(call, TYPE_ZSET);
}

static void run_zmscore(struct call *call) {
    elements_reply_payloads(call, TYPE_ZSET);
}

static void run_zcard(struct call *call) {
    elements_reply_count(call, TYPE_ZSET);
}

static void reply_with_rank(struct call *call, enum direction direction) {
    struct collection set;
    struct element element;
    if (!call_read_view(call, call->argv[1], TYPE_BIT(TYPE_ZSET), &set)) return;
    if (!collection_find(&set, call->argv[2], &element)) {
        reply_null(call->reply);
        return;
    }
    size_t rank = collection_rank(&set, &element);
    reply_integer(call->reply, (int64_t)(direction == FORWARD ? rank : set.count - 1 - rank));
}

static void run_zrank(struct call *call) {
    reply_with_rank(call, FORWARD);
}

static void run_zrevrank(struct call *call) {
    reply_with_rank(call, BACKWARD);
}

static void run_zrandmember(struct call *call) {
    sampling_reply(call, TYPE_ZSET);
}

static void run_zscan(struct call *call) {
    listing_scan_elements(call, TYPE_ZSET);
}

/* Writing. */

enum add_option {
    ONLY_NEW = 1 << 0,
    ONLY_EXISTING = 1 << 1,
    ONLY_GREATER = 1 << 2,
    ONLY_LESS = 1 << 3,
    INCREMENT = 1 << 4,
    COUNT_CHANGED = 1 << 5,
    NEEDS_OLD_SCORE = ONLY_NEW | ONLY_EXISTING | ONLY_GREATER | ONLY_LESS | INCREMENT,
};

/* 0 for any other word. */
static unsigned add_option_named(struct slice word) {
    if (word.length == 0 || word.data[0] <= '9') return 0; /* most often it is the first score */
    if (slice_is(word, "nx")) return ONLY_NEW;
    if (slice_is(word, "xx")) return ONLY_EXISTING;
    if (slice_is(word, "gt")) return ONLY_GREATER;
    if (slice_is(word, "lt")) return ONLY_LESS;
    if (slice_is(word, "incr")) return INCREMENT;
    return slice_is(word, "ch") ? COUNT_CHANGED : 0;
}

static bool check_add_options(struct call *call, unsigned options, size_t words_left) {
    unsigned exclusive = options & (ONLY_NEW | ONLY_GREATER | ONLY_LESS);
    if (words_left == 0 || words_left % 2 != 0)
        call_error(call, SYNTAX_ERROR);
    else if ((options & ONLY_NEW) && (options & ONLY_EXISTING))
        call_error(call, "ERR XX and NX options at the same time are not compatible");
    else if (exclusive != 0 && __builtin_popcount(exclusive) > 1)
        call_error(call, "ERR GT, LT, and/or NX options at the same time are not compatible");
    else if ((options & INCREMENT) && words_left > 2)
        call_error(call, "ERR INCR option supports a single increment-element pair");
    return !call->failed;
}

static bool parse_score(struct call *call, struct slice text, double *score) {
    if (parse_double(text, score)) return true;
    call_error(call, NOT_A_FLOAT);
    return false;
}

/* Whether the options let the member have this score. An increment is first turned into a sum, which may be
 * NaN. */
static bool apply_options(struct collection *set, unsigned options, struct slice member, double *score) {
    if (!(options & NEEDS_OLD_SCORE)) return true;
    struct element old;
    if (!collection_find(set, member, &old)) return !(options & ONLY_EXISTING);
    if (options & ONLY_NEW) return false;
    if (options & INCREMENT) *score += old.score;
    if (options & ONLY_GREATER) return *score > old.score;
    if (options & ONLY_LESS) return *score < old.score;
    return true;
}

static enum put_result put_score(struct edit *edit, struct slice member, double score) {
    return editor_put(&edit->editor, &(struct element){member, .score = without_negative_zero(score)});
}

static void increment_score(struct call *call, unsigned options, size_t at) {
    struct slice member = call->argv[at + 1];
    double score;
    struct edit edit;
    if (!parse_score(call, call->argv[at], &score) || !call_begin_edit(call, call->argv[1], TYPE_ZSET, &edit))
        return;
    bool is_allowed = apply_options(&edit.editor.collection, options, member, &score);
    if (isnan(score)) {
        call_abandon_edit(call, &edit, "ERR resulting score is not a number (NaN)");
    } else if (!is_allowed) {
        keyspace_cancel_edit(&edit);
        reply_null(call->reply);
    } else {
        put_score(&edit, member, score);
        if (call_finish_edit(call, &edit, "zincr")) reply_double(call->reply, score);
    }
}

static void set_scores(struct call *call, unsigned options, size_t first) {
    /* A bad score is reported before a wrong type, so all are checked now. Only the first is kept. */
    double score, later_score;
    if (!parse_score(call, call->argv[first], &score)) return;
    for (size_t at = first + 2; at < call->argc; at += 2)
        if (!parse_score(call, call->argv[at], &later_score)) return;

    struct edit edit;
    if (!call_begin_edit(call, call->argv[1], TYPE_ZSET, &edit)) return;
    int64_t counted = 0;
    for (size_t at = first; at < call->argc; at += 2) {
        struct slice member = call->argv[at + 1];
        if (at > first) parse_double(call->argv[at], &score);
        if (!apply_options(&edit.editor.collection, options, member, &score)) continue;
        enum put_result result = put_score(&edit, member, score);
        if (result == PUT_ADDED || (result == PUT_CHANGED && (options & COUNT_CHANGED))) counted++;
    }
    if (call_finish_edit(call, &edit, "zadd")) reply_integer(call->reply, counted);
}

static void add(struct call *call, unsigned options) {
    size_t at = 2;
    for (; at < call->argc; at++) {
        unsigned option = add_option_named(call->argv[at]);
        if (option == 0) break;
        options |= option;
    }
    if (!check_add_options(call, options, call->argc - at)) return;
    if (options & INCREMENT)
        increment_score(call, options, at);
    else
        set_scores(call, options, at);
}

static void run_zadd(struct call *call) {
    add(call, 0);
}

static void run_zincrby(struct call *call) {
    add(call, INCREMENT);
}

static void run_zrem(struct call *call) {
    elements_remove(call, TYPE_ZSET);
}

const struct command sorted_set_commands[] = {
    {"zscore", 3, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zscore, "key member",
     "Returns a member's score.", .member_at = 2},
    {"zmscore", -3, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zmscore, "key member [member ...]",
     "Returns the scores of several members.", .member_at = 2},
    {"zcard", 2, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zcard, "key", "Counts a sorted set's members.",
     .use = MEASURES_KEYS},
    {"zrank", 3, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zrank, "key member",
     "Returns a member's position, from the lowest score.", .member_at = 2},
    {"zrevrank", 3, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zrevrank, "key member",
     "Returns a member's position, from the highest score.", .member_at = 2},
    {"zrandmember", -2, READS_ELEMENTS, ONE_KEY, run_zrandmember, "key [count [WITHSCORES]]",
     "Returns random members of a sorted set."},
    {"zscan", -3, READS_ELEMENTS, ONE_KEY, run_zscan, ELEMENT_SCAN_SYNTAX,
     "Returns a sorted set's members and scores, a few at a time."},
    {"zadd", -4, ADDS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zadd,
     "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
     "Adds members to a sorted set, or changes their scores.", .member_at = 3},
    {"zincrby", 4, ADDS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zincrby, "key increment member",
     "Adds to a member's score.", .member_at = 3, .use = TAKES_FROM_KEYS},
    {"zrem", -3, REMOVES_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zrem, "key member [member ...]",
     "Removes members from a sorted set.", .member_at = 2},
    {0},
};
