/* Loads a RESP server on loopback, checks every byte of every reply, and prints one line of JSON.
 *
 * Usage: bench-load NAME=VALUE...   with the names in `struct plan`
 *
 * Each connection sends a pipeline, waits for all its replies, and sends the next. A key is 16 bytes, and its
 * value is a piece of a fixed pool, chosen by the key's number. */
#include <arpa/inet.h>
#include <math.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "common/buffer.h"
#include "common/clock.h"
#include "storage/random.h"

enum { POOL_STARTS = 4093, ZIPF_DRAWS = 1 << 21, PATIENCE_MS = 60000 };

struct plan {
    int64_t port, keys, value_bytes, connections, pipeline;
    int64_t requests, milliseconds; /* whichever ends first */
    int64_t write_percent;          /* SETs among the GETs */
    int64_t in_order;               /* each key once, scattered by this stride; else at random */
    int64_t zipf, absent, deadlines, deletes;
};

struct connection {
    int fd;
    struct buffer expected;
    size_t matched;
    int64_t sent_us;
};

struct load {
    struct plan plan;
    struct random random;
    uint32_t *zipf_keys;
    char *pool, value_header[32];
    int64_t issued, end_us;
    struct buffer out, round_trips;
};

static void require(bool condition, const char *what) {
    if (condition) return;
    fprintf(stderr, "bench-load: %s\n", what);
    exit(EXIT_FAILURE);
}

static void parse_plan(struct plan *plan, char **words) {
    const struct {
        const char *name;
        int64_t *field;
    } fields[] = {{"port", &plan->port},
                  {"keys", &plan->keys},
                  {"value_bytes", &plan->value_bytes},
                  {"connections", &plan->connections},
                  {"pipeline", &plan->pipeline},
                  {"requests", &plan->requests},
                  {"milliseconds", &plan->milliseconds},
                  {"write_percent", &plan->write_percent},
                  {"in_order", &plan->in_order},
                  {"zipf", &plan->zipf},
                  {"absent", &plan->absent},
                  {"deadlines", &plan->deadlines},
                  {"deletes", &plan->deletes}};
    for (; *words; words++) {
        struct slice value = slice_of(*words), name = slice_take_until(&value, '=');
        size_t i = 0;
        while (i < COUNT_OF(fields) && !slice_is(name, fields[i].name)) i++;
        require(i < COUNT_OF(fields), "unknown name");
        *fields[i].field = strtoll(value.data, NULL, 10);
    }
}

/* Zipf's law with exponent 1, by inverting its continuous form. Ranks are scattered over the keys. */
static void draw_zipf_keys(struct load *load) {
    load->zipf_keys = malloc(ZIPF_DRAWS * sizeof *load->zipf_keys);
    require(load->zipf_keys, "out of memory");
    for (size_t i = 0; i < ZIPF_DRAWS; i++) {
        uint64_t rank = (uint64_t)pow((double)load->plan.keys, (double)random_next(&load->random) * 0x1p-64);
        load->zipf_keys[i] = (uint32_t)(rank * 1000003 % (uint64_t)load->plan.keys);
    }
}

static uint64_t next_key(struct load *load) {
    const struct plan *plan = &load->plan;
    if (plan->in_order) return (uint64_t)(load->issued * plan->in_order % plan->keys);
    if (plan->zipf) return load->zipf_keys[load->issued % ZIPF_DRAWS];
    return random_below(&load->random, (uint64_t)plan->keys) + (uint64_t)(plan->absent * plan->keys);
}

static void append_key(struct buffer *out, uint64_t key) {
    char text[] = "$16\r\nkey:000000000000\r\n";
    for (char *digit = text + 20; key > 0; key /= 10) *digit-- = (char)('0' + key % 10);
    buffer_append(out, (struct slice){text, sizeof text - 1});
}

static void append_value(struct load *load, struct buffer *out, uint64_t key) {
    buffer_append(out, slice_of(load->value_header));
    buffer_append(out, (struct slice){load->pool + key % POOL_STARTS, (size_t)load->plan.value_bytes});
    buffer_append(out, SLICE("\r\n"));
}

static void add_request(struct load *load, struct buffer *expected) {
    const struct plan *plan = &load->plan;
    uint64_t key = next_key(load);
    if (plan->deletes) {
        buffer_append(&load->out, SLICE("*2\r\n$3\r\nDEL\r\n"));
        append_key(&load->out, key);
        buffer_append(expected, SLICE(":1\r\n"));
    } else if (load->issued * 37 % 100 < plan->write_percent) {
        buffer_append(&load->out,
                      plan->deadlines ? SLICE("*5\r\n$3\r\nSET\r\n") : SLICE("*3\r\n$3\r\nSET\r\n"));
        append_key(&load->out, key);
        append_value(load, &load->out, key);
        if (plan->deadlines) buffer_append(&load->out, SLICE("$2\r\nEX\r\n$5\r\n86400\r\n"));
        buffer_append(expected, SLICE("+OK\r\n"));
    } else {
        buffer_append(&load->out, SLICE("*2\r\n$3\r\nGET\r\n"));
        append_key(&load->out, key);
        if (plan->absent)
            buffer_append(expected, SLICE("$-1\r\n"));
        else
            append_value(load, expected, key);
    }
}

/* False when the run is over. */
static bool send_pipeline(struct load *load, struct connection *connection, int64_t now_us) {
    if (load->issued == load->plan.requests || now_us >= load->end_us) return false;
    load->out.length = connection->expected.length = connection->matched = 0;
    for (int64_t i = 0; i < load->plan.pipeline && load->issued < load->plan.requests; i++, load->issued++)
        add_request(load, &connection->expected);
    connection->sent_us = now_us;
    require(!load->out.failed && !connection->expected.failed, "out of memory");
    require(write(connection->fd, load->out.data, load->out.length) == (ssize_t)load->out.length,
            "cannot send");
    return true;
}

/* False when the connection has finished. */
static bool take_replies(struct load *load, struct connection *connection) {
    static char bytes[256 * KIB];
    ssize_t got = read(connection->fd, bytes, sizeof bytes);
    require(got > 0, "the server closed a connection");
    require(slice_starts_with(slice_after(buffer_slice(&connection->expected), connection->matched),
                              (struct slice){bytes, (size_t)got}),
            "a reply is wrong");
    connection->matched += (size_t)got;
    if (connection->matched < connection->expected.length) return true;
    int64_t now_us = monotonic_us(), round_trip_us = now_us - connection->sent_us;
    buffer_append(&load->round_trips, (struct slice){(const char *)&round_trip_us, sizeof round_trip_us});
    return send_pipeline(load, connection, now_us);
}

static void open_connection(struct connection *connection, int poller, int64_t port) {
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons((uint16_t)port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    char pong[7];
    connection->fd = socket(AF_INET, SOCK_STREAM, 0);
    require(connect(connection->fd, (struct sockaddr *)&address, sizeof address) == 0, "cannot connect");
    setsockopt(connection->fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    require(write(connection->fd, "*1\r\n$4\r\nPING\r\n", 14) == 14 &&
                read(connection->fd, pong, sizeof pong) == sizeof pong,
            "no answer to PING");
    epoll_ctl(poller, EPOLL_CTL_ADD, connection->fd,
              &(struct epoll_event){.events = EPOLLIN, .data.ptr = connection});
}

static int shortest_first(const void *a, const void *b) {
    int64_t x = *(const int64_t *)a, y = *(const int64_t *)b;
    return (x > y) - (x < y);
}

static void report(struct load *load, int64_t elapsed_us) {
    int64_t *times = (void *)load->round_trips.data;
    size_t count = load->round_trips.length / sizeof *times;
    require(count > 0, "nothing was sent");
    qsort(times, count, sizeof *times, shortest_first);
    size_t percentile_99 = count * 99 / 100;
    printf("{\"requests\": %ld, \"ns\": %.1f, \"p99_ms\": %.3f, \"max_ms\": %.3f}\n", (long)load->issued,
           (double)elapsed_us * 1e3 / (double)load->issued, (double)times[percentile_99] / 1e3,
           (double)times[count - 1] / 1e3);
}

int main(int argc, char **argv) {
    static struct load load = {.plan = {.value_bytes = 32,
                                        .connections = 16,
                                        .pipeline = 64,
                                        .requests = INT64_MAX,
                                        .milliseconds = 3600000}};
    static struct connection connections[4096];
    const struct plan *plan = &load.plan;
    parse_plan(&load.plan, argv + 1);
    require(argc > 2 && plan->keys > 0 && plan->connections <= (int64_t)COUNT_OF(connections),
            "needs port=, keys= and at most 4096 connections");
    load.pool = malloc((size_t)plan->value_bytes + POOL_STARTS);
    require(load.pool, "out of memory");
    for (int64_t i = 0; i < plan->value_bytes + POOL_STARTS; i++)
        load.pool[i] = (char)random_next(&load.random);
    snprintf(load.value_header, sizeof load.value_header, "$%ld\r\n", (long)plan->value_bytes);
    load.random.state = (uint64_t)monotonic_us();
    if (plan->zipf) draw_zipf_keys(&load);

    int poller = epoll_create1(0);
    for (int64_t i = 0; i < plan->connections; i++) open_connection(&connections[i], poller, plan->port);
    int64_t start_us = monotonic_us(), active = 0;
    load.end_us = start_us + plan->milliseconds * 1000;
    for (int64_t i = 0; i < plan->connections; i++)
        active += send_pipeline(&load, &connections[i], monotonic_us());
    while (active > 0) {
        struct epoll_event events[512];
        int count = epoll_wait(poller, events, COUNT_OF(events), PATIENCE_MS);
        require(count != 0, "the server has stopped answering");
        for (int i = 0; i < count; i++) active -= !take_replies(&load, events[i].data.ptr);
    }
    report(&load, monotonic_us() - start_us);
    return EXIT_SUCCESS;
}
