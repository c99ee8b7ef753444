/* The input is a snapshot file. Its checksums are first made right, or no mutation would get past them. */
#include "storage/keyspace/keyspace.h"
#include "tests/fuzz/fuzz.h"

/* These find two frozen keys before they remove either, and a forged file can give both the same ordinal. */
static void change_two_keys(struct keyspace *keys, unsigned db, size_t step, struct slice one,
                            struct slice other) {
    if (slice_equals(one, other)) return;
    const struct slice pairs[] = {one, SLICE("x"), other, SLICE("y")};
    const struct transfer transfer = {db, db, one, other};
    if (step % 20 == 0) keyspace_put_pairs(keys, db, pairs, 2);
    if (step % 20 == 5) keyspace_rename(keys, &transfer);
    if (step % 20 == 10) keyspace_copy(keys, &transfer);
}

static void exercise(struct keyspace *keys, unsigned db) {
    struct buffer key = {0}, previous = {0};
    struct entry entry;
    uint64_t cursor = 0;
    for (size_t step = 0; keyspace_scan(keys, db, &cursor, 1, keep_key, &key) == STATUS_OK && cursor != 0;
         step++) {
        if (keyspace_get(keys, db, buffer_slice(&key), &entry) == STATUS_OK) touch(entry.value);
        if (keyspace_get_part(keys, db, buffer_slice(&key),
                              (struct value_range){(int64_t)step, (int64_t)step + 8}, &entry) == STATUS_OK)
            touch(entry.value);
        exercise_collection(keys, db, buffer_slice(&key), step);
        if (step % 5 == 1) keyspace_delete(keys, db, buffer_slice(&key));
        if (step % 5 == 3) keyspace_patch(keys, db, buffer_slice(&key), 1, SLICE("x"));
        change_two_keys(keys, db, step, buffer_slice(&previous), buffer_slice(&key));
        keep_key(&previous, &(struct entry){buffer_slice(&key)});
    }
    if (keyspace_random_key(keys, db, random_from_seed(db), &entry.key) == STATUS_OK) touch(entry.key);
    keyspace_counts(keys, db);
    buffer_release(&key);
    buffer_release(&previous);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct buffer bytes = {0};
    struct error error;
    buffer_append(&bytes, (struct slice){(const char *)data, size});
    fix_snapshot_checksums(bytes.data, size);
    struct frozen *file = frozen_open(memory_file(buffer_slice(&bytes)), "fuzz", &error);
    struct keyspace *live = keyspace_create(16, random_from_seed(1));
    struct keyspace *keys = file ? keyspace_create_view(live, file, &error) : NULL;
    for (int pass = 0; keys && pass < 2; pass++) {
        for (unsigned db = 0; db < keys->used_databases; db++) exercise(keys, db);
        keyspace_set_time(keys, 1800000000000);
        keys->thaw_room = THAW_ALL;
        while (keyspace_upkeep(keys)) {
        }
    }
    keyspace_destroy(keys);
    keyspace_destroy(live);
    frozen_release(file);
    buffer_release(&bytes);
    return 0;
}
