/* The files that a command is pointed at. */
#pragma once

#include "storage/frozen/builder.h"
#include "storage/frozen/frozen.h"

bool is_log_file(int fd);
struct frozen *snapshot_open(const char *path, struct error *error);

/* Where a new file will appear, whole or not at all. */
struct target {
    int directory;
    const char *name;
};

/* Refuses a path that is the open file `input_fd`, or is something other than a regular file. */
bool target_open(struct target *target, const char *path, int input_fd, struct error *error);
void target_close(struct target *target);

/* Until target_close, a signal that ends the process removes this draft first. */
void target_guard(const struct draft *draft);

/* A guarded builder for the target. NULL on failure. */
struct builder *target_builder(const struct target *target, struct builder_options options,
                               struct error *error);
