/* Where the data stands, and how it got there.
 *
 * Only one process ever adds to a history. Any other that is to write, after a start or a promotion, first
 * forks it: the effects so far become the beginning of a new history, and the old one is remembered as an
 * ancestor. Offsets run on through a fork. So equal positions mean equal data, whatever tails were lost. */
#pragma once

#include "common/buffer.h"
#include "storage/effect.h"
#include "storage/position.h"
#include "storage/random.h"

enum { MOST_ANCESTORS = 32 };

/* As `whole_from`: the data is known to differ from what its position says. */
#define NEVER_WHOLE UINT64_MAX

/* How far a Redis's commands have been applied. */
struct upstream {
    struct position position; /* in that server's own terms */
    unsigned db;              /* that its stream has selected */
    uint64_t noted_at;        /* our offset then: any later effect makes it untrue */
};

/* All zeros for data with no history. */
struct lineage {
    struct position position;
    uint64_t whole_from; /* a copy is incomplete before this offset, where its primary was when it began */
    struct upstream upstream;
    size_t ancestor_count;
    struct position ancestors[MOST_ANCESTORS]; /* where each ended, the latest first */
};

static inline bool lineage_exists(const struct lineage *lineage) {
    return history_exists(&lineage->position.history);
}

static inline bool lineage_is_spoiled(const struct lineage *lineage) {
    return lineage->whole_from == NEVER_WHOLE;
}

static inline bool lineage_is_whole(const struct lineage *lineage) {
    return lineage_exists(lineage) && lineage->position.offset >= lineage->whole_from;
}

/* A history that has added nothing so far is only another name for its ancestor. This is the position under
 * the oldest of its names, which is the one that other servers are surest to know. */
struct position lineage_shared_position(const struct lineage *lineage);

/* Whether the data passed through this position; and whether it has or will, as it follows its history. */
bool lineage_includes(const struct lineage *lineage, const struct position *position);
bool lineage_leads_to(const struct lineage *lineage, const struct position *position);

/* Whether the data passed through the state that `earlier` describes. */
bool lineage_continues(const struct lineage *lineage, const struct lineage *earlier);

/* Only the shared position becomes an ancestor. Data that is spoiled keeps none. */
void lineage_fork(struct lineage *lineage, struct random *random);

/* A fork for data that is replaced. No effects lead to the new data, so the offset skips one. No replica can
 * then resume, though each can tell that what it has was replaced on purpose. */
void lineage_jump(struct lineage *lineage, struct random *random);

/* Takes the history and the ancestors of a lineage that continues it, and stays at that offset. */
void lineage_join(struct lineage *lineage, const struct lineage *later);

/* NULL unless a Redis's stream can be taken up from where the data is. */
const struct upstream *lineage_upstream(const struct lineage *lineage);

/* An upstream as an EFFECT_UPSTREAM, which borrows from it; and back, given our offset after that effect. */
struct effect upstream_as_effect(const struct upstream *upstream);
struct upstream upstream_from_effect(const struct effect *effect, uint64_t offset);

void lineage_encode(struct buffer *out, const struct lineage *lineage);
bool lineage_decode(struct slice bytes, struct lineage *lineage);
