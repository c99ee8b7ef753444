#include "server/persist/history.h"

#include <fcntl.h>
#include <unistd.h>

#include "server/persist/internal.h"
#include "storage/keyspace/collections.h"
#include "storage/log/replay.h"

const struct lineage *history_lineage(struct persistence *persistence) {
    return commit_lineage(persistence->commit);
}

void history_fork(struct persistence *persistence) {
    struct lineage lineage = *history_lineage(persistence);
    if (lineage_is_spoiled(&lineage)) {
        persistence->last_spoiled_sequence = persistence->manifest.last_sequence;
        schedule_make_urgent(&persistence->schedule);
    }
    if (!lineage_exists(&lineage)) schedule_count_first_history(&persistence->schedule);
    lineage_fork(&lineage, &persistence->random);
    commit_set_lineage(persistence->commit, &lineage);
}

void history_join(struct persistence *persistence, const struct lineage *later) {
    struct lineage lineage = *history_lineage(persistence);
    if (history_equals(&lineage.position.history, &later->position.history) && lineage_is_whole(&lineage))
        return;
    lineage_join(&lineage, later);
    commit_set_lineage(persistence->commit, &lineage);
}

void history_spoil(struct persistence *persistence) {
    struct lineage lineage = *history_lineage(persistence);
    lineage.whole_from = NEVER_WHOLE;
    commit_set_lineage(persistence->commit, &lineage);
}

void history_mark_incomplete(struct persistence *persistence) {
    struct lineage lineage = *history_lineage(persistence);
    if (!lineage_is_whole(&lineage)) return;
    lineage.whole_from = lineage.position.offset + 1;
    commit_set_lineage(persistence->commit, &lineage);
}

bool history_is_ready_to_apply(const struct persistence *persistence) {
    return !persistence_pauses_writes(persistence) && keyspace_can_redo(persistence->keys);
}

/* The log gets the primary's own bytes. Those of the effects that a replay makes would differ, as when it
 * deletes a key that is not there, and so would the offsets. */
bool history_apply(struct persistence *persistence, struct slice effects, struct error *error) {
    struct lineage lineage = *history_lineage(persistence);
    uint64_t count = 0;
    commit_begin_replay(persistence->commit, effects);
    bool is_applied = replay_payload(persistence->keys, effects, &lineage, &count, error);
    commit_end_replay(persistence->commit, &lineage.upstream);
    if (!is_applied) history_spoil(persistence);
    return is_applied;
}

void history_note_upstream(struct persistence *persistence, struct position position, unsigned db) {
    commit_append_upstream(persistence->commit, (struct upstream){position, db});
}

const struct backlog *history_backlog(const struct persistence *persistence) {
    return &persistence->backlog;
}

bool history_open_base(struct persistence *persistence, struct base_snapshot *base) {
    const struct manifest *manifest = &persistence->manifest;
    const struct backlog_segment *first = backlog_segment(
        &persistence->backlog, backlog_find_sequence(&persistence->backlog, manifest->first_sequence));
    if (commit_log_state(persistence->commit) != LOG_ON || !first || !manifest_base_id(manifest))
        return false;
    if (manifest->first_sequence <= persistence->last_spoiled_sequence) return false;

    /* A checkpoint or an operator may have just put another file in its place. */
    struct file_name name = manifest_base_name(manifest);
    struct frozen_header header;
    struct error ignored;
    int fd = file_open_regular(persistence->location.directory, name.text, O_NOFOLLOW, &ignored);
    if (fd < 0) return false;
    if (!frozen_read_header(fd, name.text, &header, &ignored) || header.id != manifest_base_id(manifest)) {
        close(fd);
        return false;
    }
    *base = (struct base_snapshot){fd, header.file_size, first->start};
    return true;
}
