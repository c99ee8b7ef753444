/* One server: a loop, and the parts that run on it. Each part's own header says what it does. */
#pragma once

#include <uv.h>

#include "server/config/settings.h"
#include "server/execute/interests.h"
#include "server/execute/memory.h"
#include "server/execute/registry.h"
#include "server/net/network.h"
#include "server/observe/missing.h"
#include "server/observe/report.h"
#include "server/observe/slowlog.h"
#include "server/observe/stats.h"
#include "server/os/stopwatch.h"
#include "server/persist/persistence.h"
#include "server/persist/shutdown.h"
#include "server/turn.h"
#include "storage/keyspace/keyspace.h"

#define REDIS_VERSION "7.0.15" /* the release whose behaviour Firn follows */
#define REDIS_VERSION_NUMBER 0x07000f

enum { TICKS_PER_SECOND = 10 };

struct server {
    struct keyspace *keys;
    struct network network;
    struct persistence persistence;
    struct registry registry;
    struct interests channels, patterns, watches;
    struct list monitors;
    struct scripts *scripts; /* NULL until first used */
    struct loading *loading; /* NULL once the data is loaded */
    bool script_is_busy;     /* other clients are being served from inside a script that has overrun */
    struct memory_limit memory;
    struct slowlog slowlog;
    struct stats stats;

    struct stopwatch stopwatch;
    uint64_t command_cycles; /* when the last command ended, or its batch began */
    uint64_t slow_cycles;    /* a command that takes this long gets a closer look */
    int64_t turn_cycles;     /* a client whose commands have taken this long lets the others go first */

    struct random random;
    char run_id[41];
    int64_t started_us;         /* on the monotonic clock */
    char config_path[PATH_MAX]; /* empty if there is no file */

    uv_loop_t loop;
    struct turn turn;
    uv_timer_t tick;
    uv_poll_t signals, warm_up_poll;
    uv_work_t warm_up_work;
    int signal_fd;
    bool upkeep_is_due;
    bool shutting_down; /* writes wait */
    struct shutdown_options shutdown;
    bool stopped, has_pidfile;

    struct settings settings;
    struct missing_commands missing;
};

/* Takes the data directory, listens, and recovers the data. The working directory is the data directory,
 * and SIGTERM and SIGINT are blocked. NULL on failure. A server that is told to stop meanwhile comes back
 * stopped. */
struct server *server_create(const struct settings *settings, const char *config_path, struct error *error);

/* Returns once the server has stopped. */
void server_run(struct server *server);

/* Gives up the ports, the data directory and the pidfile. Whoever then sees its connection close can start
 * the next server at once, however long this process takes to free its memory. */
void server_make_way(struct server *server);

/* Closes everything, with no save. The loop ends when the work under way has. */
void server_stop(struct server *server);
void server_destroy(struct server *server);

/* Makes the parts follow `settings` after a change. */
void server_apply_settings(struct server *server);

/* Begins a shutdown if a signal asks for one. True if one did. */
bool server_take_signal(struct server *server);
