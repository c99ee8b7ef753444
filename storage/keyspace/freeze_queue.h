/* What the two threads of a freeze share. For the freeze's own files. */
#pragma once

#include <pthread.h>

#include "storage/collection/large.h"
#include "storage/keyspace/freeze.h"
#include "storage/keyspace/spool.h"

#define CHUNK_BYTES (256 * KIB)
#define WALK_AHEAD_BYTES (2 * MIB)

enum { DB_BYTES = 2, USE_BYTES = 2, LABEL_BYTES = DB_BYTES + USE_BYTES };

/* A large collection on its way to the reader. Its last part takes it there and back. */
struct loan {
    /* The owner's. */
    struct borrower borrower;
    struct list link; /* among those that have parts to come */
    struct freeze *freeze;
    struct large *large;
    struct buffer part; /* being gathered */
    uint64_t part_offset;

    /* The reader's, from the last part on. */
    unsigned db;
    struct entry entry;
    size_t count;

    struct spooled spooled; /* the reader's throughout */
    char key[];
};

struct chunk {
    struct list link;
    enum chunk_kind {
        CHUNK_OF_COPIES, /* of records, each after its database's number and its use */
        CHUNK_PINNED,    /* one record that is too large to copy */
        CHUNK_OF_LOAN,   /* part of a large collection */
    } kind;
    size_t length;
    size_t extra_cost; /* memory that would be free but for this chunk */
    union {
        struct {
            heap_ref block;
            const char *record;
            unsigned db;
            uint16_t use;
        } pinned;
        struct {
            struct loan *loan;
            struct buffer bytes;
            uint64_t offset;
            bool is_last;
        } part;
    };
    char copies[];
};

/* One database at the instant. */
struct source {
    struct capture capture;
    struct freeze *freeze;
    unsigned db;
    struct table *table;
    struct region saved;
};

/* One layer of the backing at the instant. */
struct frozen_source {
    bool present;
    unsigned db;
    struct region gone; /* empty if no key had gone */
};

enum reader_state { READER_NOT_STARTED, READER_READING, READER_DONE };

struct freeze {
    int64_t instant_ms;
    int64_t expired_by_ms; /* the same, or 0 if no key is left out */
    void (*wake)(void *context);
    void *wake_context;
    size_t congestion_bytes;
    struct frozen *backing_file;
    struct frozen_source *frozen_sources;

    /* The reader's. */
    struct entry_sink sink;
    struct spool spool;

    /* The owner's. */
    struct keyspace *keys;
    int64_t began_ms; /* on its steady clock */
    struct source *sources;
    size_t source_count, walking;
    struct chunk *filling;
    struct list loans;
    struct buffer flat; /* scratch */
    struct list spare;
    size_t spare_count;

    atomic_size_t queued_bytes, queued_cost;
    atomic_bool cancelled;
    _Atomic enum status failure;       /* why, if the owner gave up */
    char damaged_file[FILE_NAME_SIZE]; /* set before `failure` */
    _Atomic enum reader_state reader;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    struct list queued, spent;
    bool walk_is_over;
};

/* The functions below are for the owner's thread. */

/* freeze.c */

/* NULL, with the freeze given up, when memory has run out. */
struct chunk *freeze_new_chunk(struct freeze *freeze, enum chunk_kind kind);
void freeze_enqueue(struct freeze *freeze, struct chunk *chunk);

/* The snapshot is lost, but the change that it was saving for goes ahead. */
void freeze_give_up(struct freeze *freeze, enum status cause);

static inline bool freeze_walk_has_ended(const struct freeze *freeze) {
    return freeze->walking > freeze->source_count;
}

/* freeze_loans.c */

/* For an entry of FORM_LARGE. */
void loan_begin(struct freeze *freeze, unsigned db, const struct entry *entry);

/* One bounded step for the oldest loan. False if it has to wait for a load. */
bool loans_step(struct freeze *freeze);

/* Ends those that still have parts to come. */
void loans_abandon(struct freeze *freeze);

void loan_free(struct loan *loan);
