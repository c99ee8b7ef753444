/* A replica's link to its primary: making it, keeping it busy, and deciding when to try again. */
#pragma once

#include "server/replication/handshake.h"

struct follower {
    /* OFF -> DIALING -> GREETING -> FOLLOWING. From those three to RESTING, and so to DIALING; or to HALTED,
     * which only an operator ends. From any to OFF. */
    enum follower_state {
        FOLLOWER_OFF,
        FOLLOWER_DIALING,
        FOLLOWER_GREETING,
        FOLLOWER_FOLLOWING,
        FOLLOWER_RESTING,
        FOLLOWER_HALTED,
    } state;
    struct dial *dial;
    struct error dial_failure; /* if it is dialing without one */
    size_t refused_bytes;      /* it does not dial until the log has room for these */
    struct link *link;
    struct handshake handshake;
    const struct dialect *dialect; /* of the primary, as it last was; NULL before that is known */
    struct source *source;
    enum progress progress; /* of the last step */
    uint64_t loads_ended;   /* the keyspace's count, as of that step */
    int64_t rested_us, acknowledged_us;

    uint64_t silent_ticks, ticks_to_rest, ticks_in_step;
    unsigned attempts, passing_faults, costly_faults; /* the last two in a row */
    struct error last_fault;                          /* empty once it is in step */
    int64_t last_in_step_us;                          /* 0 for never */
    bool skipped_unsupported;                         /* the setting, as it last was */

    /* The lineage says whether the data is a whole copy of some state, and that is stored. These add what
     * only this process knows. An install clears all three. */
    bool needs_fresh_copy; /* there was damage, so none of the primary's existing files will do */
    bool lacks_copy;       /* the primary has said that only a full sync will do */
    bool data_is_unsound;  /* a unit was applied in part, so not even a stale read is right */
    uint64_t skipped_keys;
};

/* Sets out for the primary that the settings name. */
void follower_start(struct replication *replication);

/* Harmless if it is off. */
void follower_stop(struct replication *replication);

/* For a server that is becoming a primary, and whose data is now right by definition. */
void follower_forget_faults(struct replication *replication);

/* Harmless unless it is resting or has halted. */
void follower_retry_now(struct replication *replication);
void follower_follow_settings(struct replication *replication);

void follower_drop_link(struct replication *replication, const char *reason);

/* As their namesakes in replication.h. */
void follower_serve(struct replication *replication);
void follower_flush(struct replication *replication);
void follower_tick(struct replication *replication);
bool follower_has_work(const struct replication *replication);
size_t follower_memory(const struct replication *replication);

/* What sources and a full sync tell it. */
void follower_note_install(struct replication *replication);
void follower_note_unsound_data(struct replication *replication);
void follower_note_refused_unit(struct replication *replication, size_t bytes);
void follower_note_skipped_keys(struct replication *replication, uint64_t count);

/* The data has a damaged snapshot under it, so it asks for a fresh one. */
void follower_replace_damaged(struct replication *replication, const struct error *damage);

/* Whether it has a whole copy; and that and a link on which the primary's writes arrive. */
bool follower_has_copy(const struct replication *replication);
bool follower_is_in_step(const struct replication *replication);
