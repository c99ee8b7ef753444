#include "server/execute/access/categories.h"

#include <assert.h>

/* One for each bit. */
static const char *const names[] = {
    "keyspace", "read",   "write",       "set",       "sortedset",  "list",        "hash",
    "string",   "bitmap", "hyperloglog", "geo",       "stream",     "pubsub",      "admin",
    "fast",     "slow",   "blocking",    "dangerous", "connection", "transaction", "scripting"};
static_assert(1 << COUNT_OF(names) == CATEGORIES_END, "each category has a name");

const char *category_name(unsigned category) {
    return names[__builtin_ctz(category)];
}

unsigned category_named(struct slice name) {
    for (unsigned category = 1; category < CATEGORIES_END; category *= 2)
        if (slice_is(name, category_name(category))) return category;
    return 0;
}

unsigned categories_of(const struct command_entry *command) {
    const struct command *spec = command->spec;
    unsigned flags = spec->flags, categories = flags & COMMAND_FAST ? CATEGORY_FAST : CATEGORY_SLOW;
    if (!spec->run) return categories; /* it only holds subcommands */
    categories |= command->family->categories | spec->categories;
    if (strcmp(command->name, "pubsub|help") == 0) categories &= ~(unsigned)CATEGORY_PUBSUB; /* as in Redis */
    if ((flags & COMMAND_READS) && !(flags & COMMAND_MAY_RUN_SCRIPT)) categories |= CATEGORY_READ;
    if (flags & COMMAND_WRITES) categories |= CATEGORY_WRITE;
    if ((flags & COMMAND_WRITES) && (flags & COMMAND_MAY_BLOCK)) categories |= CATEGORY_BLOCKING;
    if (flags & COMMAND_ADMIN) categories |= CATEGORY_ADMIN | CATEGORY_DANGEROUS;
    return categories;
}
