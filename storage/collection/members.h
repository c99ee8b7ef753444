/* A large hash, set or sorted set: the live table again, with a record for each member. A record's value is a
 * hash's value, nothing, or a score. */
#pragma once

#include "storage/collection/lending.h"
#include "storage/collection/ranking.h"
#include "storage/live/table.h"

/* Must not move once initialized. */
struct members {
    enum value_type type;
    struct table table;
    struct ranking ranking; /* of a sorted set */

    /* While it is lent. */
    struct borrower *borrower;
    struct capture capture;
    struct region saved;
    uint64_t lent_bytes;
};

/* False when memory has run out. It needs members_deinit even so. */
bool members_init(struct members *members, struct store *store, enum value_type type);

/* Frees what members_free_step leaves. */
void members_deinit(struct members *members);

static inline void members_read(const struct members *members, const char *record, struct element *element) {
    struct entry entry = record_read(record);
    *element = (struct element){entry.key, entry.value};
    if (members->type != TYPE_ZSET) return;
    memcpy(&element->score, entry.value.data, sizeof element->score);
    element->value.length = 0;
}

/* A put that has taken effect, and can still be undone. A record that it replaced is kept until then. */
struct put {
    uint32_t node;     /* 0 if it changed nothing */
    heap_ref replaced; /* 0 if it added a member */
};

/* False, with nothing changed, when memory has run out. */
bool members_put(struct members *members, const struct element *element, struct put *put);

/* One of these ends each put that changed something, before any other kind of change. Puts are undone last
 * first. */
void members_confirm(struct members *members, struct put put);
void members_undo(struct members *members, struct put put);

/* Neither allocates. The second is for a sorted set. */
void members_remove(struct members *members, struct slice member);
void members_remove_range(struct members *members, size_t first, size_t count);

/* As in large.h. */
bool members_lend(struct members *members, struct borrower *borrower);
bool members_lend_step(struct members *members);
void members_end_loan(struct members *members);

/* As in tenant_type. */
size_t members_compact_step(struct members *members, size_t left);
bool members_free_step(struct members *members);
