/* Numbered databases of keys with deadlines. collections.h has what is particular to collections.
 *
 * The keyspace may have one frozen file under it, the backing. A database is a live table over its layer of
 * that file, if it has one. A key is in at most one of the two: writing, deleting or thawing a frozen key
 * sets its bit in the layer, and the file never changes.
 *
 * The keyspace reads no clock and does no work unasked. Its owner sets the time, calls keyspace_upkeep when
 * there is time to spare, and hears of every change.
 *
 * If the backing is behind a gate (frozen/gate.h), any function with a status may report STATUS_COLD.
 *
 * An entry that a read returns is borrowed until the next read, the next change to that key, or any of the
 * functions under "Upkeep and memory" that removes keys or gives memory back. */
#pragma once

#include "storage/collection/editor.h"
#include "storage/effect.h"
#include "storage/frozen/search.h"
#include "storage/keyspace/census.h"
#include "storage/keyspace/eviction.h"
#include "storage/live/table.h"

struct layer {
    const struct frozen_table *table;
    struct region gone; /* a bit for each ordinal */
    uint64_t remaining, with_deadline;
    int128 deadline_sum;
    uint64_t first_slot; /* no remaining key has an earlier one */
    unsigned db;         /* where it is now, which SWAPDB can make another than the table's own */
};

struct database {
    struct table *live;   /* NULL until the first write */
    struct layer *layer;  /* NULL when no frozen key remains */
    uint16_t generation;  /* tells SCAN that its cursor is for other data */
    bool is_stale;        /* `counted` is out of date */
    struct tally counted; /* its share of the census */
};

/* The first half of a lookup, done ahead of time for many keys at once. The caller fills the first three. */
struct key_hint {
    struct keyspace *keys;
    unsigned db;
    struct slice key;

    uint64_t epoch, layout;
    const struct table *live;
    struct place place; /* its node is only a guess */
    bool is_searched;   /* in the layer, if there is one */
    struct frozen_search search;
};

/* The rest is left for keyspace_prefetch to fill: clearing it would take as long as hashing the key. */
static inline void key_hint_aim(struct key_hint *hint, struct keyspace *keys, unsigned db, struct slice key) {
    hint->keys = keys;
    hint->db = db;
    hint->key = key;
}

/* Any function may be NULL. */
struct keyspace_owner {
    void (*observe)(void *context, const struct effect *effect);
    /* Asked before a key expires or is evicted. An expired key that may not go is hidden, and stays. */
    bool (*may_drop)(void *context, const struct effect *effect);
    void *context;
    /* Asked before an edit whose effects are this long, which can be far longer than what asked for it. */
    enum status (*prepare_to_record)(void *context, size_t bytes);
};

/* The largest frozen key, with its value, that upkeep may move into a live table. */
struct thaw_room {
    size_t lasting, expiring; /* for one without a deadline, and for one with */
};

#define THAW_ALL ((struct thaw_room){SIZE_MAX, SIZE_MAX})
#define THAW_NOTHING ((struct thaw_room){0, 0})

/* What a change needs, in bytes of keys and values. */
struct claim {
    size_t added;
    size_t whole; /* with those of `key` that stay */
    unsigned db;
    struct slice key; /* the one that it starts from, which is borrowed from the caller; or none */
    enum claim_kind {
        CLAIM_FOR_CHANGE,
        CLAIM_FOR_THAW, /* of a collection; for a large one `added` is the least, and `whole` what is likely
                         */
        CLAIM_FOR_COPY, /* of a large collection that stays frozen */
    } kind;
};

/* See loads.h. */
struct loads {
    struct list going; /* in the order in which upkeep takes them */
    struct list failed;
    int64_t retry_ms;
    uint64_t ended; /* or failed: a change tells the owner that requests need wait no longer */
    bool awaits_fetch;
    struct large_source *fetching; /* the one that left the wants, if it is still there */
};

/* See copies.c. */
struct copies {
    struct table *table; /* NULL when there are none */
    uint32_t next;       /* the node to look at */
    int64_t next_sweep_ms;
};

/* Its owner may read the fields, but changes them only through these functions. */
struct keyspace {
    int64_t clock_ms;  /* the time that it was last told */
    int64_t now_ms;    /* for deadlines: the same, or 0 while they are suspended */
    int64_t steady_ms; /* for durations: it keeps step with the clock, but never goes back */
    uint16_t access_stamp;
    struct eviction_settings eviction;
    struct thaw_room thaw_room;
    bool thaws_on_read;
    bool is_passive;
    size_t limit;
    size_t allowance; /* see keyspace_claim */
    struct claim refused;
    int64_t saved_instant_ms;    /* of a snapshot that effects may be replayed over */
    const struct key_hint *hint; /* or NULL */
    struct keyspace_owner owner;

    struct database *databases;
    unsigned database_count;
    unsigned used_databases; /* those from here on are empty */
    struct backing *backing;
    uint64_t epoch; /* changes when a database gets another table or layer */
    struct store store;
    struct random random;
    struct frozen_scratch *reading; /* `own_reading`, or in a view the live keyspace's */
    struct frozen_scratch own_reading;
    struct buffer write_head; /* a frozen record that is being replaced */
    struct editor_space editing;
    struct keyspace *home; /* has its loads and copies: itself, or in a view the live keyspace */
    struct loads loads;
    struct copies copies;

    struct upkeep_position {
        bool is_wanted;
        unsigned next_task, expiry_db;
        size_t expiry_run, eviction_run;
        size_t new_deadlines; /* since keyspace_keep_pace */
        unsigned ageing_db;
        uint32_t ageing_node;
        int64_t next_lap_ms, next_ageing_ms;
    } upkeep;
    uint64_t expired_keys, evicted_keys;
    uint64_t implied_bytes; /* ever written by effects that do not carry them, and so again by their replay */
    struct census census;
    uint64_t freezes;
    bool is_freezing; /* from freeze_begin to freeze_end */
};

struct keyspace *keyspace_create(unsigned databases, struct random random);
void keyspace_destroy(struct keyspace *keys);
void keyspace_set_time(struct keyspace *keys, int64_t now_ms);
void keyspace_set_owner(struct keyspace *keys, struct keyspace_owner owner);
void keyspace_set_eviction(struct keyspace *keys, struct eviction_settings eviction);

/* A passive keyspace copies another, and leaves it to that one to expire and evict. A key whose deadline has
 * passed is only hidden. */
void keyspace_set_passive(struct keyspace *keys, bool is_passive);

/* Between these no deadline has passed: for changes that were decided at another time or by another clock. */
static inline void keyspace_suspend_deadlines(struct keyspace *keys) {
    keys->now_ms = 0;
}

static inline void keyspace_resume_deadlines(struct keyspace *keys) {
    keys->now_ms = keys->clock_ms;
}

/* The owner will keep it to this many bytes, or with 0 to none. Under a limit it makes no memory resident
 * before that is needed, at some cost in speed. */
void keyspace_set_limit(struct keyspace *keys, size_t bytes);

/* Zeroes the counts of expired and evicted keys. */
void keyspace_reset_counters(struct keyspace *keys);

/* Recovery would now replay effects over a snapshot that leaves out what had expired by this instant, and
 * over no later one. */
void keyspace_note_checkpoint(struct keyspace *keys, int64_t instant_ms);

/* Replaces all the data with the file's, in time independent of the size of either. The owner is not
 * told. In two steps, since only the first can fail. The caller installs or destroys what that returns. */
struct backing *keyspace_prepare_backing(const struct keyspace *keys, struct frozen *file,
                                         struct error *error);
void keyspace_install_backing(struct keyspace *keys, struct backing *backing);
void backing_destroy(struct backing *backing);

/* Says that a log of so many bytes is to be replayed over the backing file, or with 0 that it has been. Its
 * writes are taken to fall evenly on the file's keys, and the live tables grow to that size in one resize.
 * That is a guess, so it is made only if all the keys are to thaw, and will need the slots anyway. */
void keyspace_expect_writes(struct keyspace *keys, uint64_t bytes);

/* A keyspace for reading a snapshot as it was. Its time must be left alone. It borrows the scratch space of
 * `keys`, so a read of either ends the life of an entry from the other. */
struct keyspace *keyspace_create_view(struct keyspace *keys, struct frozen *file, struct error *error);

/* The file that some keys are still read from, or NULL. */
struct frozen *keyspace_backing_file(const struct keyspace *keys);

/* Reading. A key whose deadline has passed is reported missing, and is removed if the owner allows it. A key
 * that is missing leaves *entry as it was. */

/* Reports a collection as STATUS_WRONG_TYPE. */
enum status keyspace_get(struct keyspace *keys, unsigned db, struct slice key, struct entry *entry);

/* Both ends are included, and negative ones count from the end of the value, as in GETRANGE. */
struct value_range {
    int64_t first, last;
};

/* The same as keyspace_get, but with only that much of the value. */
enum status keyspace_get_part(struct keyspace *keys, unsigned db, struct slice key, struct value_range range,
                              struct entry *entry);

/* Does not count as a use of the key, and gives the value's type and length. Its bytes are NULL if they would
 * have to be read from a file. `access`, unless NULL, gets what eviction knows of the key. */
enum status keyspace_peek(struct keyspace *keys, unsigned db, struct slice key, struct entry *entry,
                          uint16_t *access);

/* The same as keyspace_peek, but it counts as a use. */
enum status keyspace_touch(struct keyspace *keys, unsigned db, struct slice key, struct entry *entry);

/* NO_DEADLINE too for a key that is missing, expired or in cold pages. It changes nothing. */
int64_t keyspace_coming_deadline(struct keyspace *keys, unsigned db, struct slice key);

/* Changes nothing, but leaves wants in the gate if the key, or its value, is in cold pages. */
void keyspace_probe(struct keyspace *keys, unsigned db, struct slice key, bool with_value);
void keyspace_probe_part(struct keyspace *keys, unsigned db, struct slice key, struct value_range range);

/* For a key that is live: wants what a lookup would need once it has gone. */
void keyspace_probe_behind_live(struct keyspace *keys, unsigned db, struct slice key);

void keyspace_prefetch(struct key_hint *hints, size_t count);

/* Lends a hint, or with NULL takes it back. Only a lookup of an equal key uses it, so its key's bytes
 * must last until then. */
static inline void keyspace_use_hint(struct keyspace *keys, const struct key_hint *hint) {
    keys->hint = hint;
}

/* Visits about `effort` keys and advances *cursor, which starts and ends at 0 and stays below 2^53. Every
 * key that is present from start to end is visited. `visit` gets what keyspace_peek would, and must not use
 * the keyspace. */
enum status keyspace_scan(struct keyspace *keys, unsigned db, uint64_t *cursor, uint64_t effort,
                          void (*visit)(void *context, const struct entry *entry), void *context);

/* After STATUS_COLD, the same `random` leads to the key that was wanted. */
enum status keyspace_random_key(struct keyspace *keys, unsigned db, struct random random, struct slice *key);

struct database_counts {
    uint64_t keys, frozen_keys, with_deadline; /* these include expired keys that are not yet reclaimed */
    int64_t mean_deadline;
};
struct database_counts keyspace_counts(const struct keyspace *keys, unsigned db);

/* The first of those alone. */
static inline uint64_t keyspace_count_keys(const struct keyspace *keys, unsigned db) {
    const struct database *database = &keys->databases[db];
    return (database->live ? database->live->count : 0) + (database->layer ? database->layer->remaining : 0);
}

uint64_t keyspace_count_all_keys(const struct keyspace *keys);

/* Writing. An entry must not borrow from the key that it replaces. */

/* The most bytes that any one change may add, until this is called again. It starts as SIZE_MAX. */
static inline void keyspace_set_allowance(struct keyspace *keys, size_t bytes) {
    keys->allowance = bytes;
}

/* For keyspace_claim alone. It may free memory. */
void keyspace_refuse_claim(struct keyspace *keys, const struct claim *claim);

/* Whether a change is within the allowance. Each of those below asks before it starts, and if refused reports
 * STATUS_NO_ROOM. The owner can then make room for `refused`, and try again. */
static inline bool keyspace_claim(struct keyspace *keys, struct claim claim) {
    if (LIKELY(claim.added <= keys->allowance)) return true;
    keyspace_refuse_claim(keys, &claim);
    return false;
}

/* For a string. */
enum status keyspace_put(struct keyspace *keys, unsigned db, const struct entry *entry);

/* For a string that is costly to make, and far longer than what asked for it: whether the owner has room for
 * it, in memory and in its record of effects. */
enum status keyspace_prepare_put(struct keyspace *keys, unsigned db, struct slice key, size_t length);

/* Alternating keys and values, with no deadlines. All are stored or none. */
enum status keyspace_put_pairs(struct keyspace *keys, unsigned db, const struct slice *pairs,
                               size_t pair_count);

/* These five report a key that does not exist as missing. */
enum status keyspace_delete(struct keyspace *keys, unsigned db, struct slice key);
enum status keyspace_set_deadline(struct keyspace *keys, unsigned db, struct slice key, int64_t deadline);

/* Zeros fill any gap before the bytes. It leaves the string live and in a block that no snapshot shares. So
 * until the next upkeep or step of a freeze, reading it and patching it within its length cannot fail. */
enum status keyspace_patch(struct keyspace *keys, unsigned db, struct slice key, size_t offset,
                           struct slice bytes);

/* For one of several keys, all of which have just been peeked at. It is never cold. */
enum status keyspace_delete_checked(struct keyspace *keys, unsigned db, struct slice key);

/* From one key to another, which is not the same one. That is replaced, and gets the deadline too. */
struct transfer {
    unsigned db, to_db;
    struct slice key, to_key;
};
enum status keyspace_rename(struct keyspace *keys, const struct transfer *transfer);
enum status keyspace_copy(struct keyspace *keys, const struct transfer *transfer);

void keyspace_flush(struct keyspace *keys, unsigned db);
void keyspace_swap(struct keyspace *keys, unsigned db, unsigned other_db);

/* Overrides what eviction knows of a key that has just been written. */
void keyspace_set_access(struct keyspace *keys, unsigned db, struct slice key, uint16_t access);

/* Upkeep and memory. */

/* One bounded step of expiry, resizing, thawing or giving memory back. False when there was nothing to do. */
bool keyspace_upkeep(struct keyspace *keys);

/* Upkeep is wanted from a request, a flush or a new backing, until it finds nothing to do. The keyspace
 * cannot tell when time alone has made work, so the owner also requests it regularly. */
void keyspace_request_upkeep(struct keyspace *keys);

static inline bool keyspace_wants_upkeep(const struct keyspace *keys) {
    return keys->upkeep.is_wanted;
}

/* A step that meets a cold page of the backing leaves wants in the gate. The walk over that file then waits
 * to be told how their fetch went: STATUS_OK, STATUS_DAMAGED to stop for good, or else to try again in a
 * while. */
void keyspace_resume_walk(struct keyspace *keys, const struct frozen *file, enum status status);

/* The same for a step that has set `loads.awaits_fetch`. */
void keyspace_resume_loads(struct keyspace *keys, enum status status);

/* How far into the backing the walk has read. */
uint64_t keyspace_walk_offset(const struct keyspace *keys);

/* Whether a read of a large frozen collection thaws its key. Otherwise, as at the start, it makes a copy. */
void keyspace_set_thaws_on_read(struct keyspace *keys, bool thaws);

/* What upkeep may thaw. It starts as THAW_NOTHING. */
void keyspace_set_thaw_room(struct keyspace *keys, struct thaw_room room);

/* One bounded step of giving memory back, and nothing else. */
bool keyspace_reclaim_step(struct keyspace *keys);

/* As many of those as `bytes` of new records have earned. */
void keyspace_reclaim_for(struct keyspace *keys, size_t bytes);

/* Does the expiry and the reclaiming that writes have earned since the last call. An owner that calls it
 * whenever keyspace_has_earned_upkeep cannot be outrun by them, however little time it has to spare. */
void keyspace_keep_pace(struct keyspace *keys);

static inline bool keyspace_has_earned_upkeep(const struct keyspace *keys) {
    return keys->upkeep.new_deadlines >= 256 || keys->store.heap.grown >= 64 * KIB;
}

/* Frees what reading a large frozen record left allocated. */
void keyspace_trim_scratch(struct keyspace *keys);
size_t keyspace_scratch_bytes(const struct keyspace *keys);

/* Removes some keys that have expired. False if it found none quickly. */
bool keyspace_reclaim_expired(struct keyspace *keys);

/* Does that, or failing it removes a key that the policy chooses, but not that of `claim`, which may be NULL.
 * False if it removed none. */
bool keyspace_evict(struct keyspace *keys, const struct claim *claim);

/* Copies of frozen collections: their bytes; and dropping those that no request holds, down to so many bytes.
 * That is false if it dropped none. */
size_t keyspace_copy_bytes(const struct keyspace *keys);
bool keyspace_drop_copies(struct keyspace *keys, size_t bytes);

/* Bytes in use now; the bytes that a limit should allow for, which leave out flushed tables and copies; and
 * about how many of those evicting keys could free. */
size_t keyspace_memory(struct keyspace *keys);
size_t keyspace_memory_reserved(struct keyspace *keys);
size_t keyspace_memory_evictable(struct keyspace *keys);

/* The memory that an entry from keyspace_peek takes, or if it is large and frozen its bytes in the file. */
size_t keyspace_entry_bytes(const struct entry *entry);

size_t keyspace_live_keys(struct keyspace *keys);

struct thaw_progress {
    uint64_t total, remaining;
    bool has_room; /* for some key that may remain */
    bool damaged;  /* the thaw met damage and has stopped */
};
struct thaw_progress keyspace_thaw_progress(const struct keyspace *keys, struct thaw_room room);
