/* What the libFuzzer targets share. */
#pragma once

#include <stdint.h>
#include <stdlib.h>

#include "common/slice.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define REQUIRE(condition) ((condition) ? (void)0 : abort())

/* A descriptor, the caller's, of a file with these bytes. */
int memory_file(struct slice bytes);

/* Reads every byte, for the sanitizer's sake. */
void touch(struct slice bytes);

/* Makes a snapshot's checksums right, as far as its structure can be followed. */
void fix_snapshot_checksums(char *file, size_t size);

struct entry;
struct keyspace;

/* Reads all of a key's collection, if it has one, and makes a change that `step` chooses. */
void exercise_collection(struct keyspace *keys, unsigned db, struct slice key, size_t step);

/* For keyspace_scan: copies the entry's key into a buffer, in place of what that had. */
void keep_key(void *buffer, const struct entry *entry);
