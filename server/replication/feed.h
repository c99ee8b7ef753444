/* All that is sent to one replica. It reads files as the socket has room, so its memory is bounded however
 * far behind the replica is. */
#pragma once

#include "server/net/link.h"
#include "server/persist/history.h"
#include "server/replication/cursor.h"
#include "server/replication/published.h"

struct feed {
    /* In this order, starting from any. */
    enum feed_state { FEED_AWAITS_SNAPSHOT, FEED_SENDS_SNAPSHOT, FEED_SENDS_LOG } state;
    struct base_snapshot snapshot;
    uint64_t snapshot_sent;
    struct cursor cursor; /* from the start, so that the backlog is kept for it */
    struct warm_reader reader;
    struct history told; /* whose lineage the replica has been sent */
    int64_t pinged_us;

    /* Published messages. Those that are `due` leave once the log has been sent up to `due_after`, and the
     * next are gathered meanwhile. So none overtakes a write, and none waits for a log that never stops
     * growing. */
    struct buffer due;
    struct reply gathered;
    struct log_place due_after;
};

struct feed_inputs {
    const struct backlog *backlog;
    const struct lineage *lineage;
    bool log_is_written; /* so the backlog has every write that came before the gathered messages */
    int64_t now_us, ping_interval_us;
    uint64_t budget_bytes;
};

/* The log will be sent from this offset, or from that of a snapshot if it awaits one. */
struct feed feed_start(struct io *io, const struct backlog *backlog, uint64_t offset, enum feed_state state);

/* This comes first. The feed repeats it after a fork. */
void feed_tell_lineage(struct feed *feed, struct link *link, const struct lineage *lineage);

/* Takes over the file, which descriptors.h has counted. Its offset is no earlier than the feed's. */
void feed_take_snapshot(struct feed *feed, struct base_snapshot snapshot, struct link *link);

/* False if there is no room for it. */
bool feed_relay(struct feed *feed, const struct published *published);

enum feed_result { FEED_WAITS, FEED_HAS_MORE, FEED_IS_LOST, FEED_MET_DAMAGE };
enum feed_result feed_pump(struct feed *feed, struct link *link, const struct feed_inputs *inputs);

/* The snapshot's file, once the feed no longer needs it or is about to end; or -1. */
int feed_give_up_file(struct feed *feed);

size_t feed_memory(const struct feed *feed);
void feed_end(struct feed *feed);
