/* What the files of this layer share. Each member has one file that changes it, named beside it. */
#pragma once

#include "server/observe/report.h"
#include "server/persist/jobs.h"
#include "server/persist/location.h"
#include "server/persist/manifest.h"
#include "server/persist/persistence.h"
#include "server/persist/retention.h"
#include "server/persist/schedule.h"
#include "server/persist/shutdown.h"

struct persistence {
    const struct settings *settings;
    struct keyspace *keys;
    struct commit *commit;
    struct io *io;
    struct closer *closer;
    struct gate *gate;
    struct descriptors *descriptors;
    struct persistence_events events;
    struct random random;

    struct jobs jobs;           /* jobs.c */
    struct schedule schedule;   /* schedule.c */
    struct manifest manifest;   /* manifest.c */
    struct catalog catalog;     /* catalog.c */
    struct loading *loading;    /* loading.c; NULL unless the data is being loaded */
    bool needs_separation;      /* separate.c */
    bool is_undoing_restore;    /* restore.c */
    struct backlog backlog;     /* backlog.c */
    struct retention retention; /* retention.c */

    /* history.c. A replay of the segments up to this one may not lead to the data as it is. */
    uint64_t last_spoiled_sequence;

    /* shutdown.c. NONE <-> UNDER_WAY, and from either to DONE. */
    struct shutdown {
        enum shutdown_state { SHUTDOWN_NONE, SHUTDOWN_UNDER_WAY, SHUTDOWN_DONE } state;
        struct shutdown_options options;
        int64_t awaits_replicas_until_us; /* 0 once it has stopped waiting */
    } shutdown;

    /* checkpoint.c: the last one that began a segment, if it then failed. */
    struct unfinished_checkpoint {
        uint64_t sequence; /* 0 for none */
        uint64_t snapshot_id, changes, offset;
        unsigned directory_moves;
        bool keeps_log;
    } unfinished;

    /* presence.c */
    struct presence {
        int64_t reviewed_us;
        bool reported_replaced_base, reported_lost_path;
    } presence;

    struct location location; /* location.c */
};

static inline int64_t persistence_now_us(const struct persistence *persistence) {
    return persistence->io->now_us(persistence->io);
}

/* For a snapshot that the loop is to read. Neither that nor closing it will wait for the disk. */
static inline void persistence_adopt_snapshot(struct persistence *persistence, struct frozen *file) {
    closer_adopt_snapshot(persistence->closer, file);
    gate_add_file(persistence->gate, file);
}

/* checkpoint.c: queues a checkpoint that nothing but a shutdown interrupts, and that ends with `last_step`.
 */
struct job *checkpoint_add_final(struct persistence *persistence, job_step *last_step, struct error *error);

/* shutdown.c: whether it is waiting for replicas to catch up, before its job may start. */
bool shutdown_awaits_replicas(struct persistence *persistence);
