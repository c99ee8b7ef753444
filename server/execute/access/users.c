#include "server/execute/access/users.h"

#include <assert.h>
#include <stdlib.h>

#include "common/words.h"

enum { LONGEST_NAME = 1024, ITEM_BYTES = sizeof(struct user *) };

void user_release(struct user *user) {
    if (!user || --user->references > 0) return;
    rules_release(&user->rules);
    free(user);
}

const char *user_name_fault(struct slice name) {
    if (!text_is_one_word(name)) return "Usernames can't contain spaces or null characters";
    return name.length == 0 || name.length > LONGEST_NAME ? "Usernames must have 1 to 1024 bytes" : NULL;
}

void user_describe(const struct user *user, const struct registry *registry, struct buffer *out) {
    buffer_append(out, user->name);
    buffer_append_byte(out, ' ');
    rules_describe(&user->rules, registry, out);
}

static struct user **items_of(const struct users *users) {
    return (struct user **)(void *)users->list.data;
}

size_t users_count(const struct users *users) {
    return users->list.length / ITEM_BYTES;
}

struct user *users_at(const struct users *users, size_t index) {
    return items_of(users)[index];
}

void users_release(struct users *users) {
    for (size_t i = 0; i < users_count(users); i++) user_release(users_at(users, i));
    buffer_release(&users->list);
}

static size_t count_before(const struct users *users, struct slice name) {
    size_t low = 0, high = users_count(users);
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (slice_compare(users_at(users, middle)->name, name) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct user *users_find(const struct users *users, struct slice name) {
    size_t at = count_before(users, name);
    return at < users_count(users) && slice_equals(users_at(users, at)->name, name) ? users_at(users, at)
                                                                                    : NULL;
}

struct user *users_find_by_id(const struct users *users, uint64_t id) {
    for (size_t i = 0; i < users_count(users); i++)
        if (users_at(users, i)->id == id) return users_at(users, i);
    return NULL;
}

static struct user *add(struct users *users, struct slice name) {
    struct user *user = malloc(sizeof *user + name.length);
    if (!user || !buffer_reserve(&users->list, ITEM_BYTES)) {
        buffer_rewind(&users->list, users->list.length);
        free(user);
        return NULL;
    }
    *user = (struct user){.references = 1, .name = {(const char *)(user + 1), name.length}};
    store_bytes((char *)(user + 1), name.data, name.length);
    size_t at = count_before(users, name);
    memmove(items_of(users) + at + 1, items_of(users) + at, (users_count(users) - at) * ITEM_BYTES);
    items_of(users)[at] = user;
    users->list.length += ITEM_BYTES;
    return user;
}

struct user *users_put(struct users *users, struct slice name, struct rules *rules) {
    struct user *user = users_find(users, name);
    if (!user) user = add(users, name);
    if (user) {
        struct rules old = user->rules;
        user->rules = *rules;
        *rules = old;
    }
    rules_release(rules);
    return user;
}

void users_remove(struct users *users, struct user *user) {
    size_t at = count_before(users, user->name);
    assert(users_at(users, at) == user);
    users->list.length -= ITEM_BYTES;
    memmove(items_of(users) + at, items_of(users) + at + 1, (users_count(users) - at) * ITEM_BYTES);
    user_release(user);
}

void users_stand_in(struct users *users, struct user *user) {
    struct user **place = items_of(users) + count_before(users, user->name), *namesake = *place;
    assert(slice_equals(namesake->name, user->name));
    user->rules = namesake->rules;
    namesake->rules = (struct rules){0};
    *place = user_retain(user);
    user_release(namesake);
}
