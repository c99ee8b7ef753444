#include "server/os/syncer.h"

#include <unistd.h>

#define STACK_BYTES (256 * KIB)

/* In order, so that no segment is durable before the one it follows. */
static void sync_files(struct sync_request *request) {
    for (size_t i = 0; i < request->retired_count; i++) {
        if (fdatasync(request->retired[i]) != 0) request->failure = errno;
        close(request->retired[i]);
    }
    if (request->fd >= 0 && !request->failure && fdatasync(request->fd) != 0) request->failure = errno;
}

/* NULL when the thread must end. */
static struct sync_request *wait_for_request(struct syncer *syncer) {
    pthread_mutex_lock(&syncer->lock);
    while (!syncer->request && !syncer->must_end) pthread_cond_wait(&syncer->changed, &syncer->lock);
    struct sync_request *request = syncer->request;
    pthread_mutex_unlock(&syncer->lock);
    return request;
}

static void set_request(struct syncer *syncer, struct sync_request *request) {
    pthread_mutex_lock(&syncer->lock);
    syncer->request = request;
    pthread_cond_broadcast(&syncer->changed);
    pthread_mutex_unlock(&syncer->lock);
}

static void *run(void *context) {
    struct syncer *syncer = context;
    for (struct sync_request *request; (request = wait_for_request(syncer));) {
        sync_files(request);
        set_request(syncer, NULL);
        uv_async_send(&syncer->finished);
    }
    return NULL;
}

bool syncer_start(struct syncer *syncer, uv_loop_t *loop, uv_async_cb on_finished, struct error *error) {
    *syncer = (struct syncer){.lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER};
    if (uv_async_init(loop, &syncer->finished, on_finished) != 0)
        return fail(error, "cannot start the event loop");
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    int failure = pthread_create(&syncer->thread, &attributes, run, syncer);
    pthread_attr_destroy(&attributes);
    syncer->is_started = failure == 0;
    if (failure) {
        uv_close((uv_handle_t *)&syncer->finished, NULL);
        error_set(error, failure, "cannot start a thread");
    }
    return syncer->is_started;
}

void syncer_stop(struct syncer *syncer) {
    if (!syncer->is_started) return;
    pthread_mutex_lock(&syncer->lock);
    syncer->must_end = true;
    pthread_cond_broadcast(&syncer->changed);
    pthread_mutex_unlock(&syncer->lock);
    pthread_join(syncer->thread, NULL);
    uv_close((uv_handle_t *)&syncer->finished, NULL);
    syncer->is_started = false;
}

void syncer_submit(struct syncer *syncer, struct sync_request *request) {
    set_request(syncer, request);
}

bool syncer_is_idle(struct syncer *syncer) {
    pthread_mutex_lock(&syncer->lock);
    bool is_idle = !syncer->request;
    pthread_mutex_unlock(&syncer->lock);
    return is_idle;
}

void syncer_wait(struct syncer *syncer) {
    pthread_mutex_lock(&syncer->lock);
    while (syncer->request) pthread_cond_wait(&syncer->changed, &syncer->lock);
    pthread_mutex_unlock(&syncer->lock);
}
