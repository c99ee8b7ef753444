#include "tests/fuzz/replica.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "server/execute/internal.h"
#include "server/net/dial.h"
#include "server/net/transport.h"
#include "server/replication/internal.h"
#include "storage/checksum.h"
#include "storage/keyspace/collections.h"
#include "tests/faults/wrap.h"
#include "tests/fuzz/conversation.h"
#include "tests/fuzz/fuzz.h"

enum { LARGE_ELEMENTS = 40 }; /* few, for speed: it is long ones that keep them from being packed */

/* primary_seeds.py knows the positions and the names of the keys. */
static const struct position known_position = {{"firnfirnfirnfirnfirn"}, 1000};
static const struct position known_upstream = {{"redisredisredisredis"}, 500};
static const char small_keys[] =
    "MSET a text n 7\nSET e v PXAT 4000000000000\nHSET h 1 a b 2\nSADD s 1 b\n"
    "SADD i 1 2 3\nZADD z 1 1 2.5 b\nRPUSH l 1 b 1\nSELECT 1\nSET a 1\nSELECT 0\n";

/* What every input starts from. */
static struct {
    const struct scratch *scratch;
    struct settings settings;
    struct buffer snapshot;
    uint64_t digest;
} origin;

static struct replica_under_test {
    unsigned options;
    struct server *server;
    struct server_parts parts;
    struct replication *replication;
    int primary_end, offered_end; /* of the link; the second until the replica takes it */
    bool may_be_forged;           /* it has had a snapshot from the primary */
} self;

/* Dialling, which succeeds when a socket is on offer. */

WRAP(struct dial *, dial_start,
     (struct network * network, const struct endpoint *endpoint, unsigned attempt, struct error *error)) {
    (void)endpoint;
    (void)attempt;
    (void)error;
    return (struct dial *)network;
}

WRAP(enum dial_result, dial_check, (struct dial * dial, struct link **link, struct error *error)) {
    (void)error;
    if (self.offered_end < 0) return DIAL_UNDER_WAY;
    struct transport transport = {.fd = self.offered_end, .settings = server_settings(self.server)};
    self.offered_end = -1;
    *link = link_create((struct network *)dial, &transport, 0);
    REQUIRE(*link);
    return DIAL_CONNECTED;
}

WRAP(void, dial_end, (struct dial * dial)) {
    (void)dial;
}

/* The loop. */

void replica_take_turn(void) {
    const struct full_sync *sync = &self.replication->full_sync;
    turn_loop(self.parts.loop);
    if (sync->state == FULL_SYNC_INSTALLING && !sync->is_rdb) self.may_be_forged = true;
}

static bool has_unread_input(void) {
    const struct link *link = self.replication->follower.link;
    int bytes = 0;
    REQUIRE(!link || ioctl(link_status(link).fd, FIONREAD, &bytes) == 0);
    return bytes > 0;
}

/* A follower that waits for something which never comes makes the input time out. */
static bool is_busy(void) {
    return self.parts.loop->active_reqs.count > 0 || persistence_status(self.parts.persistence).jobs > 0 ||
           keyspace_wants_upkeep(self.replication->keys) ||
           self.replication->follower.progress != PROGRESS_NEEDS_INPUT || has_unread_input();
}

void replica_settle(void) {
    do replica_take_turn();
    while (is_busy());
}

void replica_tick(void) {
    persistence_tick(self.parts.persistence);
    replication_tick(self.replication);
}

void replica_begin_checkpoint(void) {
    struct error ignored;
    persistence_checkpoint(self.parts.persistence, CHECKPOINT_PLAIN, NULL, &ignored);
}

void replica_command(const char *requests) {
    exchange(&self.parts, slice_of(requests), NULL);
}

uint64_t replica_offset(void) {
    return replication_offset(self.replication);
}

/* The link. */

static void offer_link(void) {
    int ends[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
    self.primary_end = ends[0];
    self.offered_end = ends[1];
    replica_take_turn();
}

/* It fails if the replica has hung up. */
void replica_send(struct slice bytes) {
    while (bytes.length > 0) {
        ssize_t put = write(self.primary_end, bytes.data, bytes.length);
        if (put < 0 && (errno != EAGAIN || self.offered_end >= 0)) return;
        if (put < 0)
            replica_settle();
        else
            bytes = slice_after(bytes, (size_t)put);
    }
}

static void hang_up(void) {
    if (self.offered_end >= 0) close(self.offered_end);
    self.offered_end = -1;
    close(self.primary_end);
    do replica_settle();
    while (self.replication->follower.link);
    REQUIRE(follower_memory(self.replication) == 0 && self.replication->full_sync.state == FULL_SYNC_NONE);
}

void replica_reconnect(void) {
    hang_up();
    follower_retry_now(self.replication);
    offer_link();
}

/* Reading all the data, with the keys that have expired. */

static void note_key(void *keys, const struct entry *entry) {
    log_effect_append(keys, &(struct effect){EFFECT_PUT, .entry = {entry->key, .deadline = entry->deadline}});
}

static uint64_t digest_bytes(struct slice bytes, uint64_t seed) {
    return checksum(bytes.data, bytes.length, seed);
}

/* Terms are added up, so that only the order of an ordered type counts. */
static uint64_t digest_collection(const struct collection *collection, uint64_t seed) {
    struct collection_walk walk;
    struct element element;
    uint64_t sum = 0, count = 0;
    collection_walk_start(&walk, collection, 0, collection->count, FORWARD);
    for (; collection_walk_next(&walk, &element); count++) {
        uint64_t term = seed + collection->type + (type_is_ordered(collection->type) ? count << 8 : 0);
        term = checksum(&element.score, sizeof element.score, term);
        sum += digest_bytes(element.value, digest_bytes(element.member, term));
    }
    REQUIRE(count == collection->count && count > 0);
    return sum;
}

static bool digest_key(struct keyspace *keys, unsigned db, const struct entry *key, uint64_t *sum) {
    uint64_t seed = digest_bytes(key->key, (uint64_t)key->deadline * MAX_DATABASES + db);
    struct entry entry;
    struct collection collection;
    enum status status = keyspace_get(keys, db, key->key, &entry);
    if (status == STATUS_OK) *sum += digest_bytes(entry.value, seed);
    if (status != STATUS_WRONG_TYPE) return status == STATUS_OK;
    if (keyspace_view(keys, db, key->key, ANY_COLLECTION, &collection) != STATUS_OK) return false;
    *sum += digest_collection(&collection, seed);
    return true;
}

static bool digest_database(struct keyspace *keys, unsigned db, uint64_t *sum) {
    struct buffer found = {0};
    struct effect key;
    uint64_t cursor = 0, count = 0;
    bool is_sound;
    do is_sound = keyspace_scan(keys, db, &cursor, 100, note_key, &found) == STATUS_OK;
    while (is_sound && cursor != 0);
    for (struct slice rest = buffer_slice(&found); is_sound && rest.length > 0; count++)
        is_sound = log_effect_take(&rest, &key) && digest_key(keys, db, &key.entry, sum);
    buffer_release(&found);
    return is_sound && count == keyspace_count_keys(keys, db);
}

/* False if some key cannot be read, for which only a forged snapshot is an excuse. */
static bool digest_data(uint64_t *sum) {
    const struct replication_events *events = &self.replication->events;
    struct keyspace *keys = self.replication->keys;
    bool is_sound = true;
    *sum = 0;
    events->begin_following(events->context); /* for its freedom to read cold pages and to take memory */
    keyspace_suspend_deadlines(keys);
    for (unsigned db = 0; is_sound && db < keys->used_databases; db++)
        is_sound = digest_database(keys, db, sum);
    keyspace_resume_deadlines(keys);
    events->end_following(events->context);
    REQUIRE(is_sound || self.may_be_forged);
    return is_sound;
}

/* Starting. */

static void create_server(const struct settings *settings) {
    struct error error;
    self.offered_end = -1;
    self.server = server_create(settings, "", &error);
    if (!self.server) fprintf(stderr, "%s\n", error.text);
    REQUIRE(self.server);
    self.parts = server_parts(self.server);
    self.replication = self.parts.executor->replication;
}

static void fill(void) {
    struct buffer requests = {0};
    struct collection collection;
    buffer_append(&requests, slice_of(small_keys));
    for (int i = 0; i < LARGE_ELEMENTS; i++)
        buffer_printf(&requests, "HSET H %d v\nSADD S m%d\nZADD Z %d %d\nRPUSH L %0*d\n", i, i, i / 2, i,
                      i % 2 * 400, i % 9);
    buffer_printf(&requests, "HSET H long %0100d\nSADD S %0100d\nZADD Z 9 %0100d\n", 0, 0, 0);
    replica_command(buffer_text(&requests));
    buffer_release(&requests);
    for (const char *key = "HSZL"; *key; key++) {
        keyspace_view(self.replication->keys, 0, (struct slice){key, 1}, ANY_COLLECTION, &collection);
        REQUIRE(collection.large);
    }
}

static void make_origin(void) {
    struct stat status;
    origin.scratch = conversation_prepare(&origin.settings);
    create_server(&origin.settings);
    fill();
    commit_set_lineage(self.replication->commit, &(struct lineage){known_position});
    replica_command("SAVE\n");
    digest_data(&origin.digest);
    server_destroy(self.server);

    int fd = openat(origin.scratch->fd, DUMP_FILE, O_RDONLY | O_CLOEXEC);
    REQUIRE(fd >= 0 && fstat(fd, &status) == 0 && buffer_reserve(&origin.snapshot, (size_t)status.st_size));
    origin.snapshot.length = (size_t)status.st_size;
    REQUIRE(file_read_at(fd, origin.snapshot.data, origin.snapshot.length, 0));
    close(fd);
}

static void reset_directory(void) {
    scratch_empty(origin.scratch);
    int fd = openat(origin.scratch->fd, DUMP_FILE, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    REQUIRE(fd >= 0 && file_write_at(fd, origin.snapshot.data, origin.snapshot.length, 0));
    close(fd);
}

void replica_start(unsigned options) {
    if (!origin.scratch) make_origin();
    struct settings settings = origin.settings;
    settings.replicaof = (struct endpoint){"127.0.0.1", 1};
    settings.maxmemory = GIB; /* under a limit, no memory is made resident ahead of need */
    settings.appendonly = options & WITH_LOG;
    settings.thaw = options & WITH_THAW;
    settings.replica_skip_unsupported = options & WITH_SKIPPING;
    settings.replica_rescue_snapshots = options & WITH_RESCUE ? 1 : 0;
    if (options & WITH_PASSWORD) {
        snprintf(settings.masterauth, sizeof settings.masterauth, "secret");
        snprintf(settings.replica_announce_ip, sizeof settings.replica_announce_ip, "127.0.0.1");
    }
    self = (struct replica_under_test){.options = options};
    reset_directory();
    create_server(&settings);
    if (options & WITH_UPSTREAM)
        commit_set_lineage(
            self.replication->commit,
            &(struct lineage){known_position, .upstream = {known_upstream, 0, known_position.offset}});
    replica_settle();
    offer_link();
}

/* What must hold at the end. Spoiled data makes no claim to be at its position. */

static void check_that_only_effects_change_data(void) {
    const struct lineage *lineage = replication_lineage(self.replication);
    uint64_t digest;
    if (lineage->position.offset != known_position.offset || lineage_is_spoiled(lineage) ||
        self.may_be_forged)
        return;
    REQUIRE(digest_data(&digest) && digest == origin.digest);
}

static bool positions_equal(const struct position *one, const struct position *other) {
    return history_equals(&one->history, &other->history) && one->offset == other->offset;
}

/* In a Redis's stream too, or a command would be run twice or missed. */
static void check_that_a_restart_loses_nothing(void) {
    struct settings settings = *server_settings(self.server);
    struct lineage before = *replication_lineage(self.replication);
    uint64_t digest_before = 0, digest_after;
    bool is_spoiled = lineage_is_spoiled(&before);
    if (commit_log_state(self.replication->commit) != LOG_ON || (!is_spoiled && !digest_data(&digest_before)))
        return;
    server_destroy(self.server);
    create_server(&settings);
    if (is_spoiled) {
        REQUIRE(lineage_is_spoiled(replication_lineage(self.replication)));
        return;
    }

    const struct lineage *after = replication_lineage(self.replication);
    const struct upstream *upstream = lineage_upstream(&before), *found = lineage_upstream(after);
    REQUIRE(positions_equal(&after->position, &before.position));
    REQUIRE(lineage_is_whole(after) == lineage_is_whole(&before));
    REQUIRE(upstream
                ? found && positions_equal(&found->position, &upstream->position) && found->db == upstream->db
                : !found);
    /* A forged index can hide a key from lookups until the thaw has come to it. */
    REQUIRE((digest_data(&digest_after) && digest_after == digest_before) || self.may_be_forged);
}

static void check_that_it_can_be_promoted(void) {
    struct position followed = replication_lineage(self.replication)->position;
    struct buffer replies = {0};
    uint64_t digest;
    exchange(&self.parts, SLICE("REPLICAOF NO ONE\nSET promoted 1\n"), &replies);
    replica_settle();
    if (digest_data(&digest) && !self.may_be_forged)
        REQUIRE(slice_equals(buffer_slice(&replies), SLICE("+OK\r\n+OK\r\n")));
    REQUIRE(!history_equals(&replication_lineage(self.replication)->position.history, &followed.history));
    buffer_release(&replies);
}

void replica_finish(void) {
    replica_settle();
    replica_tick(); /* which starts the check of a snapshot that has been installed */
    replica_settle();
    replica_command("INFO replication\nROLE\n");
    hang_up();
    check_that_only_effects_change_data();
    if (self.options & WITH_RESTART) check_that_a_restart_loses_nothing();
    check_that_it_can_be_promoted();
    server_destroy(self.server);
}
