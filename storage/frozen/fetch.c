#include "storage/frozen/fetch.h"

#include <assert.h>
#include <fcntl.h>
#include <sys/sendfile.h>
#include <sys/uio.h>
#include <unistd.h>

/* A larger one is wanted by its bytes, once it is known that its key has not been deleted. */
#define MOST_VALUE_BYTES (64 * KIB)
#define MOST_GUESSED_BYTES (4 * KIB)

/* Reading. */

static bool ask(struct fetching *fetching, const struct want *want, enum fetch_stage stage,
                struct extent extent) {
    fetching->stage = stage;
    fetching->asked = extent;
    fetching->arrived = 0;
    file_ask_for(want->file->fd, extent);
    return true;
}

/* False if they have not all come, or after a failure. Only a read that waits can fail: a file system may
 * refuse any other. */
static bool receive(struct fetching *fetching, int fd, bool may_wait) {
    char discarded[32 * KIB];
    while (fetching->arrived < fetching->asked.length) {
        size_t length = MIN(fetching->asked.length - fetching->arrived, sizeof discarded);
        uint64_t offset = fetching->asked.offset + fetching->arrived;
        if (may_wait && !file_read_at(fd, discarded, length, offset)) {
            fetching->failure = errno;
            return false;
        }
        if (!may_wait &&
            preadv2(fd, &(struct iovec){discarded, length}, 1, (off_t)offset, RWF_NOWAIT) != (ssize_t)length)
            return false;
        fetching->arrived += length;
    }
    assert(fetching->count < COUNT_OF(fetching->extents));
    fetching->extents[fetching->count++] = fetching->asked;
    return true;
}

/* Waits for the bytes without copying them. Returns how many have come. */
static uint64_t pass_over(int fd, struct extent extent) {
    off_t offset = (off_t)extent.offset;
    int nowhere = open("/dev/null", O_WRONLY | O_CLOEXEC);
    if (nowhere < 0) return 0;
    ssize_t count = sendfile(nowhere, fd, &offset, extent.length);
    close(nowhere);
    return count < 0 ? 0 : (uint64_t)count;
}

/* A run is not asked for. That would fill the cache with small pages, at several times the cost of the large
 * ones that the system's own read-ahead uses. */
static void read_run(struct fetching *fetching, const struct want *want) {
    fetching->asked = want->bytes;
    fetching->arrived = pass_over(want->file->fd, want->bytes);
    receive(fetching, want->file->fd, true);
}

/* The stages. Each asks for the next bytes, or is false if there are none. They read what has come from
 * `file`. */

static bool ask_for_line(struct fetching *fetching, const struct want *want, enum fetch_stage stage) {
    if (fetching->search.status != STATUS_OK) return false;
    return ask(fetching, want, stage, (struct extent){fetching->search.next_read, FROZEN_LINE_BYTES});
}

/* A record's size is in its first bytes. Reading as much as records tend to have saves a second trip to the
 * disk for one that runs on into the next page. */
static bool ask_for_first_bytes(struct fetching *fetching, const struct want *want,
                                const struct frozen *file) {
    uint64_t offset = fetching->search.position, mean = want->file->mean_record_bytes;
    if (fetching->search.status != STATUS_OK || offset >= file->header.records_end) return false;
    uint64_t guess =
        mean <= MOST_GUESSED_BYTES ? MAX(mean, FROZEN_FIRST_READ_BYTES) : FROZEN_FIRST_READ_BYTES;
    return ask(fetching, want, FETCH_FIRST_BYTES,
               (struct extent){offset, MIN(guess, file->header.file_size - offset)});
}

static bool is_small_and_outlying(size_t value_length) {
    return frozen_value_is_outlying(value_length) && value_length <= MOST_VALUE_BYTES;
}

static bool ask_for_small_value(struct fetching *fetching, const struct want *want, struct frozen *file) {
    struct buffer scratch = {.limit = MOST_VALUE_BYTES};
    struct frozen_record record;
    if (!fetching->goes_on_to_value) return false;
    bool is_the_key =
        frozen_read_record(file, want->table, fetching->search.position, &scratch, &record) == STATUS_OK &&
        hash_key(&want->table->first, record.entry.key) == want->key.hash;
    buffer_release(&scratch);
    /* The length is judged again, now that it has been verified. */
    if (!is_the_key || !is_small_and_outlying(record.entry.value.length)) return false;
    uint64_t offset = record.offset + record.head_size;
    return ask(fetching, want, FETCH_LAST, (struct extent){offset, record.end - offset});
}

static bool ask_for_rest_of_head(struct fetching *fetching, const struct want *want, struct frozen *file) {
    char prefix[FROZEN_RECORD_PREFIX_MAX];
    uint64_t offset = fetching->search.position;
    if (!file_read_at(file->fd, prefix, sizeof prefix, offset)) return false;
    struct head_claim head = frozen_head_claim((struct slice){prefix, sizeof prefix}, &file->header);
    if (head.size == 0 || head.size > file->header.records_end - offset) return false;
    fetching->goes_on_to_value = want->kind == WANT_KEY_AND_VALUE && is_small_and_outlying(head.value_length);
    if (head.size <= fetching->asked.length) return ask_for_small_value(fetching, want, file);
    fetching->count--; /* the whole takes the place of the guess */
    return ask(fetching, want, FETCH_HEAD, (struct extent){offset, head.size});
}

/* A key's search is taken up where it met the cold page. */
static bool begin(struct fetching *fetching, const struct want *want, const struct frozen *file) {
    if (want->kind == WANT_BYTES) return ask(fetching, want, FETCH_LAST, want->bytes);
    if (want->kind == WANT_SLOT)
        fetching->search = frozen_search_from_slot(want->table, want->slot);
    else
        fetching->search =
            (struct frozen_search){STATUS_OK, want->key.hash, want->key.position, want->key.next_read};

    uint64_t offset = fetching->search.next_read;
    if (offset < file->header.records_end) return ask_for_first_bytes(fetching, want, file);
    return ask_for_line(fetching, want,
                        offset < frozen_slots_offset(want->table) ? FETCH_BUCKET : FETCH_SLOT);
}

static bool go_on(struct fetching *fetching, const struct want *want) {
    /* The file as this thread may read it: through its descriptor, and behind no gate. */
    int fd = want->file->fd;
    struct frozen file = {.fd = fd,
                          .header = want->file->header,
                          .mapping = {.fd = fd, .size = want->file->header.file_size, .lost = true}};
    switch (fetching->stage) {
    case FETCH_NOT_BEGUN: return begin(fetching, want, &file);
    case FETCH_BUCKET:
        frozen_search_bucket(&file, want->table, &fetching->search);
        return ask_for_line(fetching, want, FETCH_SLOT);
    case FETCH_SLOT:
        frozen_search_slot(&file, &fetching->search);
        return ask_for_first_bytes(fetching, want, &file);
    case FETCH_FIRST_BYTES: return ask_for_rest_of_head(fetching, want, &file);
    case FETCH_HEAD: return ask_for_small_value(fetching, want, &file);
    case FETCH_LAST: break;
    }
    return false;
}

enum fetch_progress fetch_advance(struct fetching *fetching, const struct want *want, bool may_wait) {
    if (want->kind == WANT_RUN) {
        if (!may_wait) return FETCH_STALLED;
        read_run(fetching, want);
        return FETCH_ENDED;
    }
    if (fetching->stage != FETCH_NOT_BEGUN && !receive(fetching, want->file->fd, may_wait))
        return fetching->failure ? FETCH_ENDED : FETCH_STALLED;
    return go_on(fetching, want) ? FETCH_ASKED : FETCH_ENDED;
}

void fetch_for_opening(int directory, const char *name) {
    struct error ignored;
    int fd = file_open_regular(directory, name, O_NOFOLLOW, &ignored);
    if (fd >= 0) frozen_release(frozen_open(fd, name, &ignored));
}
