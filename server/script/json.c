/* The `cjson` table: Debian's lua-cjson, behind wrappers that hold it to the sandbox's limits.
 *
 * cjson has buffers outside Lua's allocator. It leaks them if Lua runs out of memory, and ends the process
 * if they cannot grow, or would outgrow an int. So the most that a call could need is weighed first, against
 * the cap and against what the system will give, and the cap is lifted for it. Nothing may run the collector
 * in between, since a weak table that lost a key could turn from an object into a huge sparse array.
 *
 * No setting for depth can exhaust the C stack: each level keeps a value on Lua's, which holds 8,000. */
#include <limits.h>
#include <stdlib.h>

#include "common/clock.h"
#include "server/script/internal.h"
#include "server/script/table_shape.h"

/* This needs lua.h to have come first. */
#include <lua-cjson.h>

enum {
    DEFAULT_MAX_DEPTH = 1000,
    FIRST_JSON_BUFFER = 1023,
    ENCODED_BYTES_PER_VALUE = 32,
    ENCODED_BYTES_PER_BYTE = 6,
    ENCODED_BYTES_PER_GAP = 5, /* "null," */
    DECODED_BYTES_PER_VALUE = 128,
    STACK_PER_LEVEL = 6, /* a key and its value, and room to raise an error */
    LONGEST_WEIGHING_US = 5000000,
};

#define MOST_JSON_BYTES (2000 * MIB) /* below the last size that its buffer can double to */
#define SPARE_JSON_BYTES (256 * KIB)

/* A wrapper's upvalues: cjson's function, and the table that it is from. */
#define ORIGINAL lua_upvalueindex(1)
#define ORIGINAL_LIBRARY lua_upvalueindex(2)

static size_t room_left(lua_State *lua) {
    const struct scripts *scripts = scripts_of(lua);
    size_t cap = (size_t)scripts->settings->script_max_memory;
    return cap - MIN(cap, scripts->memory);
}

static void charge(lua_State *lua, size_t *room, size_t cost) {
    if (cost > *room) luaL_error(lua, "not enough memory for this JSON (see script-max-memory)");
    *room -= cost;
}

/* The pages are never touched, so asking costs little. */
static void require_of_system(lua_State *lua, size_t bytes) {
    /* Volatile, or the compiler would leave the pair out. */
    void *volatile block = malloc(bytes + SPARE_JSON_BYTES);
    bool supplied = block != NULL;
    free(block);
    if (!supplied) luaL_error(lua, "not enough memory for this JSON");
}

/* Replaces the arguments with the results, or with an error's text. */
static bool try_original(lua_State *lua) {
    lua_pushvalue(lua, ORIGINAL);
    lua_insert(lua, 1);
    return lua_pcall(lua, lua_gettop(lua) - 1, LUA_MULTRET, 0) == 0;
}

/* Called from C, the original knew neither the script's line nor the name that it was called by. */
static int raise_as_own(lua_State *lua) {
    lua_Debug wrapper = {.name = NULL};
    if (lua_getstack(lua, 0, &wrapper)) lua_getinfo(lua, "n", &wrapper);
    const char *text = lua_tostring(lua, -1);
    if (wrapper.name) text = luaL_gsub(lua, text, "'?'", lua_pushfstring(lua, "'%s'", wrapper.name));
    return luaL_error(lua, "%s", text);
}

static int call_past_cap(lua_State *lua, size_t most_bytes) {
    script_check_in(lua);
    /* A small buffer may move as it doubles, and leave its earlier places behind. */
    require_of_system(lua, most_bytes + MIN(most_bytes, 4 * MIB));
    scripts_of(lua)->ignores_cap = true;
    bool succeeded = try_original(lua);
    scripts_of(lua)->ignores_cap = false;
    return succeeded ? 1 : raise_as_own(lua);
}

/* The settings that bear on a text's length. */
struct encoder_settings {
    lua_Integer max_depth, sparse_ratio, sparse_safe;
    bool may_have_long_gaps; /* by default they are few enough for ENCODED_BYTES_PER_VALUE to cover */
};

/* They are asked for and not remembered, since a call that fails may still have changed some. */
static struct encoder_settings read_settings(lua_State *lua) {
    if (!scripts_of(lua)->has_json_settings) return (struct encoder_settings){.max_depth = DEFAULT_MAX_DEPTH};
    lua_getfield(lua, ORIGINAL_LIBRARY, "encode_max_depth");
    lua_call(lua, 0, 1);
    lua_getfield(lua, ORIGINAL_LIBRARY, "encode_sparse_array");
    lua_call(lua, 0, 3);
    struct encoder_settings settings = {.max_depth = lua_tointeger(lua, -4),
                                        .sparse_ratio = lua_tointeger(lua, -2),
                                        .sparse_safe = lua_tointeger(lua, -1),
                                        .may_have_long_gaps = true};
    lua_pop(lua, 4);
    return settings;
}

struct encoding {
    struct encoder_settings settings;
    size_t room, text_bytes;
    size_t longest_string; /* before each one, cjson makes room for six times its length */
    size_t tables;
    int64_t give_up_us; /* 0 until the first check */
};

static size_t escaped_length(struct slice text) {
    size_t length = 0;
    for (size_t i = 0; i < text.length; i++) {
        unsigned char c = (unsigned char)text.data[i];
        if (c < ' ' || c == 0x7f)
            length += ENCODED_BYTES_PER_BYTE;
        else
            length += c == '"' || c == '\\' || c == '/' ? 2 : 1;
    }
    return length;
}

static void add_to_text(lua_State *lua, struct encoding *encoding, size_t bytes) {
    charge(lua, &encoding->room, bytes);
    encoding->text_bytes += bytes;
    if (encoding->text_bytes + (ENCODED_BYTES_PER_BYTE - 1) * encoding->longest_string > MOST_JSON_BYTES)
        luaL_error(lua, "this JSON could be too long for cjson");
}

/* At most how many nulls cjson would write for the missing elements of the table on top. */
static size_t most_gaps(lua_State *lua, const struct encoder_settings *settings) {
    struct table_shape shape = shape_of_table(lua, lua_gettop(lua));
    if (shape.has_other_keys) return 0;
    lua_Integer length = (lua_Integer)MIN(shape.last_index, INT_MAX);
    if (settings->sparse_ratio > 0) /* a longer one is refused, or written as an object */
        length = MIN(length, MAX(shape.count * settings->sparse_ratio, settings->sparse_safe));
    return (size_t)(length - shape.count);
}

/* Walking a table that was once large can be slow, yet add nothing to the text. cjson will walk it too, and
 * cannot be interrupted, so it is given only what could be weighed in good time. */
static void pace_weighing(lua_State *lua, struct encoding *encoding) {
    if (++encoding->tables % STEPS_PER_CHECK_IN != 0) return;
    script_check_in(lua);
    int64_t now_us = monotonic_us();
    if (encoding->give_up_us == 0) encoding->give_up_us = now_us + LONGEST_WEIGHING_US;
    if (now_us > encoding->give_up_us) luaL_error(lua, "this JSON takes too long to encode");
}

static void weigh_table(lua_State *lua, struct encoding *encoding, int depth);

/* A small value can have a huge text, by holding one table many times. */
static ALWAYS_INLINE void weigh_value(lua_State *lua, struct encoding *encoding, int depth) {
    int type = lua_type(lua, -1);
    struct slice string = type == LUA_TSTRING ? lua_slice(lua, -1) : SLICE("");
    encoding->longest_string = MAX(encoding->longest_string, string.length);
    add_to_text(lua, encoding, ENCODED_BYTES_PER_VALUE + escaped_length(string));
    if (type == LUA_TTABLE) weigh_table(lua, encoding, depth);
}

static void weigh_table(lua_State *lua, struct encoding *encoding, int depth) {
    if (depth > encoding->settings.max_depth || !lua_checkstack(lua, STACK_PER_LEVEL))
        luaL_error(lua, "Cannot serialise, excessive nesting (%d)", depth);
    pace_weighing(lua, encoding);
    if (encoding->settings.may_have_long_gaps)
        add_to_text(lua, encoding, most_gaps(lua, &encoding->settings) * ENCODED_BYTES_PER_GAP);
    for (lua_pushnil(lua); lua_next(lua, -2);) {
        weigh_value(lua, encoding, depth + 1);
        lua_pop(lua, 1);
        weigh_value(lua, encoding, depth + 1);
    }
}

static int encode_within_cap(lua_State *lua) {
    struct encoding encoding = {.settings = read_settings(lua), .room = room_left(lua)};
    if (lua_gettop(lua) == 1) weigh_value(lua, &encoding, 1);
    size_t buffer = FIRST_JSON_BUFFER;
    while (buffer <= encoding.text_bytes + (ENCODED_BYTES_PER_BYTE - 1) * encoding.longest_string)
        buffer *= 2;
    return call_past_cap(lua, buffer + encoding.text_bytes); /* with Lua's copy */
}

static int decode_within_cap(lua_State *lua) {
    struct slice text = lua_slice(lua, 1);
    size_t room = room_left(lua), values = 0;
    if (text.length > MOST_JSON_BYTES) return luaL_error(lua, "this JSON is too long for cjson");
    for (size_t i = 0; i < text.length; i++)
        if (text.data[i] == ',' || text.data[i] == '[' || text.data[i] == '{') values++;
    size_t most_bytes = 2 * text.length + values * DECODED_BYTES_PER_VALUE;
    charge(lua, &room, most_bytes);
    return call_past_cap(lua, most_bytes);
}

static int use_setting(lua_State *lua) {
    scripts_of(lua)->has_json_settings = true;
    return try_original(lua) ? lua_gettop(lua) : raise_as_own(lua);
}

/* A buffer that cjson kept would be outside the cap. So this setting is only remembered, in the upvalue. */
static int use_keep_buffer(lua_State *lua) {
    static const char *const choices[] = {"off", "on", NULL};
    luaL_argcheck(lua, lua_gettop(lua) <= 1, 2, "found too many arguments");
    if (!lua_isnoneornil(lua, 1)) {
        lua_pushboolean(lua, lua_isboolean(lua, 1) ? lua_toboolean(lua, 1)
                                                   : luaL_checkoption(lua, 1, NULL, choices));
        lua_replace(lua, lua_upvalueindex(1));
        scripts_of(lua)->has_json_settings = true;
    }
    lua_pushvalue(lua, lua_upvalueindex(1));
    return 1;
}

static void push_original_library(lua_State *lua) {
    require_of_system(lua, FIRST_JSON_BUFFER);
    lua_pushcfunction(lua, luaopen_cjson);
    lua_call(lua, 0, 1);
    lua_getfield(lua, -1, "encode_keep_buffer");
    lua_pushboolean(lua, false);
    lua_call(lua, 1, 0);
}

static int new_library(lua_State *lua) {
    json_push_library(lua);
    return 1;
}

void json_push_library(lua_State *lua) {
    static const luaL_Reg wrappers[] = {
        {"encode", encode_within_cap},           {"decode", decode_within_cap},
        {"encode_sparse_array", use_setting},    {"encode_max_depth", use_setting},
        {"decode_max_depth", use_setting},       {"encode_number_precision", use_setting},
        {"encode_invalid_numbers", use_setting}, {"decode_invalid_numbers", use_setting},
    };
    static const char *const constants[] = {"null", "_NAME", "_VERSION"};
    push_original_library(lua);
    int original = lua_gettop(lua);
    lua_createtable(lua, 0, COUNT_OF(wrappers) + COUNT_OF(constants));
    for (size_t i = 0; i < COUNT_OF(wrappers); i++) {
        lua_getfield(lua, original, wrappers[i].name);
        lua_pushvalue(lua, original);
        lua_pushcclosure(lua, wrappers[i].func, 2);
        lua_setfield(lua, -2, wrappers[i].name);
    }
    for (size_t i = 0; i < COUNT_OF(constants); i++) {
        lua_getfield(lua, original, constants[i]);
        lua_setfield(lua, -2, constants[i]);
    }
    lua_pushboolean(lua, true);
    lua_pushcclosure(lua, use_keep_buffer, 1);
    lua_setfield(lua, -2, "encode_keep_buffer");
    lua_pushcfunction(lua, new_library);
    lua_setfield(lua, -2, "new");
    lua_remove(lua, original);
}
