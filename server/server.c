#include "server/server.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "server/execute/memory.h"
#include "server/execute/watch.h"
#include "server/os/process.h"
#include "server/persist/loading.h"
#include "server/persist/shutdown.h"
#include "server/script/scripts.h"

enum { STALE_CLOCK_US = 1000, CLIENT_TURN_US = 5000 };

static void on_effect(void *context, const struct effect *effect) {
    struct server *server = context;
    if (UNLIKELY(server->watches.topic_count > 0)) watch_notice(server, effect);
    persistence_record(&server->persistence, server->keys, effect);
}

/* An expiry may add to a snapshot's queue, so it waits when writes do. An eviction is part of a write. */
static bool may_drop(void *context, const struct effect *effect) {
    struct server *server = context;
    if (effect->kind == EFFECT_EXPIRED && persistence_holds_writes(server)) return false;
    return persistence_can_log(&server->persistence, effect->entry.key.length);
}

void server_apply_settings(struct server *server) {
    const struct settings *settings = &server->settings;
    server->keys->eviction = (struct eviction_settings){
        (enum eviction_policy)settings->maxmemory_policy, (unsigned)settings->maxmemory_samples,
        (unsigned)settings->lfu_log_factor, (unsigned)settings->lfu_decay_time};
    memory_follow_settings(server);
    server->upkeep_is_due = true;

    stopwatch_calibrate(&server->stopwatch);
    int64_t slow_us = settings->slowlog_log_slower_than < 0
                          ? STALE_CLOCK_US
                          : MIN(settings->slowlog_log_slower_than, STALE_CLOCK_US);
    server->slow_cycles = (uint64_t)((double)slow_us * server->stopwatch.cycles_per_us);
    server->turn_cycles = (int64_t)(CLIENT_TURN_US * server->stopwatch.cycles_per_us);
}

static void on_tick(uv_timer_t *handle) {
    struct server *server = handle->loop->data;
    server_apply_settings(server);
    stats_sample(&server->stats, monotonic_us());
    server->stats.peak_memory = MAX(server->stats.peak_memory, memory_used(server));
    keyspace_trim_scratch(server->keys);
    clients_sweep(server);
    /* Clients wait out a quick start in the backlog. From the first tick on they are told of a slow one. */
    if (server->loading)
        listeners_begin_accepting(&server->network.listeners);
    else
        persistence_tick(server);
}

bool server_take_signal(struct server *server) {
    struct signalfd_siginfo info;
    if (read(server->signal_fd, &info, sizeof info) != sizeof info) return false;
    report_notice(server, "Received %s", info.ssi_signo == SIGINT ? "SIGINT" : "SIGTERM");
    shutdown_begin(server, NULL, (struct shutdown_options){0});
    return true;
}

static void on_signal(uv_poll_t *handle, int status, int events) {
    (void)status;
    (void)events;
    server_take_signal(handle->loop->data);
}

/* A signalfd, not libuv's signal handle: a busy script has to notice signals while the loop stands still. */
static bool start_loop(struct server *server, struct error *error) {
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
    uv_poll_start(&server->signals, UV_READABLE, on_signal);
    turn_start(server);
    uv_timer_init(&server->loop, &server->tick);
    uv_timer_start(&server->tick, on_tick, 1000 / TICKS_PER_SECOND, 1000 / TICKS_PER_SECOND);
    return true;
}

/* What cannot fail, so that server_destroy is safe from here on. */
static void init_parts(struct server *server, const char *config_path) {
    snprintf(server->config_path, sizeof server->config_path, "%s", config_path);
    server->stopwatch = stopwatch_start();
    server->started_us = monotonic_us();
    server->memory = MEMORY_UNLIMITED;
    server->random = random_from_system();
    uint64_t id[3];
    random_secrets(&server->random, id, COUNT_OF(id));
    snprintf(server->run_id, sizeof server->run_id, "%016" PRIx64 "%016" PRIx64 "%08" PRIx32, id[0], id[1],
             (uint32_t)id[2]);
    interests_init(&server->channels, &server->random);
    interests_init(&server->patterns, &server->random);
    interests_init(&server->watches, &server->random);
    list_init(&server->monitors);
    slowlog_init(&server->slowlog);
    network_init(&server->network);
    persistence_init(server);
}

static void no_work(uv_work_t *work) {
    (void)work;
}

/* libuv starts its workers, and grows its table of descriptors, when first needed, and aborts if it cannot.
 * Doing both now keeps a later lack of memory from ending the process. */
static void warm_up_libuv(struct server *server) {
    int highest = fcntl(server->signal_fd, F_DUPFD_CLOEXEC, (int)MIN(server->settings.maxclients, 100000));
    if (highest >= 0 && uv_poll_init(&server->loop, &server->warm_up_poll, highest) == 0) {
        uv_poll_start(&server->warm_up_poll, UV_READABLE, on_signal);
        uv_close((uv_handle_t *)&server->warm_up_poll, NULL);
    }
    if (highest >= 0) close(highest);
    uv_queue_work(&server->loop, &server->warm_up_work, no_work, NULL);
}

/* Gives the server a new, empty keyspace that follows the settings. */
static bool add_keyspace(struct server *server) {
    server->keys = keyspace_create((unsigned)server->settings.databases, random_from_system());
    if (!server->keys) return false;
    keyspace_set_time(server->keys, wall_ms());
    server_apply_settings(server);
    return true;
}

/* Runs the loop, over a stand-in for the keyspace, until the real one is loaded. */
static bool load_data(struct server *server, struct error *error) {
    struct keyspace *keys = server->keys;
    if (add_keyspace(server))
        server->loading = loading_begin(server, keys, error);
    else
        error_set(error, ENOMEM, "cannot start");
    while (server->loading && !loading_is_done(server->loading)) uv_run(&server->loop, UV_RUN_ONCE);
    network_switch_keyspace(&server->network, keys);
    keyspace_destroy(server->keys);
    server->keys = keys;

    struct loading *loading = server->loading;
    server->loading = NULL;
    return loading && loading_finish(server, loading, error);
}

static bool start_parts(struct server *server, struct error *error) {
    if (!add_keyspace(server)) return fail_memory(error);
    if (!registry_init(&server->registry, &server->settings.renames, error)) return false;
    /* Listen first: a busy port is then found before any slow work. */
    if (!network_start(server, error) || !persistence_start(server, error)) return false;
    warm_up_libuv(server);
    if (!load_data(server, error)) {
        if (server->shutting_down) server_stop(server); /* which is why it failed */
        return server->stopped;
    }
    server->keys->owner = (struct keyspace_owner){on_effect, may_drop, server};
    keyspace_set_time(server->keys, wall_ms());
    server_apply_settings(server);
    listeners_begin_accepting(&server->network.listeners);
    listeners_announce(server);
    return true;
}

struct server *server_create(const struct settings *settings, const char *config_path, struct error *error) {
    struct server *server = calloc(1, sizeof *server);
    if (!server) error_set(error, ENOMEM, "cannot start");
    if (!server || !start_loop(server, error)) {
        free(server);
        return NULL;
    }
    server->settings = *settings;
    init_parts(server, config_path);
    if (start_parts(server, error)) return server;
    server_destroy(server);
    return NULL;
}

void server_run(struct server *server) {
    uv_run(&server->loop, UV_RUN_DEFAULT);
}

void server_make_way(struct server *server) {
    listeners_stop(&server->network.listeners);
    if (server->has_pidfile) unlink(server->settings.pidfile);
    location_release(server);
}

void server_stop(struct server *server) {
    if (server->stopped) return;
    server->stopped = true;
    server_make_way(server);
    network_stop(server);
    persistence_stop(server);
    uv_close((uv_handle_t *)&server->signals, NULL);
    turn_stop(&server->turn);
    uv_close((uv_handle_t *)&server->tick, NULL);
}

void server_destroy(struct server *server) {
    server_stop(server);
    server_run(server);
    scripts_destroy(server->scripts);
    keyspace_destroy(server->keys);
    persistence_deinit(server);
    network_deinit(&server->network);
    registry_deinit(&server->registry);
    slowlog_clear(&server->slowlog);
    interests_deinit(&server->channels);
    interests_deinit(&server->patterns);
    interests_deinit(&server->watches);
    uv_loop_close(&server->loop);
    close(server->signal_fd);
    free(server);
}
