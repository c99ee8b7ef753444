/* ACL LOG: the latest denials, with repeats counted together. */
#pragma once

#include "common/list.h"
#include "proto/reply.h"
#include "server/execute/access/permission.h"

enum denial_context { DENIED_AT_TOP_LEVEL, DENIED_IN_TRANSACTION, DENIED_IN_SCRIPT };

struct denial_log {
    struct list entries; /* oldest first */
    size_t count;
};

/* Everything is borrowed for the call. */
struct denied_request {
    struct denial denial;
    enum denial_context context;
    struct slice user, client;
};

void denial_log_init(struct denial_log *log);

/* Drops the oldest entries, leaving at most `count`. */
void denial_log_trim(struct denial_log *log, size_t count);

/* Keeps nothing if memory has run out. */
void denial_log_add(struct denial_log *log, const struct denied_request *request);

void denial_log_reply(const struct denial_log *log, struct reply *reply, size_t count);
