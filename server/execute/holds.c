#include "server/execute/internal.h"

void holds_init(struct holds *holds) {
    *holds = (struct holds){0};
    list_init(&holds->link);
}

void holds_clear(struct holds *holds) {
    holds->count = 0;
    list_remove(&holds->link);
}

static NEVER_INLINE void begin_hold(struct session *session, struct reply_place place, uint64_t offset) {
    struct holds *holds = &session->holds;
    if (!session_is_open(session)) return;
    if (holds->count == MOST_HOLDS) {
        holds->items[MOST_HOLDS - 1].offset = offset;
        return;
    }
    struct hold *hold = &holds->items[holds->count++];
    *hold = (struct hold){.offset = offset,
                          .place = place,
                          .keys = session->keys,
                          .db = session->db,
                          .resp3 = session->reply->resp3};
    if (holds->count > 1) return;
    holds->has_unpaired_output = muting_mode(session) != MUTE_NOTHING;
    list_append(&session->executor->holding, &holds->link);
    connection_hold_from(session->connection, hold->place);
}

/* Writes that one flush will carry are decided together, and need only one hold. */
static ALWAYS_INLINE bool extend_last_hold(struct session *session, uint64_t offset) {
    struct holds *holds = &session->holds;
    struct hold *last = holds->count > 0 ? &holds->items[holds->count - 1] : NULL;
    if (!last || last->offset <= commit_written_offset(session->executor->commit)) return false;
    last->offset = offset;
    return true;
}

void holds_add(struct session *session, size_t mark, uint64_t offset) {
    if (UNLIKELY(!extend_last_hold(session, offset)))
        begin_hold(session, connection_place_of(session->connection, mark), offset);
}

void holds_add_late(struct session *session, size_t mark, uint64_t offset) {
    struct reply_place place = connection_place_of(session->connection, mark);
    place.request--;
    if (!extend_last_hold(session, offset)) begin_hold(session, place, offset);
}

bool holds_wait_for_sync(const struct session *session) {
    const struct holds *holds = &session->holds;
    return holds->count > 0 && holds->items[0].offset <= commit_written_offset(session->executor->commit);
}

static void release_up_to(struct session *session, uint64_t offset) {
    struct holds *holds = &session->holds;
    size_t released = 0;
    while (released < holds->count && holds->items[released].offset <= offset) released++;
    if (released == holds->count) {
        holds_clear(holds);
        connection_release_all(session->connection);
        return;
    }
    holds->count -= released;
    memmove(holds->items, holds->items + released, holds->count * sizeof holds->items[0]);
    connection_hold_from(session->connection, holds->items[0].place);
}

/* An error says that its request did nothing to the session. And output that was not asked for has no request
 * to answer. */
static bool errors_would_mislead(const struct session *session, const struct hold *first) {
    if (session->keys != first->keys || session->db != first->db || session->reply->resp3 != first->resp3)
        return true;
    return transaction_is_open(session) || session_is_pushed_to(session) ||
           session->holds.has_unpaired_output || connection_is_sending_file(session->connection);
}

/* The writes were applied, but are not safe. Every reply since the first of them may rest on one. */
static void refuse_all(struct session *session, const struct error *refusal) {
    if (errors_would_mislead(session, &session->holds.items[0])) {
        connection_close_for(session->connection, "its writes could not be stored");
        return;
    }
    uint64_t replies = connection_discard_held(session->connection);
    if (wait_owes_reply(&session->wait)) replies--; /* the last request has none yet */
    holds_clear(&session->holds);
    for (; replies > 0; replies--) {
        reply_line(session->reply, '-', slice_of(refusal->text));
        stats_count_error(session->executor->stats, slice_of(refusal->text));
    }
}

void holds_decide(struct session *session, uint64_t offset, const struct error *refusal) {
    if (session->holds.count == 0 || session->holds.items[0].offset > offset) return;
    if (refusal)
        refuse_all(session, refusal);
    else
        release_up_to(session, offset);
    if (session->holds.count == 0 && session->wait.reason == WAIT_FOR_RELEASE) wait_end(session);
}

void holds_wait_for_stream(struct session *session) {
    struct holds *holds = &session->holds;
    uint64_t offset = commit_end_request(session->executor->commit);
    if (offset == COMMIT_NOW)
        holds_decide(session, COMMIT_AT_CHECKPOINT, NULL);
    else if (holds->count > 0)
        holds->items[holds->count - 1].offset = offset;
}
