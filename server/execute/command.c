#include "server/execute/command.h"

#include "common/number.h"

struct key_range command_keys(const struct command *spec, const struct slice *argv, size_t argc) {
    struct key_range keys = spec->keys;
    if (spec->flags & COMMAND_COUNTS_ITS_KEYS) {
        int64_t count;
        if (!parse_int64(argv[2], &count) || count < 0 || count > (int64_t)argc - 3) count = 0;
        return (struct key_range){3, 2 + (int)count, 1};
    }
    if (keys.first == 0) return (struct key_range){1, 0, 1};
    if (keys.last < 0) keys.last += (int)argc;
    return keys;
}
