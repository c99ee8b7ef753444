/* Following a Redis or a Valkey.
 *
 * Its commands are run here, and it is their effects that are logged. Each run of them is one unit, which
 * ends with how far the stream has been applied. So after a crash no command is run twice, and none is
 * missed. */
#include "server/replication/internal.h"
#include "server/replication/redis_commands.h"

#define KEPT_INBOX_BYTES (1 * MIB)
#define LEAST_SPOOL_LIMIT (4 * GIB)

enum { END_MARK_BYTES = 40, SPOOL_LIMIT_PER_RDB_BYTE = 8 };

struct redis_source {
    struct source source;
    /* In this order. One that resumes begins with the last. */
    enum { AWAITS_RDB, GETS_RDB, INSTALLS, GETS_COMMANDS } stage;
    bool has_end_mark;
    char end_mark[END_MARK_BYTES];

    /* What cannot be applied yet waits here, since a Redis cuts off a replica that does not read. */
    struct spool *spool;

    struct buffer inbox;
    size_t used;    /* of it */
    size_t checked; /* after that: the commands of a transaction whose EXEC has yet to come */
    struct wire_reader reader;

    struct position position; /* in its stream */
    struct redis_session session;
    bool has_moved, is_asked_to_acknowledge;
};

static struct redis_source *redis_of(struct source *source) {
    return CONTAINER_OF(source, struct redis_source, source);
}

static void ask(struct replication *replication, struct reply *out) {
    const struct upstream *upstream = lineage_upstream(replication_lineage(replication));
    wire_begin(out, "PSYNC", 2);
    reply_text(out, upstream ? history_text(&upstream->position.history).text : "?");
    reply_integer_as_text(out, upstream ? (int64_t)upstream->position.offset + 1 : -1);
}

/* A Redis that has been promoted gives its new ID. */
static bool resume(struct redis_source *redis, const struct history *renamed, struct fault *fault) {
    struct replication *replication = redis->source.replication;
    const struct upstream *upstream = lineage_upstream(replication_lineage(replication));
    if (!upstream || upstream->db >= replication->keys->database_count) {
        fail_with(fault, FAULT_COSTLY, "it offers to resume, but this server has no place in its stream");
        return false;
    }
    redis->stage = GETS_COMMANDS;
    redis->position = upstream->position;
    redis->session.db = upstream->db;
    if (history_exists(renamed)) redis->position.history = *renamed;
    redis->has_moved = true;
    replication_become_author(replication);
    return true;
}

static bool begin(struct source *source, const struct consent *consent, struct fault *fault) {
    struct redis_source *redis = redis_of(source);
    redis->session.replication = source->replication;
    if (!consent->is_full_sync) return resume(redis, &consent->position.history, fault);
    const struct lineage *lineage = replication_lineage(source->replication);
    const struct upstream *last = &lineage->upstream;
    bool is_only_behind = last->noted_at == lineage->position.offset &&
                          history_equals(&last->position.history, &consent->position.history) &&
                          last->position.offset <= consent->position.offset;
    redis->position = consent->position;
    return full_sync_begin(source->replication, !is_only_behind, fault);
}

/* The RDB file. */

static enum progress take_rdb_header(struct redis_source *redis, struct fault *fault) {
    struct slice line;
    int64_t size;
    enum progress progress = take_line(redis->source.link, &line, fault);
    if (progress != PROGRESS_MADE) return progress;
    redis->has_end_mark =
        slice_starts_with(line, SLICE("$EOF:")) && line.length == strlen("$EOF:") + END_MARK_BYTES;
    if (redis->has_end_mark)
        memcpy(redis->end_mark, line.data + strlen("$EOF:"), END_MARK_BYTES);
    else if (slice_starts_with(line, SLICE("$")) && parse_int64(slice_after(line, 1), &size) && size > 0)
        full_sync_expect_bytes(&redis->source.replication->full_sync, (uint64_t)size);
    else
        return fail_with(fault, FAULT_COSTLY, "in place of its snapshot it sends: %.*s",
                         SLICE_ARGS(line, 200));
    redis->stage = GETS_RDB;
    return PROGRESS_MADE;
}

/* How much of the input surely belongs to the file, and whether the file ends there. */
static size_t measure_rdb_piece(const struct redis_source *redis, struct slice input, bool *is_last) {
    const struct full_sync *sync = &redis->source.replication->full_sync;
    if (!redis->has_end_mark) {
        uint64_t left = (uint64_t)sync->total_bytes - sync->received_bytes;
        *is_last = left <= input.length;
        return MIN(left, input.length);
    }
    const char *mark = memmem(input.data, input.length, redis->end_mark, END_MARK_BYTES);
    *is_last = mark != NULL;
    return mark ? (size_t)(mark - input.data) : input.length - MIN(input.length, END_MARK_BYTES);
}

static enum progress take_rdb_piece(struct redis_source *redis, struct fault *fault) {
    struct replication *replication = redis->source.replication;
    struct slice input = link_input(redis->source.link);
    bool is_last;
    struct slice piece = {input.data, measure_rdb_piece(redis, input, &is_last)};
    if (piece.length == 0 && !is_last) return PROGRESS_NEEDS_INPUT;
    enum progress progress = full_sync_take(&replication->full_sync, piece);
    if (progress != PROGRESS_MADE) return progress;
    link_consume(redis->source.link, piece.length + (is_last && redis->has_end_mark ? END_MARK_BYTES : 0));
    if (!is_last) return PROGRESS_MADE;

    full_sync_end_rdb(replication, redis->position);
    redis->stage = INSTALLS;
    redis->is_asked_to_acknowledge = true; /* after an end mark, it sends nothing until then */
    redis->spool = spool_create(replication->io, replication->closer,
                                persistence_directory(replication->persistence), &fault->cause);
    return redis->spool ? PROGRESS_MADE : fail_with(fault, FAULT_COSTLY, "%s", fault->cause.text);
}

/* The spool. */

static enum progress fill_spool(struct redis_source *redis, struct fault *fault) {
    struct slice input = link_input(redis->source.link);
    uint64_t rdb_bytes = redis->source.replication->full_sync.received_bytes;
    bool has_room = spool_has_room(redis->spool);
    if (has_room) {
        spool_append(redis->spool, input);
        link_consume(redis->source.link, input.length);
    }
    if (!spool_check(redis->spool, &fault->cause))
        return fail_with(fault, FAULT_COSTLY, "its commands cannot be stored here: %s", fault->cause.text);
    if (spool_size(redis->spool) > MAX(LEAST_SPOOL_LIMIT, SPOOL_LIMIT_PER_RDB_BYTE * rdb_bytes))
        return fail_with(fault, FAULT_COSTLY, "it writes faster than this server can follow");
    return has_room ? PROGRESS_LISTENS : PROGRESS_WAITS;
}

static enum progress install(struct redis_source *redis, struct fault *fault) {
    struct replication *replication = redis->source.replication;
    enum progress progress = full_sync_continue(replication, fault);
    if (progress != PROGRESS_MADE) return progress == PROGRESS_FAILED ? progress : fill_spool(redis, fault);
    redis->session.db = replication_lineage(replication)->upstream.db;
    redis->stage = GETS_COMMANDS;
    redis->is_asked_to_acknowledge = true;
    return PROGRESS_MADE;
}

static enum progress refill_from_spool(struct redis_source *redis, struct fault *fault) {
    link_receive(redis->source.link);
    enum progress progress = fill_spool(redis, fault);
    if (progress == PROGRESS_FAILED) return progress;
    if (spool_is_read_back(redis->spool)) {
        spool_destroy(redis->spool);
        redis->spool = NULL;
        return PROGRESS_MADE;
    }
    switch (spool_read_back(redis->spool, &redis->inbox)) {
    case WARM_READ_DONE: return PROGRESS_MADE;
    case WARM_READ_LATER: return progress;
    default: return fail_with(fault, FAULT_COSTLY, "its commands cannot be read back: %s", strerror(errno));
    }
}

/* Commands. */

static enum progress refill(struct redis_source *redis, struct fault *fault) {
    struct slice input = link_input(redis->source.link);
    if (redis->used > 0) {
        buffer_drop_front(&redis->inbox, redis->used);
        buffer_shrink(&redis->inbox, redis->inbox.length + KEPT_INBOX_BYTES);
        redis->used = 0;
    }
    if (redis->spool) return refill_from_spool(redis, fault);
    if (input.length == 0) return PROGRESS_NEEDS_INPUT;
    buffer_append(&redis->inbox, input);
    link_consume(redis->source.link, input.length);
    return PROGRESS_MADE;
}

static enum request_result read_command(struct redis_source *redis, size_t at, struct message *command) {
    if (redis->inbox.failed) return REQUEST_NO_MEMORY;
    return wire_read(&redis->reader, slice_after(buffer_slice(&redis->inbox), redis->used + at), command);
}

static bool run_command(struct redis_source *redis, const struct message *command, struct fault *fault) {
    if (command->argc > 1 && slice_is(command->argv[0], "replconf") && slice_is(command->argv[1], "getack"))
        redis->is_asked_to_acknowledge = true;
    return redis_command_run(&redis->session, command, fault);
}

/* They have all been read once, so only memory can be lacking. */
static bool run_transaction(struct redis_source *redis, struct fault *fault) {
    struct message command;
    for (size_t at = 0; at < redis->checked; at += command.size) {
        if (read_command(redis, at, &command) != REQUEST_COMPLETE) {
            fail_with(fault, FAULT_COSTLY, "out of memory");
            return false;
        }
        if (!run_command(redis, &command, fault)) return false;
    }
    return true;
}

/* The command is the unit, or the EXEC that ends it. */
static enum progress run_unit(struct redis_source *redis, const struct message *command,
                              struct fault *fault) {
    struct replication *replication = redis->source.replication;
    size_t size = redis->checked + command->size;
    enum progress progress = prepare_to_apply(replication, size);
    if (progress != PROGRESS_MADE) return progress;
    uint64_t offset_before = replication_offset(replication);
    unsigned db_before = redis->session.db;
    if (!(redis->checked > 0 ? run_transaction(redis, fault) : run_command(redis, command, fault))) {
        redis->session.db = db_before;
        bool is_half_applied = replication_offset(replication) != offset_before;
        if (is_half_applied) {
            redis->has_moved = false; /* the data is now at no place in the stream */
            follower_note_unsound_data(replication);
        }
        if (is_half_applied || fault->kind == FAULT_DAMAGE) history_spoil(replication->persistence);
        return PROGRESS_FAILED;
    }
    redis->used += size;
    redis->checked = 0;
    redis->position.offset += size;
    redis->has_moved = true;
    return PROGRESS_MADE;
}

static enum progress take_command(struct redis_source *redis, struct fault *fault) {
    struct message command;
    switch (read_command(redis, redis->checked, &command)) {
    case REQUEST_INCOMPLETE: return refill(redis, fault);
    case REQUEST_MALFORMED:
        return fail_with(fault, FAULT_FINAL, "its stream is malformed, or has a string over 512 MB");
    case REQUEST_NO_MEMORY: return fail_with(fault, FAULT_COSTLY, "out of memory");
    case REQUEST_COMPLETE: break;
    }
    if (redis->checked == 0) redis->session.checked_db = redis->session.db;
    enum progress progress = redis_command_check(&redis->session, &command, fault);
    if (progress != PROGRESS_MADE) return progress;
    bool goes_on = redis->checked > 0 ? !message_is(&command, "exec", 0) : message_is(&command, "multi", 0);
    if (!goes_on) return run_unit(redis, &command, fault);
    redis->checked += command.size;
    return PROGRESS_MADE;
}

static enum progress step(struct source *source, struct fault *fault) {
    struct redis_source *redis = redis_of(source);
    if (redis->stage == GETS_COMMANDS) return take_command(redis, fault);
    if (redis->stage == INSTALLS) return install(redis, fault);
    if (!full_sync_check(&source->replication->full_sync, fault)) return PROGRESS_FAILED;
    return redis->stage == AWAITS_RDB ? take_rdb_header(redis, fault) : take_rdb_piece(redis, fault);
}

static void rest(struct source *source) {
    struct redis_source *redis = redis_of(source);
    if (redis->has_moved)
        history_note_upstream(source->replication->persistence, redis->position, redis->session.db);
    redis->has_moved = false;
}

/* Until the data is in, the offset is 0, so that no WAIT counts this server. */
static void acknowledge(struct source *source, bool is_due) {
    struct redis_source *redis = redis_of(source);
    struct reply *out = link_output(source->link);
    if (redis->stage < INSTALLS || (!is_due && !redis->is_asked_to_acknowledge)) return;
    wire_begin(out, "REPLCONF", 2);
    reply_text(out, "ACK");
    wire_number(out, redis->stage == GETS_COMMANDS ? redis->position.offset : 0);
    redis->is_asked_to_acknowledge = false;
}

static size_t memory(const struct source *source) {
    const struct redis_source *redis = (const struct redis_source *)source;
    return sizeof *redis + buffer_resident_size(&redis->inbox) + spool_memory(redis->spool);
}

static void end(struct source *source) {
    struct redis_source *redis = redis_of(source);
    spool_destroy(redis->spool);
    buffer_release(&redis->inbox);
    wire_reader_deinit(&redis->reader);
}

const struct dialect redis_dialect = {
    "Redis", sizeof(struct redis_source), ask, begin, step, rest, acknowledge, memory, end};
