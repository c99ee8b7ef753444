#include "tests/unit/collection_model.h"

#include <math.h>

#include "storage/collection/large.h"
#include "storage/keyspace/collections.h"

enum { LONGEST_TEXT = 6000, MEMBERS = 8000, STEPS_PER_SEASON = 1500, MOST_AT_ONCE = 400 };

struct text {
    char bytes[LONGEST_TEXT + 32];
};

/* The lowest are integers of every width, then come short strings, and among the highest are long ones. */
static struct slice text_of(struct text *text, uint16_t number) {
    if (number < 700) {
        uint64_t magnitude = (uint64_t)number << (number < 300 ? 0 : number % 53 & ~1U);
        int64_t integer = (int64_t)(number < 300 ? magnitude : magnitude * 1021 + number);
        return integer_as_text(number % 2 ? -integer : integer, text->bytes);
    }
    size_t length = (size_t)snprintf(text->bytes, 32, "m%u", number);
    size_t padding = number < 1500       ? 0
                     : number % 401 == 0 ? LONGEST_TEXT
                     : number % 31 == 0  ? 250
                                         : number % 40;
    memset(text->bytes + length, '\0', padding);
    return (struct slice){text->bytes, length + padding};
}

static double score_of(uint16_t number) {
    static const double unusual[] = {-INFINITY, INFINITY, 0.1, -1.5, 1e300, 0x1p53};
    return number % 50 < COUNT_OF(unusual) ? unusual[number % 50] : number / 7 - 20; /* NOLINT: so many tie */
}

struct spelt {
    struct text member, value;
};

static struct element element_of(struct spelt *spelt, enum value_type type, struct modelled_element element) {
    return (struct element){text_of(&spelt->member, element.member),
                            type == TYPE_HASH ? text_of(&spelt->value, element.rest) : SLICE(""),
                            type == TYPE_ZSET ? score_of(element.rest) : 0};
}

static void assert_element(enum value_type type, const struct element *actual,
                           struct modelled_element modelled) {
    struct spelt spelt;
    struct element expected = element_of(&spelt, type, modelled);
    REQUIRE(slice_equals(actual->member, expected.member) && slice_equals(actual->value, expected.value));
    REQUIRE(actual->score == expected.score);
}

/* The arrays. */

static void splice(struct modelled *key, size_t at, size_t removed, const struct modelled_element *added) {
    size_t added_count = added ? 1 : 0;
    memmove(key->elements + at + added_count, key->elements + at + removed,
            (key->count - at - removed) * sizeof *added);
    if (added) key->elements[at] = *added;
    key->count = (uint32_t)(key->count - removed + added_count);
}

static size_t position_of(const struct modelled *key, uint16_t member) {
    size_t at = 0;
    while (at < key->count && key->elements[at].member != member) at++;
    return at;
}

static bool is_ranked_before(struct modelled_element a, struct modelled_element b) {
    struct text first, second;
    if (score_of(a.rest) != score_of(b.rest)) return score_of(a.rest) < score_of(b.rest);
    return slice_compare(text_of(&first, a.member), text_of(&second, b.member)) < 0;
}

static enum put_result put(struct modelled *key, struct modelled_element element) {
    size_t at = position_of(key, element.member), low = 0;
    bool is_new = at == key->count;
    if (!is_new && key->type == TYPE_SET) return PUT_NOTHING;
    if (!is_new && key->type == TYPE_ZSET && score_of(key->elements[at].rest) == score_of(element.rest))
        return PUT_NOTHING;
    if (!is_new) splice(key, at, 1, NULL);
    for (size_t high = key->type == TYPE_ZSET ? key->count : 0; low < high;) {
        size_t middle = (low + high) / 2;
        if (is_ranked_before(key->elements[middle], element))
            low = middle + 1;
        else
            high = middle;
    }
    splice(key, low, 0, &element);
    return is_new ? PUT_ADDED : PUT_CHANGED;
}

/* Edits. Each is made to a copy of the model's key. */

struct trial {
    struct modelled key;
    struct editor *editor;
    struct random *random;
    uint16_t first_member, members; /* each key draws from a range of its own, and so has its own sizes */
};

static struct modelled_element random_element(const struct trial *trial) {
    return (struct modelled_element){
        (uint16_t)(trial->first_member + random_below(trial->random, trial->members)),
        (uint16_t)random_below(trial->random, trial->first_member + trial->members)};
}

static size_t random_count(const struct trial *trial) {
    return 1 + random_below(trial->random,
                            random_below(trial->random, 4) ? 3 : MIN(trial->members, MOST_AT_ONCE));
}

static void add_some(struct trial *trial) {
    struct modelled *key = &trial->key;
    enum list_end end = random_below(trial->random, 2) ? LIST_FRONT : LIST_BACK;
    for (size_t left = random_count(trial); left > 0 && key->count < MIN(trial->members, MOST_ELEMENTS);
         left--) {
        struct spelt spelt;
        struct modelled_element added = random_element(trial);
        struct element element = element_of(&spelt, key->type, added);
        if (key->type == TYPE_LIST) {
            editor_push(trial->editor, end, element.member);
            splice(key, end == LIST_FRONT ? 0 : key->count, 0, &added);
        } else {
            enum put_result result = editor_put(trial->editor, &element), expected = put(key, added);
            REQUIRE(result == expected || trial->editor->status != STATUS_OK);
        }
    }
}

static void remove_members(struct trial *trial) {
    struct modelled *key = &trial->key;
    for (size_t left = random_count(trial); left > 0; left--) {
        struct text text;
        bool is_present = key->count > 0 && left % 4 != 0;
        uint16_t member = is_present ? key->elements[random_below(trial->random, key->count)].member
                                     : random_element(trial).member;
        editor_remove(trial->editor, text_of(&text, member));
        if (position_of(key, member) < key->count) splice(key, position_of(key, member), 1, NULL);
    }
}

static void remove_range(struct trial *trial) {
    struct modelled *key = &trial->key;
    size_t wanted = random_count(trial), count = MIN(wanted, key->count), spare = key->count - count;
    size_t firsts[] = {0, spare, random_below(trial->random, spare + 1)},
           choice = random_below(trial->random, 4);
    if (choice < COUNT_OF(firsts)) {
        editor_remove_range(trial->editor, firsts[choice], count);
        splice(key, firsts[choice], count, NULL);
    } else {
        editor_keep_range(trial->editor, count / 2, spare);
        splice(key, 0, count / 2, NULL);
        key->count = (uint32_t)spare;
    }
}

static void remove_equal(struct trial *trial) {
    struct modelled *key = &trial->key;
    struct text text;
    uint16_t member = key->elements[random_below(trial->random, key->count)].member;
    uint64_t most = 1 + random_below(trial->random, 3);
    bool from_back = random_below(trial->random, 2);
    editor_remove_equal(trial->editor, text_of(&text, member), most, from_back ? LIST_BACK : LIST_FRONT);
    for (size_t spared = 0; spared < key->count && most > 0;) {
        size_t at = from_back ? key->count - 1 - spared : spared;
        if (key->elements[at].member == member) {
            splice(key, at, 1, NULL);
            most--;
        } else {
            spared++;
        }
    }
}

static void change_middle(struct trial *trial) {
    struct text text;
    struct modelled_element element = random_element(trial);
    size_t at = random_below(trial->random, trial->key.count);
    bool replaces = trial->key.count == MOST_ELEMENTS || random_below(trial->random, 2);
    (replaces ? editor_replace : editor_insert)(trial->editor, at, text_of(&text, element.member));
    splice(&trial->key, at, replaces ? 1 : 0, &element);
}

static void make_changes(struct trial *trial, bool is_shrinking) {
    enum value_type type = trial->key.type;
    uint64_t choice = random_below(trial->random, 10);
    if (trial->key.count == 0 || choice < (is_shrinking ? 2 : 7))
        add_some(trial);
    else if (type == TYPE_LIST && random_below(trial->random, 2))
        (choice % 2 ? change_middle : remove_equal)(trial);
    else if (type == TYPE_LIST || (type == TYPE_ZSET && choice % 2))
        remove_range(trial);
    else
        remove_members(trial);
}

/* True if the operation took effect. */
static bool expect(enum status status, enum status expected) {
    if (status == STATUS_NO_MEMORY || status == STATUS_NO_ROOM || status == STATUS_COLD) return false;
    assert_int_equal(status, expected);
    return status == STATUS_OK;
}

static void edit_key(struct collection_model *model, struct keyspace *keys, size_t number,
                     struct random *random) {
    static const uint16_t ranges[][2] = {{0, MEMBERS}, {0, 650}, {650, 140}, {1400, 24}};
    struct trial trial;
    struct modelled *key = &model->keys[number];
    struct name name;
    struct edit edit;
    enum edit_start start = random_below(random, 300) == 0 ? EDIT_AFRESH : EDIT_AS_IT_IS;
    bool keeps_type = key->count > 0 && random_below(random, 50) != 0;
    enum value_type type = keeps_type ? key->type : (enum value_type)(TYPE_HASH + number % 4);
    bool is_new = key->count == 0 || start == EDIT_AFRESH;
    if (!expect(keyspace_begin_edit(keys, 0, numbered(&name, number), type, start, &edit),
                is_new || key->type == type ? STATUS_OK : STATUS_WRONG_TYPE))
        return;

    trial.key = *key;
    if (is_new) trial.key = (struct modelled){.type = type};
    trial.editor = &edit.editor;
    trial.random = random;
    trial.first_member = ranges[number / 4][0];
    trial.members = ranges[number / 4][1];
    make_changes(&trial, model->steps / STEPS_PER_SEASON % 4 == 3);
    if (random_below(random, 20) == 0) {
        keyspace_cancel_edit(&edit);
    } else if (expect(keyspace_finish_edit(&edit), STATUS_OK)) {
        assert_int_equal(edit.editor.collection.count, trial.key.count);
        *key = trial.key;
    }
}

static void change_whole_key(struct collection_model *model, struct keyspace *keys, size_t number,
                             struct random *random) {
    struct modelled *key = &model->keys[number];
    size_t other = number ^ 1;
    struct name names[2];
    struct transfer transfer = {0, 0, numbered(&names[0], number), numbered(&names[1], other)};
    enum status expected = key->count > 0 ? STATUS_OK : STATUS_MISSING;
    uint64_t choice = random_below(random, 8);
    int64_t deadline = choice == 3 ? model->now_ms + 50 : choice == 4 ? INT64_MAX : NO_DEADLINE;
    if (choice == 0) {
        if (expect(keyspace_delete(keys, 0, transfer.key), expected)) key->count = 0;
    } else if (choice < 3) {
        if (!expect(choice == 1 ? keyspace_rename(keys, &transfer) : keyspace_copy(keys, &transfer),
                    expected))
            return;
        model->keys[other] = *key;
        if (choice == 1) key->count = 0;
    } else if (expect(keyspace_set_deadline(keys, 0, transfer.key, deadline), expected)) {
        key->deadline = deadline;
    }
}

static void pass_time(struct collection_model *model, struct keyspace *keys) {
    keyspace_set_time(keys, model->now_ms += 5);
    for (struct modelled *key = model->keys; key < model->keys + COLLECTION_KEYS; key++)
        if (deadline_has_passed(key->deadline, model->now_ms)) key->count = 0;
}

struct keyspace *collection_model_start(struct collection_model *model, uint64_t seed) {
    memset(model, 0, sizeof *model);
    model->now_ms = 1700000000000;
    struct keyspace *keys = keyspace_create(1, random_from_seed(seed));
    REQUIRE(keys);
    keyspace_set_time(keys, model->now_ms);
    return keys;
}

void collection_model_step(struct collection_model *model, struct keyspace *keys, struct random *random) {
    size_t number = random_below(random, random_below(random, 3) ? COLLECTION_KEYS : 4);
    uint64_t choice = random_below(random, 1000);
    model->steps++;
    keys->allowance = random_below(random, 30) == 0 ? 50 : SIZE_MAX;
    if (choice < 10)
        change_whole_key(model, keys, number, random);
    else if (choice < 50)
        pass_time(model, keys);
    else if (choice < 300)
        keyspace_upkeep(keys);
    else
        edit_key(model, keys, number, random);
    keys->allowance = SIZE_MAX;
}

/* Checks. */

static void check_order(const struct modelled *key, struct collection *collection) {
    struct collection_walk walk;
    struct element element;
    size_t first = key->count / 3, at = 0;
    collection_walk_start(&walk, collection, 0, key->count, FORWARD);
    while (collection_walk_next(&walk, &element)) assert_element(key->type, &element, key->elements[at++]);
    assert_int_equal(at, key->count);
    collection_walk_start(&walk, collection, first, key->count - first, BACKWARD);
    while (collection_walk_next(&walk, &element)) assert_element(key->type, &element, key->elements[--at]);
    assert_int_equal(at, first);

    for (at = 0; at < key->count; at += 1 + at / 16) {
        collection_at(collection, at, &element);
        assert_element(key->type, &element, key->elements[at]);
        if (key->type != TYPE_ZSET) continue;
        assert_int_equal(collection_rank(collection, &element), at);
        size_t low = collection_count_below_score(collection, element.score, false);
        size_t high = collection_count_below_score(collection, element.score, true);
        REQUIRE(score_of(key->elements[low].rest) == element.score);
        REQUIRE(score_of(key->elements[high - 1].rest) == element.score);
        REQUIRE(low == 0 || score_of(key->elements[low - 1].rest) < element.score);
        REQUIRE(high == key->count || score_of(key->elements[high].rest) > element.score);
    }
}

static void count_element(void *count, const struct element *element) {
    ++*(size_t *)count;
}

static void check_members(const struct modelled *key, struct collection *collection) {
    struct text text;
    struct element element;
    for (size_t at = 0; at < key->count; at++) {
        REQUIRE(collection_find(collection, text_of(&text, key->elements[at].member), &element));
        assert_element(key->type, &element, key->elements[at]);
    }
    assert_false(collection_find(collection, SLICE("absent"), &element));
    size_t scanned = 0;
    for (uint64_t cursor = 0;
         (cursor = collection_scan(collection, cursor, 100, count_element, &scanned)) != 0;) {
    }
    assert_int_equal(scanned, key->count);
}

/* What each tenant says that it has must add up to what the heap has given out. */
static void check_sums(struct keyspace *keys) {
    const struct store *store = &keys->store;
    const struct list *lists[] = {&store->tenants, &store->captured, &store->discarded};
    size_t bytes = 0, discarded = 0;
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        LIST_FOR_EACH (link, lists[i]) {
            const struct tenant *tenant = CONTAINER_OF(link, struct tenant, link);
            if (!tenant->holder) bytes += tenant->bytes;
            if (tenant->is_discarded) discarded += tenant->bytes;
        }
    }
    assert_int_equal(bytes, store_memory(store));
    assert_int_equal(discarded, store->discarded_bytes);

    const struct table *live = keys->databases[0].live;
    size_t expiring = 0;
    for (uint32_t node = 1; live && node <= live->count; node++) {
        const struct tenant *held = table_held_tenant(live, node);
        if (!table_node(live, node)->has_deadline) continue;
        expiring += heap_slab(&store->heap, node_block(table_node(live, node)))->block_size +
                    (held ? held->bytes : 0);
    }
    if (live) assert_int_equal(expiring, live->tenant.expiring_bytes);
}

void collection_model_check(const struct collection_model *model, struct keyspace *keys) {
    for (size_t number = 0; number < COLLECTION_KEYS; number++) {
        const struct modelled *key = &model->keys[number];
        struct name name;
        struct collection collection;
        enum status status;
        while ((status = keyspace_view(keys, 0, numbered(&name, number), ANY_COLLECTION, &collection)) ==
               STATUS_COLD)
            REQUIRE(keyspace_upkeep(keys->home));
        assert_int_equal(status, key->count > 0 ? STATUS_OK : STATUS_MISSING);
        assert_int_equal(collection.count, key->count);
        if (key->count == 0) continue;
        assert_int_equal(collection.type, key->type);
        if (type_is_ordered(key->type)) check_order(key, &collection);
        if (key->type != TYPE_LIST) check_members(key, &collection);
        struct entry entry;
        assert_int_equal(keyspace_peek(keys, 0, numbered(&name, number), &entry, NULL), STATUS_OK);
        assert_int_equal(entry.deadline, key->deadline);
    }
    check_sums(keys->home);
}
