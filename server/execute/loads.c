#include "server/execute/fetches.h"
#include "server/execute/internal.h"

static void on_fetched(void *context, const struct fetch_outcome *outcome) {
    struct executor *executor = context;
    executor->load_watch.fetch = NULL;
    keyspace_resume_loads(executor->keys, outcome->failure ? STATUS_DAMAGED : STATUS_OK);
}

void loads_follow_step(struct executor *executor) {
    struct load_watch *watch = &executor->load_watch;
    struct keyspace *keys = executor->keys;
    if (keys->loads.awaits_fetch && !watch->fetch) {
        watch->fetch = fetch_start(executor, gate_count_wants(executor->gate), on_fetched, executor);
        if (!watch->fetch) keyspace_resume_loads(keys, STATUS_NO_MEMORY);
    }
    if (watch->ended == keys->loads.ended) return;
    watch->ended = keys->loads.ended;
    wait_end_all(executor, WAIT_FOR_LOAD);
}

void loads_tick(struct executor *executor) {
    wait_end_all(executor, WAIT_FOR_LOAD);
}

void loads_stop(struct executor *executor) {
    if (executor->load_watch.fetch) fetch_cancel(executor->load_watch.fetch);
    executor->load_watch.fetch = NULL;
}
