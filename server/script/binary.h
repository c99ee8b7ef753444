/* What cmsgpack and struct share: numbers as bytes, and a result that grows under script-max-memory. */
#pragma once

#include <lua.h>
#include <stdint.h>

#include "common/slice.h"

enum byte_order { LOW_BYTE_FIRST, HIGH_BYTE_FIRST };

/* Lua's own buffer needs the top of the stack, which a walk through tables cannot spare. This one starts in
 * `first_block`, and moves to a userdata in one slot of the stack, so an error leaves nothing to free. */
struct output {
    lua_State *lua;
    int slot;
    char *data;
    size_t length, capacity;
    char first_block[1024];
};

/* Pushes the slot, which must stay in place while the output is used. */
void output_open(struct output *output, lua_State *lua);

/* These need one free place on the stack, and raise an error when memory runs out. */
void output_bytes(struct output *output, struct slice bytes);
void output_zeros(struct output *output, size_t count);
void output_integer(struct output *output, uint64_t value, size_t width, enum byte_order order);
void output_real(struct output *output, double value, size_t width, enum byte_order order);
void output_push(const struct output *output);

/* An integer has any width; past the eighth, its bytes are written as zeros and not read. A real has the
 * width of a float or a double. */
uint64_t unsigned_from(struct slice bytes, enum byte_order order);
int64_t signed_from(struct slice bytes, enum byte_order order);
double real_from(struct slice bytes, enum byte_order order);
