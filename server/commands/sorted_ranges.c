/* Ranges of a sorted set. Whether by rank, score or member, each is first turned into a span of positions. */
#include "server/commands/elements.h"
#include "server/commands/families.h"

enum measure { BY_RANK, BY_SCORE, BY_MEMBER };

/* One end of a range. It uses the fields of the range's measure. */
struct bound {
    enum { BOUND_INCLUDED, BOUND_EXCLUDED, BEFORE_ALL_MEMBERS, AFTER_ALL_MEMBERS } kind;
    int64_t rank;
    double score;
    struct slice member;
};

struct range {
    enum measure measure;
    struct bound low, high;
};

static bool parse_score_bound(struct slice text, struct bound *bound) {
    bool is_excluded = slice_starts_with(text, SLICE("("));
    bound->kind = is_excluded ? BOUND_EXCLUDED : BOUND_INCLUDED;
    return parse_double_leniently(is_excluded ? slice_after(text, 1) : text, &bound->score);
}

static bool parse_member_bound(struct slice text, struct bound *bound) {
    if (text.length == 0) return false;
    bound->member = slice_after(text, 1);
    switch (text.data[0]) {
    case '[': bound->kind = BOUND_INCLUDED; return true;
    case '(': bound->kind = BOUND_EXCLUDED; return true;
    case '-': bound->kind = BEFORE_ALL_MEMBERS; return text.length == 1;
    case '+': bound->kind = AFTER_ALL_MEMBERS; return text.length == 1;
    default: return false;
    }
}

static bool parse_bound(struct call *call, enum measure measure, struct slice text, struct bound *bound) {
    if (measure == BY_RANK) return call_parse_integer(call, text, &bound->rank);
    if (measure == BY_SCORE ? parse_score_bound(text, bound) : parse_member_bound(text, bound)) return true;
    call_error(call, measure == BY_SCORE ? "ERR min or max is not a float"
                                         : "ERR min or max not valid string range item");
    return false;
}

static bool parse_range(struct call *call, enum measure measure, struct slice low, struct slice high,
                        struct range *range) {
    range->measure = measure;
    return parse_bound(call, measure, low, &range->low) && parse_bound(call, measure, high, &range->high);
}

static size_t count_below(const struct collection *set, enum measure measure, const struct bound *bound,
                          bool or_equal) {
    if (bound->kind == BEFORE_ALL_MEMBERS) return 0;
    if (bound->kind == AFTER_ALL_MEMBERS) return set->count;
    return measure == BY_SCORE ? collection_count_below_score(set, bound->score, or_equal)
                               : collection_count_below_member(set, bound->member, or_equal);
}

static struct span span_of(const struct collection *set, const struct range *range) {
    if (range->measure == BY_RANK) return span_between(range->low.rank, range->high.rank, set->count);
    size_t first = count_below(set, range->measure, &range->low, range->low.kind == BOUND_EXCLUDED);
    size_t end = count_below(set, range->measure, &range->high, range->high.kind == BOUND_INCLUDED);
    return (struct span){first, end > first ? end - first : 0};
}

/* Counting and removing. */

static void count_range(struct call *call, enum measure measure) {
    struct range range;
    struct collection set;
    if (parse_range(call, measure, call->argv[2], call->argv[3], &range) &&
        call_read_view(call, call->argv[1], TYPE_BIT(TYPE_ZSET), &set))
        reply_integer(call->reply, (int64_t)span_of(&set, &range).count);
}

static void run_zcount(struct call *call) {
    count_range(call, BY_SCORE);
}

static void run_zlexcount(struct call *call) {
    count_range(call, BY_MEMBER);
}

static void remove_range(struct call *call, enum measure measure) {
    struct range range;
    struct edit edit;
    if (!parse_range(call, measure, call->argv[2], call->argv[3], &range) ||
        !call_begin_edit(call, call->argv[1], TYPE_ZSET, &edit))
        return;
    struct span span = span_of(&edit.editor.collection, &range);
    editor_remove_range(&edit.editor, span.first, span.count);
    if (call_finish_edit(call, &edit, call->command->name)) reply_integer(call->reply, (int64_t)span.count);
}

static void run_zremrangebyrank(struct call *call) {
    remove_range(call, BY_RANK);
}

static void run_zremrangebyscore(struct call *call) {
    remove_range(call, BY_SCORE);
}

static void run_zremrangebylex(struct call *call) {
    remove_range(call, BY_MEMBER);
}

/* Queries: ZRANGE, its older forms, and ZRANGESTORE. */

enum { NO_LIMIT = -1 };

enum query_option {
    TAKES_WITHSCORES = 1 << 0,
    TAKES_REV = 1 << 1,
    TAKES_MEASURE = 1 << 2,
};

struct query {
    struct range range;
    enum direction direction;
    enum shown shown;
    int64_t offset, limit;
};

static struct query query_by(enum measure measure, enum direction direction) {
    return (struct query){
        .range.measure = measure, .direction = direction, .shown = SHOW_MEMBER, .limit = NO_LIMIT};
}

static bool parse_query_options(struct call *call, size_t at, unsigned takes, struct query *query) {
    while (at < call->argc && !call->failed) {
        struct slice word = call->argv[at++];
        if ((takes & TAKES_WITHSCORES) && slice_is(word, "withscores")) {
            query->shown = SHOW_PAIR;
        } else if (slice_is(word, "limit") && at + 2 <= call->argc) {
            if (call_parse_integer(call, call->argv[at], &query->offset))
                call_parse_integer(call, call->argv[at + 1], &query->limit);
            at += 2;
        } else if ((takes & TAKES_REV) && slice_is(word, "rev")) {
            query->direction = BACKWARD;
            takes &= ~(unsigned)TAKES_REV;
        } else if ((takes & TAKES_MEASURE) && (slice_is(word, "byscore") || slice_is(word, "bylex"))) {
            query->range.measure = slice_is(word, "byscore") ? BY_SCORE : BY_MEMBER;
            takes &= ~(unsigned)TAKES_MEASURE;
        } else {
            call_error(call, SYNTAX_ERROR);
        }
    }
    return !call->failed;
}

/* The two bounds are at `at`, and the options follow. */
static bool parse_query(struct call *call, size_t at, unsigned takes, struct query *query) {
    if (!parse_query_options(call, at + 2, takes, query)) return false;
    enum measure measure = query->range.measure;
    if (measure == BY_RANK && query->limit != NO_LIMIT)
        call_error(call,
                   SYNTAX_ERROR ", LIMIT is only supported in combination with either BYSCORE or BYLEX");
    else if (measure == BY_MEMBER && query->shown == SHOW_PAIR)
        call_error(call, SYNTAX_ERROR ", WITHSCORES not supported in combination with BYLEX");
    else if (measure != BY_RANK && query->direction == BACKWARD)
        parse_range(call, measure, call->argv[at + 1], call->argv[at], &query->range);
    else
        parse_range(call, measure, call->argv[at], call->argv[at + 1], &query->range);
    return !call->failed;
}

/* The part of `whole` that is reached by counting `part` from the end that `direction` starts at. */
static struct span span_within(struct span whole, struct span part, enum direction direction) {
    size_t before = direction == FORWARD ? part.first : whole.count - part.first - part.count;
    return (struct span){whole.first + before, part.count};
}

static struct span span_of_query(const struct collection *set, const struct query *query) {
    struct span span = span_of(set, &query->range);
    if (query->range.measure == BY_RANK)
        return span_within((struct span){0, set->count}, span, query->direction);
    if (query->offset < 0 || (size_t)query->offset >= span.count) return (struct span){0, 0};
    struct span page = {(size_t)query->offset, span.count - (size_t)query->offset};
    if (query->limit >= 0) page.count = MIN(page.count, (size_t)query->limit);
    return span_within(span, page, query->direction);
}

static void answer_query(struct call *call, enum measure measure, enum direction direction, unsigned takes) {
    struct query query = query_by(measure, direction);
    struct collection set;
    if (!parse_query(call, 2, takes | TAKES_WITHSCORES, &query) ||
        !call_read_view(call, call->argv[1], TYPE_BIT(TYPE_ZSET), &set))
        return;
    struct span span = span_of_query(&set, &query);
    reply_array_of(call->reply, span.count, query.shown);
    reply_elements(call->reply, &set, span, query.direction, query.shown);
}

static void run_zrange(struct call *call) {
    answer_query(call, BY_RANK, FORWARD, TAKES_REV | TAKES_MEASURE);
}

static void run_zrevrange(struct call *call) {
    answer_query(call, BY_RANK, BACKWARD, 0);
}

static void run_zrangebyscore(struct call *call) {
    answer_query(call, BY_SCORE, FORWARD, 0);
}

static void run_zrevrangebyscore(struct call *call) {
    answer_query(call, BY_SCORE, BACKWARD, 0);
}

static void run_zrangebylex(struct call *call) {
    answer_query(call, BY_MEMBER, FORWARD, 0);
}

static void run_zrevrangebylex(struct call *call) {
    answer_query(call, BY_MEMBER, BACKWARD, 0);
}

static void run_zrangestore(struct call *call) {
    struct query query = query_by(BY_RANK, FORWARD);
    struct edit edit;
    if (!parse_query(call, 3, TAKES_REV | TAKES_MEASURE, &query) ||
        !call_begin_afresh(call, call->argv[1], TYPE_ZSET, &edit))
        return;
    /* Beginning the edit may read the keyspace, which would end the life of an earlier view. */
    struct collection source;
    if (!call_read_view(call, call->argv[2], TYPE_BIT(TYPE_ZSET), &source)) {
        keyspace_cancel_edit(&edit);
        return;
    }
    struct span span = span_of_query(&source, &query);
    struct collection_walk walk;
    struct element element;
    collection_walk_start(&walk, &source, span.first, span.count, FORWARD);
    while (edit.editor.status == STATUS_OK && collection_walk_next(&walk, &element))
        editor_put(&edit.editor, &element);
    if (call_finish_edit(call, &edit, call->command->name))
        reply_integer(call->reply, (int64_t)edit.editor.collection.count);
}

const struct command sorted_range_commands[] = {
    {"zrange", -4, READS_ELEMENTS, ONE_KEY, run_zrange,
     "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
     "Returns a range of a sorted set, by rank, score or member."},
    {"zrevrange", -4, READS_ELEMENTS, ONE_KEY, run_zrevrange, "key start stop [WITHSCORES]",
     "Returns a range of ranks, from the highest score."},
    {"zrangebyscore", -4, READS_ELEMENTS, ONE_KEY, run_zrangebyscore,
     "key min max [WITHSCORES] [LIMIT offset count]", "Returns the members in a range of scores."},
    {"zrevrangebyscore", -4, READS_ELEMENTS, ONE_KEY, run_zrevrangebyscore,
     "key max min [WITHSCORES] [LIMIT offset count]",
     "Returns the members in a range of scores, from the highest."},
    {"zrangebylex", -4, READS_ELEMENTS, ONE_KEY, run_zrangebylex, "key min max [LIMIT offset count]",
     "Returns a range of members whose scores are equal."},
    {"zrevrangebylex", -4, READS_ELEMENTS, ONE_KEY, run_zrevrangebylex, "key max min [LIMIT offset count]",
     "Returns a range of members whose scores are equal, from the last."},
    {"zrangestore", -5, ADDS_ELEMENTS, TWO_KEYS, run_zrangestore,
     "destination source start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
     "Stores a range of a sorted set.", .use = STORES_IN_FIRST_KEY},
    {"zcount", 4, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zcount, "key min max",
     "Counts the members in a range of scores."},
    {"zlexcount", 4, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_zlexcount, "key min max",
     "Counts a range of members whose scores are equal."},
    {"zremrangebyrank", 4, REMOVES_ELEMENTS, ONE_KEY, run_zremrangebyrank, "key start stop",
     "Removes the members in a range of ranks."},
    {"zremrangebyscore", 4, REMOVES_ELEMENTS, ONE_KEY, run_zremrangebyscore, "key min max",
     "Removes the members in a range of scores."},
    {"zremrangebylex", 4, REMOVES_ELEMENTS, ONE_KEY, run_zremrangebylex, "key min max",
     "Removes a range of members whose scores are equal."},
    {0},
};
