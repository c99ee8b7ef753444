#include "server/execute/registry.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>

#include "common/bytes.h"
#include "common/macros.h"
#include "server/observe/missing.h"

enum { SHORTEST_WITH_UNDERSCORE = sizeof "eval_ro" - 1 };

/* A name's first and last bytes, which for one of up to eight is all of it, with the case bit set in each.
 * That bit also folds a few other bytes together, but none of those onto a letter. No name is under three. */
static inline uint64_t signature_of(struct slice name) {
    const char *end = name.data + name.length;
    uint64_t ends = name.length < 4 ? load_le(name.data, 2) | load_le(end - 2, 2) << 32
                                    : load_le(name.data, 4) | load_le(end - 4, 4) << 32;
    return ends | 0x2020202020202020;
}

static inline size_t first_slot(uint64_t signature) {
    return signature * 0x9e3779b97f4a7c15 >> (64 - REGISTRY_SLOT_BITS);
}

static struct command_entry *add(struct registry *registry, const struct command *spec,
                                 const struct command_family *family, const struct command_entry *parent) {
    struct command_entry *entry = &registry->entries[registry->count];
    *entry =
        (struct command_entry){.spec = spec, .family = family, .number = registry->count++, .parent = parent};
    entry->name_length = (size_t)snprintf(entry->name, sizeof entry->name, "%s%s%s",
                                          parent ? parent->spec->name : "", parent ? "|" : "", spec->name);
    return entry;
}

static size_t count_rows(const struct command *rows) {
    size_t count = 0;
    for (const struct command *row = rows; row && row->name; row++) count += 1 + count_rows(row->subcommands);
    return count;
}

/* The command, not a subcommand, that goes by this name now. */
static struct command_entry *search(const struct registry *registry, struct slice name) {
    for (struct command_entry *entry = registry->entries; entry < registry->entries + registry->count;
         entry++) {
        if (entry->parent || entry->is_hidden) continue;
        if (slice_equals_in_any_case(name, slice_of(entry->new_name ? entry->new_name : entry->name)))
            return entry;
    }
    return NULL;
}

/* No error shows a new name, which may be a secret. */
static bool apply_rename(struct registry *registry, const struct rename *rename, struct error *error) {
    struct command_entry *entry = search(registry, slice_of(rename->from));
    if (!entry)
        return missing_has_command((struct slice[]){slice_of(rename->from)}, 1) ||
               fail(error, "rename-command: there is no command %s", rename->from);
    const struct command_entry *namesake = search(registry, slice_of(rename->to));
    if (namesake && namesake != entry)
        return fail(error, "rename-command: the new name for %s is taken", entry->name);
    entry->new_name = rename->to;
    bool hides = rename->to[0] == '\0';
    if (!hides) registry->has_new_names = true;
    for (size_t i = 0; i <= entry->subcommand_count; i++) entry[i].is_hidden = hides;
    return true;
}

static void fill_slots(struct registry *registry) {
    for (struct command_entry *entry = registry->entries; entry < registry->entries + registry->count;
         entry++) {
        if (!entry->parent && !entry->is_hidden) registry->top_level_count++;
        if (entry->parent || entry->new_name) continue;
        entry->signature = signature_of(slice_of(entry->name));
        size_t slot = first_slot(entry->signature);
        while (registry->slots[slot]) slot = (slot + 1) % REGISTRY_SLOTS;
        registry->slots[slot] = entry;
    }
}

bool registry_init(struct registry *registry, const struct command_family *families,
                   const struct renames *renames, struct error *error) {
    size_t count = 0;
    for (size_t i = 0; families[i].commands; i++) count += count_rows(families[i].commands);
    assert(count > 0 && count < REGISTRY_SLOTS); /* a search ends at an empty slot */
    *registry = (struct registry){.entries = calloc(count, sizeof *registry->entries)};
    if (!registry->entries) return fail_memory(error);

    for (size_t i = 0; families[i].commands; i++) {
        for (const struct command *spec = families[i].commands; spec->name; spec++) {
            struct command_entry *entry = add(registry, spec, &families[i], NULL);
            entry->subcommand_count = count_rows(spec->subcommands);
            for (size_t k = 0; k < entry->subcommand_count; k++)
                add(registry, &spec->subcommands[k], entry->family, entry);
        }
    }
    for (size_t i = 0; i < renames->count; i++)
        if (!apply_rename(registry, &renames->list[i], error)) return false;
    fill_slots(registry);
    return true;
}

void registry_deinit(struct registry *registry) {
    free(registry->entries);
}

void registry_reset_stats(struct registry *registry) {
    for (size_t i = 0; i < registry->count; i++) registry->entries[i].stats = (struct command_stats){0};
}

static inline bool is_named(const struct command_entry *entry, struct slice name, uint64_t signature) {
    return entry->signature == signature && entry->name_length == name.length &&
           (LIKELY(name.length < SHORTEST_WITH_UNDERSCORE) || slice_is(name, entry->name));
}

static NEVER_INLINE struct command_entry *find_subcommand(struct command_entry *parent, struct slice name) {
    for (size_t i = 1; i <= parent->subcommand_count; i++)
        if (slice_is(name, parent[i].spec->name)) return &parent[i];
    return NULL;
}

static inline struct command_entry *find_in_slots(const struct registry *registry, struct slice name) {
    if (UNLIKELY(name.length < 3)) return NULL;
    uint64_t signature = signature_of(name);
    size_t slot = first_slot(signature);
    while (registry->slots[slot] && !is_named(registry->slots[slot], name, signature))
        slot = (slot + 1) % REGISTRY_SLOTS;
    return registry->slots[slot];
}

/* A new name can be any bytes, which the slots do not allow for. */
static NEVER_INLINE struct command_entry *find_renamed(const struct registry *registry, struct slice name) {
    return registry->has_new_names ? search(registry, name) : NULL;
}

struct command_entry *registry_find(const struct registry *registry, const struct slice *argv, size_t argc) {
    struct command_entry *entry = find_in_slots(registry, argv[0]);
    if (UNLIKELY(!entry)) entry = find_renamed(registry, argv[0]);
    if (entry && UNLIKELY(entry->subcommand_count > 0) && argc > 1) return find_subcommand(entry, argv[1]);
    return entry;
}

struct command_entry *registry_find_by_full_name(const struct registry *registry, struct slice name) {
    struct slice whole = name, words[] = {slice_take_until(&name, '|'), SLICE("")};
    words[1] = name;
    bool names_subcommand = words[0].length < whole.length;
    struct command_entry *entry = registry_find(registry, words, names_subcommand ? 2 : 1);
    return entry && (entry->parent != NULL) == names_subcommand ? entry : NULL;
}

struct command_entry *registry_find_by_own_name(const struct registry *registry, struct slice name) {
    for (struct command_entry *entry = registry->entries; entry < registry->entries + registry->count;
         entry++)
        if ((entry->new_name || entry->is_hidden) && !entry->parent && slice_is(name, entry->name))
            return entry;
    return NULL;
}
