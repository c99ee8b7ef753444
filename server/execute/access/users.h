/* The users, by name. This knows no session: access.h is what changes them on a running server. */
#pragma once

#include "server/execute/access/rules.h"

#define DEFAULT_USER "default"

struct user {
    struct rules rules;
    uint64_t id; /* for a replica's link, which has no session; 0 until it is among the live users */
    size_t references;
    struct slice name;
};

/* All zeros is empty. */
struct users {
    struct buffer list; /* of pointers, in the order of the names; each is a reference */
};

static inline struct user *user_retain(struct user *user) {
    user->references++;
    return user;
}

void user_release(struct user *user);

/* What is wrong with it, or NULL. */
const char *user_name_fault(struct slice name);

/* Its name and its rules, as ACL LIST has them after the word "user". */
void user_describe(const struct user *user, const struct registry *registry, struct buffer *out);

void users_release(struct users *users);
size_t users_count(const struct users *users);
struct user *users_at(const struct users *users, size_t index);

/* These are NULL if there is none. */
struct user *users_find(const struct users *users, struct slice name);
struct user *users_find_by_id(const struct users *users, uint64_t id);

/* Gives the rules to the user of that name, who is added if need be. It takes them over, even if it returns
 * NULL for want of memory. */
struct user *users_put(struct users *users, struct slice name, struct rules *rules);

/* For one that is among them. */
void users_remove(struct users *users, struct user *user);

/* Puts a user that has no rules in the place of the one with its name, whose rules it takes. */
void users_stand_in(struct users *users, struct user *user);
