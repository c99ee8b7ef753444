#include "storage/frozen/gate.h"

#include <assert.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "storage/frozen/frozen.h"

#define MOST_BYTES_PER_WANT (256 * KIB) /* so that a long read shares the disk with short ones */
#define FETCHED_BEFORE_FORGETTING (16 * MIB)

enum {
    PAGES_PER_WORD = 64,
    /* Nearly any request gets its keys in one fetch. Each further one would take it over them all again. */
    MOST_WANTS = 1 << 18,
    LEAST_WANTS = 256,
    LEAST_TRUST_MS = 1000,
    /* A large file is trusted for longer, so that learning its pages again takes under 1% of the time. */
    TESTS_PER_MS_OF_TRUST = 8,
};

void gate_init(struct gate *gate) {
    *gate = (struct gate){.policy = COLD_IS_REFUSED, .most_wants = MOST_WANTS};
    list_init(&gate->files);
}

void gate_deinit(struct gate *gate) {
    assert(list_is_empty(&gate->files) && gate_count_wants(gate) == 0);
    buffer_release(&gate->wants);
}

enum cold_policy gate_set_policy(struct gate *gate, enum cold_policy policy) {
    enum cold_policy before = gate->policy;
    gate->policy = policy;
    return before;
}

void gate_reset_counters(struct gate *gate) {
    gate->forced_reads = 0;
}

/* What is known. */

static uint64_t count_pages(const struct frozen *file) {
    return ((file->header.file_size - 1) >> file->residency.page_shift) + 1;
}

/* For a file that the process may not write, Linux says that every page is cached: even one past the end. */
static bool mincore_tells_the_truth(const struct frozen *file) {
    off_t past_end = (off_t)(round_up(file->header.file_size, HUGE_PAGE_BYTES) + HUGE_PAGE_BYTES);
    unsigned char is_cached = 1;
    void *page = mmap(NULL, 1, PROT_READ, MAP_SHARED, file->fd, past_end);
    if (page == MAP_FAILED) return false;
    bool has_answered = mincore(page, 1, &is_cached) == 0;
    munmap(page, 1);
    return has_answered && !(is_cached & 1);
}

static void forget(struct frozen *file) {
    struct residency *residency = &file->residency;
    uint64_t tests = count_pages(file) / (residency->test == TEST_BY_MINCORE ? PAGES_PER_WORD : 1);
    memset(residency->known, 0, residency->region.size);
    residency->fetched_bytes = 0;
    residency->forget_at_ms =
        residency->gate->now_ms + MAX(LEAST_TRUST_MS, (int64_t)(tests / TESTS_PER_MS_OF_TRUST));
}

void gate_note_new_mapping(struct frozen *file) {
    if (!file->residency.gate) return;
    /* Only known pages are read through the mapping. If one has been dropped after all, the system would read
     * megabytes around it. The advice covers just the records: it also makes the system overlook that a page
     * is in use, and the index must stay cached. */
    if (file->mapping.bytes) madvise(file->mapping.bytes, file->header.records_end, MADV_RANDOM);
    file->residency.test = mincore_tells_the_truth(file) ? TEST_BY_MINCORE : TEST_BY_READING;
    forget(file);
}

void gate_add_file(struct gate *gate, struct frozen *file) {
    struct residency *residency = &file->residency;
    assert(!residency->gate);
    residency->page_shift = (unsigned)__builtin_ctzl((unsigned long)sysconf(_SC_PAGESIZE));
    size_t bytes = bitset_bytes(count_pages(file));
    if (!region_resize(&residency->region, 3 * bytes)) return;
    residency->known = residency->region.data;
    residency->fetched = residency->known + bytes / sizeof(uint64_t);
    residency->wanted = residency->fetched + bytes / sizeof(uint64_t);
    residency->gate = gate;
    list_append(&gate->files, &residency->link);
    gate->known_bytes += residency->region.size;
    gate_note_new_mapping(file);
}

void gate_remove_file(struct frozen *file) {
    struct residency *residency = &file->residency;
    if (!residency->gate) return;
    residency->gate->known_bytes -= residency->region.size;
    list_remove(&residency->link);
    region_release(&residency->region);
    *residency = (struct residency){0};
}

/* Those since the last call for which this thread waited for the disk. */
static long count_faults(struct gate *gate) {
    struct rusage usage;
    if (list_is_empty(&gate->files) || getrusage(RUSAGE_THREAD, &usage) != 0) return 0;
    long before = gate->major_faults;
    gate->major_faults = usage.ru_majflt;
    return usage.ru_majflt - before;
}

void gate_pass_time(struct gate *gate, int64_t now_ms) {
    bool has_trusted_too_long = count_faults(gate) > 0;
    gate->now_ms = now_ms;
    LIST_FOR_EACH (link, &gate->files) {
        struct frozen *file = CONTAINER_OF(link, struct frozen, residency.link);
        if (has_trusted_too_long || now_ms >= file->residency.forget_at_ms) forget(file);
    }
}

struct pages {
    uint64_t first, last;
};

static struct pages pages_of(const struct frozen *file, struct extent extent) {
    assert(extent.length > 0 && extent.offset + extent.length <= file->header.file_size);
    unsigned shift = file->residency.page_shift;
    return (struct pages){extent.offset >> shift, (extent.offset + extent.length - 1) >> shift};
}

static bool is_trusted(const struct residency *residency, uint64_t page) {
    return bit_is_set(residency->known, page) || bit_is_set(residency->fetched, page);
}

void gate_make_way(struct frozen *file, struct extent extent) {
    struct residency *residency = &file->residency;
    struct pages pages = pages_of(file, extent);
    residency->fetched_bytes += (pages.last - pages.first + 1) << residency->page_shift;
    /* For a huge file, not so often that clearing the bits would take much of the time. */
    if (residency->fetched_bytes >= MAX(FETCHED_BEFORE_FORGETTING, 64 * residency->region.size)) forget(file);
}

uint64_t gate_note_fetched(struct frozen *file, struct extent extent) {
    struct residency *residency = &file->residency;
    struct pages pages = pages_of(file, extent);
    bool is_in_index = extent.offset >= file->header.records_end;
    uint64_t new_pages = 0;
    for (uint64_t page = pages.first; page <= pages.last; page++) {
        if (!is_trusted(residency, page)) new_pages++;
        bit_set(is_in_index ? residency->known : residency->fetched, page);
    }
    return new_pages << residency->page_shift;
}

/* Asking the system. Where it cannot say, a page counts as cached: it has to be read on the spot either way.
 */

static bool mincore_finds_all(const struct frozen *file, uint64_t first, size_t count) {
    unsigned shift = file->residency.page_shift;
    unsigned char answers[PAGES_PER_WORD];
    if (mincore(file->mapping.bytes + (first << shift), count << shift, answers) != 0) return true;
    for (size_t i = 0; i < count; i++)
        if (!(answers[i] & 1)) return false;
    return true;
}

static bool read_finds(const struct frozen *file, uint64_t page) {
    return !file_is_cold_at(file->fd, page << file->residency.page_shift);
}

/* Only a page that is about to be used becomes known, since its neighbours may be the next to be dropped. But
 * if none of them is missing there is no sign of that, and a cached file is learned a word at a time. */
static bool learn(struct frozen *file, uint64_t page) {
    uint64_t *word = &file->residency.known[page / PAGES_PER_WORD];
    bool uses_mincore = file->residency.test == TEST_BY_MINCORE && !file->mapping.lost;
    if (!(uses_mincore ? mincore_finds_all(file, page, 1) : read_finds(file, page))) return false;

    uint64_t first = page - page % PAGES_PER_WORD;
    bool is_first_of_word = *word == 0;
    if (uses_mincore && is_first_of_word &&
        mincore_finds_all(file, first, MIN(PAGES_PER_WORD, count_pages(file) - first)))
        *word = UINT64_MAX;
    bit_set(file->residency.known, page);
    return true;
}

static bool are_cached(struct frozen *file, struct pages pages) {
    for (uint64_t page = pages.first; page <= pages.last; page++)
        if (!is_trusted(&file->residency, page) && !learn(file, page)) return false;
    return true;
}

NEVER_INLINE bool gate_lets_read(struct frozen *file, struct extent extent) {
    struct gate *gate = file->residency.gate;
    if (!gate || extent.length == 0 || are_cached(file, pages_of(file, extent))) return true;
    if (gate->policy == COLD_IS_REFUSED) return false;
    if (gate->policy != COLD_IS_READ_IN_BULK) file_ask_for(file->fd, extent);
    gate->forced_reads++;
    gate_make_way(file, extent);
    gate_note_fetched(file, extent);
    return true;
}

NEVER_INLINE enum status gate_read(struct frozen *file, void *to, struct extent extent) {
    if (!gate_lets_read(file, extent)) return STATUS_COLD;
    bool is_read = residency_knows(&file->residency, extent.offset)
                       ? mapping_read(&file->mapping, to, extent.length, extent.offset)
                       : file_read_at(file->fd, to, extent.length, extent.offset);
    return is_read ? STATUS_OK : STATUS_DAMAGED;
}

/* Wants. */

void gate_limit_wants(struct gate *gate, size_t most) {
    gate->most_wants = MIN(MAX(most, LEAST_WANTS), MOST_WANTS);
}

bool gate_is_full(const struct gate *gate) {
    return gate_count_wants(gate) >= gate->most_wants;
}

static void mark_wanted(const struct want *want, bool is_wanted) {
    if (want->kind != WANT_BYTES) return;
    struct pages pages = pages_of(want->file, want->bytes);
    for (uint64_t page = pages.first; page <= pages.last; page++) {
        if (is_wanted)
            bit_set(want->file->residency.wanted, page);
        else
            bit_clear(want->file->residency.wanted, page);
    }
}

/* For those from `first` on, which are about to leave the gate. */
static void unmark_wants(const struct gate *gate, size_t first) {
    const struct want *items = (const void *)gate->wants.data;
    for (size_t i = first; i < gate_count_wants(gate); i++) mark_wanted(&items[i], false);
}

static bool are_wanted(const struct frozen *file, struct pages pages) {
    for (uint64_t page = pages.first; page <= pages.last; page++)
        if (!bit_is_set(file->residency.wanted, page)) return false;
    return true;
}

NEVER_INLINE void gate_add_want(struct want want) {
    struct gate *gate = want.file->residency.gate;
    if (gate_is_full(gate) || !buffer_reserve(&gate->wants, sizeof want)) return;
    frozen_retain(want.file);
    mark_wanted(&want, true);
    buffer_append(&gate->wants, (struct slice){(const char *)&want, sizeof want});
}

void gate_want_bytes(struct frozen *file, struct extent extent) {
    for (uint64_t done = 0; done < extent.length; done += MOST_BYTES_PER_WANT) {
        struct extent piece = {extent.offset + done, MIN(extent.length - done, MOST_BYTES_PER_WANT)};
        if (!are_wanted(file, pages_of(file, piece)))
            gate_add_want((struct want){file, .kind = WANT_BYTES, .bytes = piece});
    }
}

bool gate_lets_read_or_wants(struct frozen *file, struct extent extent) {
    if (gate_lets_read(file, extent)) return true;
    gate_want_bytes(file, extent);
    return false;
}

struct buffer gate_take_wants(struct gate *gate) {
    unmark_wants(gate, 0);
    struct buffer wants = gate->wants;
    gate->wants = (struct buffer){0};
    return wants;
}

void wants_release(struct buffer *wants) {
    const struct want *items = (const void *)wants->data;
    for (size_t i = 0; i < wants->length / sizeof *items; i++) frozen_release(items[i].file);
    buffer_release(wants);
}

void gate_drop_wants(struct gate *gate) {
    unmark_wants(gate, 0);
    wants_release(&gate->wants);
}

bool gate_trim_wants(struct gate *gate, size_t first, size_t most, uint64_t most_bytes) {
    const struct want *items = (const void *)gate->wants.data;
    size_t count = gate_count_wants(gate), kept = first;
    for (uint64_t bytes = 0; kept < MIN(count, first + most); kept++) {
        if (items[kept].kind == WANT_BYTES) bytes += items[kept].bytes.length;
        if (bytes > most_bytes) break;
    }
    unmark_wants(gate, kept);
    for (size_t i = kept; i < count; i++) frozen_release(items[i].file);
    gate->wants.length = kept * sizeof *items;
    return kept < count;
}

void gate_return_wants(struct gate *gate, struct buffer wants) {
    assert(gate_count_wants(gate) == 0);
    buffer_release(&gate->wants);
    gate->wants = wants;
}

void gate_note_progress(struct gate *gate) {
    gate->has_progressed = true;
}

bool gate_take_progress(struct gate *gate) {
    bool has_progressed = gate->has_progressed;
    gate->has_progressed = false;
    return has_progressed;
}

bool gate_take_awaited_load(struct gate *gate) {
    bool awaits_load = gate->awaits_load;
    gate->awaits_load = false;
    return awaits_load;
}
