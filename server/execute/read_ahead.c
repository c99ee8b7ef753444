#include "server/execute/fetches.h"
#include "server/execute/internal.h"

#define FETCH_BYTES (2 * MIB)
#define LEAD_BYTES (12 * MIB) /* how far it gets ahead */

void read_ahead_stop(struct read_ahead *ahead) {
    if (ahead->fetch) fetch_cancel(ahead->fetch);
    frozen_release(ahead->file);
    *ahead = (struct read_ahead){0};
}

static void on_fetched(void *context, const struct fetch_outcome *outcome);

/* Takes over any wants that the gate has, as the essential ones. */
static void fetch_more(struct executor *executor) {
    struct read_ahead *ahead = &executor->read_ahead;
    size_t essential = gate_count_wants(executor->gate);
    uint64_t length = MIN(FETCH_BYTES, ahead->file->header.records_end - ahead->reached);
    if (length > 0)
        gate_add_want((struct want){ahead->file, .kind = WANT_RUN, .bytes = {ahead->reached, length}});
    ahead->reached += length;
    ahead->fetch = fetch_start(executor, essential, on_fetched, executor);
    if (ahead->fetch) return;
    keyspace_resume_walk(executor->keys, ahead->file, STATUS_NO_MEMORY);
    read_ahead_stop(ahead);
}

static void keep_ahead(struct executor *executor) {
    struct read_ahead *ahead = &executor->read_ahead;
    if (ahead->file != keyspace_backing_file(executor->keys) ||
        ahead->reached == ahead->file->header.records_end) {
        read_ahead_stop(ahead);
        return;
    }
    uint64_t walked = keyspace_walk_offset(executor->keys);
    ahead->reached = MAX(ahead->reached, walked); /* it may have stepped over a large value */
    if (ahead->reached < ahead->file->header.records_end && ahead->reached - walked < LEAD_BYTES)
        fetch_more(executor);
}

/* A failure further ahead is not the walk's until it gets there. */
static void on_fetched(void *context, const struct fetch_outcome *outcome) {
    struct executor *executor = context;
    struct read_ahead *ahead = &executor->read_ahead;
    ahead->fetch = NULL;
    keyspace_resume_walk(executor->keys, ahead->file, outcome->failure ? STATUS_DAMAGED : STATUS_OK);
    if (outcome->failure)
        read_ahead_stop(ahead);
    else
        keep_ahead(executor);
}

/* From the end of what the walk is waiting for. */
static void start_over(struct executor *executor) {
    struct read_ahead *ahead = &executor->read_ahead;
    const struct want *first = gate_first_want(executor->gate);
    assert(first->kind == WANT_BYTES);
    read_ahead_stop(ahead);
    ahead->file = frozen_retain(first->file);
    ahead->reached = MIN(first->bytes.offset + first->bytes.length, ahead->file->header.records_end);
    fetch_more(executor);
}

void read_ahead_follow_walk(struct executor *executor) {
    struct read_ahead *ahead = &executor->read_ahead;
    if (ahead->fetch)
        gate_drop_wants(executor->gate); /* its end resumes the walk, which asks again if it must */
    else if (gate_count_wants(executor->gate) > 0)
        start_over(executor);
    else if (ahead->file)
        keep_ahead(executor);
}
