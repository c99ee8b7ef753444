/* Requests go to a real server through a socket pair. It is closed to the commands that would end it, lock
 * the fuzzer out, or rightly run for ever. */
#include <sys/socket.h>
#include <unistd.h>

#include "server/commands/call.h"
#include "server/script/scripts.h"
#include "tests/fuzz/fuzz.h"
#include "tests/support/scratch.h"

static struct scratch scratch;
static struct server *server;

static void remove_scratch(void) {
    scratch_remove(&scratch);
}

static void refuse(struct call *call) {
    call_error(call, "ERR not while fuzzing");
}

/* A script gets as far as being compiled. */
static void compile_only(struct call *call) {
    if (!server->scripts) server->scripts = scripts_create(server);
    scripts_load(server->scripts, call, call->argv[1]);
}

static void start(void) {
    static struct settings settings;
    static const struct command closed = {"closed", -1, 0, NO_KEYS, refuse, "", ""};
    static const struct command compiled = {"compiled", -3, COMMAND_NO_SCRIPT, NO_KEYS, compile_only, "", ""};
    static const char *const closed_names[] = {"shutdown", "config|set", "evalsha", "evalsha_ro"};
    struct error error;
    scratch = scratch_create();
    atexit(remove_scratch);
    settings_init(&settings);
    settings.port = 0;
    settings.save.count = 0;
    settings.appendonly = false;
    snprintf(settings.logfile, sizeof settings.logfile, "/dev/null");
    settings.proto_max_bulk_len = MIB;
    settings.maxmemory_clients = 16 * MIB;
    settings.slowlog_log_slower_than = 0;
    snprintf(settings.dir, sizeof settings.dir, "%s", scratch.path);
    snprintf(settings.unixsocket, sizeof settings.unixsocket, "%s/socket", scratch.path);
    signal(SIGPIPE, SIG_IGN);
    server = server_create(&settings, "", &error);
    REQUIRE(server);
    for (size_t i = 0; i < COUNT_OF(closed_names); i++)
        registry_find_by_full_name(&server->registry, slice_of(closed_names[i]))->spec = &closed;
    registry_find_by_full_name(&server->registry, SLICE("eval"))->spec = &compiled;
    registry_find_by_full_name(&server->registry, SLICE("eval_ro"))->spec = &compiled;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (!server) start();
    int ends[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0 &&
            client_create(server, ends[0], false));
    REQUIRE(write(ends[1], data, size) == (ssize_t)size && shutdown(ends[1], SHUT_WR) == 0);
    const struct jobs *jobs = &server->persistence.jobs;
    while (server->network.client_count > 0 || jobs->running || jobs->queued_count > 0) {
        char replies[65536];
        uv_run(&server->loop, UV_RUN_NOWAIT);
        while (read(ends[1], replies, sizeof replies) > 0) {
        }
    }
    uv_run(&server->loop, UV_RUN_NOWAIT);
    close(ends[1]);
    REQUIRE(server->network.client_bytes == 0 &&
            server->watches.topic_count + server->channels.topic_count + server->patterns.topic_count == 0);
    for (unsigned db = 0; db < server->keys->used_databases; db++) keyspace_flush(server->keys, db);
    while (keyspace_upkeep(server->keys, true)) {
    }
    if (server->persistence.last_sequence % 64 == 63) scratch_empty(&scratch);
    return 0;
}
