#include <stdlib.h>

#include "server/execute/internal.h"
#include "server/execute/monitor.h"

void session_init(struct session *session, struct executor *executor, struct connection *connection,
                  struct reply *reply) {
    *session = (struct session){.executor = executor,
                                .connection = connection,
                                .output = reply,
                                .reply = reply,
                                .keys = executor->keys,
                                .user = user_retain(executor->access.default_user),
                                .is_authenticated = !executor->access.needs_login};
    list_init(&session->link);
    list_init(&session->monitor_link);
    for (size_t kind = 0; kind < SUBSCRIPTION_KINDS; kind++)
        interest_holder_init(&session->subscriptions[kind]);
    interest_holder_init(&session->watches);
    interest_holder_init(&session->blocked.keys);
    wait_init(&session->wait);
    holds_init(&session->holds);
    list_init(&session->push_queue.link);
    tracker_init(&session->tracker);
    session_update_terms(session);
}

void session_deinit(struct session *session) {
    assert(!session_is_open(session));
    session_reset(session);
    user_release(session->user);
    buffer_release(&session->muting.unheard.bytes);
    for (size_t label = 0; label < LABEL_KINDS; label++) free(session->labels[label]);
}

void *session_open(void *context, struct connection *connection) {
    struct executor *executor = context;
    struct session *session = malloc(sizeof *session);
    if (!session) return NULL;
    session_init(session, executor, connection, connection_reply(connection));
    list_append(&executor->sessions, &session->link);
    executor->session_count++;
    return session;
}

/* A command may be walking its subscriptions or reading its view, so those stay until it is destroyed. */
void session_close(void *context) {
    struct session *session = context;
    assert(session_is_open(session));
    list_remove(&session->link);
    session->executor->session_count--;
    wait_cancel(session);
    holds_clear(&session->holds);
    transaction_release_queue(session);
    pushes_forget(session);
    tracking_stop(session);
    tracking_lose_redirects(session);
}

void session_destroy(void *context) {
    struct session *session = context;
    session_deinit(session);
    free(session);
}

/* A request that has waited comes here again, and must not use up a second SKIP or CACHING. */
NEVER_INLINE void session_prepare_request(struct session *session) {
    uint64_t number = connection_requests_run(session->connection);
    if (session->prepared_request == number) return;
    session->prepared_request = number;
    muting_advance(session);
    tracking_advance(session);
    session->has_passing_state = muting_mode(session) != MUTE_NOTHING || tracking_status(session).has_chosen;
}

bool session_is_pushed_to(const struct session *session) {
    return pubsub_has_any(session) || monitor_is_on(session);
}

void session_update_terms(struct session *session) {
    if (!session->connection) return;
    const struct buffer *queue = &session->transaction.queue;
    size_t bytes =
        sizeof *session + buffer_resident_size(queue) + session->watches.bytes + cold_memory(session);
    for (size_t kind = 0; kind < SUBSCRIPTION_KINDS; kind++) bytes += session->subscriptions[kind].bytes;
    bytes += session->blocked.bytes + session->blocked.keys.bytes + session->tracker.prefixes.bytes;
    connection_set_terms(session->connection,
                         (struct connection_terms){.is_authenticated = session->is_authenticated,
                                                   .is_pushed_to = session_is_pushed_to(session),
                                                   .is_spared = session->is_spared,
                                                   .queued_bytes = queue->length,
                                                   .session_bytes = bytes});
}

uint64_t session_id(const struct session *session) {
    return connection_id(session->connection);
}

bool session_needs_auth(const struct session *session) {
    return UNLIKELY(!session->is_authenticated) && session->executor->access.needs_login;
}

const struct user *session_user(const struct session *session) {
    return session->user;
}

static void change_user(struct session *session, struct user *user) {
    struct user *old = session->user;
    session->user = user_retain(user);
    user_release(old);
}

void session_log_in(struct session *session, struct user *user) {
    if (user != session->user) tracking_follow_user(session);
    change_user(session, user);
    session->is_authenticated = true;
    session_update_terms(session);
}

void session_set_spared(struct session *session, bool is_spared) {
    session->is_spared = is_spared;
    session_update_terms(session);
}

void session_select(struct session *session, unsigned db) {
    assert(db < session->keys->database_count);
    session->db = db;
}

void session_follow(struct session *session, const struct call *call) {
    session->keys = call->keys;
    session->db = call->db;
    change_user(session, call->session->user);
}

void sessions_use_live_keys(struct executor *executor) {
    LIST_FOR_EACH (link, &executor->sessions) {
        struct session *session = CONTAINER_OF(link, struct session, link);
        assert(!session->view);
        session->keys = executor->keys;
    }
}

bool session_enter_view(struct session *session, struct open_snapshot *snapshot, struct error *error) {
    if (!catalog_enter(persistence_catalog(session->executor->persistence), snapshot, error)) return false;
    session_leave_view(session);
    session->view = snapshot;
    session->keys = snapshot->keys;
    tracking_invalidate_all_for(session);
    return true;
}

void session_leave_view(struct session *session) {
    if (session->view) {
        catalog_leave(persistence_catalog(session->executor->persistence), session->view);
        tracking_invalidate_all_for(session);
    }
    session->view = NULL;
    session->keys = session->executor->keys;
}

/* A script's session has the keys of its caller's view, and no view of its own. */
bool session_has_view(const struct session *session) {
    return session->keys != session->executor->keys;
}

const char *session_label(const struct session *session, enum label label) {
    return session->labels[label] ? session->labels[label] : "";
}

bool session_set_label(struct session *session, enum label label, struct slice text) {
    char *copy = NULL;
    if (text.length > 0 && !(copy = strndup(text.data, text.length))) return false;
    free(session->labels[label]);
    session->labels[label] = copy;
    return true;
}

struct greeting *session_greeting(struct session *session) {
    return &session->greeting;
}

bool session_is_from_primary(const struct session *session) {
    return session->is_from_primary;
}

struct link *session_become_link(struct session *session) {
    return connection_become_link(session->connection);
}

void session_reset(struct session *session) {
    transaction_end(session);
    pubsub_clear(session);
    monitor_stop(session);
    tracking_stop(session);
    session_leave_view(session);
    session_set_label(session, LABEL_NAME, SLICE(""));
    session->db = 0;
    session->reply->resp3 = false;
    change_user(session, session->executor->access.default_user);
    session->is_authenticated = !session->executor->access.needs_login;
    session_update_terms(session);
}

void session_quit(struct session *session) {
    connection_close_when_sent(session->connection);
}
