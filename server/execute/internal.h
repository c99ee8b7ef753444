/* What the files of this layer share. Each part of a session has one file that changes it, named beside it.
 */
#pragma once

#include "server/execute/access/access.h"
#include "server/execute/blocking.h"
#include "server/execute/call.h"
#include "server/execute/cold.h"
#include "server/execute/executor.h"
#include "server/execute/holds.h"
#include "server/execute/interests.h"
#include "server/execute/loads.h"
#include "server/execute/memory.h"
#include "server/execute/muting.h"
#include "server/execute/pause.h"
#include "server/execute/pubsub.h"
#include "server/execute/pushes.h"
#include "server/execute/read_ahead.h"
#include "server/execute/replica_waits.h"
#include "server/execute/session.h"
#include "server/execute/tracking.h"
#include "server/execute/transaction.h"
#include "server/execute/wait.h"
#include "server/net/connection.h"
#include "server/net/network.h"
#include "server/persist/persistence.h"
#include "server/replication/replication.h"

/* NONE -> OPEN; OPEN -> REFUSED or RUNNING; and from any back to NONE. */
struct transaction {
    enum transaction_state {
        TRANSACTION_NONE,
        TRANSACTION_OPEN,
        TRANSACTION_REFUSED, /* one of its commands was, so EXEC will run none */
        TRANSACTION_RUNNING,
    } state;
    unsigned command_flags; /* of all the queued commands together */
    size_t count, most_arguments;
    struct buffer queue;
};

struct session {
    /* session.c */
    struct executor *executor;
    struct connection *connection; /* NULL for a script's, and a primary's */
    struct reply *output;          /* what is sent to it */
    struct reply *reply;           /* the same unless it is muted; this one says what protocol it speaks */
    struct keyspace *keys;         /* the live data, or its view's */
    unsigned db;
    struct user *user; /* a reference */
    bool is_authenticated;
    bool is_from_primary, is_spared;
    bool has_passing_state; /* which lasts for only so many requests: see session_prepare_request */
    uint64_t prepared_request;
    struct greeting greeting;
    struct open_snapshot *view; /* after SNAPSHOT USE */
    char *labels[LABEL_KINDS];  /* NULL when not set */
    struct list link;           /* among the open ones; unlinked once its connection has closed */

    struct command_entry *last_command;                       /* dispatch.c */
    struct transaction transaction;                           /* transaction.c */
    struct interest_holder subscriptions[SUBSCRIPTION_KINDS]; /* pubsub.c */
    struct interest_holder watches;                           /* watch.c */
    bool watch_is_tripped;                                    /* watch.c */
    struct list monitor_link;                                 /* monitor.c */
    struct wait wait;                                         /* wait.c */
    struct blocked_request blocked;                           /* blocking.c */
    struct holds holds;                                       /* holds.c */
    struct cold_request cold;                                 /* cold.c */
    struct replica_wait replica_wait;                         /* replica_waits.c */
    struct push_queue push_queue;                             /* pushes.c */
    struct muting muting;                                     /* muting.c */
    struct tracker tracker;                                   /* tracking.c */
};

struct executor {
    const struct settings *settings;
    struct stats *stats;
    const struct stopwatch *stopwatch;
    struct network *network;
    struct commit *commit;
    struct persistence *persistence;
    struct replication *replication;
    const struct standing *standing;
    struct gate *gate;
    struct readers *readers;
    const struct services *services;
    bool (*take_signal)(void *context);
    void *context;

    /* executor.c. LOADING -> SERVING <-> BUSY. */
    enum executor_state { EXECUTOR_LOADING, EXECUTOR_SERVING, EXECUTOR_BUSY } state;
    struct keyspace *keys;      /* while loading, an empty stand-in of its own */
    struct keyspace *real_keys; /* the same once loaded */
    uint64_t slow_cycles;       /* a command that takes this long gets a closer look */

    uint64_t clock;                /* on the stopwatch: when the next command counts as having begun */
    unsigned nested_calls;         /* dispatch.c: that are running */
    struct session *caller;        /* dispatch.c: the client whose request is under way, or NULL */
    struct session *busy_caller;   /* executor.c: the same, while its script serves others */
    struct memory memory;          /* memory.c */
    struct read_ahead read_ahead;  /* read_ahead.c */
    struct load_watch load_watch;  /* loads.c */
    int64_t next_damage_report_us; /* damage.c */
    struct pause pause;            /* pause.c */

    struct list sessions; /* session.c: the open ones, oldest first */
    size_t session_count;
    struct list waiting[WAIT_REASONS];                  /* wait.c */
    struct timeouts timeouts;                           /* wait.c */
    struct blocking blocking;                           /* blocking.c */
    struct list holding;                                /* holds.c */
    struct list monitors;                               /* monitor.c */
    struct interests subscriptions[SUBSCRIPTION_KINDS]; /* pubsub.c */
    struct interests watches;                           /* watch.c */
    struct pushes pushes;                               /* pushes.c */
    struct tracking tracking;                           /* tracking.c */
    struct buffer event_channel;                        /* key_events.c */

    struct access access; /* access/access.c */

    struct random random;
    uint64_t seed; /* for call_random */
    struct registry registry;
    struct slowlog slowlog;
    struct missing_commands missing;
};

static inline struct call call_for(struct session *session, struct command_entry *command,
                                   const struct slice *argv, size_t argc) {
    return (struct call){.executor = session->executor,
                         .session = session,
                         .command = command,
                         .argv = argv,
                         .argc = argc,
                         .reply = session->reply,
                         .keys = session->keys,
                         .db = session->db};
}

static inline void executor_restart_clock(struct executor *executor) {
    executor->clock = stopwatch_cycles();
}

/* Whether an operator has paused writes, so that not even an eviction may change the data. */
static inline bool executor_holds_data_still(const struct executor *executor) {
    return UNLIKELY(executor->pause.scope != PAUSE_NOTHING || executor->standing->pauses_writes);
}

static inline bool executor_pauses_writes(const struct executor *executor) {
    return executor_holds_data_still(executor) || persistence_pauses_writes(executor->persistence);
}

/* executor.c: for a script that has overrun. The first may be called many times; it is true if a signal has
 * asked for a shutdown. The second is harmless if the first was not called. */
bool executor_serve_while_busy(struct executor *executor);
void executor_end_busy(struct executor *executor);

/* session.c */

/* A session with no connection is in no list. */
void session_init(struct session *session, struct executor *executor, struct connection *connection,
                  struct reply *reply);
void session_deinit(struct session *session);

/* As request_handler's. The context is the executor, and then the session. */
void *session_open(void *context, struct connection *connection);
void session_close(void *context);
void session_destroy(void *context);

static inline bool session_is_open(const struct session *session) {
    return list_is_linked(&session->link);
}

/* Makes it use the keys, the database and the user of another's call. */
void session_follow(struct session *session, const struct call *call);

/* At the end of loading, when none can have a view. */
void sessions_use_live_keys(struct executor *executor);

/* Before a request, if it `has_passing_state`. Harmless for one that is being tried again. */
void session_prepare_request(struct session *session);

/* Whether it gets output that it did not ask for. */
bool session_is_pushed_to(const struct session *session);

/* After a change to anything in connection_terms. */
void session_update_terms(struct session *session);

/* transaction.c */

/* Keeps a copy of the command for EXEC, and replies. */
void transaction_queue(struct call *call);

/* Calls `probe` for each of the commands that EXEC would run, and probes the watched keys. */
void transaction_probe(const struct call *exec, void (*probe)(struct call *call));

/* Harmless if none is open. */
void transaction_note_refusal(struct session *session);

/* For a session that has closed. */
void transaction_release_queue(struct session *session);
