/* Clients that wait for a key to have elements.
 *
 * A command that finds none blocks, and its session keeps a copy of the request. An effect that may have
 * filled an awaited key makes that key ready. Once the effect's unit has ended, the requests that await the
 * key are run again, oldest first, while it has elements. Each is a write and a unit of its own. One that
 * fills another key only adds that to the ready ones, so a chain of any length takes no recursion. */
#pragma once

#include "common/buffer.h"
#include "server/execute/interests.h"
#include "storage/effect.h"

struct call;
struct executor;
struct session;

/* For commands. */

struct awaited {
    size_t first, count; /* the keys, among the call's words */
    enum value_type type;
    int64_t timeout_ms; /* 0 for none */
};

/* In place of a reply, by a call that is not nested. After the timeout the reply is a null array. */
void call_block(struct call *call, struct awaited awaited);

/* When a request is run again, narrows its keys to the one that is ready. */
void call_narrow_to_ready_key(const struct call *call, struct awaited *awaited);

/* For the rest of this layer. */

/* A session's side. */
struct blocked_request {
    struct slice *argv; /* in one block with their bytes; NULL unless it is blocked */
    size_t argc, bytes;
    struct awaited awaited;
    size_t ready_at; /* the word that it is being run again for, or 0 */
    struct interest_holder keys;
};

struct blocking {
    struct interests keys; /* each named by its database's number and then its own name */
    struct list ready;     /* of those topics, in the order that they became so */
    struct buffer name;    /* has room for the longest, so that looking one up cannot fail */
};

void blocking_init(struct blocking *blocking, struct random *random);
void blocking_deinit(struct blocking *blocking);

/* Harmless for a session that is not blocked. */
void blocking_forget(struct session *session);

void blocking_notice(struct blocking *blocking, const struct effect *effect);
void blocking_notice_restore(struct blocking *blocking);

static inline bool blocking_has_ready_keys(const struct blocking *blocking) {
    return !list_is_empty(&blocking->ready);
}

/* Between units. A key stays ready if writes are paused, or its collection is still being loaded. */
void blocking_serve(struct executor *executor);
