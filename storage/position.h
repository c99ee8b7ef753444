/* Names one state of the data, so that two servers can tell whether they hold the same.
 *
 * A history is a sequence of effects that one server wrote, and an offset counts their encoded bytes. A
 * server that has never taken part in replication has no history. */
#pragma once

#include <stdint.h>

#include "common/slice.h"

enum { HISTORY_BYTES = 20, POSITION_BYTES = HISTORY_BYTES + 8 };

/* As an offset: a repair has left something out, so the data is no state of any history. */
#define OFFSET_LOST UINT64_MAX

/* All zeros for none. */
struct history {
    char bytes[HISTORY_BYTES];
};

struct position {
    struct history history;
    uint64_t offset;
};

static inline bool history_equals(const struct history *one, const struct history *other) {
    return memcmp(one->bytes, other->bytes, HISTORY_BYTES) == 0;
}

static inline bool history_exists(const struct history *history) {
    return !history_equals(history, &(struct history){{0}});
}

/* For one that another server gives. No history is this long, and adding to it cannot overflow. */
static inline bool offset_is_plausible(uint64_t offset) {
    return offset <= INT64_MAX / 2;
}

/* In hexadecimal, like Redis's replication IDs. */
struct history_text {
    char text[2 * HISTORY_BYTES + 1];
};
struct history_text history_text(const struct history *history);
bool history_parse(struct slice text, struct history *history);

/* In files. */
char *store_position(char *to, const struct position *position);
struct position take_position(const char **from);
