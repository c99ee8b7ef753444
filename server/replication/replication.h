/* Keeps replicas in step with this server, and this server in step with a primary. It knows no client.
 *
 * Between two Firns, what travels is the snapshot that recovery would start from and then the log's own
 * bytes, so a replica is only a place in a file. From a Redis come an RDB file and then commands.
 * docs/formats.md gives the protocol. */
#pragma once

#include "server/config/settings.h"
#include "server/net/link.h"
#include "server/replication/published.h"
#include "server/replication/standing.h"
#include "storage/position.h"

struct closer;
struct commit;
struct descriptors;
struct io;
struct keyspace;
struct persistence;
struct replication;
struct stats;

/* What it asks of whoever runs commands. Only the first can be called while a command is under way. */
struct replication_events {
    void *context;
    void (*on_role_changed)(void *context);
    void (*on_acknowledged)(void *context);
    void (*abandon_replies)(void *context); /* to writes that will now never be confirmed */

    /* Around each run of a primary's changes. The rest are called only in between. */
    void (*begin_following)(void *context);
    void (*end_following)(void *context);
    void (*publish)(void *context, const struct published *published);
    bool (*has_write_command)(void *context, const struct slice *argv, size_t argc);
    bool (*awaits_load)(void *context, unsigned db, const struct slice *argv, size_t argc);
    bool (*run_command)(void *context, unsigned db, const struct slice *argv, size_t argc,
                        struct error *error);
};

/* All of these outlive it. */
struct replication_parts {
    const struct settings *settings;
    struct standing *standing; /* which only this layer changes */
    struct stats *stats;
    struct keyspace *keys;
    struct io *io;
    struct closer *closer;
    struct descriptors *descriptors;
    struct network *network;
    struct commit *commit;
    struct persistence *persistence;

    void (*change_primary)(void *context, const struct endpoint *primary); /* in the settings */
    void *context;
};

/* NULL when memory has run out. */
struct replication *replication_create(const struct replication_parts *parts);

/* Once the data is loaded. */
void replication_start(struct replication *replication, struct replication_events events);

/* Closes every link. It is destroyed once the loop has ended. */
void replication_stop(struct replication *replication);
void replication_destroy(struct replication *replication);

/* The loop. */

/* Between units: takes what the replicas have said, and applies a slice of what the primary has sent. */
void replication_serve(struct replication *replication);

/* Between units, before the loop polls. */
void replication_advance(struct replication *replication);

/* After the log has been written, even from inside a busy script: sends what is due. */
void replication_flush(struct replication *replication);

void replication_tick(struct replication *replication);

/* Whether there is work that no socket or worker will announce. */
bool replication_has_work(const struct replication *replication);

void replication_follow_settings(struct replication *replication);

/* Whether a shutdown should wait. */
bool replication_has_lagging_replica(struct replication *replication);

/* For commands. */

/* Takes effect at once, even inside a transaction. With no host, this server becomes a primary. False if that
 * is how it was already. */
bool replication_set_primary(struct replication *replication, const struct endpoint *primary);

/* Passes a published message on, after the writes that came before it. */
void replication_relay(struct replication *replication, const struct published *published);

uint64_t replication_offset(struct replication *replication);
size_t replication_count_at(const struct replication *replication, uint64_t offset);

/* Whether as many replicas as min-sync-replicas asks have logged all up to this offset. */
bool replication_has_confirmed(const struct replication *replication, uint64_t offset);

enum { REPLICATION_VERSION = 1 }; /* of the protocol, with the file formats that it carries */

struct sync_request {
    struct position position; /* with no history if it has none */
    int64_t version, databases;
    bool is_empty, needs_fresh_copy, is_failover;
    struct endpoint announced; /* the host may be empty */
    uint64_t user_id;          /* only passed on to `struct peer` */
};

/* The first gives the error reply if the replica cannot be served. The second then takes over its link. */
bool replication_admit(struct replication *replication, const struct sync_request *request,
                       struct error *refusal);
void replication_attach(struct replication *replication, const struct sync_request *request,
                        struct link *link);

struct failover_request {
    struct endpoint target; /* with no host, whichever replica catches up first */
    int64_t timeout_ms;     /* 0 for none */
    bool force;
};

enum failover_state { FAILOVER_NONE, FAILOVER_AWAITS_REPLICA, FAILOVER_HANDS_OVER };

/* The errors are Redis's. */
bool failover_begin(struct replication *replication, const struct failover_request *request,
                    struct error *error);
bool failover_abort(struct replication *replication, const char *reason);
enum failover_state failover_state(const struct replication *replication);

/* Describing. */

/* INFO's section, and ROLE's reply. */
void replication_describe(struct replication *replication, struct buffer *out);
void replication_reply_role(struct replication *replication, struct reply *reply);

/* The other end of a link, as CLIENT LIST and CLIENT KILL know it. */
struct peer {
    bool is_primary;
    struct link_status link;
    uint64_t user_id; /* that a replica logged in as */
};

/* The link is closed if `visit` returns true. */
void replication_visit_peers(struct replication *replication,
                             bool (*visit)(void *context, const struct peer *peer), void *context);
