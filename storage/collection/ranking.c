/* Room is made on the way down, so an insertion that fails leaves a sound tree with the same entries. A full
 * node shares with a neighbour before it splits, which keeps nodes about five sixths full, and in a rising
 * order nearly full. */
#include "storage/collection/ranking.h"

#include <assert.h>

#include "storage/live/record.h"

enum {
    WIDTH = 63, /* with the header, a leaf is 1 KiB */
    FEWEST = WIDTH / 3,
    LEAST_ROOM_TO_SHARE = 4,
    MOST_LEVELS = 12, /* FEWEST to this power is far above any count */
    LEAVES_FREED_PER_STEP = 64,
    LINE_BYTES = 64,
};

struct branch {
    struct ranked least; /* of those under it */
    heap_ref child;
    uint64_t size;
};

/* Followed by its slots: entries in a leaf, and otherwise branches. Either starts with a struct ranked. */
struct tree_node {
    uint32_t count;
    uint32_t height;  /* 0 for a leaf */
    uint64_t padding; /* so that no entry straddles two cache lines */
};

/* From the root down: each node, and the slot that was taken in it. */
struct path {
    size_t length;
    struct {
        struct tree_node *node;
        size_t index;
    } steps[MOST_LEVELS];
};

/* Nodes. */

static inline size_t slot_size(uint32_t height) {
    return height == 0 ? sizeof(struct ranked) : sizeof(struct branch);
}

static inline size_t node_size(uint32_t height) {
    return sizeof(struct tree_node) + WIDTH * slot_size(height);
}

static inline void *slot_at(struct tree_node *node, size_t index) {
    return (char *)(node + 1) + index * slot_size(node->height);
}

static inline struct ranked *key_at(struct tree_node *node, size_t index) {
    return slot_at(node, index);
}

static inline struct branch *branch_at(struct tree_node *node, size_t index) {
    return slot_at(node, index);
}

static inline struct tree_node *node_of(const struct ranking *ranking, heap_ref block) {
    return (void *)heap_address(ranking->heap, block);
}

static inline struct tree_node *child_at(const struct ranking *ranking, struct tree_node *parent,
                                         size_t index) {
    return node_of(ranking, branch_at(parent, index)->child);
}

/* Leaves are the many, and so the ones that miss the cache. All of one arrives in the time of a single miss.
 */
static inline struct tree_node *fetch_child(const struct ranking *ranking, struct tree_node *parent,
                                            size_t index) {
    struct tree_node *child = child_at(ranking, parent, index);
    if (parent->height > 1) return child;
#pragma GCC unroll 16
    for (size_t at = 0; at < node_size(0); at += LINE_BYTES) prefetch((char *)child + at);
    return child;
}

static heap_ref new_node(struct ranking *ranking, uint32_t height) {
    heap_ref block = heap_allocate(ranking->heap, node_size(height));
    if (!block) return 0;
    *node_of(ranking, block) = (struct tree_node){.height = height};
    ranking->bytes += heap_block_size(node_size(height));
    return block;
}

static void free_node(struct ranking *ranking, heap_ref block) {
    ranking->bytes -= heap_slab(ranking->heap, block)->block_size;
    heap_free(ranking->heap, block);
}

static void *open_slots(struct tree_node *node, size_t index, size_t count) {
    assert(node->count + count <= WIDTH);
    memmove(slot_at(node, index + count), slot_at(node, index),
            (node->count - index) * slot_size(node->height));
    node->count += (uint32_t)count;
    return slot_at(node, index);
}

static void close_slots(struct tree_node *node, size_t index, size_t count) {
    node->count -= (uint32_t)count;
    memmove(slot_at(node, index), slot_at(node, index + count),
            (node->count - index) * slot_size(node->height));
}

static void move_slots(struct tree_node *to, size_t to_index, struct tree_node *from, size_t index,
                       size_t count) {
    memcpy(open_slots(to, to_index, count), slot_at(from, index), count * slot_size(from->height));
    close_slots(from, index, count);
}

/* Makes a branch agree with its child, which is not empty. */
static void describe_child(const struct ranking *ranking, struct branch *branch) {
    struct tree_node *child = node_of(ranking, branch->child);
    branch->least = *key_at(child, 0);
    branch->size = child->height == 0 ? child->count : 0;
    for (size_t i = 0; child->height > 0 && i < child->count; i++) branch->size += branch_at(child, i)->size;
}

/* Between the children at `left` and after it. */
static void even_out(const struct ranking *ranking, struct tree_node *parent, size_t left) {
    struct tree_node *a = child_at(ranking, parent, left), *b = child_at(ranking, parent, left + 1);
    size_t half = (a->count + b->count) / 2;
    if (a->count > half)
        move_slots(b, 0, a, half, a->count - half);
    else
        move_slots(a, a->count, b, 0, half - a->count);
    describe_child(ranking, branch_at(parent, left));
    describe_child(ranking, branch_at(parent, left + 1));
}

/* Searching. */

/* With a `record`, the bound lies just after that one among those that equal it. */
struct target {
    struct bound bound;
    heap_ref record;
};

static struct target target_after(const struct ranking *ranking, struct ranked entry) {
    struct element element = {record_key(heap_address(ranking->heap, entry.record)), .score = entry.score};
    return (struct target){bound_before(&element), entry.record};
}

static inline bool key_is_before(const struct ranking *ranking, const struct ranked *key,
                                 struct target *target) {
    bool is_before;
    if (LIKELY(!bound_needs_member(&target->bound, key->score, &is_before))) return is_before;
    if (key->record == target->record) return true;
    if (target->record) target->bound.is_after_equals = key->record < target->record;
    return member_is_before(record_key(heap_address(ranking->heap, key->record)), &target->bound);
}

/* With no branch to mispredict. */
static ALWAYS_INLINE size_t count_lower_scores(struct tree_node *node, uint32_t height, double score) {
    const char *slots = (const char *)(node + 1);
    size_t low = 0;
    for (size_t left = node->count; left > 0; left /= 2) {
        const struct ranked *key = (const void *)(slots + (low + left / 2) * slot_size(height));
        low += (left - left / 2) & -(size_t)(key->score < score);
    }
    return low;
}

static size_t count_keys_before(const struct ranking *ranking, struct tree_node *node,
                                struct target *target) {
    size_t low = 0, high = node->count;
    if (LIKELY(target->bound.has_score)) {
        double score = target->bound.score;
        low = node->height == 0 ? count_lower_scores(node, 0, score) : count_lower_scores(node, 1, score);
        if (LIKELY(low == high || key_at(node, low)->score != score)) return low;
        if (low + 1 < high && key_at(node, low + 1)->score != score) high = low + 1;
    }
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (key_is_before(ranking, key_at(node, middle), target))
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static size_t choose_branch(const struct ranking *ranking, struct tree_node *node, struct target *target) {
    size_t before = count_keys_before(ranking, node, target);
    return before > 0 ? before - 1 : 0;
}

static void add_step(struct path *path, struct tree_node *node, size_t index) {
    assert(path->length < MOST_LEVELS);
    path->steps[path->length].node = node;
    path->steps[path->length++].index = index;
}

static void find_entry(const struct ranking *ranking, struct ranked entry, struct path *path) {
    struct target target = target_after(ranking, entry);
    struct tree_node *node = node_of(ranking, ranking->root);
    path->length = 0;
    for (;;) {
        size_t index = choose_branch(ranking, node, &target);
        add_step(path, node, index);
        if (node->height == 0) {
            assert(index < node->count && key_at(node, index)->record == entry.record);
            return;
        }
        node = fetch_child(ranking, node, index);
    }
}

size_t ranking_count_before(const struct ranking *ranking, const struct bound *bound) {
    struct target target = {*bound};
    struct tree_node *node = node_of(ranking, ranking->root);
    size_t count = 0;
    while (node->height > 0) {
        size_t index = choose_branch(ranking, node, &target);
        struct tree_node *child = fetch_child(ranking, node, index);
        for (size_t i = 0; i < index; i++) count += branch_at(node, i)->size;
        node = child;
    }
    return count + count_keys_before(ranking, node, &target);
}

/* The branch that has a rank, which then counts from that branch. */
static struct branch *branch_with(struct tree_node *node, size_t *rank) {
    struct branch *branch = branch_at(node, 0);
    for (; *rank >= branch->size; branch++) *rank -= branch->size;
    assert(branch < branch_at(node, node->count));
    return branch;
}

struct leaf ranking_leaf_at(const struct ranking *ranking, size_t rank) {
    struct tree_node *node = node_of(ranking, ranking->root);
    while (node->height > 0) node = node_of(ranking, branch_with(node, &rank)->child);
    assert(rank < node->count);
    return (struct leaf){key_at(node, 0), node->count, rank};
}

/* Inserting. */

static bool has_room_to_share(const struct ranking *ranking, struct tree_node *parent, size_t index) {
    return index < parent->count && child_at(ranking, parent, index)->count + LEAST_ROOM_TO_SHARE <= WIDTH;
}

/* In a full child, whose parent is not. */
static bool make_room(struct ranking *ranking, struct tree_node *parent, size_t index) {
    if (index > 0 && has_room_to_share(ranking, parent, index - 1)) {
        even_out(ranking, parent, index - 1);
        return true;
    }
    if (!has_room_to_share(ranking, parent, index + 1)) {
        heap_ref sibling = new_node(ranking, parent->height - 1);
        if (!sibling) return false;
        *(struct branch *)open_slots(parent, index + 1, 1) = (struct branch){.child = sibling};
    }
    even_out(ranking, parent, index);
    return true;
}

static bool add_level(struct ranking *ranking) {
    heap_ref block = new_node(ranking, node_of(ranking, ranking->root)->height + 1);
    if (!block) return false;
    struct tree_node *root = node_of(ranking, block);
    *(struct branch *)open_slots(root, 0, 1) = (struct branch){.child = ranking->root};
    if (!make_room(ranking, root, 0)) {
        free_node(ranking, block);
        return false;
    }
    ranking->root = block;
    return true;
}

bool ranking_insert(struct ranking *ranking, struct ranked entry) {
    if (!ranking->root) ranking->root = new_node(ranking, 0);
    if (!ranking->root || (node_of(ranking, ranking->root)->count == WIDTH && !add_level(ranking)))
        return false;

    struct target target = target_after(ranking, entry);
    struct tree_node *node = node_of(ranking, ranking->root);
    struct path path;
    path.length = 0;
    while (node->height > 0) {
        size_t index = choose_branch(ranking, node, &target);
        if (fetch_child(ranking, node, index)->count == WIDTH) {
            if (!make_room(ranking, node, index)) return false;
            index = choose_branch(ranking, node, &target);
        }
        add_step(&path, node, index);
        node = child_at(ranking, node, index);
    }
    *(struct ranked *)open_slots(node, count_keys_before(ranking, node, &target), 1) = entry;
    while (path.length-- > 0) {
        struct branch *branch = branch_at(path.steps[path.length].node, path.steps[path.length].index);
        branch->least = *key_at(node, 0);
        branch->size++;
        node = path.steps[path.length].node;
    }
    return true;
}

/* Removing. */

/* For a child that has too few slots. Its parent has another. */
static void refill(struct ranking *ranking, struct tree_node *parent, size_t index) {
    size_t left = index > 0 ? index - 1 : 0;
    struct tree_node *a = child_at(ranking, parent, left), *b = child_at(ranking, parent, left + 1);
    if (a->count + b->count > WIDTH - LEAST_ROOM_TO_SHARE) {
        even_out(ranking, parent, left);
        return;
    }
    move_slots(a, a->count, b, 0, b->count);
    free_node(ranking, branch_at(parent, left + 1)->child);
    close_slots(parent, left + 1, 1);
    describe_child(ranking, branch_at(parent, left));
}

void ranking_remove(struct ranking *ranking, struct ranked entry) {
    struct path path;
    find_entry(ranking, entry, &path);
    struct tree_node *node = path.steps[--path.length].node;
    close_slots(node, path.steps[path.length].index, 1);
    while (path.length-- > 0) {
        struct tree_node *parent = path.steps[path.length].node;
        struct branch *branch = branch_at(parent, path.steps[path.length].index);
        branch->least = *key_at(node, 0);
        branch->size--;
        if (node->count < FEWEST) refill(ranking, parent, path.steps[path.length].index);
        node = parent;
    }
    if (node->height == 0 || node->count > 1) return;
    heap_ref only_child = branch_at(node, 0)->child;
    free_node(ranking, ranking->root);
    ranking->root = only_child;
}

/* Upkeep. */

void ranking_move_record(struct ranking *ranking, struct ranked entry, heap_ref to) {
    struct path path;
    find_entry(ranking, entry, &path);
    for (size_t i = 0; i < path.length; i++) {
        struct ranked *key = key_at(path.steps[i].node, path.steps[i].index);
        if (key->record == entry.record) key->record = to;
    }
}

void ranking_compact(struct ranking *ranking, size_t first, size_t end) {
    while (first < end) {
        size_t rank = first;
        ranking->root = heap_compact_block(ranking->heap, ranking->root);
        struct tree_node *node = node_of(ranking, ranking->root);
        while (node->height > 0) {
            struct branch *branch = branch_with(node, &rank);
            branch->child = heap_compact_block(ranking->heap, branch->child);
            node = node_of(ranking, branch->child);
        }
        first += node->count - rank;
    }
}

/* Frees the last leaf under a node, and each node that this empties. True if that includes this one. */
static bool free_last_leaf(struct ranking *ranking, heap_ref block) {
    struct tree_node *node = node_of(ranking, block);
    if (node->height > 0) {
        if (free_last_leaf(ranking, branch_at(node, node->count - 1)->child)) node->count--;
        if (node->count > 0) return false;
    }
    free_node(ranking, block);
    return true;
}

bool ranking_free_step(struct ranking *ranking) {
    for (size_t freed = 0; ranking->root && freed < LEAVES_FREED_PER_STEP; freed++)
        if (free_last_leaf(ranking, ranking->root)) ranking->root = 0;
    return ranking->root != 0;
}
