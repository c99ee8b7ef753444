/* The latest slow commands. */
#pragma once

#include "common/list.h"
#include "proto/reply.h"

struct call;

struct slowlog {
    struct list entries; /* oldest first */
    size_t count;
    int64_t next_id;
};

void slowlog_init(struct slowlog *slowlog);
void slowlog_clear(struct slowlog *slowlog);

/* Drops the oldest entries, leaving at most `count`. */
void slowlog_trim(struct slowlog *slowlog, size_t count);

/* Keeps nothing if memory has run out. */
void slowlog_add(struct slowlog *slowlog, const struct call *call, int64_t duration_us);

/* SLOWLOG GET's reply. */
void slowlog_reply(const struct slowlog *slowlog, struct reply *reply, size_t count);
