/* Client-side caching: telling clients that keys which they may have cached are no longer as they read them.
 *
 * Invalidations follow from effects, so expiry, eviction and a primary's changes cause them as commands do.
 * One too many only costs a client a read. So wherever a key cannot be remembered, it is invalidated. */
#pragma once

#include "server/execute/interests.h"
#include "server/execute/key_batch.h"
#include "server/execute/read_table.h"
#include "storage/effect.h"

struct call;
struct executor;
struct session;

/* For commands. */

enum tracking_mode {
    TRACK_NOTHING,
    TRACK_READS,
    TRACK_CHOSEN_READS,   /* OPTIN */
    TRACK_UNCHOSEN_READS, /* OPTOUT */
    TRACK_PREFIXES,       /* BCAST */
};

struct tracking_status {
    enum tracking_mode mode;
    uint64_t redirect_id; /* 0 for none */
    bool skips_own_writes, has_chosen, redirect_is_broken;
};

struct tracking_status tracking_status(const struct session *session);

static inline int64_t tracking_shown_redirect(struct tracking_status status) {
    return status.mode == TRACK_NOTHING ? -1 : (int64_t)status.redirect_id;
}

/* Starts, or changes the terms. `redirect` may be NULL. These two are false when memory has run out. */
bool tracking_start(struct session *session, enum tracking_mode mode, bool skips_own_writes,
                    struct session *redirect);
bool tracking_add_prefix(struct session *session, struct slice prefix);

/* Harmless if it is not tracking. */
void tracking_stop(struct session *session);

/* CLIENT CACHING: it holds for the next command, or transaction. */
void tracking_choose_next(struct session *session);

/* Of struct interest, whose topics' names they are. */
const struct interest_holder *tracking_prefixes(const struct session *session);

void tracking_invalidate_all(struct executor *executor);

struct tracking_counts {
    size_t clients, keys, items, prefixes;
};
struct tracking_counts tracking_counts(const struct executor *executor);

/* For the rest of this layer. */

/* A session's side. */
struct tracker {
    struct tracking_status status;
    struct reader reader;     /* what the table knows it by */
    uint64_t told_all_in;     /* the round of pushes in which it was last told that nothing is valid */
    struct session *redirect; /* NULL if there is none, or that has closed */
    struct list redirect_link;
    struct list redirected; /* the trackers whose messages this session gets */

    struct interest_holder prefixes;
    struct list gathering_link;
    struct key_batch *gathered; /* the keys that have matched its prefixes, for one message; or NULL */
};

struct tracking {
    size_t client_count;
    struct buffer slots; /* of struct tracking_slot */
    uint32_t free_slot;  /* the first, plus one; or 0 */
    struct read_table reads;
    struct interests prefixes;
    struct list gathering; /* the trackers that have gathered keys */
    bool wants_upkeep;
};

void tracking_init(struct tracking *tracking, struct random *random);
void tracking_deinit(struct tracking *tracking);
size_t tracking_memory(const struct tracking *tracking);

void tracker_init(struct tracker *tracker);

/* For a session that has closed: no more messages are redirected to it. */
void tracking_lose_redirects(struct session *session);

/* Once before each request, with the last one still as its `last_command`. */
void tracking_advance(struct session *session);

/* These two are needed only while some client is tracking. The first is for a command that has run. */
void tracking_note_call(const struct call *call);
void tracking_notice(struct executor *executor, const struct effect *effect);

/* Harmless if it is not tracking. */
void tracking_invalidate_all_for(struct session *session);

/* As it changes user, or its user's keys change. */
void tracking_follow_user(struct session *session);

/* Before any output is sent. */
void tracking_send_gathered(struct tracking *tracking);

/* One bounded step of keeping the table to its limits, up to date and tidy. False when there was nothing to
 * do. */
bool tracking_upkeep(struct executor *executor);
