/* What hashes, sets and sorted sets have in common: each maps a member to a payload, which is a value,
 * nothing or a score. The functions that take a type run a whole command, whose first word after its name is
 * the key. */
#pragma once

#include "server/commands/collections.h"

#define NOT_A_FLOAT "ERR value is not a valid float"

/* Redis does the same, though only in a small sorted set. */
static inline double without_negative_zero(double score) {
    return score == 0 ? 0 : score;
}

/* Replies. */

enum shown {
    SHOW_MEMBER,
    SHOW_PAYLOAD,
    SHOW_BOTH, /* one after the other, as in a map */
    SHOW_PAIR, /* the same, but RESP3 has them in an array of their own */
};

void reply_element(struct reply *reply, enum value_type type, const struct element *element,
                   enum shown shown);

/* The header of an array that holds `count` elements. */
void reply_array_of(struct reply *reply, size_t count, enum shown shown);

/* The elements, with no header. */
void reply_elements(struct reply *reply, const struct collection *collection, struct span span,
                    enum direction direction, enum shown shown);

/* Commands. */

void elements_reply_count(struct call *call, enum value_type type);

/* For one member, or an array for all the words that follow the key. A set's payload is whether it has the
 * member. */
void elements_reply_payload(struct call *call, enum value_type type);
void elements_reply_payloads(struct call *call, enum value_type type);

void elements_remove(struct call *call, enum value_type type);
