/* The order of a sorted set: by score, then by member. */
#pragma once

#include "storage/collection/element.h"

/* A place between two elements. */
struct bound {
    double score;
    struct slice member;
    bool has_score, has_member; /* what it lacks counts as equal */
    bool is_after_equals;
};

static inline struct bound bound_before(const struct element *element) {
    return (struct bound){element->score, element->member, .has_score = true, .has_member = true};
}

/* Whether the bound needs an element's member to say which side it is on. If not, *is_before is the answer.
 */
static inline bool bound_needs_member(const struct bound *bound, double score, bool *is_before) {
    bool is_tie = !bound->has_score || score == bound->score;
    *is_before = is_tie ? bound->is_after_equals : score < bound->score;
    return is_tie && bound->has_member;
}

static inline bool member_is_before(struct slice member, const struct bound *bound) {
    int order = slice_compare(member, bound->member);
    return order == 0 ? bound->is_after_equals : order < 0;
}
