#include "server/os/threads.h"

#include <assert.h>
#include <pthread.h>
#include <stdlib.h>

#include "common/clock.h"

#define STACK_BYTES (256 * KIB)

struct threads {
    struct io io;
    uv_async_t wake;
    struct io_sync *started; /* the loop's: a sync whose result it has not taken */

    pthread_t syncer;
    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    struct io_sync *running;
    bool must_end;
};

static struct threads *threads_of(struct io *io) {
    return CONTAINER_OF(io, struct threads, io);
}

static void do_work(uv_work_t *request) {
    struct io_task *task = CONTAINER_OF(request, struct io_task, request);
    task->work(task);
}

static void after_work(uv_work_t *request, int status) {
    (void)status;
    struct io_task *task = CONTAINER_OF(request, struct io_task, request);
    task->done(task);
}

static void submit(struct io *io, struct io_task *task) {
    uv_queue_work(threads_of(io)->wake.loop, &task->request, do_work, after_work);
}

static void wake_loop(struct io *io) {
    uv_async_send(&threads_of(io)->wake);
}

static int64_t now_us(struct io *io) {
    (void)io;
    return monotonic_us();
}

static void set_running(struct threads *threads, struct io_sync *sync) {
    pthread_mutex_lock(&threads->lock);
    threads->running = sync;
    pthread_cond_broadcast(&threads->changed);
    pthread_mutex_unlock(&threads->lock);
}

/* NULL when the thread must end. */
static struct io_sync *wait_for_request(struct threads *threads) {
    pthread_mutex_lock(&threads->lock);
    while (!threads->running && !threads->must_end) pthread_cond_wait(&threads->changed, &threads->lock);
    struct io_sync *sync = threads->running;
    pthread_mutex_unlock(&threads->lock);
    return sync;
}

static void *run_syncer(void *context) {
    struct threads *threads = context;
    for (struct io_sync *sync; (sync = wait_for_request(threads));) {
        io_sync_files(sync);
        set_running(threads, NULL);
        wake_loop(&threads->io);
    }
    return NULL;
}

static void start_sync(struct io *io, struct io_sync *sync) {
    struct threads *threads = threads_of(io);
    assert(!threads->started);
    threads->started = sync;
    set_running(threads, sync);
}

static void wait_for_sync(struct io *io) {
    struct threads *threads = threads_of(io);
    pthread_mutex_lock(&threads->lock);
    while (threads->running) pthread_cond_wait(&threads->changed, &threads->lock);
    pthread_mutex_unlock(&threads->lock);
    threads->started = NULL;
}

/* The wake-up may be a task's, or for a sync whose result was taken by waiting. So it asks the thread. */
static void on_wake(uv_async_t *handle) {
    struct threads *threads = CONTAINER_OF(handle, struct threads, wake);
    struct io_sync *sync = threads->started;
    pthread_mutex_lock(&threads->lock);
    bool is_running = threads->running != NULL;
    pthread_mutex_unlock(&threads->lock);
    if (!sync || is_running) return;
    threads->started = NULL;
    sync->done(sync);
}

static void free_threads(uv_handle_t *wake) {
    free(CONTAINER_OF(wake, struct threads, wake));
}

int thread_create(pthread_t *thread, void *(*run)(void *context), void *context) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    int failure = pthread_create(thread, &attributes, run, context);
    pthread_attr_destroy(&attributes);
    return failure;
}

struct io *threads_start(uv_loop_t *loop, struct error *error) {
    struct threads *threads = malloc(sizeof *threads);
    if (!threads) {
        error_set(error, ENOMEM, "cannot start");
        return NULL;
    }
    *threads = (struct threads){.io = {submit, start_sync, wait_for_sync, wake_loop, now_us},
                                .lock = PTHREAD_MUTEX_INITIALIZER,
                                .changed = PTHREAD_COND_INITIALIZER};
    if (uv_async_init(loop, &threads->wake, on_wake) != 0) {
        free(threads);
        error_set(error, 0, "cannot start the event loop");
        return NULL;
    }
    uv_unref((uv_handle_t *)&threads->wake);
    int failure = thread_create(&threads->syncer, run_syncer, threads);
    if (!failure) return &threads->io;
    uv_close((uv_handle_t *)&threads->wake, free_threads);
    error_set(error, failure, "cannot start a thread");
    return NULL;
}

void threads_stop(struct io *io) {
    struct threads *threads = threads_of(io);
    pthread_mutex_lock(&threads->lock);
    threads->must_end = true;
    pthread_cond_broadcast(&threads->changed);
    pthread_mutex_unlock(&threads->lock);
    pthread_join(threads->syncer, NULL);
    uv_close((uv_handle_t *)&threads->wake, free_threads);
}
