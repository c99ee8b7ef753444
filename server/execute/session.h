/* What a client has chosen so far: its database, its view, its name and the like. A connection carries bytes;
 * a session gives them meaning. A script has a session with no connection.
 *
 * A command may use these on its own session. clients.h is for the others. */
#pragma once

#include <stdint.h>

#include "common/error.h"
#include "common/slice.h"

struct link;
struct open_snapshot;
struct session;
struct user;

uint64_t session_id(const struct session *session);

bool session_needs_auth(const struct session *session);
void session_log_in(struct session *session, struct user *user);

/* The default user, until it logs in as another. */
const struct user *session_user(const struct session *session);

/* CLIENT NO-EVICT. */
void session_set_spared(struct session *session, bool is_spared);

void session_select(struct session *session, unsigned db);

/* Makes it read a snapshot from catalog.h, or the live data again. */
bool session_enter_view(struct session *session, struct open_snapshot *snapshot, struct error *error);
void session_leave_view(struct session *session);
bool session_has_view(const struct session *session);

enum label { LABEL_NAME, LABEL_LIBRARY_NAME, LABEL_LIBRARY_VERSION, LABEL_ANNOUNCED_HOST, LABEL_KINDS };

/* Empty when not set. */
const char *session_label(const struct session *session, enum label label);

/* False when memory has run out. */
bool session_set_label(struct session *session, enum label label, struct slice text);

/* What it has said with REPLCONF, apart from its host. */
struct greeting {
    bool wants_rdb_only;
    uint16_t port;
};
struct greeting *session_greeting(struct session *session);

/* Whether it runs the commands of a Redis that this server follows. */
bool session_is_from_primary(const struct session *session);

/* Closes it, and gives its socket as a link for a replica. NULL if it could only be closed. */
struct link *session_become_link(struct session *session);

/* Back to how a new connection starts, as by RESET. */
void session_reset(struct session *session);

/* It runs nothing more, and closes once its replies have been sent. */
void session_quit(struct session *session);
