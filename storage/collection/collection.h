/* Reading a hash, a set, a sorted set or a list, whether it is packed or large.
 *
 * Elements have positions from 0. A sorted set's go by score and then by member, and a list's from its front.
 * A hash's or a set's mean nothing, but stay as they are until it changes. */
#pragma once

#include "storage/collection/element.h"

struct large;
struct ranked;

/* A view, which borrows what it shows. With a count of zero it stands for a key that is missing. */
struct collection {
    enum value_type type;
    size_t count;
    struct large *large;     /* NULL if it is packed */
    struct slice packed;     /* its elements */
    unsigned width;          /* of each, in a packed set of integers; otherwise 0 */
    const uint16_t *offsets; /* see collection_index */
    bool is_in_scratch;      /* the next read of the keyspace will overwrite `packed` */
    struct digits digits;
};

/* For a value that this process wrote, or that packed_is_sound has passed. A flat one can only be counted,
 * and walked forward from its start. */
void collection_view(struct collection *collection, const struct entry *entry);
void collection_view_large(struct collection *collection, struct large *large);
void collection_view_nothing(struct collection *collection, enum value_type type);

/* The element that either of these gives is good until the next of them on this view. */

/* Not for a list. */
bool collection_find(struct collection *collection, struct slice member, struct element *element);
void collection_at(struct collection *collection, size_t position, struct element *element);

/* The limits of a packed collection in the file formats. */
enum { PACKED_MOST_ELEMENTS = 1024, PACKED_MOST_BYTES = UINT16_MAX };

/* In a packed collection, collection_at has to walk. This makes it quick, for as long as `offsets` lasts. */
void collection_index(struct collection *collection, uint16_t offsets[PACKED_MOST_ELEMENTS]);

/* For a sorted set: how many elements come before the given one, score or member. The last is meant for a set
 * whose scores are all equal. */
size_t collection_rank(const struct collection *collection, const struct element *element);
size_t collection_count_below_score(const struct collection *collection, double score, bool or_equal);
size_t collection_count_below_member(const struct collection *collection, struct slice member, bool or_equal);

enum direction { FORWARD, BACKWARD };

/* Goes through neighbouring elements, in constant time for each. The collection must not change meanwhile. */
struct collection_walk {
    const struct collection *collection;
    enum direction direction;
    size_t position, left;
    const char *at;              /* in packed bytes or a list's chunk; NULL at the start */
    const struct ranked *ranked; /* in a sorted set's leaf */
    size_t chunk;
    size_t left_in_run; /* in that chunk or leaf */
    struct landmarks marks;
    struct digits digits;
};

/* For the `count` elements from position `first` up, which exist. Backward, it starts with the last of them.
 * Only an ordered type can be walked backward. */
void collection_walk_start(struct collection_walk *walk, const struct collection *collection, size_t first,
                           size_t count, enum direction direction);

/* False at the end. The element is good until the next call. */
bool collection_walk_next(struct collection_walk *walk, struct element *element);

/* Not for a list. Visits about `effort` elements, or all of a packed collection, and returns the next cursor.
 * That starts and ends at 0. Every element that is present from start to end is visited. */
uint64_t collection_scan(const struct collection *collection, uint64_t cursor, uint64_t effort,
                         void (*visit)(void *context, const struct element *element), void *context);

/* Appends its elements as items. */
void collection_append_elements(struct buffer *out, const struct collection *collection);

/* Appends the value that a file would hold for it, and returns its form. */
enum value_form collection_append_value(struct buffer *out, const struct collection *collection);
