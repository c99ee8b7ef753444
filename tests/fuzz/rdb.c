/* The input is read as an RDB file, and as a DUMP payload. Each value in it must then survive DUMP and
 * RESTORE. */
#include "storage/rdb/rdb.h"
#include "storage/collection/packed.h"
#include "storage/rdb/restore.h"
#include "tests/fuzz/fuzz.h"
#include "tools/contents.h"

/* The entry borrows from the payload or the assembler. */
static bool restore(struct rdb_payload *payload, struct slice bytes, struct assembler *assembler,
                    struct entry *entry) {
    *entry = (struct entry){0};
    if (rdb_payload_open(payload, bytes, (struct rdb_terms){0}) != RDB_RESTORED) return false;
    if (payload->type == TYPE_STRING) return rdb_restore_string(payload, &entry->value) == RDB_RESTORED;
    return rdb_restore_collection(payload, assembler_start(assembler, payload->type)) == RDB_RESTORED &&
           assembler_finish(assembler, entry);
}

static void dump(struct buffer *out, const struct entry *entry) {
    if (entry->type == TYPE_STRING) {
        rdb_dump_string(out, entry->value);
        return;
    }
    struct collection collection;
    REQUIRE(packed_is_sound(entry));
    collection_view(&collection, entry);
    rdb_dump_collection(out, &collection);
}

static bool round_trip(void *context, unsigned db, const struct entry *entry, struct error *error) {
    (void)context;
    (void)error;
    struct buffer bytes = {0};
    struct rdb_payload payload;
    struct assembler for_copy, for_comparing;
    struct entry copy;
    bool are_equal;
    assembler_init(&for_copy);
    assembler_init(&for_comparing);
    touch(entry->key);
    dump(&bytes, entry);
    REQUIRE(db < MAX_DATABASES && entry->deadline >= 0);
    REQUIRE(restore(&payload, buffer_slice(&bytes), &for_copy, &copy) && copy.type == entry->type);
    REQUIRE(contents_compare(&for_comparing, entry, &copy, &are_equal) && are_equal);
    assembler_deinit(&for_copy);
    assembler_deinit(&for_comparing);
    rdb_payload_close(&payload);
    buffer_release(&bytes);
    return true;
}

static void restore_with_true_footer(struct slice body, char version) {
    struct buffer bytes = {0};
    char crc[8];
    buffer_append(&bytes, body);
    buffer_append(&bytes, (struct slice){(const char[]){version, 0}, 2});
    store_le(crc, rdb_crc(0, buffer_slice(&bytes)), sizeof crc);
    buffer_append(&bytes, (struct slice){crc, sizeof crc});

    struct rdb_payload payload;
    struct assembler assembler;
    struct entry entry;
    assembler_init(&assembler);
    if (restore(&payload, buffer_slice(&bytes), &assembler, &entry)) round_trip(NULL, 0, &entry, NULL);
    assembler_deinit(&assembler);
    rdb_payload_close(&payload);
    buffer_release(&bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct input input = input_from_memory((struct slice){(const char *)data, size});
    struct rdb_summary summary;
    struct error error;
    restore_with_true_footer(input.rest, 17);
    restore_with_true_footer(input.rest, RDB_FIRST_VALKEY_VERSION);
    rdb_read(&input, 1700000000000, (struct entry_sink){round_trip, NULL}, &summary, &error);
    rdb_describe_others(&summary, false, &error);
    return 0;
}
