/* The input is read as an RDB file. Each string in it must then survive DUMP and RESTORE. */
#include "storage/rdb/rdb.h"
#include "storage/rdb/format.h"
#include "tests/fuzz/fuzz.h"

static bool round_trip(void *context, unsigned db, const struct entry *entry, struct error *error) {
    (void)context;
    (void)error;
    struct buffer payload = {0}, scratch = {0};
    struct slice value;
    touch(entry->key);
    rdb_serialize(&payload, entry->value);
    REQUIRE(db < MAX_DATABASES && entry->deadline >= 0 &&
            rdb_restore(buffer_slice(&payload), &scratch, &value) == RDB_RESTORED &&
            slice_equals(value, entry->value));
    buffer_release(&payload);
    buffer_release(&scratch);
    return true;
}

static void restore_with_true_footer(struct slice body, char version) {
    struct buffer payload = {0}, scratch = {0};
    struct slice value;
    char crc[8];
    buffer_append(&payload, body);
    buffer_append(&payload, (struct slice){(const char[]){version, 0}, 2});
    store_le(crc, rdb_crc(0, buffer_slice(&payload)), sizeof crc);
    buffer_append(&payload, (struct slice){crc, sizeof crc});
    if (rdb_restore(buffer_slice(&payload), &scratch, &value) == RDB_RESTORED) touch(value);
    buffer_release(&payload);
    buffer_release(&scratch);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct input input = input_from_memory((struct slice){(const char *)data, size});
    struct rdb_summary summary;
    struct error error;
    restore_with_true_footer(input.rest, 17);
    restore_with_true_footer(input.rest, RDB_FIRST_VALKEY_VERSION);
    rdb_read(&input, 1700000000000, (struct entry_sink){round_trip, NULL}, &summary, &error);
    rdb_describe_others(&summary, &error);
    return 0;
}
