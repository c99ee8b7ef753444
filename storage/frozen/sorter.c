#include "storage/frozen/sorter.h"

#include <assert.h>

#include "storage/hash.h"

#define RUN_BYTES (2 * MIB)

struct run {
    uint64_t offset;
    uint32_t starts[SORTER_GROUPS + 1]; /* of each group, in pairs */
};

struct spill spill_in(int directory) {
    return (struct spill){.directory = directory, .file.fd = -1};
}

void spill_close(struct spill *spill) {
    draft_close(&spill->file);
    buffer_release(&spill->grouped);
}

static size_t group_of(uint64_t hash) {
    return hash >> (HASH_BITS - SORTER_GROUP_BITS);
}

static bool spill_run(struct sorter *sorter, struct spill *spill, struct error *error) {
    size_t bytes = sorter->gathered.length, count = bytes / sizeof(struct placed_key);
    if (spill->file.fd < 0 && !draft_open_scratch(&spill->file, spill->directory, error)) return false;
    if (!buffer_reserve(&spill->grouped, bytes)) return fail_memory(error);

    const struct placed_key *keys = (void *)sorter->gathered.data;
    struct placed_key *grouped = (void *)spill->grouped.data;
    struct run run = {.offset = spill->size};
    for (size_t i = 0; i < count; i++) run.starts[group_of(keys[i].hash)]++;
    for (size_t group = 1; group <= SORTER_GROUPS; group++) run.starts[group] += run.starts[group - 1];
    for (size_t i = 0; i < count; i++) grouped[--run.starts[group_of(keys[i].hash)]] = keys[i];

    if (!file_write_at(spill->file.fd, grouped, bytes, spill->size)) return fail_errno(error, "cannot write");
    spill->size += bytes;
    sorter->gathered.length = 0;
    buffer_append(&sorter->runs, (struct slice){(const char *)&run, sizeof run});
    return !sorter->runs.failed || fail_memory(error);
}

bool sorter_add(struct sorter *sorter, struct spill *spill, struct placed_key key, struct error *error) {
    buffer_append(&sorter->gathered, (struct slice){(const char *)&key, sizeof key});
    if (UNLIKELY(sorter->gathered.failed)) return fail_memory(error);
    return LIKELY(sorter->gathered.length < RUN_BYTES - sizeof key) || spill_run(sorter, spill, error);
}

bool sorter_finish(struct sorter *sorter, struct spill *spill, size_t *groups, struct error *error) {
    *groups = sorter->runs.length == 0 ? 1 : SORTER_GROUPS;
    return *groups == 1 || spill_run(sorter, spill, error);
}

bool sorter_read_group(const struct sorter *sorter, const struct spill *spill, size_t group,
                       struct buffer *out, struct error *error) {
    assert(group < SORTER_GROUPS);
    assert(sorter->runs.length == 0 || sorter->gathered.length == 0); /* sorter_finish came first */
    buffer_append(out, buffer_slice(&sorter->gathered));
    const struct run *runs = (void *)sorter->runs.data;
    for (size_t i = 0; i < sorter->runs.length / sizeof *runs; i++) {
        size_t start = runs[i].starts[group] * sizeof(struct placed_key);
        size_t bytes = runs[i].starts[group + 1] * sizeof(struct placed_key) - start;
        if (!buffer_reserve(out, bytes)) break;
        if (!file_read_at(spill->file.fd, buffer_end(out), bytes, runs[i].offset + start))
            return fail_errno(error, "cannot read back a scratch file");
        out->length += bytes;
    }
    return !out->failed || fail_memory(error);
}

void sorter_deinit(struct sorter *sorter) {
    buffer_release(&sorter->gathered);
    buffer_release(&sorter->runs);
}
