/* The server's parts over simulated I/O: no loop, thread or socket. The test says when a task or a sync ends,
 * what the time is, and which calls the disk fails. The bytes go to a scratch directory, and what a power cut
 * would leave of the log is kept track of. */
#pragma once

#include "server/execute/executor.h"
#include "server/os/stopwatch.h"
#include "server/persist/persistence.h"
#include "server/replication/standing.h"
#include "tests/unit/unit.h"

enum disk_call { DISK_WRITE = 1 << 0, DISK_ALLOCATE = 1 << 1, DISK_SYNC = 1 << 2, DISK_RENAME = 1 << 3 };

struct simulation {
    struct io io;
    int64_t now_us;
    unsigned failing; /* a set of disk_call */
    struct io_task *tasks[16];
    size_t task_count;
    struct io_sync *sync; /* under way, or NULL */
    bool replicas_lag;

    /* What the parts have said. */
    uint64_t released, refused; /* the latest offset of each kind */
    struct error refusal;
    unsigned restores, shutdowns;

    struct scratch scratch;
    struct settings settings;
    struct stats stats;
    struct stopwatch stopwatch;
    struct descriptors descriptors;
    struct closer closer;
    struct gate gate;
    struct keyspace *keys;
    struct network *network;
    struct commit *commit;
    struct persistence *persistence;
    struct standing standing;
    struct executor *executor;
};

/* A fixture whose state is a simulation with the default settings, not yet started. */
int with_simulation(void **state);
int without_simulation(void **state);
#define SIMULATED_TEST(test) cmocka_unit_test_setup_teardown(test, with_simulation, without_simulation)

/* Makes the parts. The second also loads the data. */
void simulation_create_parts(struct simulation *simulation);
void simulation_start(struct simulation *simulation);

/* Each ends the parts without letting them finish anything, and starts again from what is left. */
void simulation_crash(struct simulation *simulation);
void simulation_cut_power(struct simulation *simulation);

/* Runs the oldest task, with any freeze that it reads. False if there was none. */
bool simulation_end_task(struct simulation *simulation);

/* Starts the jobs that are queued, and runs them to their ends. */
void simulation_finish_jobs(struct simulation *simulation);

/* False if none was under way. */
bool simulation_end_sync(struct simulation *simulation);

/* Moves the clock on, and ticks once. */
void simulation_pass_time(struct simulation *simulation, int64_t ms);

/* Stores a value as one request would, and returns the offset that its reply waits for. */
uint64_t simulation_write(struct simulation *simulation, const char *key, const char *value);

/* With NULL for a key that is missing. */
bool simulation_has(struct simulation *simulation, const char *key, const char *value);

size_t simulation_count_segments(const struct simulation *simulation);

/* A waiter that remembers what it is told. */
struct witness {
    struct waiter waiter;
    enum { WITNESS_WAITS, WITNESS_SUCCEEDED, WITNESS_FAILED } state;
    struct error failure;
};
struct waiter *witness_start(struct witness *witness);
