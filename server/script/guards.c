/* Debian's Lua 5.1 and its modules trust their callers. These wrappers stand in front of the functions that
 * could crash the process, leak, or keep a script from being killed. Each has the original as its upvalue. */
#include <stdlib.h>

#include "server/script/internal.h"

enum {
    MOST_UNPACKED = 8000,      /* Lua's own limit on a C function's results */
    MOST_PATTERN_ITEMS = 1000, /* the matcher recurses once for each */
    DEEPEST_JSON = 1000,
    FIRST_JSON_BUFFER = 1023,
    ENCODED_BYTES_PER_VALUE = 32,
    ENCODED_BYTES_PER_BYTE = 6,
    DECODED_BYTES_PER_VALUE = 128,
};

static void wrap(lua_State *lua, const char *name, lua_CFunction wrapper) {
    lua_getfield(lua, -1, name);
    lua_pushcclosure(lua, wrapper, 1);
    lua_setfield(lua, -2, name);
}

static int call_original(lua_State *lua) {
    lua_pushvalue(lua, lua_upvalueindex(1));
    lua_insert(lua, 1);
    lua_call(lua, lua_gettop(lua) - 1, LUA_MULTRET);
    return lua_gettop(lua);
}

static int check_in_first(lua_State *lua) {
    script_check_in(lua);
    return call_original(lua);
}

/* As in Redis 7, catching an error from redis.call gives its text, not a table. */
static int catch_as_text(lua_State *lua) {
    int results = call_original(lua);
    if (lua_toboolean(lua, 1) || !lua_istable(lua, 2)) return results;
    lua_pushliteral(lua, "err");
    lua_rawget(lua, 2);
    if (lua_isstring(lua, -1)) lua_replace(lua, 2);
    lua_settop(lua, 2);
    return 2;
}

static int handle_unless_killed(lua_State *lua) {
    return scripts_of(lua)->run.is_killed ? 1 : call_original(lua);
}

/* The error that kills a script is raised in the hook, where a handler would run with hooks off. */
static int catch_with_handler(lua_State *lua) {
    luaL_checkany(lua, 2);
    lua_settop(lua, 2);
    lua_pushcclosure(lua, handle_unless_killed, 1);
    return call_original(lua);
}

/* The other options would change the collector for later scripts. */
static int collect_or_count(lua_State *lua) {
    static const char *const allowed[] = {"collect", "count", "step", NULL};
    luaL_checkoption(lua, 1, "collect", allowed);
    return check_in_first(lua);
}

static int unpack_within_stack(lua_State *lua) {
    luaL_checktype(lua, 1, LUA_TTABLE);
    int64_t first = luaL_optint(lua, 2, 1), last = luaL_optint(lua, 3, (int)lua_objlen(lua, 1));
    return last - first < MOST_UNPACKED ? call_original(lua) : luaL_error(lua, "too many results to unpack");
}

void guard_base_library(lua_State *lua) {
    wrap(lua, "pcall", catch_as_text);
    wrap(lua, "xpcall", catch_with_handler);
    wrap(lua, "collectgarbage", collect_or_count);
    wrap(lua, "unpack", unpack_within_stack);
}

/* Each coroutine counts its instructions afresh, so many short ones would never reach the hook. */
void guard_coroutine_library(lua_State *lua) {
    wrap(lua, "create", check_in_first);
    wrap(lua, "wrap", check_in_first);
}

static int insert_within_list(lua_State *lua) {
    luaL_argcheck(lua, lua_gettop(lua) != 3 || luaL_checkint(lua, 2) >= 0, 2, "position out of bounds");
    return call_original(lua);
}

void guard_table_library(lua_State *lua) {
    wrap(lua, "insert", insert_within_list);
    wrap(lua, "sort", check_in_first);
}

static int match_within_stack(lua_State *lua) {
    struct slice pattern = lua_slice(lua, 2);
    size_t items = 0;
    for (size_t i = 0; i < pattern.length; i++)
        if (pattern.data[i] && strchr("?*+-(", pattern.data[i])) items++;
    return items <= MOST_PATTERN_ITEMS ? check_in_first(lua) : luaL_error(lua, "pattern too complex");
}

static int find_within_stack(lua_State *lua) {
    bool is_plain = lua_toboolean(lua, 4);
    return is_plain ? check_in_first(lua) : match_within_stack(lua);
}

void guard_string_library(lua_State *lua) {
    wrap(lua, "find", find_within_stack);
    wrap(lua, "match", match_within_stack);
    wrap(lua, "gmatch", match_within_stack);
    wrap(lua, "gfind", match_within_stack);
    wrap(lua, "gsub", match_within_stack);
    wrap(lua, "rep", check_in_first);
}

static int hex_within_buffer(lua_State *lua) {
    if (lua_isnumber(lua, 2)) {
        lua_Number digits = lua_tonumber(lua, 2);
        lua_pushnumber(lua, digits >= -8 ? MIN(digits, 8) : -8);
        lua_replace(lua, 2);
    }
    return call_original(lua);
}

void guard_bit_library(lua_State *lua) {
    wrap(lua, "tohex", hex_within_buffer);
}

/* cjson has buffers outside Lua's allocator. It leaks them if Lua runs out of memory, and ends the process
 * if they cannot grow, or would outgrow an int. So the most that a call could need is weighed first, against
 * the cap and against what the system will give, and the cap is lifted for it. */

#define MOST_JSON_BYTES (2000 * MIB) /* below the last size that its buffer can double to */
#define SPARE_JSON_BYTES (256 * KIB)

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
static bool system_can_supply(size_t bytes) {
    void *volatile block = malloc(bytes); /* volatile, or the compiler would leave the pair out */
    bool supplied = block != NULL;
    free(block);
    return supplied;
}

static int call_past_cap(lua_State *lua, size_t most_bytes) {
    script_check_in(lua);
    /* A small buffer may move as it doubles, and leave its earlier places behind. */
    if (!system_can_supply(most_bytes + MIN(most_bytes, 4 * MIB) + SPARE_JSON_BYTES))
        return luaL_error(lua, "not enough memory for this JSON");
    lua_pushvalue(lua, lua_upvalueindex(1));
    lua_insert(lua, 1);
    scripts_of(lua)->ignores_cap = true;
    int status = lua_pcall(lua, lua_gettop(lua) - 1, 1, 0);
    scripts_of(lua)->ignores_cap = false;
    return status == 0 ? 1 : luaL_error(lua, "%s", lua_tostring(lua, -1));
}

struct encoding {
    size_t room, text_bytes;
    size_t longest_string; /* before each one, cjson makes room for six times its length */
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

/* A small value can have a huge text, by holding one table many times. */
static void weigh_encoding(lua_State *lua, struct encoding *encoding, int depth) {
    struct slice string = lua_type(lua, -1) == LUA_TSTRING ? lua_slice(lua, -1) : SLICE("");
    encoding->longest_string = MAX(encoding->longest_string, string.length);
    add_to_text(lua, encoding, ENCODED_BYTES_PER_VALUE + escaped_length(string));
    if (!lua_istable(lua, -1)) return;
    if (depth > DEEPEST_JSON) luaL_error(lua, "Cannot serialise, excessive nesting (%d)", depth);
    luaL_checkstack(lua, 3, "JSON");
    for (lua_pushnil(lua); lua_next(lua, -2);) {
        weigh_encoding(lua, encoding, depth + 1);
        lua_pop(lua, 1);
        weigh_encoding(lua, encoding, depth + 1);
    }
}

static int encode_within_cap(lua_State *lua) {
    struct encoding encoding = {.room = room_left(lua)};
    if (lua_gettop(lua) == 1) weigh_encoding(lua, &encoding, 1);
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

void guard_json_library(lua_State *lua) {
    wrap(lua, "encode", encode_within_cap);
    wrap(lua, "decode", decode_within_cap);
}
