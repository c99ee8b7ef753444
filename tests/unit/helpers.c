#include <inttypes.h>

#include "tests/unit/unit.h"

struct slice numbered(struct name *name, uint64_t number) {
    return (struct slice){name->text, (size_t)snprintf(name->text, sizeof name->text, "key:%012" PRIu64,
                                                       number % 1000000000000)};
}

int with_scratch(void **state) {
    struct scratch *scratch = malloc(sizeof *scratch);
    REQUIRE(scratch);
    *scratch = scratch_create();
    *state = scratch;
    return 0;
}

int without_scratch(void **state) {
    scratch_remove(*state);
    free(*state);
    return 0;
}

struct frozen *open_snapshot(const struct scratch *scratch, const char *name) {
    struct error error;
    int fd = file_open_regular(scratch->fd, name, 0, &error);
    return fd < 0 ? NULL : frozen_open(fd, name, &error);
}

void restore_snapshot(struct keyspace *keys, const struct scratch *scratch, const char *name) {
    struct error error;
    struct frozen *file = open_snapshot(scratch, name);
    REQUIRE(file);
    struct backing *backing = keyspace_prepare_backing(keys, file, &error);
    REQUIRE(backing);
    keyspace_install_backing(keys, backing);
    frozen_release(file);
}

void finish_upkeep(struct keyspace *keys) {
    while (keyspace_upkeep(keys)) {
    }
}

void no_wake(void *context) {
    (void)context;
}
