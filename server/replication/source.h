/* What a primary sends once it has agreed to, and how a replica takes it. A Firn and a Redis each have a
 * dialect. */
#pragma once

#include "server/net/link.h"
#include "storage/position.h"

struct replication;

enum progress {
    PROGRESS_MADE,
    PROGRESS_NEEDS_INPUT,
    PROGRESS_LISTENS, /* it takes input, but has other work that goes on even if the link is lost */
    PROGRESS_PAUSED,  /* until history_is_ready_to_apply */
    PROGRESS_WAITS,   /* for a worker, a job or a load */
    PROGRESS_REFUSED, /* by this server's log, which may stay so for good */
    PROGRESS_FAILED,
};

struct fault {
    enum fault_kind {
        FAULT_PASSING, /* trying again costs the primary nothing */
        FAULT_COSTLY,  /* it may cost a full sync, so each attempt waits longer than the last */
        FAULT_DAMAGE,  /* the same, and the primary's files must not be what it sends */
        FAULT_FINAL,   /* it would recur, until an operator has acted */
    } kind;
    struct error cause;
};

enum progress fail_with(struct fault *fault, enum fault_kind kind, const char *format, ...) PRINTF_LIKE(3, 4);

/* Makes sure that a unit of so many bytes can be applied and logged. PROGRESS_MADE if it can. */
enum progress prepare_to_apply(struct replication *replication, size_t bytes);

/* The first member of a dialect's own struct. */
struct source {
    struct replication *replication;
    struct link *link;
};

/* +FULLRESYNC or +CONTINUE. The second has no offset, and may have no history. */
struct consent {
    bool is_full_sync;
    struct position position;
};

struct dialect {
    const char *name;
    size_t size; /* of its struct, which starts as zeros */

    /* Writes the PSYNC. */
    void (*ask)(struct replication *replication, struct reply *out);
    bool (*begin)(struct source *source, const struct consent *consent, struct fault *fault);

    /* Each step is short, or one unit. A run of them is followed by `rest`, which may be NULL. */
    enum progress (*step)(struct source *source, struct fault *fault);
    void (*rest)(struct source *source);

    /* Writes what the primary should hear. If it is due, that is something even when nothing has changed. */
    void (*acknowledge)(struct source *source, bool is_due);

    size_t (*memory)(const struct source *source);
    void (*end)(struct source *source);
};

extern const struct dialect firn_dialect, redis_dialect;

/* Takes the next line of a reply, without its end, and passes over empty ones. It borrows from the link. */
enum progress take_line(struct link *link, struct slice *line, struct fault *fault);
