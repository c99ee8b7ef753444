/* Keeps a thread from waiting for the disk when it reads snapshots.
 *
 * A read of a file that is behind the gate first asks whether its pages are cached. If they are not, it
 * reports STATUS_COLD, and leaves in the gate what it wants. The owner has that fetched on another thread,
 * and tries again.
 *
 * Asking the system takes a call, so each file has a bit for each page that is known to be cached. The system
 * may drop a page at any time, but drops the longest unused first. So the bits are forgotten after a second
 * or so; sooner once enough has been fetched to have pushed pages out, or the thread has had a major fault.
 */
#pragma once

#include "common/buffer.h"
#include "common/list.h"
#include "storage/entry.h"
#include "storage/file.h"
#include "storage/region.h"

struct frozen;
struct frozen_table;

/* Something to be brought into the cache. It holds a reference to its file. */
struct want {
    struct frozen *file;
    const struct frozen_table *table;
    enum want_kind {
        WANT_BYTES,
        WANT_RUN,           /* bytes that follow on from the last run, so the system may read ahead */
        WANT_KEY,           /* the rest of its search, up to the head of a record */
        WANT_KEY_AND_VALUE, /* and its value too, unless that is large */
        WANT_SLOT,          /* its line, and the head of its record */
    } kind;
    union {
        struct extent bytes;
        uint64_t slot;
        struct {
            uint64_t hash, position, next_read; /* where a frozen_search stopped */
        } key;
    };
};

enum cold_policy {
    COLD_IS_REFUSED,
    COLD_IS_READ,              /* on the spot, and no more than is needed */
    COLD_IS_READ_UNLESS_LARGE, /* the same, but a large collection is left for upkeep to load */
    COLD_IS_READ_IN_BULK,      /* with the system's read-ahead, for what will read most of the file */
};

/* Belongs to the one thread that reads through it. */
struct gate {
    enum cold_policy policy;
    struct buffer wants; /* of struct want, since they were last taken */
    size_t most_wants;
    bool has_progressed;   /* see gate_note_progress */
    bool awaits_load;      /* what was cold is a large collection, which upkeep is loading */
    uint64_t forced_reads; /* cold ones that the policy let through */

    struct list files;
    size_t known_bytes; /* of all their bits */
    int64_t now_ms;
    long major_faults; /* the thread's, when the time was last given */
};

/* A file's side. All zeros is a file that is behind no gate, and is simply read. */
struct residency {
    /* A bit for each page. Most pages of records that are fetched are used once, and copying those from the
     * descriptor costs less than mapping them. */
    uint64_t *known, *fetched;
    uint64_t *wanted; /* by a WANT_BYTES in the gate, so that a value that is named again is not read again */
    unsigned page_shift;
    struct gate *gate;
    struct list link;
    struct region region;
    enum residency_test { TEST_BY_MINCORE, TEST_BY_READING } test;
    uint64_t fetched_bytes; /* since the bits were forgotten */
    int64_t forget_at_ms;
};

void gate_init(struct gate *gate);

/* Every file has left. */
void gate_deinit(struct gate *gate);

/* The file leaves with its last release. If memory has run out it stays outside, and is simply read. */
void gate_add_file(struct gate *gate, struct frozen *file);
void gate_remove_file(struct frozen *file);

/* Returns the policy that there was. */
enum cold_policy gate_set_policy(struct gate *gate, enum cold_policy policy);

void gate_reset_counters(struct gate *gate);

/* Gives it the time on a steady clock, several times a second. */
void gate_pass_time(struct gate *gate, int64_t now_ms);

static inline size_t gate_count_wants(const struct gate *gate) {
    return gate->wants.length / sizeof(struct want);
}

/* The gate has bounds of its own, which this cannot pass. */
void gate_limit_wants(struct gate *gate, size_t most);
bool gate_is_full(const struct gate *gate);

/* The caller takes over the buffer, and frees it with wants_release. */
struct buffer gate_take_wants(struct gate *gate);
void wants_release(struct buffer *wants);
void gate_return_wants(struct gate *gate, struct buffer wants); /* to a gate that has none */

void gate_drop_wants(struct gate *gate);

/* Holds those from `first` on to a count, and their WANT_BYTES to a size. True if it dropped any. */
bool gate_trim_wants(struct gate *gate, size_t first, size_t most, uint64_t most_bytes);

/* An owner gives up on a request that is cold time after time, as when its pages do not fit in the cache. The
 * first says that this one has got further for good. The second tells whether any has, since it last asked.
 */
void gate_note_progress(struct gate *gate);
bool gate_take_progress(struct gate *gate);

/* Whether what was found cold, since this was last asked, includes a large collection that is being loaded.
 */
bool gate_take_awaited_load(struct gate *gate);

/* There must be one. */
static inline const struct want *gate_first_want(const struct gate *gate) {
    return (const void *)gate->wants.data;
}

/* For code that reads a file. Every extent lies within it. */

/* Whether a page may be read from the mapping with no more ado. */
static inline bool residency_knows(const struct residency *residency, uint64_t offset) {
    return !residency->known || bit_is_set(residency->known, offset >> residency->page_shift);
}

/* Whether the bytes may be read now. If not, the caller adds a want and reports STATUS_COLD. */
bool gate_lets_read(struct frozen *file, struct extent extent);

/* Asks that, and copies them. */
enum status gate_read(struct frozen *file, void *to, struct extent extent);

/* As gate_lets_read, and it adds the want itself. */
bool gate_lets_read_or_wants(struct frozen *file, struct extent extent);

/* Past a limit, wants are dropped: they come up again after those before them have been fetched. */
void gate_add_want(struct want want);
void gate_want_bytes(struct frozen *file, struct extent extent);

/* For bytes that have just been read from the disk. They have taken the place of others, so the first may
 * forget what is known. The second returns the size of those of their pages that are new to the gate. */
void gate_make_way(struct frozen *file, struct extent extent);
uint64_t gate_note_fetched(struct frozen *file, struct extent extent);

/* What is known was of another file. */
void gate_note_new_mapping(struct frozen *file);
