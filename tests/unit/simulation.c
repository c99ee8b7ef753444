#include "tests/unit/simulation.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "server/commands/families.h"
#include "server/net/network.h"
#include "server/persist/loading.h"
#include "server/persist/shutdown.h"
#include "tests/faults/wrap.h"

/* The disk. Outside a simulation these calls are the real ones. */

static struct simulation *current;

static struct {
    size_t count;
    struct synced_file {
        ino_t inode;
        off_t size;
    } files[4096];
} synced;

static struct synced_file *synced_file(ino_t inode) {
    for (size_t i = 0; i < synced.count; i++)
        if (synced.files[i].inode == inode) return &synced.files[i];
    REQUIRE(synced.count < COUNT_OF(synced.files));
    synced.files[synced.count] = (struct synced_file){inode, 0};
    return &synced.files[synced.count++];
}

static bool fails(enum disk_call call) {
    if (!current || !(current->failing & call)) return false;
    errno = call == DISK_ALLOCATE ? ENOSPC : EIO;
    return true;
}

static int simulate_sync(int fd) {
    struct stat status;
    if (fails(DISK_SYNC)) return -1;
    REQUIRE(fstat(fd, &status) == 0);
    synced_file(status.st_ino)->size = status.st_size;
    return 0;
}

WRAP(int, fsync, (int fd)) {
    return current ? simulate_sync(fd) : __real_fsync(fd);
}

WRAP(int, fdatasync, (int fd)) {
    return current ? simulate_sync(fd) : __real_fdatasync(fd);
}

WRAP(ssize_t, pwrite, (int fd, const void *bytes, size_t length, off_t offset)) {
    return fails(DISK_WRITE) ? -1 : __real_pwrite(fd, bytes, length, offset);
}

WRAP(int, fallocate, (int fd, int mode, off_t offset, off_t length)) {
    return fails(DISK_ALLOCATE) ? -1 : __real_fallocate(fd, mode, offset, length);
}

WRAP(int, renameat, (int from_directory, const char *from, int to_directory, const char *to)) {
    return fails(DISK_RENAME) ? -1 : __real_renameat(from_directory, from, to_directory, to);
}

static void drop_unsynced(void *context, const char *name) {
    const struct simulation *simulation = context;
    struct stat status;
    if (!slice_ends_with(slice_of(name), SLICE(".log"))) return;
    int fd = openat(simulation->scratch.fd, name, O_WRONLY | O_CLOEXEC);
    REQUIRE(fd >= 0 && fstat(fd, &status) == 0);
    REQUIRE(ftruncate(fd, MIN(status.st_size, synced_file(status.st_ino)->size)) == 0);
    close(fd);
}

/* The threads. */

static struct simulation *simulation_of(struct io *io) {
    return CONTAINER_OF(io, struct simulation, io);
}

static void submit(struct io *io, struct io_task *task) {
    struct simulation *simulation = simulation_of(io);
    REQUIRE(simulation->task_count < COUNT_OF(simulation->tasks));
    simulation->tasks[simulation->task_count++] = task;
}

static struct io_task *take_task(struct simulation *simulation) {
    struct io_task *task = simulation->tasks[0];
    simulation->task_count--;
    memmove(simulation->tasks, simulation->tasks + 1, simulation->task_count * sizeof(struct io_task *));
    return task;
}

bool simulation_end_task(struct simulation *simulation) {
    if (simulation->task_count == 0) return false;
    struct io_task *task = take_task(simulation);
    while (persistence_freeze_step(simulation->persistence)) { /* all of it fits in the queue */
    }
    task->work(task);
    task->done(task);
    return true;
}

/* A sync covers what was written before it began. The rest must not count as safe because it ends late. */
static off_t size_when_sync_began;

static void start_sync(struct io *io, struct io_sync *sync) {
    struct simulation *simulation = simulation_of(io);
    REQUIRE(!simulation->sync);
    simulation->sync = sync;
    size_when_sync_began = sync->fd >= 0 ? lseek(sync->fd, 0, SEEK_END) : 0;
}

static struct io_sync *do_sync(struct simulation *simulation) {
    struct io_sync *sync = simulation->sync;
    struct stat status;
    REQUIRE(sync);
    simulation->sync = NULL;
    io_sync_files(sync);
    if (!sync->failure && sync->fd >= 0) {
        REQUIRE(fstat(sync->fd, &status) == 0);
        synced_file(status.st_ino)->size = size_when_sync_began;
    }
    return sync;
}

static void wait_for_sync(struct io *io) {
    do_sync(simulation_of(io));
}

bool simulation_end_sync(struct simulation *simulation) {
    if (!simulation->sync) return false;
    struct io_sync *sync = do_sync(simulation);
    sync->done(sync);
    return true;
}

static void wake_loop(struct io *io) {
}

static int64_t now_us(struct io *io) {
    return simulation_of(io)->now_us;
}

/* The owner of the parts. */

static void on_decision(void *context, uint64_t offset, const struct error *refusal) {
    struct simulation *simulation = context;
    REQUIRE(offset > MAX(simulation->released, simulation->refused));
    if (refusal) {
        simulation->refused = offset;
        simulation->refusal = *refusal;
    } else {
        simulation->released = offset;
    }
}

static void on_restored(void *simulation) {
    ((struct simulation *)simulation)->restores++;
}

static void on_log_abandoned(void *simulation) {
    ((struct simulation *)simulation)->settings.appendonly = false;
}

static void on_shut_down(void *simulation) {
    ((struct simulation *)simulation)->shutdowns++;
}

static bool replicas_lag(void *simulation) {
    return ((struct simulation *)simulation)->replicas_lag;
}

void simulation_create_parts(struct simulation *s) {
    struct error error;
    s->released = s->refused = 0;
    gate_init(&s->gate);
    gate_set_policy(&s->gate, COLD_IS_READ); /* there are no readers */
    closer_start(&s->closer, &s->io);
    s->keys = keyspace_create((unsigned)s->settings.databases, random_from_system());
    s->network = network_create(&(struct network_parts){.settings = &s->settings});
    s->commit = commit_create(&s->settings, &s->stats, &s->io, (struct commit_listener){on_decision, s});
    REQUIRE(s->keys && s->network && s->commit);
    s->persistence = persistence_create(
        &(struct persistence_parts){&s->settings,
                                    s->keys,
                                    s->commit,
                                    &s->io,
                                    &s->closer,
                                    &s->gate,
                                    &s->descriptors,
                                    {s, on_restored, on_log_abandoned, on_shut_down, replicas_lag}});
    s->executor =
        executor_create(&(struct executor_parts){&s->settings, s->keys, &s->stats, &s->stopwatch, s->network,
                                                 s->commit, s->persistence, &s->gate,
                                                 .standing = &s->standing, .families = command_families},
                        &error);
    REQUIRE(s->persistence && s->executor && persistence_open(s->persistence, &error));
}

void simulation_start(struct simulation *simulation) {
    struct error error;
    simulation_create_parts(simulation);
    REQUIRE(loading_begin(simulation->persistence, &error) && simulation_end_task(simulation));
    if (!loading_finish(simulation->persistence, &error)) fail_msg("%s", error.text);
    executor_finish_loading(simulation->executor);
}

/* Tasks still run, to free what they hold, but on a disk that takes nothing more. */
static void end_parts(struct simulation *simulation) {
    simulation->failing = DISK_WRITE | DISK_ALLOCATE | DISK_SYNC | DISK_RENAME;
    closer_stop(&simulation->closer);
    persistence_stop(simulation->persistence);
    while (simulation_end_task(simulation)) {
    }
    if (simulation->sync) do_sync(simulation);
    executor_destroy(simulation->executor);
    persistence_destroy(simulation->persistence);
    commit_destroy(simulation->commit);
    network_destroy(simulation->network);
    keyspace_destroy(simulation->keys);
    gate_deinit(&simulation->gate);
    simulation->persistence = NULL;
    simulation->failing = 0;
}

void simulation_crash(struct simulation *simulation) {
    end_parts(simulation);
    simulation_start(simulation);
}

void simulation_cut_power(struct simulation *simulation) {
    struct error error;
    end_parts(simulation);
    REQUIRE(file_list(simulation->scratch.fd, drop_unsynced, simulation, &error));
    simulation_start(simulation);
}

int with_simulation(void **state) {
    struct simulation *simulation = calloc(1, sizeof *simulation);
    REQUIRE(simulation);
    simulation->io = (struct io){submit, start_sync, wait_for_sync, wake_loop, now_us};
    simulation->now_us = 1000000000;
    simulation->stopwatch = stopwatch_start();
    simulation->scratch = scratch_create();
    struct settings *settings = &simulation->settings;
    settings_init(settings);
    snprintf(settings->dir, sizeof settings->dir, "%s", simulation->scratch.path);
    snprintf(settings->logfile, sizeof settings->logfile, "/dev/null");
    settings->dbfilename[0] = settings->appenddirname[0] = settings->appendfilename[0] =
        '\0'; /* no imports */
    synced.count = 0;
    *state = current = simulation;
    return 0;
}

int without_simulation(void **state) {
    struct simulation *simulation = *state;
    if (simulation->persistence) end_parts(simulation);
    current = NULL;
    scratch_remove(&simulation->scratch);
    free(simulation);
    return 0;
}

/* What tests do. */

void simulation_finish_jobs(struct simulation *simulation) {
    do persistence_advance(simulation->persistence);
    while (simulation_end_task(simulation));
}

void simulation_pass_time(struct simulation *simulation, int64_t ms) {
    simulation->now_us += ms * 1000;
    persistence_tick(simulation->persistence);
}

uint64_t simulation_write(struct simulation *simulation, const char *key, const char *value) {
    REQUIRE(commit_reserve(simulation->commit, strlen(key) + strlen(value)) == LOG_HAS_ROOM);
    REQUIRE(keyspace_put(simulation->keys, 0, &(struct entry){slice_of(key), slice_of(value)}) == STATUS_OK);
    return commit_end_request(simulation->commit);
}

bool simulation_has(struct simulation *simulation, const char *key, const char *value) {
    struct entry entry;
    enum status status = keyspace_get(simulation->keys, 0, slice_of(key), &entry);
    return value ? status == STATUS_OK && slice_equals(entry.value, slice_of(value))
                 : status == STATUS_MISSING;
}

size_t simulation_count_segments(const struct simulation *simulation) {
    struct buffer sequences = {0};
    struct error error;
    REQUIRE(directory_list_segments(simulation->scratch.fd, &sequences, &error));
    size_t count = sequences.length / sizeof(uint64_t);
    buffer_release(&sequences);
    return count;
}

static void on_outcome(struct waiter *waiter, const struct outcome *outcome) {
    struct witness *witness = CONTAINER_OF(waiter, struct witness, waiter);
    REQUIRE(witness->state == WITNESS_WAITS);
    witness->state = outcome->failure ? WITNESS_FAILED : WITNESS_SUCCEEDED;
    if (outcome->failure) witness->failure = *outcome->failure;
}

struct waiter *witness_start(struct witness *witness) {
    *witness = (struct witness){.waiter.notify = on_outcome, .state = WITNESS_WAITS};
    return &witness->waiter;
}
