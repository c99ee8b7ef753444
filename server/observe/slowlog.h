/* The latest slow commands. */
#pragma once

#include "common/list.h"
#include "proto/reply.h"

enum { SLOWLOG_SHOWN_ARGUMENTS = 32 };

struct slowlog {
    struct list entries; /* oldest first */
    size_t count;
    int64_t next_id;
};

/* Everything is borrowed for the call. */
struct slow_command {
    struct slice shown[SLOWLOG_SHOWN_ARGUMENTS]; /* its first arguments, without secrets */
    size_t argc;
    int64_t duration_us;
    const char *client_address, *client_name;
};

void slowlog_init(struct slowlog *slowlog);
void slowlog_clear(struct slowlog *slowlog);

/* Drops the oldest entries, leaving at most `count`. */
void slowlog_trim(struct slowlog *slowlog, size_t count);

/* Keeps nothing if memory has run out. */
void slowlog_add(struct slowlog *slowlog, const struct slow_command *command);

/* SLOWLOG GET's reply. */
void slowlog_reply(const struct slowlog *slowlog, struct reply *reply, size_t count);
