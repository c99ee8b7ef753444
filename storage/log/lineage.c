#include "storage/log/lineage.h"

#include <assert.h>

enum {
    FIXED_BYTES = POSITION_BYTES + 8 + POSITION_BYTES + 2 + 8,
    LAST_BYTE = 0xff, /* no frame may end in a zero */
};

/* After a join, an ancestor may have ended at an offset that this data has yet to reach. */
static size_t count_other_names(const struct lineage *lineage) {
    size_t count = 0;
    while (count < lineage->ancestor_count && lineage->ancestors[count].offset >= lineage->position.offset)
        count++;
    return count;
}

struct position lineage_shared_position(const struct lineage *lineage) {
    size_t others = count_other_names(lineage);
    if (others == 0) return lineage->position;
    return (struct position){lineage->ancestors[others - 1].history, lineage->position.offset};
}

bool lineage_leads_to(const struct lineage *lineage, const struct position *position) {
    if (!history_exists(&position->history)) return false;
    if (history_equals(&position->history, &lineage->position.history)) return true;
    for (size_t i = 0; i < lineage->ancestor_count; i++)
        if (history_equals(&position->history, &lineage->ancestors[i].history))
            return position->offset <= lineage->ancestors[i].offset;
    return false;
}

bool lineage_includes(const struct lineage *lineage, const struct position *position) {
    return position->offset <= lineage->position.offset && lineage_leads_to(lineage, position);
}

bool lineage_continues(const struct lineage *lineage, const struct lineage *earlier) {
    struct position shared = lineage_shared_position(earlier);
    return lineage_includes(lineage, &shared) || lineage_includes(lineage, &earlier->position);
}

static void add_ancestor(struct lineage *lineage) {
    struct position shared = lineage_shared_position(lineage), *ancestors = lineage->ancestors;
    size_t dropped = count_other_names(lineage);
    size_t kept = MIN(lineage->ancestor_count - dropped, MOST_ANCESTORS - 1);
    memmove(ancestors + 1, ancestors + dropped, kept * sizeof *ancestors);
    ancestors[0] = shared;
    lineage->ancestor_count = kept + 1;
}

void lineage_fork(struct lineage *lineage, struct random *random) {
    if (lineage_is_spoiled(lineage))
        *lineage = (struct lineage){.position.offset = lineage->position.offset};
    else if (lineage_exists(lineage))
        add_ancestor(lineage);
    uint64_t words[] = {random_identity(random), random_identity(random), random_identity(random)};
    memcpy(lineage->position.history.bytes, words, HISTORY_BYTES);
    lineage->whole_from = 0;
}

void lineage_jump(struct lineage *lineage, struct random *random) {
    lineage_fork(lineage, random);
    lineage->position.offset++;
}

void lineage_join(struct lineage *lineage, const struct lineage *later) {
    assert(lineage_continues(later, lineage));
    /* A primary that was promoted may never have got as far as the one that began this copy. */
    if (!lineage_is_spoiled(lineage)) lineage->whole_from = MIN(lineage->whole_from, later->position.offset);
    lineage->position.history = later->position.history;
    lineage->ancestor_count = later->ancestor_count;
    memcpy(lineage->ancestors, later->ancestors, sizeof lineage->ancestors);
}

const struct upstream *lineage_upstream(const struct lineage *lineage) {
    const struct upstream *upstream = &lineage->upstream;
    if (!history_exists(&upstream->position.history) || lineage_is_spoiled(lineage)) return NULL;
    return upstream->noted_at == lineage->position.offset ? upstream : NULL;
}

struct effect upstream_as_effect(const struct upstream *upstream) {
    return (struct effect){.kind = EFFECT_UPSTREAM,
                           .db = upstream->db,
                           .entry.value = {upstream->position.history.bytes, HISTORY_BYTES},
                           .number = upstream->position.offset};
}

struct upstream upstream_from_effect(const struct effect *effect, uint64_t offset) {
    struct upstream upstream = {.position.offset = effect->number, .db = effect->db, .noted_at = offset};
    assert(effect->kind == EFFECT_UPSTREAM && effect->entry.value.length == HISTORY_BYTES);
    memcpy(upstream.position.history.bytes, effect->entry.value.data, HISTORY_BYTES);
    return upstream;
}

void lineage_encode(struct buffer *out, const struct lineage *lineage) {
    if (!buffer_reserve(out, FIXED_BYTES + lineage->ancestor_count * POSITION_BYTES + 1)) return;
    char *at = store_position(buffer_end(out), &lineage->position);
    at = store_le(at, lineage->whole_from, 8);
    at = store_position(at, &lineage->upstream.position);
    at = store_le(at, lineage->upstream.db, 2);
    at = store_le(at, lineage->upstream.noted_at, 8);
    for (size_t i = 0; i < lineage->ancestor_count; i++) at = store_position(at, &lineage->ancestors[i]);
    buffer_extend_to(out, store_le(at, LAST_BYTE, 1));
}

bool lineage_decode(struct slice bytes, struct lineage *lineage) {
    if (bytes.length <= FIXED_BYTES || (bytes.length - FIXED_BYTES - 1) % POSITION_BYTES != 0) return false;
    *lineage = (struct lineage){.ancestor_count = (bytes.length - FIXED_BYTES - 1) / POSITION_BYTES};
    if (lineage->ancestor_count > MOST_ANCESTORS) return false;
    const char *at = bytes.data;
    lineage->position = take_position(&at);
    lineage->whole_from = take_le(&at, 8);
    lineage->upstream.position = take_position(&at);
    lineage->upstream.db = (unsigned)take_le(&at, 2);
    lineage->upstream.noted_at = take_le(&at, 8);
    for (size_t i = 0; i < lineage->ancestor_count; i++) lineage->ancestors[i] = take_position(&at);
    return load_le(at, 1) == LAST_BYTE && lineage->upstream.db < MAX_DATABASES;
}
