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

struct key_rights command_key_rights(const struct command *spec, const struct slice *argv, size_t argc) {
    enum { READ = RIGHT_TO_READ, WRITE = RIGHT_TO_WRITE, BOTH = READ | WRITE };
    unsigned flagged = spec->flags & COMMAND_WRITES ? WRITE : READ;
    switch (spec->find_use ? spec->find_use(argv, argc) : spec->use) {
    case MEASURES_KEYS: return (struct key_rights){0, 0};
    case TAKES_FROM_KEYS: return (struct key_rights){BOTH, BOTH};
    case READS_KEYS: return (struct key_rights){READ, READ};
    case MOVES_FIRST_KEY: return (struct key_rights){BOTH, WRITE};
    case COPIES_FIRST_KEY: return (struct key_rights){READ, WRITE};
    case STORES_IN_FIRST_KEY: return (struct key_rights){WRITE, READ};
    case USES_KEYS_AS_FLAGGED: break;
    }
    return (struct key_rights){flagged, flagged};
}
