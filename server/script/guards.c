/* Debian's Lua 5.1 and its modules trust their callers. These wrappers stand in front of the functions that
 * could crash the process, leak, or keep a script from being killed. Each has the original as its upvalue. */
#include "server/script/internal.h"

enum {
    MOST_UNPACKED = 8000,      /* Lua's own limit on a C function's results */
    MOST_PATTERN_ITEMS = 1000, /* the matcher recurses once for each */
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
