/* Unions, intersections and differences, of sets and sorted sets alike. Each takes time in proportion to the
 * sizes of its operands, at most. */
#pragma once

#include "server/commands/elements.h"

enum operation { UNION, INTERSECTION, DIFFERENCE };
enum aggregate { AGGREGATE_SUM, AGGREGATE_MIN, AGGREGATE_MAX };

struct operand {
    struct collection view; /* a set's members have a score of 1 */
    double weight;
    size_t number; /* in the request */
};

/* Between reading and use, the caller may set `aggregate` and the weights. */
struct combination {
    enum operation operation;
    enum value_type type; /* of the result; a sorted set may have sets as operands */
    enum aggregate aggregate;
    struct operand *operands;
    size_t count;

    struct buffer copies; /* of the views that were in scratch */
    bool has_merged;
    struct gatherer merged; /* all that a difference takes away */
};

/* Reads the `count` keys from argv[first], of which there is at least one. If that fails the call, there is
 * nothing to release. */
bool combination_read(struct combination *combination, struct call *call, enum operation operation,
                      enum value_type type, size_t first, size_t count);
void combination_release(struct combination *combination);

/* One of these may follow. Each replies. */
void combination_reply(struct combination *combination, struct call *call, enum shown shown);
void combination_store(struct combination *combination, struct call *call, struct slice destination);

/* For an intersection. A limit of 0 is none. */
void combination_reply_count(struct combination *combination, struct call *call, size_t limit);
