#include "tests/fuzz/conversation.h"

#include <sys/socket.h>
#include <unistd.h>

#include "server/execute/call.h"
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

static void start(void) {
    static struct settings settings;
    static const struct command closed = {"closed", -1, 0, NO_KEYS, refuse, "", ""};
    static const char *const closed_names[] = {"shutdown", "config|set"};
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
    settings.script_max_memory = 8 * MIB;
    settings.slowlog_log_slower_than = 0;
    snprintf(settings.dir, sizeof settings.dir, "%s", scratch.path);
    snprintf(settings.unixsocket, sizeof settings.unixsocket, "%s/socket", scratch.path);
    signal(SIGPIPE, SIG_IGN);
    settings.dbfilename[0] = settings.appenddirname[0] = settings.appendfilename[0] = '\0'; /* no imports */
    server = server_create(&settings, "", &error);
    REQUIRE(server);
    for (size_t i = 0; i < COUNT_OF(closed_names); i++)
        registry_find_by_full_name(&server->registry, slice_of(closed_names[i]))->spec = &closed;
}

struct server *conversation_server(void) {
    if (!server) start();
    return server;
}

void converse(struct slice requests, struct buffer *replies) {
    if (!server) start();
    int ends[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0 &&
            client_create(server, ends[0], false));
    REQUIRE(write(ends[1], requests.data, requests.length) == (ssize_t)requests.length &&
            shutdown(ends[1], SHUT_WR) == 0);
    const struct jobs *jobs = &server->persistence.jobs;
    while (server->network.client_count > 0 || jobs->running || jobs->queued_count > 0) {
        char bytes[65536];
        uv_run(&server->loop, UV_RUN_NOWAIT);
        for (ssize_t got; (got = read(ends[1], bytes, sizeof bytes)) > 0;)
            if (replies) buffer_append(replies, (struct slice){bytes, (size_t)got});
    }
    uv_run(&server->loop, UV_RUN_NOWAIT);
    close(ends[1]);
    REQUIRE(server->network.client_bytes == 0 &&
            server->watches.topic_count + server->channels.topic_count + server->patterns.topic_count == 0);
    scripts_destroy(server->scripts);
    server->scripts = NULL;
    slowlog_clear(&server->slowlog);
    for (unsigned db = 0; db < server->keys->used_databases; db++) keyspace_flush(server->keys, db);
    while (keyspace_upkeep(server->keys)) {
    }
    if (server->persistence.last_sequence % 64 == 63) scratch_empty(&scratch);
}
