/* The `cmsgpack` table: MessagePack, with Redis's choice of bytes for each value. Like Redis's, it knows
 * neither the binary nor the extension types. */
#include "server/script/binary.h"
#include "server/script/internal.h"
#include "server/script/table_shape.h"

/* A value's first byte. In a run such as UINT8 to UINT64, each is followed by twice the bytes of the last. */
enum tag {
    TAG_SHORT_MAP = 0x80, /* the short forms have their length added to the tag */
    TAG_SHORT_ARRAY = 0x90,
    TAG_SHORT_STRING = 0xa0,
    TAG_NIL = 0xc0,
    TAG_FALSE = 0xc2,
    TAG_TRUE = 0xc3,
    TAG_FLOAT = 0xca,
    TAG_DOUBLE = 0xcb,
    TAG_UINT8 = 0xcc,
    TAG_UINT64 = 0xcf,
    TAG_INT8 = 0xd0,
    TAG_INT64 = 0xd3,
    TAG_STRING8 = 0xd9,
    TAG_STRING32 = 0xdb,
    TAG_ARRAY16 = 0xdc,
    TAG_ARRAY32 = 0xdd,
    TAG_MAP16 = 0xde,
    TAG_MAP32 = 0xdf,
};

enum {
    LEAST_SHORT_INTEGER = -32, /* from here to INT8_MAX, an integer is its own tag */
    LONGEST_SHORT_STRING = 31,
    LONGEST_SHORT_TABLE = 15,
    DEEPEST_PACKED = 16, /* a table inside this many others is packed as nil, which ends a cycle */
    STACK_PER_LEVEL = 6, /* a key and its value, and room to raise an error */
};

struct packer {
    lua_State *lua;
    unsigned steps;
    struct output output;
};

static void pack_tag(struct packer *packer, unsigned tag) {
    output_integer(&packer->output, tag, 1, HIGH_BYTE_FIRST);
}

/* Uses the narrowest form that holds `value`, of the run that starts with this tag and width. */
static void pack_unsigned(struct packer *packer, unsigned tag, size_t width, uint64_t value) {
    for (; width < sizeof value && value >> (8 * width) != 0; width *= 2) tag++;
    pack_tag(packer, tag);
    output_integer(&packer->output, value, width, HIGH_BYTE_FIRST);
}

static void pack_negative(struct packer *packer, int64_t value) {
    unsigned tag = TAG_INT8;
    size_t width = 1;
    for (; width < sizeof value && value < -((int64_t)1 << (8 * width - 1)); width *= 2) tag++;
    pack_tag(packer, tag);
    output_integer(&packer->output, (uint64_t)value, width, HIGH_BYTE_FIRST);
}

static void pack_number(struct packer *packer, double number) {
    int64_t integer = truncated(number);
    if ((double)integer != number) {
        bool fits_float = (float)number == number;
        pack_tag(packer, fits_float ? TAG_FLOAT : TAG_DOUBLE);
        output_real(&packer->output, number, fits_float ? sizeof(float) : sizeof(double), HIGH_BYTE_FIRST);
    } else if (integer > INT8_MAX) {
        pack_unsigned(packer, TAG_UINT8, 1, (uint64_t)integer);
    } else if (integer < LEAST_SHORT_INTEGER) {
        pack_negative(packer, integer);
    } else {
        pack_tag(packer, (uint8_t)integer);
    }
}

static void pack_string(struct packer *packer, struct slice string) {
    if (string.length > UINT32_MAX) luaL_error(packer->lua, "this string is too long for MessagePack");
    if (string.length <= LONGEST_SHORT_STRING)
        pack_tag(packer, TAG_SHORT_STRING + (unsigned)string.length);
    else
        pack_unsigned(packer, TAG_STRING8, 1, string.length);
    output_bytes(&packer->output, string);
}

static void pack_value(struct packer *packer, int index, int depth);

static void pack_table_length(struct packer *packer, unsigned short_tag, unsigned long_tag, int length) {
    if (length <= LONGEST_SHORT_TABLE)
        pack_tag(packer, short_tag + (unsigned)length);
    else
        pack_unsigned(packer, long_tag, 2, (uint64_t)length);
}

static void pack_array(struct packer *packer, int table, int count, int depth) {
    lua_State *lua = packer->lua;
    int element = lua_gettop(lua) + 1;
    pack_table_length(packer, TAG_SHORT_ARRAY, TAG_ARRAY16, count);
    for (int i = 1; i <= count; i++) {
        lua_rawgeti(lua, table, i);
        pack_value(packer, element, depth + 1);
        lua_pop(lua, 1);
    }
}

static void pack_map(struct packer *packer, int table, int count, int depth) {
    lua_State *lua = packer->lua;
    int key = lua_gettop(lua) + 1, value = key + 1, packed = 0;
    pack_table_length(packer, TAG_SHORT_MAP, TAG_MAP16, count);
    for (lua_pushnil(lua); lua_next(lua, table); lua_pop(lua, 1)) {
        pack_value(packer, key, depth + 1);
        pack_value(packer, value, depth + 1);
        packed++;
    }
    /* The collector can run when the output grows. */
    if (packed != count) luaL_error(lua, "a weak table lost entries while it was being packed");
}

/* A table is an array if its keys are just 1 to n, so an empty one is. */
static void pack_table(struct packer *packer, int table, int depth) {
    luaL_checkstack(packer->lua, STACK_PER_LEVEL, "MessagePack");
    struct table_shape shape = shape_of_table(packer->lua, table);
    if (!shape.has_other_keys && shape.last_index == shape.count)
        pack_array(packer, table, shape.count, depth);
    else
        pack_map(packer, table, shape.count, depth);
}

/* `index` counts from the bottom of the stack. Every value adds a byte or more, so the memory cap ends the
 * walk of a table that holds another many times over. */
static void pack_value(struct packer *packer, int index, int depth) {
    lua_State *lua = packer->lua;
    script_step(lua, &packer->steps);
    int type = lua_type(lua, index);
    if (type == LUA_TSTRING)
        pack_string(packer, lua_slice(lua, index));
    else if (type == LUA_TNUMBER)
        pack_number(packer, lua_tonumber(lua, index));
    else if (type == LUA_TBOOLEAN)
        pack_tag(packer, lua_toboolean(lua, index) ? TAG_TRUE : TAG_FALSE);
    else if (type == LUA_TTABLE && depth < DEEPEST_PACKED)
        pack_table(packer, index, depth);
    else
        pack_tag(packer, TAG_NIL);
}

static int cmsgpack_pack(lua_State *lua) {
    int count = lua_gettop(lua);
    luaL_argcheck(lua, count > 0, 0, "MessagePack pack needs input.");
    struct packer packer = {.lua = lua};
    output_open(&packer.output, lua);
    for (int i = 1; i <= count; i++) pack_value(&packer, i, 0);
    output_push(&packer.output);
    return 1;
}

struct unpacker {
    lua_State *lua;
    unsigned steps;
    struct slice rest;
};

static struct slice take(struct unpacker *unpacker, size_t length) {
    if (length > unpacker->rest.length) luaL_error(unpacker->lua, "Missing bytes in input.");
    struct slice taken = {unpacker->rest.data, length};
    unpacker->rest = slice_after(unpacker->rest, length);
    return taken;
}

static uint64_t take_unsigned(struct unpacker *unpacker, size_t width) {
    return unsigned_from(take(unpacker, width), HIGH_BYTE_FIRST);
}

static void unpack_value(struct unpacker *unpacker);

/* Tables grow as their elements come. The count may be false, and with nils among the elements, a table that
 * was sized ahead would have another length than Redis's. */
static void unpack_array(struct unpacker *unpacker, uint64_t count) {
    lua_newtable(unpacker->lua);
    for (uint64_t i = 1; i <= count; i++) {
        lua_pushnumber(unpacker->lua, (lua_Number)i);
        unpack_value(unpacker);
        lua_rawset(unpacker->lua, -3);
    }
}

static void unpack_map(struct unpacker *unpacker, uint64_t count) {
    lua_newtable(unpacker->lua);
    for (uint64_t i = 0; i < count; i++) {
        unpack_value(unpacker);
        unpack_value(unpacker);
        lua_rawset(unpacker->lua, -3); /* Lua refuses a key that is nil or NaN */
    }
}

static bool is_within(unsigned tag, unsigned first, unsigned last) {
    return tag >= first && tag <= last;
}

/* Each level of nesting keeps a table on Lua's stack, whose limit of 8,000 so bounds the recursion. */
static void unpack_value(struct unpacker *unpacker) {
    lua_State *lua = unpacker->lua;
    script_step(lua, &unpacker->steps);
    luaL_checkstack(lua, 1, "too many return values at once; use unpack_one or unpack_limit instead.");
    unsigned tag = (unsigned)take_unsigned(unpacker, 1);
    if ((int8_t)tag >= LEAST_SHORT_INTEGER)
        lua_pushinteger(lua, (int8_t)tag);
    else if (tag < TAG_SHORT_ARRAY)
        unpack_map(unpacker, tag - TAG_SHORT_MAP);
    else if (tag < TAG_SHORT_STRING)
        unpack_array(unpacker, tag - TAG_SHORT_ARRAY);
    else if (tag < TAG_NIL)
        lua_push_slice(lua, take(unpacker, tag - TAG_SHORT_STRING));
    else if (tag == TAG_NIL)
        lua_pushnil(lua);
    else if (tag == TAG_FALSE || tag == TAG_TRUE)
        lua_pushboolean(lua, tag == TAG_TRUE);
    else if (is_within(tag, TAG_FLOAT, TAG_DOUBLE))
        lua_pushnumber(lua, real_from(take(unpacker, 4U << (tag - TAG_FLOAT)), HIGH_BYTE_FIRST));
    else if (is_within(tag, TAG_UINT8, TAG_UINT64)) /* as in Redis, 2^63 and above come out negative */
        lua_pushinteger(lua, (int64_t)take_unsigned(unpacker, 1U << (tag - TAG_UINT8)));
    else if (is_within(tag, TAG_INT8, TAG_INT64))
        lua_pushinteger(lua, signed_from(take(unpacker, 1U << (tag - TAG_INT8)), HIGH_BYTE_FIRST));
    else if (is_within(tag, TAG_STRING8, TAG_STRING32))
        lua_push_slice(lua, take(unpacker, take_unsigned(unpacker, 1U << (tag - TAG_STRING8))));
    else if (is_within(tag, TAG_ARRAY16, TAG_ARRAY32))
        unpack_array(unpacker, take_unsigned(unpacker, 2U << (tag - TAG_ARRAY16)));
    else if (is_within(tag, TAG_MAP16, TAG_MAP32))
        unpack_map(unpacker, take_unsigned(unpacker, 2U << (tag - TAG_MAP16)));
    else
        luaL_error(lua, "Bad data format in input.");
}

/* Returns the offset of what is left of the first argument, or -1 if nothing is, and then up to `limit`
 * values. With neither a limit nor an offset, it returns all the values and nothing else. */
static int unpack_values(lua_State *lua, lua_Integer limit, lua_Integer offset) {
    struct slice input = lua_check_slice(lua, 1);
    if (offset < 0 || limit < 0) /* Redis's text has the length where it speaks of the limit */
        return luaL_error(lua, "Invalid request to unpack with offset of %d and limit of %d.", (int)offset,
                          (int)input.length);
    if ((size_t)offset > input.length)
        return luaL_error(lua, "Start offset %d greater than input length %d.", (int)offset,
                          (int)input.length);

    lua_settop(lua, 1);
    bool takes_all = limit == 0 && offset == 0;
    struct unpacker unpacker = {.lua = lua, .rest = slice_after(input, (size_t)offset)};
    int count = 0;
    for (; unpacker.rest.length > 0 && (takes_all || count < limit); count++) unpack_value(&unpacker);
    if (takes_all) return count;

    luaL_checkstack(lua, 1, "too many return values at once");
    lua_pushinteger(lua, unpacker.rest.length > 0 ? unpacker.rest.data - input.data : -1);
    lua_replace(lua, 1);
    return 1 + count;
}

static int cmsgpack_unpack(lua_State *lua) {
    return unpack_values(lua, 0, 0);
}

static int cmsgpack_unpack_one(lua_State *lua) {
    return unpack_values(lua, 1, luaL_optinteger(lua, 2, 0));
}

static int cmsgpack_unpack_limit(lua_State *lua) {
    lua_Integer limit = luaL_checkinteger(lua, 2);
    return unpack_values(lua, limit, luaL_optinteger(lua, 3, 0));
}

void msgpack_push_library(lua_State *lua) {
    static const luaL_Reg functions[] = {
        {"pack", cmsgpack_pack},
        {"unpack", cmsgpack_unpack},
        {"unpack_one", cmsgpack_unpack_one},
        {"unpack_limit", cmsgpack_unpack_limit},
        {NULL, NULL},
    };
    lua_newtable(lua);
    luaL_register(lua, NULL, functions);
    lua_pushliteral(lua, "cmsgpack");
    lua_setfield(lua, -2, "_NAME");
    lua_pushliteral(lua, "lua-cmsgpack 0.4.0"); /* the release that this behaves as */
    lua_setfield(lua, -2, "_VERSION");
}
