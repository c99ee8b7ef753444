/* Users on a running server: logging in as one, and what a change to one means for the clients that have. */
#pragma once

#include "server/execute/access/denial_log.h"
#include "server/execute/access/users.h"

struct call;
struct executor;

struct access {
    struct users users;
    struct user *default_user; /* the same one for as long as the server runs */
    bool needs_login;          /* a new connection is not let in as the default user */
    uint64_t last_id;
    struct denial_log denials;
};

/* Once the executor has its registry. It is deinitialized even after a failure. */
bool access_init(struct executor *executor, struct error *error);
void access_deinit(struct access *access);

const struct users *access_users(const struct executor *executor);
struct denial_log *access_denials(struct executor *executor);
struct rule_context access_rule_context(const struct executor *executor);

/* Replies with an error if it is false. */
bool call_log_in(struct call *call, struct slice name, struct slice password);

struct denial call_find_denial(const struct call *call);

/* Also adds it to the log. */
struct denial call_deny(const struct call *call);

/* Each of these is all or nothing. Any client that it leaves without a user, or subscribed to what it may not
 * hear, is closed. */

/* For a name that has no fault. The error is Redis's, without its code. */
bool access_change_user(struct executor *executor, struct slice name, const struct slice *rules, size_t count,
                        struct error *error);

/* Not for the default user. False if there is none of that name. */
bool access_remove_user(struct executor *executor, struct slice name);

/* As in Redis, every user but the default is then a new one. */
bool access_reload(struct executor *executor, struct error *error);

/* After requirepass has changed. */
void access_follow_requirepass(struct executor *executor);
