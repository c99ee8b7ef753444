#include "server/execute/following.h"

#include <stdlib.h>

#include "common/clock.h"
#include "server/execute/dispatch.h"
#include "server/execute/internal.h"

#define KEPT_REPLY_BYTES (64 * KIB)

struct following {
    struct session session;
    struct reply reply;
    enum cold_policy clients_policy;
    struct unit_room clients_room;
};

struct following *following_create(struct executor *executor) {
    struct following *following = calloc(1, sizeof *following);
    if (!following) return NULL;
    session_init(&following->session, executor, NULL, &following->reply);
    following->session.is_from_primary = true;
    return following;
}

void following_destroy(struct following *following) {
    if (!following) return;
    session_deinit(&following->session);
    buffer_release(&following->reply.bytes);
    free(following);
}

static void begin(void *context) {
    struct following *following = context;
    struct executor *executor = following->session.executor;
    keyspace_set_time(executor->keys, wall_ms());
    following->clients_policy = gate_set_policy(executor->gate, COLD_IS_READ);
    following->clients_room = executor->memory.unit;
    memory_set_unit_room(&executor->memory, UNLIMITED_ROOM);
    keyspace_set_allowance(executor->keys, SIZE_MAX);
}

static void end(void *context) {
    struct following *following = context;
    struct executor *executor = following->session.executor;
    struct error ignored; /* the save points will ask again */
    if (commit_end_request(executor->commit) == COMMIT_AT_CHECKPOINT)
        persistence_checkpoint(executor->persistence, CHECKPOINT_FOR_FLUSH, NULL, &ignored);
    memory_set_unit_room(&executor->memory, following->clients_room);
    memory_withdraw_allowance(&executor->memory);
    gate_set_policy(executor->gate, following->clients_policy);
    buffer_reset(&following->reply.bytes, KEPT_REPLY_BYTES);
}

static bool is_write(const struct command_entry *command, size_t argc) {
    return command && (command->spec->flags & COMMAND_WRITES) && command_accepts_count(command->spec, argc);
}

/* A primary may use a command's own name, though it has been renamed or hidden here. */
static struct command_entry *find_command(const struct following *following, const struct slice *argv,
                                          size_t argc) {
    const struct registry *registry = &following->session.executor->registry;
    struct command_entry *command = registry_find(registry, argv, argc);
    if (is_write(command, argc)) return command;
    command = registry_find_by_own_name(registry, argv[0]);
    return is_write(command, argc) ? command : NULL;
}

static bool has_write_command(void *following, const struct slice *argv, size_t argc) {
    return find_command(following, argv, argc) != NULL;
}

static struct call call_in(struct following *following, unsigned db, const struct slice *argv, size_t argc) {
    struct session *session = &following->session;
    struct command_entry *command = find_command(following, argv, argc);
    assert(command);
    session_leave_view(session); /* which has it use the live keys, also once they have been loaded */
    session_select(session, db);
    return call_for(session, command, argv, argc);
}

static bool awaits_load(void *following, unsigned db, const struct slice *argv, size_t argc) {
    struct call call = call_in(following, db, argv, argc);
    keyspace_suspend_deadlines(call.keys);
    bool awaits = cold_awaits_load(&call);
    keyspace_resume_deadlines(call.keys);
    return awaits;
}

/* No key counts as expired meanwhile. The error is the command's reply. */
static bool run_command(void *context, unsigned db, const struct slice *argv, size_t argc,
                        struct error *error) {
    struct following *following = context;
    struct call call = call_in(following, db, argv, argc);
    buffer_rewind(&following->reply.bytes, 0);
    keyspace_suspend_deadlines(call.keys);
    dispatch_nested(&call);
    keyspace_resume_deadlines(call.keys);

    /* A command that has no room for its reply does nothing. */
    if (!call_reply_fits(&call)) return fail(error, "OOM not enough memory for the reply");
    if (!call.failed) return true;
    struct slice reply = buffer_slice(&following->reply.bytes), line = slice_take_until(&reply, '\r');
    return fail(error, "%.*s", SLICE_ARGS(slice_after(line, MIN(line.length, 1)), 300));
}

static struct executor *executor_of(void *following) {
    return ((struct following *)following)->session.executor;
}

static void publish(void *following, const struct published *published) {
    enum subscription_kind kind = published->is_sharded ? BY_SHARD_CHANNEL : BY_CHANNEL;
    pubsub_publish(executor_of(following), kind, published->channel, published->message);
    replication_relay(executor_of(following)->replication, published);
}

static void on_role_changed(void *following) {
    struct executor *executor = executor_of(following);
    if (standing_is_replica(executor->standing)) replica_waits_unblock_all(executor);
    keyspace_request_upkeep(executor->keys); /* a primary has keys to expire */
}

static void on_acknowledged(void *following) {
    replica_waits_review(executor_of(following));
}

static void abandon_replies(void *following) {
    replica_waits_abandon_held(executor_of(following));
}

struct replication_events following_events(struct following *following) {
    return (struct replication_events){.context = following,
                                       .on_role_changed = on_role_changed,
                                       .on_acknowledged = on_acknowledged,
                                       .abandon_replies = abandon_replies,
                                       .begin_following = begin,
                                       .end_following = end,
                                       .publish = publish,
                                       .has_write_command = has_write_command,
                                       .awaits_load = awaits_load,
                                       .run_command = run_command};
}
