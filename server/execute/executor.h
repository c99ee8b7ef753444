/* Runs requests: it keeps a session for each connection, admits each request, runs its command, and holds its
 * reply until the commit stream releases it. It knows commands only as the rows that it is given. */
#pragma once

#include "server/execute/registry.h"
#include "server/observe/missing.h"
#include "server/observe/slowlog.h"

struct commit;
struct executor;
struct gate;
struct readers;
struct keyspace;
struct memory;
struct network;
struct persistence;
struct replication;
struct request_handler;
struct services;
struct standing;
struct stats;
struct stopwatch;

/* All of these outlive it. */
struct executor_parts {
    const struct settings *settings;
    struct keyspace *keys; /* left alone until executor_finish_loading */
    struct stats *stats;
    const struct stopwatch *stopwatch;
    struct network *network;
    struct commit *commit;
    struct persistence *persistence;
    struct gate *gate;
    struct readers *readers;
    struct replication *replication;
    const struct standing *standing;

    const struct command_family *families; /* ends with one that has no rows */
    const struct services *services;       /* only passed on to commands */

    /* Asked while a script holds up the loop. True if a signal has asked for a shutdown. */
    bool (*take_signal)(void *context);
    void *context;
};

/* It starts by answering that it is loading. NULL on failure. */
struct executor *executor_create(const struct executor_parts *parts, struct error *error);

/* Cancels the reads that no session has asked for. */
void executor_stop(struct executor *executor);

/* Every session has been destroyed, and the readers have stopped. */
void executor_destroy(struct executor *executor);

struct request_handler executor_handler(struct executor *executor);

/* The keyspace is the loop's from now on. */
void executor_finish_loading(struct executor *executor);

/* After any setting has changed. */
void executor_follow_settings(struct executor *executor);

/* `now_ms` is on a steady clock. */
void executor_tick(struct executor *executor, int64_t now_ms);

/* As commit_listener's `decide`. */
void executor_decide_replies(struct executor *executor, uint64_t offset, const struct error *refusal);

/* The first is for between requests, and the second for before output is sent. They may close any client. */
void executor_deliver_pushes(struct executor *executor);
void executor_prepare_to_send(struct executor *executor);

/* All the data has been replaced. */
void executor_note_restore(struct executor *executor);

/* Lets the writes that have been waiting run, blocked pops first, unless they still have to wait. */
void executor_run_postponed(struct executor *executor);

/* Returns the milliseconds until this is next needed, or -1 if no wait or pause has a timeout. */
int64_t executor_end_overdue_waits(struct executor *executor);

/* Whether a script has overrun, and other clients are being served from inside it. */
bool executor_is_busy(const struct executor *executor);

/* For commands that report on the server. */

/* The live data, even for a session that is reading a snapshot. */
struct keyspace *executor_keys(const struct executor *executor);
const struct memory *executor_memory(const struct executor *executor);
struct registry *executor_registry(struct executor *executor);
struct slowlog *executor_slowlog(struct executor *executor);
const struct missing_commands *executor_missing(const struct executor *executor);

/* Of snapshots' cold pages, by the loop itself. */
uint64_t executor_forced_reads(const struct executor *executor);

/* CONFIG RESETSTAT. */
void executor_reset_counters(struct executor *executor);
