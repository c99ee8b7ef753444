#include "server/commands/registry.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/macros.h"

static const struct {
    const char *group; /* as COMMAND DOCS names it */
    const struct command *commands;
} families[] = {
    {"string", string_commands},     {"string", counter_commands},
    {"generic", key_commands},       {"generic", listing_commands},
    {"generic", expiry_commands},    {"generic", dump_commands},
    {"server", database_commands},   {"connection", connection_commands},
    {"connection", client_commands}, {"transactions", transaction_commands},
    {"pubsub", pubsub_commands},     {"scripting", script_commands},
    {"server", snapshot_commands},   {"server", saving_commands},
    {"server", config_commands},     {"server", info_commands},
    {"server", diagnostic_commands}, {"server", introspection_commands},
};

/* Names are made of letters and '_'. Clearing bit 5 folds their case, and maps nothing else onto a letter. */
enum { CASE_BIT = 0x20 };

static size_t first_slot(struct slice name) {
    size_t first = (size_t)(name.data[0] & ~CASE_BIT),
           middle = (size_t)(name.data[name.length / 2] & ~CASE_BIT),
           last = (size_t)(name.data[name.length - 1] & ~CASE_BIT);
    return (first * 131 + middle * 37 + last * 11 + name.length * 59) % REGISTRY_SLOTS;
}

static struct command_entry *add(struct registry *registry, const struct command *spec, const char *group,
                                 const struct command_entry *parent) {
    struct command_entry *entry = &registry->entries[registry->count++];
    *entry = (struct command_entry){.spec = spec, .group = group, .parent = parent};
    entry->name_length = (size_t)snprintf(entry->name, sizeof entry->name, "%s%s%s",
                                          parent ? parent->spec->name : "", parent ? "|" : "", spec->name);
    return entry;
}

static size_t count_rows(const struct command *rows) {
    size_t count = 0;
    for (const struct command *row = rows; row && row->name; row++) count += 1 + count_rows(row->subcommands);
    return count;
}

bool registry_init(struct registry *registry) {
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(families); i++) count += count_rows(families[i].commands);
    *registry = (struct registry){.entries = calloc(count, sizeof *registry->entries)};
    if (!registry->entries) return false;

    for (size_t i = 0; i < COUNT_OF(families); i++) {
        for (const struct command *spec = families[i].commands; spec->name; spec++) {
            struct command_entry *entry = add(registry, spec, families[i].group, NULL);
            entry->subcommand_count = count_rows(spec->subcommands);
            for (size_t k = 0; k < entry->subcommand_count; k++)
                add(registry, &spec->subcommands[k], entry->group, entry);
            size_t slot = first_slot(slice_of(spec->name));
            while (registry->slots[slot]) slot = (slot + 1) % REGISTRY_SLOTS;
            registry->slots[slot] = entry;
            registry->top_level_count++;
        }
    }
    return true;
}

void registry_deinit(struct registry *registry) {
    free(registry->entries);
}

static bool is_named(const struct command_entry *entry, struct slice name) {
    if (entry->name_length != name.length) return false;
    for (size_t i = 0; i < name.length; i++)
        if (((entry->name[i] ^ name.data[i]) & ~CASE_BIT) != 0 || name.data[i] == '\x7f') return false;
    return true;
}

struct command_entry *registry_find(const struct registry *registry, const struct slice *argv, size_t argc) {
    if (UNLIKELY(argv[0].length == 0)) return NULL;
    size_t slot = first_slot(argv[0]);
    while (registry->slots[slot] && !is_named(registry->slots[slot], argv[0]))
        slot = (slot + 1) % REGISTRY_SLOTS;
    struct command_entry *entry = registry->slots[slot];
    if (!entry || LIKELY(entry->subcommand_count == 0) || argc == 1) return entry;
    for (size_t i = 1; i <= entry->subcommand_count; i++)
        if (slice_is(argv[1], entry[i].spec->name)) return &entry[i];
    return NULL;
}

struct command_entry *registry_find_by_full_name(const struct registry *registry, struct slice name) {
    struct slice whole = name, words[] = {slice_take_until(&name, '|'), SLICE("")};
    words[1] = name;
    struct command_entry *entry = registry_find(registry, words, words[0].length == whole.length ? 1 : 2);
    return entry && entry->name_length == whole.length ? entry : NULL;
}
