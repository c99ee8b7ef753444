#include "server/execute/admission.h"

#include "server/execute/internal.h"
#include "server/persist/shutdown.h"

/* Writes. */

struct write {
    unsigned flags; /* of all that it will run */
    size_t bytes;
    const struct script_rights *script; /* NULL for a client's own request */
};

static bool checkpoints_stop_writes(const struct executor *executor) {
    const struct settings *settings = executor->settings;
    if (LIKELY(!persistence_checkpoint_failure(executor->persistence))) return false;
    return settings->stop_writes_on_bgsave_error && settings->save.count > 0;
}

static ALWAYS_INLINE enum verdict check_disk(struct executor *executor, size_t bytes) {
    /* A log that has failed is named first, since it is what makes the checkpoints necessary. */
    if (checkpoints_stop_writes(executor) && !commit_log_has_failed(executor->commit))
        return REFUSED_CHECKPOINT_FAILED;
    enum log_room room = commit_reserve(executor->commit, bytes);
    if (LIKELY(room == LOG_HAS_ROOM)) return VERDICT_RUN_WRITE;
    return room == LOG_LACKS_MEMORY ? REFUSED_NO_MEMORY_FOR_LOG : REFUSED_BY_LOG;
}

static enum growth growth_of(unsigned flags) {
    if (!(flags & COMMAND_GROWS)) return GROWTH_NONE;
    return flags & COMMAND_RUNS_TRANSACTION ? GROWTH_AT_ONCE : GROWTH_LIKELY;
}

static NEVER_INLINE enum verdict check_memory(struct executor *executor, unsigned flags, size_t bytes,
                                              const struct script_rights *script) {
    bool has_room;
    if (script) { /* room was made as it began */
        has_room = !executor->memory.is_full || script->may_exceed_memory;
    } else {
        has_room = memory_make_room(&executor->memory, bytes, growth_of(flags));
        executor_restart_clock(executor); /* eviction is not the command's time */
    }
    if (has_room || !(flags & COMMAND_GROWS)) return VERDICT_RUN_WRITE;

    /* A log that takes no evictions is the real cause. */
    enum verdict disk = check_disk(executor, 0);
    return disk == VERDICT_RUN_WRITE ? REFUSED_MAXMEMORY : disk;
}

NEVER_INLINE enum verdict admit_past_write_bar(const struct executor *executor) {
    switch (executor->standing->write_bar) {
    case WRITES_BARRED_ON_REPLICA: return REFUSED_ON_REPLICA;
    case WRITES_LACK_REPLICAS: return REFUSED_TOO_FEW_REPLICAS;
    case WRITES_LACK_SYNC_REPLICAS: return REFUSED_TOO_FEW_SYNC_REPLICAS;
    default: return VERDICT_RUN;
    }
}

/* Every write comes through here. One that only may write is a script, whose own writes then do too. */
static ALWAYS_INLINE enum verdict admit_write(const struct call *call, struct write write) {
    struct executor *executor = call->executor;
    bool surely_writes = write.flags & COMMAND_WRITES;
    if (!write.script && executor_pauses_writes(executor)) return VERDICT_WAIT_FOR_WRITES;
    if (UNLIKELY(call->keys != executor->keys)) return surely_writes ? REFUSED_VIEW : VERDICT_RUN_WRITE;
    if (UNLIKELY(executor->standing->write_bar != WRITES_ALLOWED) && surely_writes)
        return admit_past_write_bar(executor);
    if (UNLIKELY(executor->settings->maxmemory > 0)) {
        enum verdict memory = check_memory(executor, write.flags, write.bytes, write.script);
        if (memory != VERDICT_RUN_WRITE) return memory;
    }
    return LIKELY(surely_writes) ? check_disk(executor, write.bytes) : VERDICT_RUN_WRITE;
}

bool admit_removal(struct executor *executor, const struct effect *effect) {
    /* An expiry may add to a snapshot's queue, so it waits when writes do. An eviction is part of a write. */
    if (executor_holds_data_still(executor)) return false;
    if (effect->kind == EFFECT_EXPIRED && persistence_pauses_writes(executor->persistence)) return false;
    return commit_reserve_quietly(executor->commit, effect->entry.key.length);
}

/* Requests. */

static bool is_denied(const struct call *call) {
    return UNLIKELY(call_find_denial(call).reason != DENIED_NOTHING);
}

static bool may_write(unsigned flags) {
    return flags & (COMMAND_WRITES | COMMAND_MAY_WRITE);
}

/* If a held reply is refused, so are those behind it. An error must not hide that a snapshot was restored or
 * a setting changed, so such commands wait until nothing is held. SHUTDOWN is the way out of a stuck server.
 */
static bool must_wait_for_release(const struct session *session, unsigned flags) {
    return (flags & COMMAND_ADMIN) && !(flags & COMMAND_WHILE_BUSY) && session->holds.count > 0;
}

static NEVER_INLINE enum verdict check_admin(const struct call *call, unsigned flags) {
    if ((flags & COMMAND_STARTS_JOB) && shutdown_has_begun(call->executor->persistence))
        return REFUSED_SHUTTING_DOWN;
    if (flags & COMMAND_REPLACES_DATA) {
        if (executor_holds_data_still(call->executor)) return VERDICT_WAIT_FOR_WRITES;
        if (call->executor->standing->write_bar != WRITES_ALLOWED)
            return admit_past_write_bar(call->executor);
    }
    return must_wait_for_release(call->session, flags) ? VERDICT_WAIT_FOR_RELEASE : VERDICT_RUN;
}

static NEVER_INLINE enum verdict check_staleness_and_pause(const struct call *call, unsigned flags) {
    const struct executor *executor = call->executor;
    enum read_bar bar = executor->standing->read_bar;
    bool needs_fresh_data =
        !(flags & COMMAND_WHILE_STALE) && !command_runs_while_loading(call->command->spec);
    if (flags & COMMAND_RUNS_TRANSACTION) {
        flags |= call->session->transaction.command_flags;
        needs_fresh_data = flags & (COMMAND_READS | COMMAND_MAY_WRITE);
    }
    if (flags & COMMAND_WRITES) needs_fresh_data = false; /* it is refused as a write */
    if (bar != READS_ALLOWED && needs_fresh_data)
        return bar == READS_BARRED_AS_STALE ? REFUSED_STALE : REFUSED_UNSOUND;
    /* A busy script must still be open to SCRIPT KILL. */
    if (executor->pause.scope == PAUSE_ALL && executor->state != EXECUTOR_BUSY)
        return VERDICT_WAIT_FOR_WRITES;
    return executor->pause.scope != PAUSE_NOTHING && (flags & COMMAND_PUBLISHES) ? VERDICT_WAIT_FOR_WRITES
                                                                                 : VERDICT_RUN;
}

static ALWAYS_INLINE enum verdict check_session(const struct call *call, unsigned flags) {
    const struct executor *executor = call->executor;
    const struct session *session = call->session;
    /* Ahead of the password, so that a health check can tell without one. */
    if (UNLIKELY(executor->state == EXECUTOR_LOADING) && !command_runs_while_loading(call->command->spec))
        return REFUSED_LOADING;
    if (session_needs_auth(session) && !(flags & COMMAND_BEFORE_AUTH)) return REFUSED_NO_AUTH;
    if (UNLIKELY(transaction_is_open(session)) && (flags & COMMAND_NO_MULTI)) return REFUSED_IN_TRANSACTION;
    if (is_denied(call)) return REFUSED_PERMISSION;
    if (UNLIKELY(pubsub_has_any(session)) && !call->reply->resp3 && !(flags & COMMAND_WHILE_SUBSCRIBED))
        return REFUSED_SUBSCRIBED;
    if (UNLIKELY(executor->state == EXECUTOR_BUSY) && !(flags & COMMAND_WHILE_BUSY)) return REFUSED_BUSY;
    if (UNLIKELY(executor->standing->read_bar != READS_ALLOWED || executor->pause.scope != PAUSE_NOTHING)) {
        enum verdict verdict = check_staleness_and_pause(call, flags);
        if (verdict != VERDICT_RUN) return verdict;
    }
    return UNLIKELY(flags & COMMAND_ADMIN) ? check_admin(call, flags) : VERDICT_RUN;
}

/* As in Redis, a write is checked when it is queued, and again with all the others by EXEC. */
static NEVER_INLINE enum verdict admit_in_transaction(const struct call *call, size_t request_bytes) {
    const struct transaction *transaction = &call->session->transaction;
    unsigned own_flags = call->command->spec->flags;
    struct write write = {own_flags, request_bytes, NULL};
    if (own_flags & COMMAND_RUNS_TRANSACTION) {
        write.flags |= transaction->command_flags;
        write.bytes += transaction->queue.length;
    }
    enum verdict verdict = may_write(write.flags) ? admit_write(call, write) : VERDICT_RUN;
    return verdict_is_run(verdict) && !(own_flags & COMMAND_NOT_QUEUED) ? VERDICT_QUEUE : verdict;
}

enum verdict admit_request(const struct call *call, size_t request_bytes) {
    if (UNLIKELY(!call->command)) return REFUSED_UNKNOWN;
    if (UNLIKELY(!command_accepts_count(call->command->spec, call->argc))) return REFUSED_ARITY;
    unsigned flags = call->command->spec->flags;
    enum verdict verdict = check_session(call, flags);
    if (UNLIKELY(verdict != VERDICT_RUN)) return verdict;
    if (UNLIKELY(transaction_is_open(call->session))) return admit_in_transaction(call, request_bytes);
    return may_write(flags) ? admit_write(call, (struct write){flags, request_bytes, NULL}) : VERDICT_RUN;
}

enum verdict admit_queued(const struct call *call) {
    return is_denied(call) ? REFUSED_PERMISSION_SINCE_QUEUED : VERDICT_RUN;
}

enum verdict admit_from_script(const struct call *call, const struct script_rights *rights,
                               bool has_written) {
    if (!call->command) return REFUSED_UNKNOWN_IN_SCRIPT;
    if (!command_accepts_count(call->command->spec, call->argc)) return REFUSED_ARITY_IN_SCRIPT;
    struct write write = {call->command->spec->flags, 0, rights};
    for (size_t i = 0; i < call->argc; i++) {
        if (call->argv[i].length > MAX_STRING_BYTES) return REFUSED_TOO_LONG; /* no file could hold it */
        write.bytes += call->argv[i].length;
    }
    if (write.flags & COMMAND_NO_SCRIPT) return REFUSED_IN_SCRIPT;
    if (is_denied(call)) return REFUSED_PERMISSION_IN_SCRIPT;
    if (rights->is_read_only && (write.flags & (COMMAND_WRITES | COMMAND_PUBLISHES)))
        return REFUSED_READ_ONLY_SCRIPT;
    if (!(write.flags & COMMAND_WRITES)) return VERDICT_RUN;
    /* From then on only its ceiling in memory.h can stop it. */
    return has_written ? VERDICT_RUN_WRITE : admit_write(call, write);
}
