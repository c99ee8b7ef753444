/* Finds commands by name, and holds each one's statistics. */
#pragma once

#include <stdint.h>

#include "common/slice.h"
#include "server/config/settings.h"
#include "server/execute/command.h"

enum { REGISTRY_SLOT_BITS = 9, REGISTRY_SLOTS = 1 << REGISTRY_SLOT_BITS };

struct command_entry {
    const struct command *spec;
    struct command_stats {
        uint64_t calls, cycles, rejected, failed;
    } stats;
    char name[32]; /* "get", or "config|get" */
    size_t name_length;
    uint64_t signature;
    const struct command_family *family;
    size_t number; /* among the entries, of which there are fewer than slots */
    const struct command_entry *parent;
    const char *new_name; /* from rename-command, or NULL; no other name then finds it */
    bool is_hidden;
    size_t subcommand_count; /* they are the entries straight after this one */
};

struct registry {
    struct command_entry *entries;
    size_t count, top_level_count;
    bool has_new_names;
    struct command_entry *slots[REGISTRY_SLOTS]; /* open addressing, over a fixed set of names */
};

/* `families` ends with one that has no rows. It and `renames` must outlive the registry. */
bool registry_init(struct registry *registry, const struct command_family *families,
                   const struct renames *renames, struct error *error);
void registry_deinit(struct registry *registry);
void registry_reset_stats(struct registry *registry);

/* The command that a request names: its subcommand if it has them and gives one. NULL if unknown. */
struct command_entry *registry_find(const struct registry *registry, const struct slice *argv, size_t argc);

/* By a name such as "get" or "config|get". */
struct command_entry *registry_find_by_full_name(const struct registry *registry, struct slice name);

/* One with no subcommands, by the name that it had before any rename-command. */
struct command_entry *registry_find_by_own_name(const struct registry *registry, struct slice name);
