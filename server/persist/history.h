/* What replication needs of the stored data: where it stands, a way to add a primary's effects to it, and the
 * snapshot and the backlog that bring a replica to the same place. All of these are called between units. */
#pragma once

#include "server/persist/backlog.h"
#include "server/persist/waiter.h"
#include "storage/log/lineage.h"

struct persistence;

/* As it is now, until the next effect. */
const struct lineage *history_lineage(struct persistence *persistence);

/* These three are as in lineage.h, and log the result. A fork of data with no history gives it one. */
void history_fork(struct persistence *persistence);
void history_join(struct persistence *persistence, const struct lineage *later);
void history_spoil(struct persistence *persistence);

/* Following. */

/* For a copy that effects cannot bring up to date. It is incomplete until it moves on, or is joined again. */
void history_mark_incomplete(struct persistence *persistence);

/* False while the next unit has to wait: for a snapshot, or for a shutdown. */
bool history_is_ready_to_apply(const struct persistence *persistence);

/* Logs whole units of a primary's effects, which are well-formed, and applies them. The log has room for
 * them. After a failure the data is spoiled. */
bool history_apply(struct persistence *persistence, struct slice effects, struct error *error);

/* Ends the unit in which a Redis's commands have been run up to this position. */
void history_note_upstream(struct persistence *persistence, struct position position, unsigned db);

/* Jobs, as in persistence.h. */

/* Makes a snapshot from a primary the data, with this lineage. It takes over the file, even if it fails. */
bool history_install(struct persistence *persistence, struct draft file, const struct lineage *lineage,
                     struct waiter *waiter, struct error *error);

/* Fails every restore and install that has not yet replaced the data. Writes wait until that is certain. */
void history_withdraw_restores(struct persistence *persistence, const char *reason);

/* Saves the data as a named snapshot, before a full sync replaces it, and removes the oldest of those. */
bool history_rescue(struct persistence *persistence, struct waiter *waiter, struct error *error);

/* Gives the waiter a nameless snapshot, whose header has its position. */
bool history_take_snapshot(struct persistence *persistence, struct waiter *waiter, struct error *error);

/* Leading. */

const struct backlog *history_backlog(const struct persistence *persistence);

struct backlog_demand {
    bool is_wanted;
    uint64_t first_read_serial, first_read_file_offset; /* the slowest replica's place; NO_SERIAL for none */
};

/* Keeps as much backlog as this and the settings call for, from now on. */
void history_demand_backlog(struct persistence *persistence, struct backlog_demand demand);

/* The snapshot that recovery would start from. */
struct base_snapshot {
    int fd;
    uint64_t size, offset;
};

/* False unless there is one, and the backlog leads on from it. The caller closes it. */
bool history_open_base(struct persistence *persistence, struct base_snapshot *base);
