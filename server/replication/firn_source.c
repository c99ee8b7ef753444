/* Following another Firn. */
#include "server/replication/frames.h"
#include "server/replication/internal.h"
#include "storage/frozen/format.h"

struct firn_source {
    struct source source;
    /* In this order. One that resumes goes from the first to the last. */
    enum { AWAITS_LINEAGE, AWAITS_SNAPSHOT, GETS_SNAPSHOT, INSTALLS, GETS_LOG } stage;
    struct consent consent;
    struct lineage told;
    uint64_t snapshot_offset;
    struct wire_reader reader;
    struct frames frames;
    struct slice unapplied; /* from `frames` */

    struct acknowledgement {
        uint64_t applied, logged;
        bool is_logging;
    } acknowledged;
    bool has_acknowledged;
};

static struct firn_source *firn_of(struct source *source) {
    return CONTAINER_OF(source, struct firn_source, source);
}

static void ask(struct replication *replication, struct reply *out) {
    const struct lineage *lineage = replication_lineage(replication);
    struct position position = lineage_shared_position(lineage);
    const char *flags[3];
    size_t count = 0;
    if (keyspace_count_all_keys(replication->keys) == 0) flags[count++] = "EMPTY";
    if (replication->follower.needs_fresh_copy || lineage_is_spoiled(lineage)) flags[count++] = "FRESH";
    if (failover_state(replication) == FAILOVER_HANDS_OVER) flags[count++] = "FAILOVER";
    wire_begin(out, "PSYNC", 6 + count);
    reply_text(out, lineage_exists(lineage) ? history_text(&position.history).text : "?");
    reply_integer_as_text(out, lineage_exists(lineage) ? (int64_t)position.offset : -1);
    reply_text(out, "VERSION");
    wire_number(out, REPLICATION_VERSION);
    reply_text(out, "DATABASES");
    wire_number(out, replication->keys->database_count);
    for (size_t i = 0; i < count; i++) reply_text(out, flags[i]);
}

static bool begin(struct source *source, const struct consent *consent, struct fault *fault) {
    firn_of(source)->consent = *consent;
    if (consent->is_full_sync || !lineage_is_spoiled(replication_lineage(source->replication))) return true;
    fail_with(fault, FAULT_DAMAGE, "this server needs a fresh copy");
    return false;
}

static enum progress fail_for_protocol(struct fault *fault) {
    return fail_with(fault, FAULT_DAMAGE, "it has sent what no primary should");
}

/* The lineage. */

static enum progress join(struct firn_source *firn, struct fault *fault) {
    struct replication *replication = firn->source.replication;
    if (!lineage_continues(&firn->told, replication_lineage(replication)))
        return fail_with(fault, FAULT_DAMAGE, "its history does not include this server's");
    history_join(replication->persistence, &firn->told);
    replication_note_author(replication, false);
    firn->stage = GETS_LOG;
    return PROGRESS_MADE;
}

static enum progress take_lineage(struct firn_source *firn, struct slice bytes, struct fault *fault) {
    struct replication *replication = firn->source.replication;
    if (!lineage_decode(bytes, &firn->told) || !lineage_exists(&firn->told) ||
        !offset_is_plausible(firn->told.position.offset))
        return fail_for_protocol(fault);
    if (firn->stage == GETS_LOG || !firn->consent.is_full_sync) return join(firn, fault);
    if (firn->stage != AWAITS_LINEAGE) return PROGRESS_MADE;
    firn->stage = AWAITS_SNAPSHOT;
    bool loses_writes = !lineage_continues(&firn->told, replication_lineage(replication));
    return full_sync_begin(replication, loses_writes, fault) ? PROGRESS_MADE : PROGRESS_FAILED;
}

/* The snapshot. */

static enum progress expect_snapshot(struct firn_source *firn, uint64_t size, uint64_t offset,
                                     struct fault *fault) {
    if (size < FROZEN_HEADER_BYTES || !offset_is_plausible(size) || !offset_is_plausible(offset))
        return fail_for_protocol(fault);
    full_sync_expect_bytes(&firn->source.replication->full_sync, size);
    firn->snapshot_offset = offset;
    firn->stage = GETS_SNAPSHOT;
    return PROGRESS_MADE;
}

static enum progress take_snapshot_piece(struct firn_source *firn, struct slice bytes, struct fault *fault) {
    struct full_sync *sync = &firn->source.replication->full_sync;
    if (bytes.length > (uint64_t)sync->total_bytes - sync->received_bytes) return fail_for_protocol(fault);
    enum progress progress = full_sync_take(sync, bytes);
    if (sync->received_bytes < (uint64_t)sync->total_bytes) return progress;
    struct lineage lineage = firn->told;
    lineage.position.offset = firn->snapshot_offset;
    lineage.whole_from = firn->consent.position.offset;
    full_sync_end_snapshot(sync, &lineage);
    firn->stage = INSTALLS;
    return PROGRESS_MADE;
}

/* The log. */

static enum progress apply(struct firn_source *firn, struct fault *fault) {
    struct replication *replication = firn->source.replication;
    enum progress progress = prepare_to_apply(replication, firn->unapplied.length);
    if (progress != PROGRESS_MADE) return progress;
    bool is_applied = history_apply(replication->persistence, firn->unapplied, &fault->cause);
    firn->unapplied.length = 0;
    if (is_applied) return PROGRESS_MADE;
    follower_note_unsound_data(replication);
    return fail_with(fault, FAULT_DAMAGE, "its writes cannot be applied: %s", fault->cause.text);
}

static enum progress apply_next_frame(struct firn_source *firn, struct fault *fault) {
    if (firn->unapplied.length > 0) return apply(firn, fault);
    struct slice effects;
    switch (frames_next(&firn->frames, firn->source.replication->keys->database_count, &effects)) {
    case FRAMES_INCOMPLETE: return PROGRESS_NEEDS_INPUT;
    case FRAMES_DAMAGED: return fail_with(fault, FAULT_DAMAGE, "its log is damaged");
    case FRAMES_NO_MEMORY: return fail_with(fault, FAULT_COSTLY, "out of memory");
    case FRAMES_READY: break;
    }
    firn->unapplied = effects;
    return apply(firn, fault);
}

static enum progress take_log_message(struct firn_source *firn, const struct message *message,
                                      struct fault *fault) {
    struct replication *replication = firn->source.replication;
    uint64_t numbers[3];
    if (message_is(message, WIRE_LOG, 1) && firn->frames.has_segment) {
        frames_add(&firn->frames, message->argv[1]);
    } else if (message_is_published(message)) {
        struct published published = published_in(message);
        replication->events.publish(replication->events.context, &published);
    } else if (!message_has_numbers(message, WIRE_SEGMENT, numbers, 3) ||
               !frames_begin_segment(&firn->frames, numbers[0], numbers[1], numbers[2],
                                     replication_offset(replication))) {
        return fail_for_protocol(fault);
    }
    return PROGRESS_MADE;
}

/* Messages. */

static enum progress take_message(struct firn_source *firn, const struct message *message,
                                  struct fault *fault) {
    uint64_t numbers[2];
    if (message_is(message, WIRE_PING, 0)) return PROGRESS_MADE;
    if (message_is(message, WIRE_LINEAGE, 1)) return take_lineage(firn, message->argv[1], fault);
    if (message_is(message, WIRE_DAMAGED, 1) || message_is(message, WIRE_ERROR, 1))
        return fail_with(fault, message_is(message, WIRE_ERROR, 1) ? FAULT_COSTLY : FAULT_DAMAGE,
                         "it says: %.*s", SLICE_ARGS(message->argv[1], 512));
    if (firn->stage == GETS_LOG) return take_log_message(firn, message, fault);
    if (firn->stage == GETS_SNAPSHOT && message_is(message, WIRE_FILE, 1))
        return take_snapshot_piece(firn, message->argv[1], fault);
    if (firn->stage == AWAITS_SNAPSHOT && message_has_numbers(message, WIRE_SNAPSHOT, numbers, 2))
        return expect_snapshot(firn, numbers[0], numbers[1], fault);
    return fail_for_protocol(fault);
}

static enum progress take_next_message(struct firn_source *firn, struct fault *fault) {
    struct link *link = firn->source.link;
    struct message message;
    switch (wire_read(&firn->reader, link_input(link), &message)) {
    case REQUEST_INCOMPLETE: return PROGRESS_NEEDS_INPUT;
    case REQUEST_MALFORMED: return fail_for_protocol(fault);
    case REQUEST_NO_MEMORY: return fail_with(fault, FAULT_COSTLY, "out of memory");
    case REQUEST_COMPLETE: break;
    }
    enum progress progress = take_message(firn, &message, fault);
    if (progress == PROGRESS_MADE) link_consume(link, message.size);
    return progress;
}

static enum progress step(struct source *source, struct fault *fault) {
    struct firn_source *firn = firn_of(source);
    enum progress progress = PROGRESS_NEEDS_INPUT;
    switch (firn->stage) {
    case AWAITS_LINEAGE: break;
    case AWAITS_SNAPSHOT:
    case GETS_SNAPSHOT:
        if (!full_sync_check(&source->replication->full_sync, fault)) return PROGRESS_FAILED;
        break;
    case INSTALLS:
        progress = full_sync_continue(source->replication, fault);
        if (progress == PROGRESS_MADE) firn->stage = GETS_LOG;
        break;
    case GETS_LOG: progress = apply_next_frame(firn, fault); break;
    }
    return progress == PROGRESS_NEEDS_INPUT ? take_next_message(firn, fault) : progress;
}

/* This comes after the log has been written. A log that has no room is as good as none. */
static void acknowledge(struct source *source, bool is_due) {
    struct firn_source *firn = firn_of(source);
    struct reply *out = link_output(source->link);
    const struct commit *commit = source->replication->commit;
    if (firn->stage != GETS_LOG) {
        if (is_due) wire_begin(out, WIRE_ALIVE, 0);
        return;
    }
    struct acknowledgement now = {.applied = replication_offset(source->replication)},
                           *last = &firn->acknowledged;
    now.is_logging = commit_safe_position(commit, &now.logged) && !commit_status(commit).refuses_writes;
    bool has_changed =
        now.applied != last->applied || now.logged != last->logged || now.is_logging != last->is_logging;
    if (!is_due && !has_changed && firn->has_acknowledged) return;
    wire_begin(out, WIRE_ACK, now.is_logging ? 2 : 1);
    wire_number(out, now.applied);
    if (now.is_logging) wire_number(out, now.logged);
    *last = now;
    firn->has_acknowledged = true;
}

static size_t memory(const struct source *source) {
    const struct firn_source *firn = (const struct firn_source *)source;
    return sizeof *firn + frames_memory(&firn->frames);
}

static void end(struct source *source) {
    wire_reader_deinit(&firn_of(source)->reader);
    frames_deinit(&firn_of(source)->frames);
}

const struct dialect firn_dialect = {
    "Firn", sizeof(struct firn_source), ask, begin, step, NULL, acknowledge, memory, end};
