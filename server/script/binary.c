#include "server/script/binary.h"

#include "common/bytes.h"

void output_open(struct output *output, lua_State *lua) {
    lua_pushnil(lua);
    output->lua = lua;
    output->slot = lua_gettop(lua);
    output->data = output->first_block;
    output->length = 0;
    output->capacity = sizeof output->first_block;
}

/* The sizes are those of blocks that exist, so their sums cannot overflow. */
static void grow(struct output *output, size_t added) {
    size_t capacity = MAX(2 * output->capacity, output->length + added + sizeof output->first_block);
    char *data = lua_newuserdata(output->lua, capacity);
    memcpy(data, output->data, output->length);
    lua_replace(output->lua, output->slot);
    output->data = data;
    output->capacity = capacity;
}

/* Returns the added bytes, for the caller to fill. */
static char *extend(struct output *output, size_t added) {
    if (added > output->capacity - output->length) grow(output, added);
    char *start = output->data + output->length;
    output->length += added;
    return start;
}

void output_bytes(struct output *output, struct slice bytes) {
    store_bytes(extend(output, bytes.length), bytes.data, bytes.length);
}

void output_zeros(struct output *output, size_t count) {
    memset(extend(output, count), 0, count);
}

void output_integer(struct output *output, uint64_t value, size_t width, enum byte_order order) {
    char *bytes = extend(output, width);
    for (size_t i = 0; i < width; i++, value >>= 8)
        bytes[order == LOW_BYTE_FIRST ? i : width - 1 - i] = (char)value;
}

union float_bits {
    float real;
    uint32_t bits;
};

union double_bits {
    double real;
    uint64_t bits;
};

void output_real(struct output *output, double value, size_t width, enum byte_order order) {
    if (width == sizeof(float))
        output_integer(output, (union float_bits){.real = (float)value}.bits, width, order);
    else
        output_integer(output, (union double_bits){.real = value}.bits, width, order);
}

void output_push(const struct output *output) {
    lua_pushlstring(output->lua, output->data, output->length);
}

uint64_t unsigned_from(struct slice bytes, enum byte_order order) {
    uint64_t value = 0;
    for (size_t i = 0; i < bytes.length; i++)
        value = value << 8 | (uint8_t)bytes.data[order == HIGH_BYTE_FIRST ? i : bytes.length - 1 - i];
    return value;
}

int64_t signed_from(struct slice bytes, enum byte_order order) {
    if (bytes.length == 0) return 0;
    uint64_t sign = (uint64_t)1 << (8 * MIN(bytes.length, sizeof sign) - 1);
    return (int64_t)((unsigned_from(bytes, order) ^ sign) - sign);
}

double real_from(struct slice bytes, enum byte_order order) {
    uint64_t bits = unsigned_from(bytes, order);
    if (bytes.length == sizeof(float)) return (union float_bits){.bits = (uint32_t)bits}.real;
    return (union double_bits){.bits = bits}.real;
}
