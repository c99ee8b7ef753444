#include "tests/unit/model.h"

#include <pthread.h>
#include <sched.h>

#include "storage/keyspace/freeze.h"
#include "storage/keyspace/loads.h"

enum { SOURCE_BYTES = 1 << 20, LONGEST_START = 1000 };

static struct slice source(uint32_t start, uint32_t length) {
    static char bytes[SOURCE_BYTES];
    if (!bytes[0])
        for (size_t i = 0; i < sizeof bytes; i++) bytes[i] = (char)(i * i / 3 + 1);
    return (struct slice){bytes + start, length};
}

static bool is_alive(const struct model *model, const struct model_entry *entry) {
    return entry->exists && !deadline_has_passed(entry->deadline, model->now_ms);
}

struct keyspace *model_start(struct model *model, uint64_t seed) {
    *model = (struct model){.now_ms = 1700000000000};
    struct keyspace *keys = keyspace_create(MODEL_DATABASES, random_from_seed(seed));
    REQUIRE(keys);
    keyspace_set_time(keys, model->now_ms);
    return keys;
}

/* Mostly short, but also outlying in a file, and large in a heap. */
static uint32_t random_length(struct random *random) {
    uint64_t kind = random_below(random, 400);
    return (uint32_t)(kind == 0 ? HEAP_LARGEST_SHARED - 100 + random_below(random, 200000)
                                : random_below(random, kind < 10 ? 9000 : 150));
}

static int64_t random_deadline(const struct model *model, struct random *random) {
    uint64_t kind = random_below(random, 20);
    return kind == 0  ? INT64_MAX
           : kind < 6 ? model->now_ms + (int64_t)random_below(random, 3000)
                      : NO_DEADLINE;
}

static void check_entry(const struct model *model, struct keyspace *keys, unsigned db, uint64_t number) {
    const struct model_entry *expected = &model->entries[db][number];
    struct name name;
    struct name other;
    struct entry entry = {0};
    struct slice key = numbered(&name, number);
    struct key_hint hint = {.keys = keys, .db = db, .key = number % 3 ? key : numbered(&other, number + 1)};
    keyspace_prefetch(&hint, 1);
    keys->hint = number % 2 ? &hint : NULL;
    enum status status = keyspace_get(keys, db, key, &entry);
    keys->hint = NULL;
    if (status == STATUS_NO_MEMORY) return;
    assert_int_equal(status, is_alive(model, expected) ? STATUS_OK : STATUS_MISSING);
    assert_int_equal(entry.key.data != NULL, status == STATUS_OK);
    if (status != STATUS_OK) return;
    ASSERT_SLICE(entry.value, source(expected->start, expected->length));
    assert_int_equal(entry.deadline, expected->deadline);
}

/* True if the operation took effect. */
static bool expect(enum status status, bool key_was_needed_and_absent) {
    if (status == STATUS_NO_MEMORY || status == STATUS_NO_ROOM) return false;
    assert_int_equal(status, key_was_needed_and_absent ? STATUS_MISSING : STATUS_OK);
    return status == STATUS_OK;
}

static void put_pairs(struct model *model, struct keyspace *keys, unsigned db, struct random *random) {
    enum { PAIRS = 4 };
    struct name names[PAIRS];
    struct slice pairs[2 * PAIRS];
    uint64_t numbers[PAIRS], first = random_below(random, MODEL_KEYS - 3);
    for (size_t i = 0; i < PAIRS; i++) {
        numbers[i] = first + random_below(random, 3); /* so some come twice */
        pairs[2 * i] = numbered(&names[i], numbers[i]);
        pairs[2 * i + 1] = source((uint32_t)i, random_length(random));
    }
    if (!expect(keyspace_put_pairs(keys, db, pairs, PAIRS), false)) return;
    for (size_t i = 0; i < PAIRS; i++)
        model->entries[db][numbers[i]] =
            (struct model_entry){true, (uint32_t)i, (uint32_t)pairs[2 * i + 1].length, NO_DEADLINE};
}

static void transfer_key(struct model *model, struct keyspace *keys, unsigned db, struct random *random) {
    uint64_t from = random_below(random, MODEL_KEYS), to = random_below(random, MODEL_KEYS);
    struct name names[2];
    struct transfer transfer = {db, (unsigned)random_below(random, MODEL_DATABASES),
                                numbered(&names[0], from), numbered(&names[1], to)};
    if (transfer.to_db == db && from == to) return;
    struct model_entry *entry = &model->entries[db][from];
    bool renames = random_below(random, 2);
    if (!expect(renames ? keyspace_rename(keys, &transfer) : keyspace_copy(keys, &transfer),
                !is_alive(model, entry)))
        return;
    model->entries[transfer.to_db][to] = *entry;
    if (renames) entry->exists = false;
}

static void change_key(struct model *model, struct keyspace *keys, unsigned db, uint64_t choice,
                       struct random *random) {
    uint64_t number = random_below(random, MODEL_KEYS);
    struct model_entry *entry = &model->entries[db][number];
    struct model_entry new = {true, (uint32_t)random_below(random, LONGEST_START), random_length(random),
                              random_deadline(model, random)};
    struct name name;
    struct slice key = numbered(&name, number);
    bool absent = !is_alive(model, entry), emptying = model->now_ms / 4000 % 3 == 2;
    if (choice < (emptying ? 1 : 6)) {
        if (expect(keyspace_put(keys, db, &(struct entry){key, source(new.start, new.length), new.deadline}),
                   false))
            *entry = new;
    } else if (choice < 8) {
        if (expect(keyspace_delete(keys, db, key), absent)) entry->exists = false;
    } else if (choice == 8) {
        if (expect(keyspace_set_deadline(keys, db, key, new.deadline), absent))
            entry->deadline = new.deadline;
    } else if (entry->length < SOURCE_BYTES / 2) {
        uint32_t offset = entry->length - MIN(entry->length, 3);
        if (expect(keyspace_patch(keys, db, key, offset, source(entry->start + offset, new.length)), absent))
            entry->length = MAX(entry->length, offset + new.length);
    }
    check_entry(model, keys, db, number);
}

void model_step(struct model *model, struct keyspace *keys, struct random *random) {
    unsigned db = (unsigned)random_below(random, MODEL_DATABASES), other = (db + 1) % MODEL_DATABASES;
    uint64_t choice = random_below(random, 10000);
    keys->allowance = random_below(random, 50) == 0 ? 50 : SIZE_MAX;
    if (choice == 0) {
        keyspace_flush(keys, db);
        memset(model->entries[db], 0, sizeof model->entries[db]);
    } else if (choice < 5) {
        keyspace_swap(keys, db, other);
        for (size_t i = 0; i < MODEL_KEYS; i++) {
            struct model_entry was = model->entries[db][i];
            model->entries[db][i] = model->entries[other][i];
            model->entries[other][i] = was;
        }
    } else if (choice < 500) {
        keyspace_set_time(keys, model->now_ms += 5);
    } else if (choice < 900) {
        keyspace_upkeep(keys);
    } else if (choice < 1000) {
        put_pairs(model, keys, db, random);
    } else if (choice < 1500) {
        transfer_key(model, keys, db, random);
    } else if (choice < 1600) {
        keyspace_keep_pace(keys);
    } else {
        change_key(model, keys, db, choice % 10, random);
    }
    keys->allowance = SIZE_MAX;
}

static void count_visit(void *visits, const struct entry *entry) {
    struct slice key = entry->key;
    char digits[13] = "";
    REQUIRE(key.length == 16);
    memcpy(digits, key.data + 4, 12);
    ((uint8_t *)visits)[strtoul(digits, NULL, 10)]++;
}

void model_check(const struct model *model, struct keyspace *keys) {
    uint64_t live_keys = 0;
    for (unsigned db = 0; db < MODEL_DATABASES; db++) {
        uint8_t visits[MODEL_KEYS] = {0};
        uint64_t cursor = 0, alive = 0, with_deadline = 0;
        do {
            assert_int_equal(keyspace_scan(keys, db, &cursor, 7, count_visit, visits), STATUS_OK);
        } while (cursor != 0);
        for (uint64_t i = 0; i < MODEL_KEYS; i++) {
            const struct model_entry *entry = &model->entries[db][i];
            assert_int_equal(visits[i], is_alive(model, entry));
            check_entry(model, keys, db, i);
            alive += is_alive(model, entry);
            with_deadline += is_alive(model, entry) && entry->deadline != NO_DEADLINE;
        }
        assert_int_equal(keyspace_counts(keys, db).keys, alive);
        assert_int_equal(keyspace_counts(keys, db).with_deadline, with_deadline);
        live_keys += alive - keyspace_counts(keys, db).frozen_keys;
    }
    assert_int_equal(keyspace_live_keys(keys), live_keys);
}

struct writer {
    struct freeze *freeze;
    struct builder_options options;
    const char *name;
    bool succeeded;
    atomic_bool is_done;
};

static void *write_snapshot(void *context) {
    struct writer *writer = context;
    struct error error;
    struct builder *builder = builder_create(&writer->options, &error);
    writer->succeeded =
        builder && freeze_read(writer->freeze, writer->options.directory, builder_sink(builder), &error) &&
        builder_finish(builder, writer->name, &error);
    builder_destroy(builder);
    writer->is_done = true;
    return NULL;
}

bool freeze_under_load(struct keyspace *keys, struct load_of_steps load, const struct scratch *scratch,
                       const char *name) {
    struct random writer_random = random_from_seed(random_next(load.random));
    struct writer writer = {
        .freeze = freeze_begin(keys, no_wake, NULL),
        .options = {.directory = scratch->fd, .random = &writer_random, .instant_ms = keys->now_ms},
        .name = name};
    if (!writer.freeze) return false;
    pthread_t thread;
    REQUIRE(pthread_create(&thread, NULL, write_snapshot, &writer) == 0);
    /* A fixed number of operations, so that a seed gives the same ones however the threads interleave. */
    for (size_t i = 1; i <= load.count; i++) {
        load.step(load.model, keys, load.random);
        if (i % load.per_freeze_step == 0) freeze_step(writer.freeze);
    }
    while (!writer.is_done)
        if (!freeze_step(writer.freeze) && !load_step(keys)) sched_yield();
    pthread_join(thread, NULL);
    freeze_end(writer.freeze);
    return writer.succeeded;
}

static void step(void *model, struct keyspace *keys, struct random *random) {
    model_step(model, keys, random);
}

bool model_freeze(struct model *model, struct keyspace *keys, struct random *random, size_t operations,
                  const struct scratch *scratch, const char *name) {
    return freeze_under_load(keys, (struct load_of_steps){step, model, random, operations, 200}, scratch,
                             name);
}
