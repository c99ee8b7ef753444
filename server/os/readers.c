#include "server/os/readers.h"

#include <assert.h>
#include <pthread.h>
#include <stdlib.h>

#include "server/os/threads.h"

enum {
    MOST_READS = 64,     /* under way: enough to fill a fast disk's queue */
    MOST_THREADS = 32,   /* past the first, each is started when all the others are waiting */
    STEPS_PER_WAKE = 16, /* waking the loop costs about as much as a read, so it hears of several at once */
};

struct read {
    struct list link;
    struct reading *reading;
    size_t index;
};

struct readers {
    uv_async_t wake;

    pthread_mutex_t lock; /* guards the rest, and the readers' fields of each reading */
    pthread_cond_t has_work;
    pthread_t threads[MOST_THREADS];
    size_t thread_count;
    size_t idle_threads, working_threads; /* the others are waiting for the disk */
    size_t steps_since_wake;
    bool must_end;

    struct list queued; /* readings with reads to start */
    struct list ended;  /* readings that the loop has yet to hear of */
    struct read reads[MOST_READS];
    struct list free_reads, asked_reads; /* the second oldest first; a read that a thread has is in neither */
};

/* All that follows, up to readers_submit, runs with the lock held unless it says otherwise. */

static void *run_reader(void *context);

/* An errno value, or 0. */
static int add_thread(struct readers *readers) {
    int failure = thread_create(&readers->threads[readers->thread_count], run_reader, readers);
    if (failure) return failure;
    readers->thread_count++;
    readers->idle_threads++;
    return 0;
}

static bool can_start_read(const struct readers *readers) {
    return !list_is_empty(&readers->queued) && !list_is_empty(&readers->free_reads);
}

static bool has_work(const struct readers *readers) {
    return can_start_read(readers) || !list_is_empty(&readers->asked_reads);
}

/* With no thread to spare, the work waits for one. */
static void find_thread_for_work(struct readers *readers) {
    if (!has_work(readers) || readers->working_threads > 0) return;
    if (readers->idle_threads > 0)
        pthread_cond_signal(&readers->has_work);
    else if (readers->thread_count < MOST_THREADS && !readers->must_end)
        add_thread(readers);
}

/* Lets go of the lock meanwhile, since the loop's first step is to take it. */
static void wake_loop(struct readers *readers) {
    readers->steps_since_wake = 0;
    if (list_is_empty(&readers->ended)) return;
    pthread_mutex_unlock(&readers->lock);
    uv_async_send(&readers->wake);
    pthread_mutex_lock(&readers->lock);
}

static void end_if_over(struct readers *readers, struct reading *reading) {
    if (reading->started == reading->count && reading->under_way == 0)
        list_append(&readers->ended, &reading->link);
}

/* New reads come first, so that the disk has them while the others are looked at. */
static struct read *take_read(struct readers *readers) {
    if (!can_start_read(readers)) return CONTAINER_OF(list_pop(&readers->asked_reads), struct read, link);
    struct reading *reading = CONTAINER_OF(list_pop(&readers->queued), struct reading, link);
    struct read *read = CONTAINER_OF(list_pop(&readers->free_reads), struct read, link);
    read->reading = reading;
    read->index = reading->started++;
    reading->under_way++;
    if (reading->started < reading->count) list_append(&readers->queued, &reading->link);
    return read;
}

/* Lets go of the lock meanwhile. */
static enum read_progress advance(struct readers *readers, const struct read *read, bool may_wait) {
    pthread_mutex_unlock(&readers->lock);
    enum read_progress progress = read->reading->advance(read->reading, read->index, may_wait);
    pthread_mutex_lock(&readers->lock);
    return progress;
}

static enum read_progress wait_for_read(struct readers *readers, const struct read *read) {
    readers->working_threads--;
    find_thread_for_work(readers);
    wake_loop(readers);
    enum read_progress progress = advance(readers, read, true);
    readers->working_threads++;
    return progress;
}

static void take_step(struct readers *readers) {
    struct read *read = take_read(readers);
    enum read_progress progress = advance(readers, read, false);
    if (progress == READ_STALLED) progress = wait_for_read(readers, read);
    if (progress == READ_ENDED) {
        read->reading->under_way--;
        end_if_over(readers, read->reading);
        list_append(&readers->free_reads, &read->link);
    } else {
        list_append(&readers->asked_reads, &read->link);
    }
    if (++readers->steps_since_wake >= STEPS_PER_WAKE) wake_loop(readers);
}

/* A thread that comes back from waiting, and finds another at work, leaves the rest to that. */
static void work(struct readers *readers) {
    readers->idle_threads--;
    readers->working_threads++;
    while (has_work(readers) && readers->working_threads == 1) take_step(readers);
    readers->working_threads--;
    readers->idle_threads++;
    wake_loop(readers);
}

/* Takes the lock. */
static void *run_reader(void *context) {
    struct readers *readers = context;
    /* On a core that it shares with the loop, waking must not interrupt the turn that is giving it work. */
    pthread_setschedparam(pthread_self(), SCHED_BATCH, &(struct sched_param){0});
    pthread_mutex_lock(&readers->lock);
    for (;;) {
        while (has_work(readers) && readers->working_threads == 0) work(readers);
        if (readers->must_end) break;
        pthread_cond_wait(&readers->has_work, &readers->lock);
    }
    pthread_mutex_unlock(&readers->lock);
    return NULL;
}

void readers_submit(struct readers *readers, struct reading *reading) {
    pthread_mutex_lock(&readers->lock);
    assert(reading->count > 0 && !readers->must_end);
    reading->started = reading->under_way = 0;
    list_append(&readers->queued, &reading->link);
    find_thread_for_work(readers);
    pthread_mutex_unlock(&readers->lock);
}

void readers_cancel(struct readers *readers, struct reading *reading) {
    pthread_mutex_lock(&readers->lock);
    if (reading->started < reading->count) {
        reading->started = reading->count;
        list_remove(&reading->link);
        end_if_over(readers, reading);
        uv_async_send(&readers->wake);
    }
    pthread_mutex_unlock(&readers->lock);
}

static void on_wake(uv_async_t *handle) {
    struct readers *readers = CONTAINER_OF(handle, struct readers, wake);
    struct list ended;
    pthread_mutex_lock(&readers->lock);
    list_move(&ended, &readers->ended);
    pthread_mutex_unlock(&readers->lock);
    while (!list_is_empty(&ended)) {
        struct reading *reading = CONTAINER_OF(list_pop(&ended), struct reading, link);
        reading->done(reading);
    }
}

static void free_readers(uv_handle_t *wake) {
    free(CONTAINER_OF(wake, struct readers, wake));
}

struct readers *readers_start(uv_loop_t *loop, struct error *error) {
    struct readers *readers = malloc(sizeof *readers);
    if (!readers) {
        error_set(error, ENOMEM, "cannot start");
        return NULL;
    }
    *readers = (struct readers){.lock = PTHREAD_MUTEX_INITIALIZER, .has_work = PTHREAD_COND_INITIALIZER};
    list_init(&readers->queued);
    list_init(&readers->ended);
    list_init(&readers->free_reads);
    list_init(&readers->asked_reads);
    for (size_t i = 0; i < MOST_READS; i++) list_append(&readers->free_reads, &readers->reads[i].link);
    if (uv_async_init(loop, &readers->wake, on_wake) != 0) {
        free(readers);
        error_set(error, 0, "cannot start the event loop");
        return NULL;
    }
    uv_unref((uv_handle_t *)&readers->wake);
    pthread_mutex_lock(&readers->lock);
    int failure = add_thread(readers);
    pthread_mutex_unlock(&readers->lock);
    if (!failure) return readers;
    uv_close((uv_handle_t *)&readers->wake, free_readers);
    error_set(error, failure, "cannot start a thread");
    return NULL;
}

void readers_stop(struct readers *readers) {
    pthread_mutex_lock(&readers->lock);
    assert(list_is_empty(&readers->queued));
    readers->must_end = true;
    pthread_cond_broadcast(&readers->has_work);
    pthread_mutex_unlock(&readers->lock);
    for (size_t i = 0; i < readers->thread_count; i++) pthread_join(readers->threads[i], NULL);
    on_wake(&readers->wake);
    uv_close((uv_handle_t *)&readers->wake, free_readers);
}
