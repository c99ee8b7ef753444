/* The session through which scripts run commands. It has no connection, and keeps each reply for the script.
 */
#pragma once

#include "proto/reply.h"

struct call;
struct executor;
struct script_session;

struct script_rights {
    bool is_read_only;
    bool may_exceed_memory; /* its first write is not refused for want of memory */
    bool has_no_ceiling;    /* nor is any other: see memory.h */
};

/* NULL when memory has run out. */
struct script_session *script_session_create(struct executor *executor);
void script_session_destroy(struct script_session *script);

/* Whether the last attempt to make room in memory failed. */
bool script_session_finds_memory_full(const struct script_session *script);

/* Gives the caller an error, and is true, if replication allows no write. */
bool script_session_refuses_writer(struct call *caller);

/* Counts the interpreter's memory towards `maxmemory`. */
void script_session_count_memory(struct script_session *script, size_t bytes);

/* Around each script. It starts with the keys and the database of `caller`, in RESP2. */
void script_session_begin(struct script_session *script, const struct call *caller,
                          struct script_rights rights);
void script_session_end(struct script_session *script);

/* Each leaves one reply in script_session_reply, in place of the last. The first is false if that is an
 * error. */
bool script_session_run(struct script_session *script, const struct slice *argv, size_t argc);
void script_session_refuse(struct script_session *script, const char *error);
struct reply *script_session_reply(struct script_session *script);

/* Whether the caller's user may run a command. */
enum script_permission {
    SCRIPT_MAY_RUN,
    SCRIPT_MAY_NOT_RUN,
    SCRIPT_NAMES_NO_COMMAND,
    SCRIPT_HAS_WRONG_ARITY
};
enum script_permission script_session_check(struct script_session *script, const struct slice *argv,
                                            size_t argc);

bool script_session_has_written(const struct script_session *script);

/* For a script that has overrun: gives the other clients a turn, in which nearly every command is answered
 * with BUSY. True if a signal has asked for a shutdown. */
bool script_session_serve_others(struct script_session *script);
