/* The one place that decides whether a request may run, and whether the data may change. The checks come in
 * Redis's order, since that decides which error a client sees. There is no separate fast path: a request that
 * nothing stands against passes the same checks, each of which is then a single test. */
#pragma once

#include "server/execute/call.h"
#include "server/execute/script_session.h"

enum verdict {
    VERDICT_RUN,
    VERDICT_RUN_WRITE, /* there is room for it, in memory and in the log */
    VERDICT_QUEUE,     /* for EXEC */

    /* It is asked about again after the wait: see wait.h. */
    VERDICT_WAIT_FOR_WRITES,
    VERDICT_WAIT_FOR_RELEASE,

    /* refusal.h words these. */
    REFUSED_UNKNOWN,
    REFUSED_ARITY,
    REFUSED_LOADING,
    REFUSED_NO_AUTH,
    REFUSED_IN_TRANSACTION,
    REFUSED_PERMISSION,
    REFUSED_SUBSCRIBED,
    REFUSED_BUSY,
    REFUSED_SHUTTING_DOWN,
    REFUSED_STALE,
    REFUSED_UNSOUND,
    REFUSED_VIEW,
    REFUSED_ON_REPLICA,
    REFUSED_TOO_FEW_REPLICAS,
    REFUSED_TOO_FEW_SYNC_REPLICAS,
    REFUSED_MAXMEMORY,
    REFUSED_BY_LOG,
    REFUSED_NO_MEMORY_FOR_LOG,
    REFUSED_CHECKPOINT_FAILED,

    REFUSED_UNKNOWN_IN_SCRIPT,
    REFUSED_ARITY_IN_SCRIPT,
    REFUSED_TOO_LONG,
    REFUSED_IN_SCRIPT,
    REFUSED_PERMISSION_IN_SCRIPT,
    REFUSED_READ_ONLY_SCRIPT,

    REFUSED_PERMISSION_SINCE_QUEUED,
};

static inline bool verdict_is_run(enum verdict verdict) {
    return verdict == VERDICT_RUN || verdict == VERDICT_RUN_WRITE;
}

/* For a client's request, whose command may be NULL. It may evict keys to make room. */
enum verdict admit_request(const struct call *call, size_t request_bytes);

/* For a command that a script calls. A script cannot wait, and once it has written it is not stopped halfway.
 */
enum verdict admit_from_script(const struct call *call, const struct script_rights *rights, bool has_written);

/* For a command that EXEC is about to run. All else was decided for the transaction as a whole. */
enum verdict admit_queued(const struct call *call);

/* Only whether the role and the replicas allow a write. */
enum verdict admit_past_write_bar(const struct executor *executor);

/* Whether a key may expire or be evicted. */
bool admit_removal(struct executor *executor, const struct effect *effect);
