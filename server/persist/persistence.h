/* Everything that the server keeps on the disk, and when it writes it. This layer knows no client.
 *
 * Recovery needs one snapshot, the base, and the log since. commit.h writes the log. A checkpoint moves the
 * pair forward: it starts a new segment, saves dump.fks as of that instant, and only then removes the older
 * segments. */
#pragma once

#include "server/os/closer.h"
#include "server/os/descriptors.h"
#include "server/persist/catalog.h"
#include "server/persist/commit.h"
#include "server/persist/waiter.h"
#include "storage/keyspace/keyspace.h"
#include "storage/log/directory.h"

struct persistence;

/* What it tells its owner, always between commands. */
struct persistence_events {
    void *context;
    void (*on_restored)(void *context); /* all the data has been replaced, with no effects */
    void (*on_log_abandoned)(
        void *context);                  /* it could not be turned on, so `appendonly` must go back to no */
    void (*on_shut_down)(void *context); /* the files are ready; the owner calls persistence_stop */
    bool (*replicas_lag)(void *context); /* asked by a shutdown, which waits for them */
};

/* All of these outlive it. */
struct persistence_parts {
    const struct settings *settings;
    struct keyspace *keys;
    struct commit *commit;
    struct io *io;
    struct closer *closer;
    struct gate *gate; /* for every snapshot that the loop reads */
    struct descriptors *descriptors;
    struct persistence_events events;
};

/* NULL when memory has run out. */
struct persistence *persistence_create(const struct persistence_parts *parts);

/* Opens the data directory, and claims it if the server stores data. loading.h comes next. */
bool persistence_open(struct persistence *persistence, struct error *error);

/* Only when no job is running. */
void persistence_destroy(struct persistence *persistence);

/* Between commands, on every turn: follows `appendonly no`, and starts the next job. */
void persistence_advance(struct persistence *persistence);

/* Looks after the log's syncs and the files, and queues the checkpoints that are due. */
void persistence_tick(struct persistence *persistence);

/* One bounded step of the running job's freeze. False if there is none to take. */
bool persistence_freeze_step(struct persistence *persistence);
bool persistence_is_freezing(const struct persistence *persistence);

/* Writes. */

/* Every effect comes through here, on its way to the commit stream. */
void persistence_record(struct persistence *persistence, const struct effect *effect);

/* Whether writes must wait for now: for a shutdown, a snapshot that they have outrun, or a restore that
 * is being undone. */
bool persistence_pauses_writes(const struct persistence *persistence);

/* Why the last checkpoint failed; NULL if it did not. */
const struct error *persistence_checkpoint_failure(const struct persistence *persistence);

/* After a FLUSHALL: has its reply wait for a checkpoint, if a crash could otherwise bring the keys back. */
void persistence_note_flush(struct persistence *persistence);

/* Jobs. Each of these queues one, or fails. The waiter may be NULL, and is not told before they return. */

enum checkpoint_purpose {
    CHECKPOINT_PLAIN,
    CHECKPOINT_IN_BACKGROUND, /* the waiter is told as soon as the instant has been taken */
    CHECKPOINT_FOR_LOG,       /* it succeeds only if the log is then on */
    CHECKPOINT_FOR_FLUSH,     /* it stops one that would only save the flushed keys */
};

bool persistence_checkpoint(struct persistence *persistence, enum checkpoint_purpose purpose,
                            struct waiter *waiter, struct error *error);

/* Saving dump.fks is a checkpoint. */
bool persistence_save(struct persistence *persistence, struct file_name file, struct waiter *waiter,
                      struct error *error);
bool persistence_restore(struct persistence *persistence, struct file_name file, struct waiter *waiter,
                         struct error *error);
bool persistence_drop(struct persistence *persistence, struct file_name file, struct waiter *waiter,
                      struct error *error);

/* Gives the waiter all the data in a nameless RDB file. */
bool persistence_export(struct persistence *persistence, struct waiter *waiter, struct error *error);

/* The directory. */

const char *persistence_path(const struct persistence *persistence);
int persistence_directory(const struct persistence *persistence);
struct catalog *persistence_catalog(struct persistence *persistence);

/* For a server that is about to start storing data: makes sure of the right to write. */
bool persistence_claim_directory(struct persistence *persistence, struct error *error);

/* Gives that right up, for the next server. Only when this one is stopping. */
void persistence_release_directory(struct persistence *persistence);

struct persistence_status {
    size_t jobs;                                            /* running and queued */
    bool would_start_at_once;                               /* a job that was queued now */
    bool has_checkpoint;                                    /* running or queued */
    int64_t checkpoint_running_us, last_checkpoint_took_us; /* -1 for none */
    int64_t last_checkpoint_ms; /* on the wall clock; before the first, the start */
    uint64_t checkpoints, unsaved_changes, base_bytes;
};
struct persistence_status persistence_status(const struct persistence *persistence);
