#include "server/execute/access/permission.h"

bool may_use_channel(const struct rules *rules, struct slice name, bool is_pattern) {
    return is_pattern ? patterns_include(&rules->channels, name) : patterns_match(&rules->channels, name, 0);
}

static struct denial check_keys(const struct rules *rules, const struct command *spec,
                                const struct slice *argv, size_t argc) {
    struct key_places keys = command_keys(spec, argv, argc);
    struct key_rights rights = command_key_rights(spec, argv, argc);
    for (int at = keys.first; at <= keys.last; at = next_key_place(&keys, at))
        if (!patterns_match(&rules->keys, argv[at], at == keys.first ? rights.first : rights.others))
            return (struct denial){DENIED_KEY, argv[at]};
    return (struct denial){DENIED_NOTHING};
}

static struct denial check_channels(const struct rules *rules, unsigned flags, const struct slice *argv,
                                    size_t argc) {
    size_t end = flags & COMMAND_PUBLISHES ? 2 : argc;
    for (size_t at = 1; at < end; at++)
        if (!may_use_channel(rules, argv[at], flags & COMMAND_JOINS_PATTERNS))
            return (struct denial){DENIED_CHANNEL, argv[at]};
    return (struct denial){DENIED_NOTHING};
}

NEVER_INLINE struct denial find_denial(const struct rules *rules, const struct command_entry *command,
                                       const struct slice *argv, size_t argc) {
    unsigned flags = command->spec->flags;
    if (!(flags & COMMAND_BEFORE_AUTH) && !command_rules_allow(&rules->commands, command, argv, argc))
        return (struct denial){DENIED_COMMAND, slice_of(command->name)};
    if (flags & (COMMAND_PUBLISHES | COMMAND_JOINS_CHANNELS | COMMAND_JOINS_PATTERNS))
        return check_channels(rules, flags, argv, argc);
    return rules->keys.allows_all ? (struct denial){DENIED_NOTHING}
                                  : check_keys(rules, command->spec, argv, argc);
}
