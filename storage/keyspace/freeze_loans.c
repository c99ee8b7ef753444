/* Large collections in a freeze. Each is lent from when the walk or a change first meets its key, and hands
 * over its elements in parts: those that are about to change, and in steps all the others. The walk finishes
 * the loans that it has before it goes on, so few are open at once. */
#include <stdio.h>
#include <stdlib.h>

#include "storage/keyspace/freeze_queue.h"
#include "storage/keyspace/loads.h"

static struct loan *loan_of(struct borrower *borrower) {
    return CONTAINER_OF(borrower, struct loan, borrower);
}

/* Its bytes have counted as a cost since they were gathered. */
static bool send_part(struct loan *loan, bool is_last) {
    struct chunk *chunk = freeze_new_chunk(loan->freeze, CHUNK_OF_LOAN);
    if (!chunk) return false;
    chunk->length = chunk->extra_cost = loan->part.length;
    chunk->part.loan = loan;
    chunk->part.bytes = loan->part;
    chunk->part.offset = loan->part_offset;
    chunk->part.is_last = is_last;
    loan->part = (struct buffer){0};
    loan->freeze->queued_cost -= chunk->extra_cost;
    freeze_enqueue(loan->freeze, chunk);
    return true;
}

static void give_up(struct borrower *borrower) {
    freeze_give_up(loan_of(borrower)->freeze, STATUS_NO_MEMORY);
}

static char *make_room(struct borrower *borrower, uint64_t offset, size_t size) {
    struct loan *loan = loan_of(borrower);
    struct buffer *part = &loan->part;
    if (freeze_walk_has_ended(loan->freeze)) return NULL;
    bool follows_on = offset == loan->part_offset + part->length && part->length + size < CHUNK_BYTES;
    if (part->length > 0 && !follows_on && !send_part(loan, false)) return NULL;
    if (part->length == 0) loan->part_offset = offset;
    if (!buffer_reserve(part, size)) {
        give_up(borrower);
        return NULL;
    }
    part->length += size;
    atomic_fetch_add_explicit(&loan->freeze->queued_cost, size, memory_order_relaxed);
    return buffer_end(part) - size;
}

void loan_begin(struct freeze *freeze, unsigned db, const struct entry *entry) {
    struct loan *loan = malloc(sizeof *loan + entry->key.length);
    if (!loan) {
        freeze_give_up(freeze, STATUS_NO_MEMORY);
        return;
    }
    *loan = (struct loan){.borrower = {make_room, give_up},
                          .freeze = freeze,
                          .large = entry_large(entry),
                          .db = db,
                          .entry = *entry};
    store_bytes(loan->key, entry->key.data, entry->key.length);
    loan->entry.key.data = loan->key;
    list_append(&freeze->loans, &loan->link);
    large_lend(loan->large, &loan->borrower);
}

static void give_up_if_load_has_failed(struct freeze *freeze, const struct large *large) {
    const char *file_name;
    enum status failure = load_failure(large, &file_name);
    if (failure == STATUS_OK) return;
    snprintf(freeze->damaged_file, sizeof freeze->damaged_file, "%s", file_name);
    freeze_give_up(freeze, failure);
}

bool loans_step(struct freeze *freeze) {
    struct loan *loan = CONTAINER_OF(freeze->loans.next, struct loan, link);
    if (loan->large->source) {
        give_up_if_load_has_failed(freeze, loan->large);
        return false;
    }
    if (large_lend_step(loan->large) || freeze_walk_has_ended(freeze)) return true;
    loan->count = loan->large->lent_count;
    if (!send_part(loan, true)) return true;
    list_remove(&loan->link);
    large_end_loan(loan->large);
    return true;
}

void loans_abandon(struct freeze *freeze) {
    LIST_FOR_EACH (link, &freeze->loans) {
        struct loan *loan = CONTAINER_OF(link, struct loan, link);
        large_end_loan(loan->large);
        loan_free(loan);
    }
}

void loan_free(struct loan *loan) {
    buffer_release(&loan->part);
    buffer_release(&loan->spooled.parts);
    free(loan);
}
