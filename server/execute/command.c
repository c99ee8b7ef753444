#include "server/execute/command.h"

#include <assert.h>

#include "common/number.h"

int command_counted_keys(const struct command *spec, const struct slice *argv, size_t argc) {
    int64_t count, words_after = (int64_t)argc - spec->key_count_at - 1;
    if (spec->key_count_at == 0 || !parse_int64(argv[spec->key_count_at], &count)) return 0;
    return count > 0 && count <= words_after ? (int)count : 0;
}

struct key_places command_keys(const struct command *spec, const struct slice *argv, size_t argc) {
    struct key_range fixed = spec->keys;
    int counted = command_counted_keys(spec, argv, argc), count_at = spec->key_count_at;
    if (fixed.first == 0) return (struct key_places){count_at + 1, count_at + counted, 1, 0};
    if (fixed.last < 0) fixed.last += (int)argc;
    if (counted == 0) return (struct key_places){fixed.first, fixed.last, fixed.step, 0};
    assert(fixed.step == 1 && fixed.last + 1 == count_at);
    return (struct key_places){fixed.first, count_at + counted, 1, count_at};
}
