#include <fcntl.h>
#include <unistd.h>

#include "storage/frozen/figures.h"
#include "storage/frozen/walk.h"
#include "tests/unit/unit.h"

static const char filler[2 * FROZEN_INLINE_VALUE_MAX] = "a value that is long enough";

static struct slice value_of(uint64_t number) {
    return (struct slice){filler + number % 7,
                          number % 1000 == 3 ? FROZEN_INLINE_VALUE_MAX + 1 : number % 20};
}

static struct builder *start(const struct scratch *scratch, struct random *random,
                             enum on_duplicate on_duplicate) {
    struct error error;
    struct builder *builder = builder_create(
        &(struct builder_options){.directory = scratch->fd, .random = random, .on_duplicate = on_duplicate},
        &error);
    REQUIRE(builder);
    return builder;
}

static void add(struct builder *builder, unsigned db, struct slice key, struct slice value) {
    struct error error;
    assert_true(builder_add(builder, db, &(struct entry){key, value, (int64_t)value.length}, &error));
}

static struct frozen *finish(const struct scratch *scratch, struct builder *builder) {
    struct error error;
    assert_true(builder_finish(builder, "t.fks", &error));
    builder_destroy(builder);
    struct frozen *file = open_snapshot(scratch, "t.fks");
    REQUIRE(file);
    return file;
}

static struct frozen *build(const struct scratch *scratch, struct random *random, uint64_t keys) {
    struct builder *builder = start(scratch, random, DUPLICATE_FAILS);
    struct name name;
    for (uint64_t i = 0; i < keys; i++) add(builder, 0, numbered(&name, i), value_of(i));
    return finish(scratch, builder);
}

/* A hit must be the expected value. */
static enum status look_up(struct frozen *file, unsigned db, struct slice key, struct slice expected) {
    struct buffer head = {0}, value = {0};
    struct frozen_record record;
    const struct frozen_table *table = frozen_table_of(file, db);
    enum status status = table ? frozen_find(file, table, key, &head, &record) : STATUS_MISSING;
    if (status == STATUS_OK) status = frozen_load_value(file->fd, &file->header, &record, &value);
    if (status == STATUS_OK) {
        ASSERT_SLICE(record.entry.value, expected);
        assert_int_equal(record.entry.deadline, expected.length);
    }
    buffer_release(&head);
    buffer_release(&value);
    return status;
}

/* The last size is past what the sorter keeps in memory. */
static void every_key_is_found_within_the_space_bound(void **state) {
    static const uint64_t sizes[] = {0, 1, 2, 3, 26, 27, 28, 1000, 140000};
    struct random random = random_from_seed(4);
    struct name name;
    for (size_t s = 0; s < COUNT_OF(sizes); s++) {
        uint64_t n = sizes[s];
        struct frozen *file = build(*state, &random, n);
        for (uint64_t i = 0; i < n + 1000; i++)
            assert_int_equal(look_up(file, 0, numbered(&name, i), value_of(i)),
                             i < n ? STATUS_OK : STATUS_MISSING);
        struct frozen_totals totals = frozen_totals(file);
        assert_int_equal(totals.keys, n);
        assert_in_range(totals.slots, n, 4 * n);
        assert_in_range(totals.second_draws, totals.shared_buckets, 2 * totals.shared_buckets + 4);
        if (n > 100000) assert_in_range(totals.index_bytes, n, 16 * n);
        frozen_release(file);
    }
}

/* About one table of six keys in 200 has more than 4n slots at its first draw. */
static void an_unlucky_function_is_drawn_again(void **state) {
    enum { DATABASES = 2000, KEYS = 6 };
    struct random random = random_from_seed(5);
    struct builder *builder = start(*state, &random, DUPLICATE_FAILS);
    struct name name;
    for (unsigned i = 0; i < DATABASES * KEYS; i++)
        add(builder, i % DATABASES, numbered(&name, i), value_of(i));
    struct frozen *file = finish(*state, builder);
    assert_in_range(frozen_totals(file).first_draws, DATABASES + 1, DATABASES + 100);
    for (unsigned i = 0; i < DATABASES * KEYS; i++)
        assert_int_equal(look_up(file, i % DATABASES, numbered(&name, i), value_of(i)), STATUS_OK);
    frozen_release(file);
}

static void duplicates_are_refused_or_resolved(void **state) {
    struct random random = random_from_seed(6);
    struct error error;
    struct name name;
    for (int policy = DUPLICATE_FAILS; policy <= DUPLICATE_KEEP_LAST; policy++) {
        struct builder *builder = start(*state, &random, (enum on_duplicate)policy);
        for (uint64_t i = 0; i < 200; i++)
            add(builder, 0, i % 2 ? SLICE("") : numbered(&name, i), value_of(i));
        if (policy == DUPLICATE_FAILS) {
            assert_false(builder_finish(builder, "t.fks", &error));
            assert_string_equal(error.text, "duplicate key \"\" in database 0, as its entries 2 and 4");
            builder_destroy(builder);
            assert_null(open_snapshot(*state, "t.fks"));
            continue;
        }
        struct frozen *file = finish(*state, builder);
        assert_int_equal(frozen_totals(file).keys, 101);
        assert_int_equal(look_up(file, 0, SLICE(""), value_of(policy == DUPLICATE_KEEP_FIRST ? 1 : 199)),
                         STATUS_OK);
        assert_int_equal(look_up(file, 0, numbered(&name, 198), value_of(198)), STATUS_OK);
        frozen_release(file);
    }
}

enum { DAMAGED_KEYS = 30 };

/* Returns how many lookups met damage. None may give a wrong answer. */
static size_t count_errors(struct frozen *file) {
    size_t errors = 0;
    struct name name;
    for (uint64_t i = 0; i < DAMAGED_KEYS + 5; i++) {
        enum status status = look_up(file, 0, numbered(&name, i), value_of(i));
        if (status == STATUS_DAMAGED)
            errors++;
        else
            assert_int_equal(status, i < DAMAGED_KEYS ? STATUS_OK : STATUS_MISSING);
    }
    return errors;
}

static void a_changed_byte_gives_an_error_or_the_right_answer(void **state) {
    const struct scratch *scratch = *state;
    struct random random = random_from_seed(7);
    struct frozen *held = build(scratch, &random, DAMAGED_KEYS);
    int fd = openat(scratch->fd, "t.fks", O_RDWR);
    size_t noticed = 0;
    for (uint64_t offset = 0; offset < held->header.file_size; offset++) {
        char byte;
        assert_true(file_read_at(fd, &byte, 1, offset));
        assert_true(file_write_at(fd, &(char){(char)(byte ^ 1 << offset % 8)}, 1, offset));
        struct frozen *file = open_snapshot(scratch, "t.fks");
        noticed += !file || count_errors(file) > 0;
        frozen_release(file);
        assert_true(file_write_at(fd, &byte, 1, offset));
    }
    /* No lookup reads the header's copy, the padding, or a line whose slots are all empty. */
    assert_in_range(held->header.file_size - noticed, FROZEN_HEADER_BYTES,
                    FROZEN_HEADER_BYTES + 2 * FROZEN_LINE_BYTES);
    close(fd);
    frozen_release(held);
}

static void a_file_cut_or_overwritten_while_mapped_gives_errors(void **state) {
    const struct scratch *scratch = *state;
    struct random random = random_from_seed(8);
    struct frozen *file = build(scratch, &random, DAMAGED_KEYS);
    int fd = openat(scratch->fd, "t.fks", O_RDWR);
    struct frozen *other = build(scratch, &random, DAMAGED_KEYS);
    assert_int_equal(count_errors(file), 0);
    assert_true(file_write_at(fd, other->mapping.bytes, other->header.file_size, 0));
    assert_int_equal(count_errors(file), DAMAGED_KEYS + 5);
    assert_int_equal(ftruncate(fd, 0), 0);
    assert_int_equal(count_errors(file), DAMAGED_KEYS + 5);
    assert_true(file->mapping.lost);
    close(fd);
    frozen_release(file);
    frozen_release(other);
}

static void a_part_of_a_value_needs_only_its_own_pieces(void **state) {
    enum { PIECES = 70, LENGTH = PIECES * FROZEN_VALUE_PIECE - 5, BAD_PIECE = 66 };
    static char bytes[LENGTH];
    const struct scratch *scratch = *state;
    struct random random = random_from_seed(9);
    for (size_t i = 0; i < LENGTH; i++) bytes[i] = (char)random_next(&random);
    struct builder *builder = start(scratch, &random, DUPLICATE_FAILS);
    add(builder, 0, SLICE("k"), (struct slice){bytes, LENGTH});
    struct frozen *file = finish(scratch, builder);
    assert_int_equal(look_up(file, 0, SLICE("k"), (struct slice){bytes, LENGTH}), STATUS_OK);

    struct frozen_scratch space = {0};
    struct frozen_record record;
    assert_int_equal(frozen_find(file, file->tables, SLICE("k"), &space.head, &record), STATUS_OK);
    int fd = openat(scratch->fd, "t.fks", O_RDWR);
    size_t bad = BAD_PIECE * FROZEN_VALUE_PIECE;
    assert_true(file_write_at(fd, &(char){(char)~bytes[bad]}, 1, record.offset + record.head_size + bad));
    assert_int_equal(look_up(file, 0, SLICE("k"), SLICE("")), STATUS_DAMAGED);
    for (size_t i = 0; i < 2000; i++) {
        size_t from = random_below(&random, LENGTH), wanted = 1 + random_below(&random, 99999);
        size_t length = MIN(wanted, LENGTH - from);
        bool meets_damage = from < bad + FROZEN_VALUE_PIECE && from + length > bad;
        struct slice part;
        assert_int_equal(frozen_load_part(file, &record, from, length, &space, &part),
                         meets_damage ? STATUS_DAMAGED : STATUS_OK);
        if (!meets_damage) ASSERT_SLICE(part, ((struct slice){bytes + from, length}));
        assert_in_range(space.value.length, 0, 3 * FROZEN_VALUE_PIECE);
    }
    frozen_scratch_trim(&space, 0);
    close(fd);
    frozen_release(file);
}

/* A sparse file stands in for four gigabytes of earlier records. */
static void offsets_pass_four_gigabytes(void **state) {
    const struct scratch *scratch = *state;
    struct frozen_record record = {.entry = {SLICE("far"), SLICE("away"), NO_DEADLINE}, .offset = 5 * GIB};
    struct buffer head = {0};
    frozen_head_append(&head, &record, 9);
    int fd = openat(scratch->fd, "sparse", O_RDWR | O_CREAT, 0600);
    assert_true(file_write_at(fd, head.data, head.length, record.offset));
    struct frozen_header header = {
        .version = FROZEN_VERSION, .salt = 9, .records_end = record.offset + head.length};
    struct frozen_walk walk = frozen_walk_start(fd, &header);
    walk.offset = record.offset;
    assert_int_equal(frozen_walk_next(&walk, &record), STATUS_OK);
    ASSERT_SLICE(record.entry.value, SLICE("away"));
    assert_int_equal(frozen_walk_next(&walk, &record), STATUS_MISSING);
    frozen_walk_stop(&walk);
    buffer_release(&head);
    close(fd);
}

int run_frozen_tests(void) {
    const struct CMUnitTest frozen[] = {
        TEST_WITH_SCRATCH(every_key_is_found_within_the_space_bound),
        TEST_WITH_SCRATCH(an_unlucky_function_is_drawn_again),
        TEST_WITH_SCRATCH(duplicates_are_refused_or_resolved),
        TEST_WITH_SCRATCH(a_changed_byte_gives_an_error_or_the_right_answer),
        TEST_WITH_SCRATCH(a_file_cut_or_overwritten_while_mapped_gives_errors),
        TEST_WITH_SCRATCH(a_part_of_a_value_needs_only_its_own_pieces),
        TEST_WITH_SCRATCH(offsets_pass_four_gigabytes),
    };
    return cmocka_run_group_tests(frozen, NULL, NULL);
}
