#include "tests/fuzz/conversation.h"

#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

#include "server/execute/call.h"
#include "server/execute/clients.h"
#include "server/execute/executor.h"
#include "server/execute/pubsub.h"
#include "server/execute/tracking.h"
#include "server/net/network.h"
#include "server/persist/persistence.h"
#include "server/script/scripts.h"
#include "tests/fuzz/fuzz.h"

static struct scratch scratch;
static struct server *server;

static void remove_scratch(void) {
    scratch_remove(&scratch);
}

static void refuse(struct call *call) {
    call_error(call, "ERR not while fuzzing");
}

const struct scratch *conversation_prepare(struct settings *settings) {
    scratch = scratch_create();
    atexit(remove_scratch);
    signal(SIGPIPE, SIG_IGN);
    settings_init(settings);
    settings->port = 0;
    settings->save.count = 0;
    settings->appendonly = false;
    if (!getenv("FIRN_FUZZ_VERBOSE")) snprintf(settings->logfile, sizeof settings->logfile, "/dev/null");
    settings->proto_max_bulk_len = MIB;
    settings->maxmemory_clients = 16 * MIB;
    settings->script_max_memory = 8 * MIB;
    settings->slowlog_log_slower_than = 0;
    snprintf(settings->dir, sizeof settings->dir, "%s", scratch.path);
    snprintf(settings->unixsocket, sizeof settings->unixsocket, "%s/socket", scratch.path);
    settings->dbfilename[0] = settings->appenddirname[0] = settings->appendfilename[0] =
        '\0'; /* no imports */
    return &scratch;
}

static void start(void) {
    static struct settings settings;
    static const struct command closed = {"closed", -1, 0, NO_KEYS, refuse, "", ""};
    static const char *const closed_names[] = {"shutdown", "config|set", "replicaof",    "slaveof",
                                               "psync",    "wait",       "client|pause", "acl|setuser"};
    struct error error;
    conversation_prepare(&settings);
    /* No input can set these, since CONFIG SET is closed. */
    settings.notify_keyspace_events = ~(int64_t)0; /* every class */
    settings.tracking_table_max_keys = 4;
    server = server_create(&settings, "", &error);
    REQUIRE(server);
    for (size_t i = 0; i < COUNT_OF(closed_names); i++)
        registry_find_by_full_name(executor_registry(server_parts(server).executor),
                                   slice_of(closed_names[i]))
            ->spec = &closed;
}

struct server_parts conversation_parts(void) {
    if (!server) start();
    return server_parts(server);
}

/* So that each input starts from the same state. */
static void clean_up(const struct server_parts *parts) {
    static unsigned conversations;
    struct keyspace *keys = executor_keys(parts->executor);
    scripts_flush(parts->scripts);
    slowlog_clear(executor_slowlog(parts->executor));
    for (unsigned db = 0; db < keys->used_databases; db++) keyspace_flush(keys, db);
    while (keyspace_upkeep(keys)) {
    }
    if (++conversations % 1024 == 0) scratch_empty(&scratch);
}

void turn_loop(uv_loop_t *loop) {
    uv_run(loop, loop->active_reqs.count > 0 ? UV_RUN_ONCE : UV_RUN_NOWAIT);
}

void exchange(const struct server_parts *parts, struct slice requests, struct buffer *replies) {
    int ends[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0 &&
            network_adopt(parts->network, ends[0]));
    REQUIRE(write(ends[1], requests.data, requests.length) == (ssize_t)requests.length &&
            shutdown(ends[1], SHUT_WR) == 0);
    while (clients_count(parts->executor) > 0 || persistence_status(parts->persistence).jobs > 0) {
        char bytes[65536];
        turn_loop(parts->loop);
        for (ssize_t got; (got = read(ends[1], bytes, sizeof bytes)) > 0;)
            if (replies) buffer_append(replies, (struct slice){bytes, (size_t)got});
    }
    uv_run(parts->loop, UV_RUN_NOWAIT);
    close(ends[1]);
}

void converse(struct slice requests, struct buffer *replies) {
    struct server_parts parts = conversation_parts();
    exchange(&parts, requests, replies);
    REQUIRE(network_memory(parts.network) == 0);
    for (enum subscription_kind kind = 0; kind < SUBSCRIPTION_KINDS; kind++)
        REQUIRE(pubsub_count_names(parts.executor, kind) == 0);
    struct tracking_counts tracking = tracking_counts(parts.executor);
    REQUIRE(tracking.clients + tracking.keys + tracking.items + tracking.prefixes == 0);
    clean_up(&parts);
}
