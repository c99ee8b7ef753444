/* What a client has chosen so far: its database, its view, its name and the like. A connection carries bytes;
 * a session gives them meaning. A script has a session with no connection.
 *
 * A command may use these on its own session. clients.h is for the others. */
#pragma once

#include <stdint.h>

#include "common/error.h"
#include "common/slice.h"

struct open_snapshot;
struct session;

uint64_t session_id(const struct session *session);

bool session_needs_auth(const struct session *session);
void session_authenticate(struct session *session);

void session_select(struct session *session, unsigned db);

/* Makes it read a snapshot from catalog.h, or the live data again. */
bool session_enter_view(struct session *session, struct open_snapshot *snapshot, struct error *error);
void session_leave_view(struct session *session);
bool session_has_view(const struct session *session);

enum label { LABEL_NAME, LABEL_LIBRARY_NAME, LABEL_LIBRARY_VERSION, LABEL_KINDS };

/* Empty when not set. */
const char *session_label(const struct session *session, enum label label);

/* False when memory has run out. */
bool session_set_label(struct session *session, enum label label, struct slice text);

/* From REPLCONF. */
void session_set_wants_rdb_only(struct session *session, bool wants);
bool session_wants_rdb_only(const struct session *session);

/* Back to how a new connection starts, as by RESET. */
void session_reset(struct session *session);

/* It runs nothing more, and closes once its replies have been sent. */
void session_quit(struct session *session);
