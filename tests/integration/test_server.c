/* A real server process on a free loopback port, driven through hiredis. Usage: integration-tests SERVER */
#include <arpa/inet.h>
#include <hiredis/hiredis.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>

#include "tests/support/scratch.h"

struct server {
    const char *program;
    struct scratch scratch;
    int port;
    pid_t pid;
    redisContext *client;
};

static int free_port(void) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t length = sizeof address;
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    assert_int_equal(bind(fd, (struct sockaddr *)&address, length), 0);
    assert_int_equal(getsockname(fd, (struct sockaddr *)&address, &length), 0);
    close(fd);
    return ntohs(address.sin_port);
}

static redisContext *connect_to(const struct server *server) {
    for (int tries = 0; tries < 2000; tries++) {
        redisContext *client = redisConnect("127.0.0.1", server->port);
        if (client && !client->err && redisSetTimeout(client, (struct timeval){.tv_sec = 60}) == REDIS_OK)
            return client;
        redisFree(client);
        usleep(10000);
    }
    fail_msg("the server does not answer");
    abort();
}

static bool is_loading(redisContext *client) {
    redisReply *reply = redisCommand(client, "PING");
    bool loading = reply && strncmp(reply->str, "LOADING", strlen("LOADING")) == 0;
    freeReplyObject(reply);
    return loading;
}

static void start(struct server *server) {
    char port[16];
    snprintf(port, sizeof port, "%d", server->port = free_port());
    server->pid = fork();
    if (server->pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        execl(server->program, server->program, "--bind", "127.0.0.1", "--port", port, "--dir",
              server->scratch.path, "--loglevel", "warning", (char *)NULL);
        _exit(127);
    }
    server->client = connect_to(server);
    while (is_loading(server->client)) usleep(10000);
}

static void stop(struct server *server, int signal_number) {
    int status;
    redisFree(server->client);
    kill(server->pid, signal_number);
    assert_int_equal(waitpid(server->pid, &status, 0), server->pid);
    assert_int_equal(status, signal_number == SIGKILL ? SIGKILL : 0);
}

static int set_up(void **state) {
    struct server *server = *state;
    server->scratch = scratch_create();
    start(server);
    return 0;
}

static int tear_down(void **state) {
    struct server *server = *state;
    stop(server, SIGTERM);
    scratch_remove(&server->scratch);
    return 0;
}

/* Takes the next reply. `text` is NULL for a null, and an integer is compared as its digits. */
static void expect_bytes(redisContext *client, const char *text, size_t length) {
    redisReply *reply;
    char digits[24];
    assert_int_equal(redisGetReply(client, (void **)&reply), REDIS_OK);
    assert_int_equal(reply->type == REDIS_REPLY_NIL, text == NULL);
    if (reply->type == REDIS_REPLY_INTEGER) {
        snprintf(digits, sizeof digits, "%lld", reply->integer);
        assert_string_equal(digits, text);
    } else if (text) {
        assert_int_equal(reply->len, length);
        assert_int_equal(memcmp(reply->str, text, length), 0);
    }
    freeReplyObject(reply);
}

static void expect(redisContext *client, const char *text) {
    expect_bytes(client, text, text ? strlen(text) : 0);
}

#define CHECK(client, text, ...) (redisAppendCommand(client, __VA_ARGS__), expect(client, text))

static void basic_commands_work(void **state) {
    redisContext *client = ((struct server *)*state)->client;
    CHECK(client, "PONG", "PING");
    CHECK(client, "OK", "SET fruit apple");
    CHECK(client, "apple", "GET fruit");
    CHECK(client, "OK", "SNAPSHOT");
    CHECK(client, "1", "DEL fruit other");
    CHECK(client, NULL, "GET fruit");
    CHECK(client, "apple", "SNAPSHOT GET dump fruit");
    CHECK(client, "ERR wrong number of arguments for 'get' command", "GET");
}

static void many_clients_share_a_counter(void **state) {
    enum { CLIENTS = 200, ROUNDS = 20 };
    struct server *server = *state;
    redisContext *clients[CLIENTS];
    for (int i = 0; i < CLIENTS; i++) clients[i] = connect_to(server);
    for (int round = 0; round < ROUNDS; round++) {
        for (int i = 0; i < CLIENTS; i++) {
            redisAppendCommand(clients[i], "SET own:%d %d", i, round);
            redisAppendCommand(clients[i], "INCR shared");
            for (int done = 0; !done;) assert_int_equal(redisBufferWrite(clients[i], &done), REDIS_OK);
        }
        for (int i = 0; i < CLIENTS; i++) {
            redisReply *reply;
            expect(clients[i], "OK");
            assert_int_equal(redisGetReply(clients[i], (void **)&reply), REDIS_OK);
            assert_in_range(reply->integer, round * CLIENTS + 1, (round + 1) * CLIENTS);
            freeReplyObject(reply);
        }
    }
    for (int i = 0; i < CLIENTS; i++) redisFree(clients[i]);
    CHECK(server->client, "4000", "GET shared");
    CHECK(server->client, "201", "DBSIZE");
}

/* hiredis writes all of a pipeline before it reads, and both directions far outgrow the socket's buffers. */
static void a_deep_pipeline_does_not_deadlock(void **state) {
    enum { REQUESTS = 40000 };
    redisContext *client = ((struct server *)*state)->client;
    char text[512];
    for (int i = 0; i < REQUESTS; i++) redisAppendCommand(client, "ECHO %0500d", i);
    for (int i = 0; i < REQUESTS; i++) {
        snprintf(text, sizeof text, "%0500d", i);
        expect(client, text);
    }
}

static void large_and_binary_values_survive_everything(void **state) {
    static const size_t lengths[] = {0, 1, 4097, 16384, 300000, 24 << 20};
    enum { COUNT = sizeof lengths / sizeof lengths[0] };
    struct server *server = *state;
    char *bytes = malloc(lengths[COUNT - 1]);
    assert_non_null(bytes);
    for (size_t i = 0; i < lengths[COUNT - 1]; i++) bytes[i] = (char)(i * i >> 2);
    for (size_t i = 0; i < COUNT; i++) CHECK(server->client, "OK", "SET %b %b", bytes, i, bytes, lengths[i]);
    for (int life = 0; life < 3; life++) { /* as written, from the log, from a snapshot */
        for (size_t i = 0; i < COUNT; i++) redisAppendCommand(server->client, "GET %b", bytes, i);
        for (size_t i = 0; i < COUNT; i++) expect_bytes(server->client, bytes, lengths[i]);
        stop(server, life == 0 ? SIGKILL : SIGINT);
        start(server);
    }
    free(bytes);
}

static void a_disconnect_in_mid_request_runs_nothing(void **state) {
    static const char request[] = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$5\r\nvalue\r\n";
    struct server *server = *state;
    for (size_t length = 1; length < strlen(request); length++) {
        redisContext *quitter = connect_to(server);
        char reply;
        assert_int_equal(write(quitter->fd, request, length), length);
        shutdown(quitter->fd, SHUT_WR);
        assert_int_equal(read(quitter->fd, &reply, 1), 0);
        redisFree(quitter);
    }
    CHECK(server->client, "0", "DBSIZE");
}

static void a_restart_brings_back_the_snapshot_and_the_log(void **state) {
    struct server *server = *state;
    CHECK(server->client, "OK", "MSET kept 1 deleted 2");
    CHECK(server->client, "OK", "SNAPSHOT");
    CHECK(server->client, "1", "DEL deleted");
    CHECK(server->client, "2", "APPEND kept 0");
    stop(server, SIGKILL);
    start(server);
    CHECK(server->client, "10", "GET kept");
    CHECK(server->client, "1", "DBSIZE");
}

int main(int argc, char **argv) {
    if (argc != 2) return EXIT_FAILURE;
    struct server server = {.program = argv[1]};
#define TEST(name) cmocka_unit_test_prestate_setup_teardown(name, set_up, tear_down, &server)
    const struct CMUnitTest integration[] = {
        TEST(basic_commands_work),
        TEST(many_clients_share_a_counter),
        TEST(a_deep_pipeline_does_not_deadlock),
        TEST(large_and_binary_values_survive_everything),
        TEST(a_disconnect_in_mid_request_runs_nothing),
        TEST(a_restart_brings_back_the_snapshot_and_the_log),
    };
    return cmocka_run_group_tests(integration, NULL, NULL);
}
