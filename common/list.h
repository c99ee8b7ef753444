/* An intrusive circular list. The same type is the head and the link inside each member. */
#pragma once

#include <stdbool.h>

struct list {
    struct list *previous, *next;
};

/* The body may remove `link`, but no other member. */
/* NOLINTBEGIN(bugprone-macro-parentheses): `link` is the name being declared */
#define LIST_FOR_EACH(link, head) \
    for (struct list *link = (head)->next, *link##_next = (link)->next; (link) != (head); \
         (link) = link##_next, link##_next = (link)->next)

/* NOLINTEND(bugprone-macro-parentheses) */

static inline void list_init(struct list *list) {
    list->previous = list->next = list;
}

static inline bool list_is_empty(const struct list *head) {
    return head->next == head;
}

static inline bool list_is_linked(const struct list *link) {
    return link->next != link;
}

static inline void list_append(struct list *head, struct list *link) {
    *link = (struct list){.previous = head->previous, .next = head};
    head->previous->next = link;
    head->previous = link;
}

/* Harmless on a link that is in no list. */
static inline void list_remove(struct list *link) {
    link->previous->next = link->next;
    link->next->previous = link->previous;
    list_init(link);
}

/* Removes and returns the first member of a list that is not empty. */
static inline struct list *list_pop(struct list *head) {
    struct list *first = head->next;
    head->next = first->next;
    head->next->previous = head;
    list_init(first);
    return first;
}

/* Makes `to` the head of all of `from`'s members, and leaves `from` empty. */
static inline void list_move(struct list *to, struct list *from) {
    list_append(from, to);
    list_remove(from);
}
