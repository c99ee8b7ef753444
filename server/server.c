#include "server/server.h"

#include <assert.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "server/commands/families.h"
#include "server/execute/executor.h"
#include "server/execute/following.h"
#include "server/observe/report.h"
#include "server/os/process.h"
#include "server/os/readers.h"
#include "server/os/threads.h"
#include "server/os/tick.h"
#include "server/persist/loading.h"
#include "server/persist/persistence.h"
#include "server/persist/shutdown.h"
#include "server/replication/replication.h"
#include "server/script/scripts.h"
#include "server/turn.h"

struct server {
    uv_loop_t loop;
    struct turn turn;
    uv_timer_t tick;
    uv_poll_t signals, warm_up_poll;
    uv_work_t warm_up_work;
    int signal_fd;
    bool has_stopped, has_pidfile;

    /* From the bottom layer up. A pointer is NULL if the start failed before that part. */
    struct settings settings;
    struct stopwatch stopwatch;
    struct stats stats;
    struct descriptors descriptors;
    struct io *io;
    struct readers *readers;
    struct closer closer;
    struct gate gate;
    struct keyspace *keys;
    struct network *network;
    struct commit *commit;
    struct persistence *persistence;
    struct standing standing;
    struct replication *replication;
    struct executor *executor;
    struct following *following;
    struct scripts *scripts;
    struct services services;

    char run_id[41];
    char config_path[PATH_MAX];
};

/* Stopping. */

/* Gives up the ports, the data directory and the pidfile. Whoever then sees its connection close can start
 * the next server at once, however long this process takes to free its memory. */
static void make_way(struct server *server) {
    if (server->network) network_stop_listening(server->network);
    if (server->has_pidfile) unlink(server->settings.pidfile);
    if (server->persistence) persistence_release_directory(server->persistence);
}

/* Closes everything, with no save. The loop ends when the work under way has. */
static void stop(struct server *server) {
    if (server->has_stopped) return;
    server->has_stopped = true;
    make_way(server);
    closer_stop(&server->closer);
    if (server->network) network_close_all(server->network);
    if (server->replication) replication_stop(server->replication);
    if (server->executor) executor_stop(server->executor);
    if (server->persistence) persistence_stop(server->persistence);
    turn_stop(&server->turn);
    uv_close((uv_handle_t *)&server->signals, NULL);
    uv_close((uv_handle_t *)&server->tick, NULL);
}

/* What the parts tell one another, or ask for. */

static void on_shut_down(void *context) {
    struct server *server = context;
    network_flush(server->network);
    stop(server);
}

static void exit_abruptly(void *context) {
    struct server *server = context;
    bool synced = commit_sync_written(server->commit);
    report_warning(&server->settings, "Stopped in the middle of a script, whose writes are dropped");
    if (!synced)
        report_warning(&server->settings,
                       "The write log could not be synced, and may lack acknowledged writes");
    make_way(server);
    _exit(synced ? EXIT_SUCCESS : EXIT_FAILURE);
}

static void change_settings(void *context, const struct settings *changed) {
    struct server *server = context;
    server->settings = *changed;
    executor_follow_settings(server->executor);
    replication_follow_settings(server->replication);
}

static void on_log_abandoned(void *context) {
    struct server *server = context;
    server->settings.appendonly = false;
}

static void on_restored(void *context) {
    struct server *server = context;
    executor_note_restore(server->executor);
}

static void on_commit_decision(void *context, uint64_t offset, const struct error *refusal) {
    struct server *server = context;
    executor_decide_replies(server->executor, offset, refusal);
}

static bool replicas_lag(void *context) {
    struct server *server = context;
    return replication_has_lagging_replica(server->replication);
}

static void change_primary(void *context, const struct endpoint *primary) {
    struct server *server = context;
    server->settings.replicaof = *primary;
}

static bool take_signal(void *context) {
    struct server *server = context;
    struct signalfd_siginfo info;
    struct error reported;
    if (read(server->signal_fd, &info, sizeof info) != sizeof info) return false;
    report_notice(&server->settings, "Received %s", info.ssi_signo == SIGINT ? "SIGINT" : "SIGTERM");
    if (!shutdown_has_begun(server->persistence)) /* a second signal must not start the save over */
        shutdown_begin(server->persistence, (struct shutdown_options){.saving = SAVE_IF_NEEDED}, NULL,
                       &reported);
    return true;
}

static void on_signal(uv_poll_t *handle, int status, int events) {
    (void)status;
    (void)events;
    take_signal(handle->loop->data);
}

static void on_tick(uv_timer_t *handle) {
    struct server *server = handle->loop->data;
    stopwatch_calibrate(&server->stopwatch);
    stats_sample(&server->stats, monotonic_us());
    executor_tick(server->executor, (int64_t)uv_now(&server->loop));
    network_tick(server->network);
    persistence_tick(server->persistence);
    replication_tick(server->replication);
    /* Clients wait out a quick start in the backlog. From the first tick on they are told of a slow one. */
    network_begin_accepting(server->network);
}

/* Starting. */

/* A signalfd, not libuv's signal handle: a busy script has to notice signals while the loop stands still. */
static bool create_loop(struct server *server, struct error *error) {
    sigset_t stopping = process_stopping_signals();
    server->signal_fd = signalfd(-1, &stopping, SFD_NONBLOCK | SFD_CLOEXEC);
    if (server->signal_fd < 0) return fail_errno(error, "cannot watch for signals");
    int result = uv_loop_init(&server->loop);
    if (result != 0) {
        close(server->signal_fd);
        return fail(error, "cannot start the event loop: %s", uv_strerror(result));
    }
    server->loop.data = server;
    uv_poll_init(&server->loop, &server->signals, server->signal_fd);
    uv_timer_init(&server->loop, &server->tick);
    turn_init(&server->turn, &server->loop);
    return true;
}

static void draw_run_id(struct server *server) {
    struct random random = random_from_system();
    uint64_t id[3];
    random_secrets(&random, id, COUNT_OF(id));
    snprintf(server->run_id, sizeof server->run_id, "%016" PRIx64 "%016" PRIx64 "%08" PRIx32, id[0], id[1],
             (uint32_t)id[2]);
}

/* These four are false when memory has run out. */

static bool create_network(struct server *server) {
    server->network = network_create(&(struct network_parts){.settings = &server->settings,
                                                             .loop = &server->loop,
                                                             .stats = &server->stats,
                                                             .stopwatch = &server->stopwatch,
                                                             .closer = &server->closer,
                                                             .descriptors = &server->descriptors});
    return server->network != NULL;
}

static bool create_storage(struct server *server) {
    server->keys = keyspace_create((unsigned)server->settings.databases, random_from_system());
    server->commit = commit_create(&server->settings, &server->stats, server->io,
                                   (struct commit_listener){on_commit_decision, server});
    return server->keys && server->commit;
}

static bool create_persistence(struct server *server) {
    server->persistence = persistence_create(&(struct persistence_parts){
        .settings = &server->settings,
        .keys = server->keys,
        .commit = server->commit,
        .io = server->io,
        .closer = &server->closer,
        .gate = &server->gate,
        .descriptors = &server->descriptors,
        .events = {.context = server,
                   .on_restored = on_restored,
                   .on_log_abandoned = on_log_abandoned,
                   .on_shut_down = on_shut_down,
                   .replicas_lag = replicas_lag},
    });
    return server->persistence != NULL;
}

static bool create_replication(struct server *server) {
    server->replication = replication_create(&(struct replication_parts){.settings = &server->settings,
                                                                         .standing = &server->standing,
                                                                         .stats = &server->stats,
                                                                         .keys = server->keys,
                                                                         .io = server->io,
                                                                         .closer = &server->closer,
                                                                         .descriptors = &server->descriptors,
                                                                         .network = server->network,
                                                                         .commit = server->commit,
                                                                         .persistence = server->persistence,
                                                                         .change_primary = change_primary,
                                                                         .context = server});
    return server->replication != NULL;
}

static bool create_executor(struct server *server, struct error *error) {
    server->executor = executor_create(&(struct executor_parts){.settings = &server->settings,
                                                                .keys = server->keys,
                                                                .stats = &server->stats,
                                                                .stopwatch = &server->stopwatch,
                                                                .network = server->network,
                                                                .commit = server->commit,
                                                                .persistence = server->persistence,
                                                                .gate = &server->gate,
                                                                .readers = server->readers,
                                                                .replication = server->replication,
                                                                .standing = &server->standing,
                                                                .families = command_families,
                                                                .services = &server->services,
                                                                .take_signal = take_signal,
                                                                .context = server},
                                       error);
    return server->executor != NULL;
}

static bool create_parts(struct server *server, struct error *error) {
    server->io = threads_start(&server->loop, error);
    if (!server->io) return false;
    server->readers = readers_start(&server->loop, error);
    if (!server->readers) return false;
    closer_start(&server->closer, server->io);
    if (!create_network(server) || !create_storage(server) || !create_persistence(server) ||
        !create_replication(server))
        return fail_memory(error);
    stopwatch_calibrate(&server->stopwatch);
    if (!create_executor(server, error)) return false;
    server->scripts = scripts_create(server->executor, &server->settings);
    server->following = following_create(server->executor);
    if (!server->scripts || !server->following) return fail_memory(error);
    server->services = (struct services){.scripts = server->scripts,
                                         .network = server->network,
                                         .commit = server->commit,
                                         .stats = &server->stats,
                                         .stopwatch = &server->stopwatch,
                                         .run_id = server->run_id,
                                         .config_path = server->config_path,
                                         .started_us = server->stopwatch.origin_us,
                                         .context = server,
                                         .change_settings = change_settings,
                                         .exit_abruptly = exit_abruptly};
    return true;
}

static void fit_maxclients(struct settings *settings) {
    int64_t fitting = descriptors_fit_connections(settings->maxclients);
    if (fitting < settings->maxclients)
        report_warning(settings,
                       "maxclients is lowered from %" PRId64 " to %" PRId64
                       " to fit the limit on open files (ulimit -n)",
                       settings->maxclients, fitting);
    settings->maxclients = fitting;
}

static void no_work(uv_work_t *work) {
    (void)work;
}

/* libuv grows its table of descriptors, and starts its workers, when first needed, and aborts if it cannot.
 * Doing both at the start keeps a later lack of memory from ending the process.
 *
 * This grows the kernel's table too, so it comes before any thread: growing one that threads share waits for
 * an RCU grace period, which takes as long as the rest of a start. */
static void grow_descriptor_tables(struct server *server) {
    assert(!server->io && !server->readers);
    int64_t connections = descriptors_fit_connections(server->settings.maxclients);
    int highest = fcntl(server->signal_fd, F_DUPFD_CLOEXEC, (int)MIN(connections, 100000));
    if (highest >= 0 && uv_poll_init(&server->loop, &server->warm_up_poll, highest) == 0) {
        uv_poll_start(&server->warm_up_poll, UV_READABLE, on_signal);
        uv_close((uv_handle_t *)&server->warm_up_poll, NULL);
    }
    if (highest >= 0) close(highest);
}

static void start_libuv_workers(struct server *server) {
    uv_queue_work(&server->loop, &server->warm_up_work, no_work, NULL);
}

/* The ports come first, so that a busy one is found before any slow work. */
static bool open_ports_and_directory(struct server *server, struct error *error) {
    struct request_handler handler = executor_handler(server->executor);
    struct network_events events = turn_network_events(&server->turn);
    if (!network_listen(server->network, &handler, &events, error)) return false;
    fit_maxclients(&server->settings);
    return persistence_open(server->persistence, error);
}

static void start_loop(struct server *server) {
    start_libuv_workers(server);
    uv_poll_start(&server->signals, UV_READABLE, on_signal);
    uv_timer_start(&server->tick, on_tick, 1000 / TICKS_PER_SECOND, 1000 / TICKS_PER_SECOND);
    turn_start(&server->turn,
               &(struct turn_parts){&server->stopwatch, server->network, server->commit, server->persistence,
                                    server->replication, server->executor});
}

static bool load_data(struct server *server, struct error *error) {
    if (!loading_begin(server->persistence, error)) return false;
    while (!loading_is_done(server->persistence)) uv_run(&server->loop, UV_RUN_ONCE);
    return loading_finish(server->persistence, error);
}

static bool start(struct server *server, struct error *error) {
    grow_descriptor_tables(server);
    if (!create_parts(server, error) || !open_ports_and_directory(server, error)) return false;
    start_loop(server);
    if (!load_data(server, error)) {
        if (!shutdown_has_begun(server->persistence)) return false;
        stop(server); /* which is why the load failed */
        return true;
    }
    stopwatch_calibrate(&server->stopwatch);
    executor_finish_loading(server->executor);
    replication_start(server->replication, following_events(server->following));
    network_begin_accepting(server->network);
    network_report_listeners(server->network);
    return true;
}

struct server *server_create(const struct settings *settings, const char *config_path, struct error *error) {
    struct server *server = calloc(1, sizeof *server);
    if (!server) error_set(error, ENOMEM, "cannot start");
    if (!server || !create_loop(server, error)) {
        free(server);
        return NULL;
    }
    server->settings = *settings;
    server->stopwatch = stopwatch_start();
    snprintf(server->config_path, sizeof server->config_path, "%s", config_path);
    gate_init(&server->gate);
    draw_run_id(server);
    if (start(server, error)) return server;
    server_destroy(server);
    return NULL;
}

bool server_has_stopped(const struct server *server) {
    return server->has_stopped;
}

const struct settings *server_settings(const struct server *server) {
    return &server->settings;
}

void server_write_pidfile(struct server *server) {
    struct error error;
    if (!server->settings.pidfile[0]) return;
    server->has_pidfile = process_write_pidfile(server->settings.pidfile, &error);
    if (!server->has_pidfile) report_warning(&server->settings, "%s", error.text);
}

void server_run(struct server *server) {
    uv_run(&server->loop, UV_RUN_DEFAULT);
}

void server_destroy(struct server *server) {
    stop(server);
    server_run(server);
    if (server->readers) readers_stop(server->readers);
    if (server->io) threads_stop(server->io);
    server_run(server);

    scripts_destroy(server->scripts);
    following_destroy(server->following);
    executor_destroy(server->executor);
    replication_destroy(server->replication);
    persistence_destroy(server->persistence);
    commit_destroy(server->commit);
    network_destroy(server->network);
    keyspace_destroy(server->keys);
    gate_deinit(&server->gate);
    uv_loop_close(&server->loop);
    close(server->signal_fd);
    free(server);
}

struct server_parts server_parts(struct server *server) {
    return (struct server_parts){&server->loop, server->network, server->persistence, server->executor,
                                 server->scripts};
}
