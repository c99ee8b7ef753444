/* All that is said of one user: whether and how it logs in, and what it may then do. The syntax is Redis's.
 */
#pragma once

#include "server/config/password.h"
#include "server/execute/access/command_rules.h"
#include "server/execute/access/patterns.h"

enum { MOST_RULES = 10000 }; /* since each is compared with those before */

/* All zeros is a user that can do nothing. */
struct rules {
    bool is_unrestricted; /* in commands, keys and channels */
    bool is_enabled, takes_any_password;
    const char *payload_flag; /* or NULL; it is only shown, since RESTORE always checks in depth */
    struct buffer passwords;  /* of struct password */
    struct patterns keys, channels;
    struct command_rules commands;
};

struct rule_context {
    const struct registry *registry;
    const struct settings *settings;
};

/* As a user is when it is first named; and as the default user starts. */
struct rules rules_for_new_user(const struct settings *settings);
struct rules rules_for_default_user(void);

/* False when memory has run out. The copy is released either way. */
bool rules_copy(struct rules *copy, const struct rules *rules);
void rules_release(struct rules *rules);

struct rule_fault {
    const char *reason; /* NULL for none */
    size_t at;
};

/* After a fault, the rules are fit only to be released. */
struct rule_fault rules_change(struct rules *rules, struct rule_context context, const struct slice *words,
                               size_t count);

/* As requirepass: the only password, or with an empty text any. If this fails, none is accepted. */
bool rules_set_password(struct rules *rules, struct slice text);
bool rules_accept(const struct rules *rules, const struct password *attempt);

static inline size_t rules_count_passwords(const struct rules *rules) {
    return rules->passwords.length / sizeof(struct password);
}

static inline const struct password *rules_password_at(const struct rules *rules, size_t index) {
    return (const struct password *)(const void *)rules->passwords.data + index;
}

enum { MOST_RULE_FLAGS = 3 };
size_t rules_list_flags(const struct rules *rules, const char *flags[MOST_RULE_FLAGS]);

/* Words that would give a new user these rules, with spaces between. */
void rules_describe(const struct rules *rules, const struct registry *registry, struct buffer *out);
