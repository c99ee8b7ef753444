/* What a script can reach: a chosen list of functions, and nothing that outlives the script.
 *
 * Stock Lua has no read-only tables, and rawset would get past a metatable. So each library is a userdata
 * that reads through to a hidden table. A function's environment must be a real table; that one is empty,
 * reads through in the same way, and cannot be obtained, since getfenv is not on the list. */
#include <lualib.h>

/* These two need lua.h to have come first. */
#include <lua-bitop.h>
#include <lua-cjson.h>

#include "server/script/engine.h"

enum { DEEPEST_JSON = 1000, JSON_BYTES_PER_VALUE = 32, JSON_BYTES_PER_BYTE = 6 };

static int refuse_change(lua_State *lua) {
    return luaL_error(lua, "Attempt to modify a readonly table");
}

static int refuse_unknown_global(lua_State *lua) {
    return luaL_error(lua, "Script attempted to access nonexistent global variable '%s'",
                      lua_isstring(lua, 2) ? lua_tostring(lua, 2) : "?");
}

/* With a table and then a front for it on the stack: makes the front read through, and removes the table. */
static void guard(lua_State *lua) {
    lua_createtable(lua, 0, 3);
    lua_pushvalue(lua, -3);
    lua_setfield(lua, -2, "__index");
    lua_pushcfunction(lua, refuse_change);
    lua_setfield(lua, -2, "__newindex");
    lua_pushboolean(lua, false);
    lua_setfield(lua, -2, "__metatable");
    lua_setmetatable(lua, -2);
    lua_remove(lua, -2);
}

/* Moves the table on top into the table below it, read-only. */
static void publish(lua_State *lua, const char *name) {
    lua_newuserdata(lua, 0);
    guard(lua);
    lua_setfield(lua, -2, name);
}

static void push_library(lua_State *lua, lua_CFunction open) {
    lua_pushcfunction(lua, open);
    lua_call(lua, 0, 1);
}

/* Replaces the table on top with one that has only these space-separated fields. */
static void keep_only(lua_State *lua, const char *names) {
    lua_newtable(lua);
    for (struct slice rest = slice_of(names), name; (name = slice_take_word(&rest)).length > 0;) {
        lua_push_slice(lua, name);
        lua_pushvalue(lua, -1);
        lua_rawget(lua, -4);
        lua_rawset(lua, -3);
    }
    lua_remove(lua, -2);
}

/* Puts `wrapper` in place of a function of the table on top. It gets the original as its upvalue. */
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

/* The other options would change the collector for later scripts. */
static int collect_or_count(lua_State *lua) {
    static const char *const allowed[] = {"collect", "count", "step", NULL};
    luaL_checkoption(lua, 1, "collect", allowed);
    return call_original(lua);
}

/* Takes the most that the value on top could need as JSON off *room. */
static void charge_for_json(lua_State *lua, size_t *room, int depth) {
    size_t cost = JSON_BYTES_PER_VALUE +
                  (lua_type(lua, -1) == LUA_TSTRING ? JSON_BYTES_PER_BYTE * lua_objlen(lua, -1) : 0);
    if (cost > *room) luaL_error(lua, "value is too large to encode (see script-max-memory)");
    if (depth > DEEPEST_JSON + 1) luaL_error(lua, "Cannot serialise, excessive nesting (%d)", depth - 1);
    *room -= cost;
    if (!lua_istable(lua, -1)) return;
    luaL_checkstack(lua, 3, "JSON");
    for (lua_pushnil(lua); lua_next(lua, -2);) {
        charge_for_json(lua, room, depth + 1);
        lua_pop(lua, 1);
        charge_for_json(lua, room, depth + 1);
    }
}

/* cjson builds its text outside Lua's allocator, and ends the process if that fails. A small value can have
 * a huge text, by holding one table many times, so it is measured first. */
static int encode_json_within_cap(lua_State *lua) {
    size_t room = (size_t)scripts_of(lua)->server->settings.script_max_memory;
    if (lua_gettop(lua) == 1) charge_for_json(lua, &room, 1);
    return call_original(lua);
}

static void add_string_library(lua_State *lua) {
    push_library(lua, luaopen_string);
    lua_pushnil(lua);
    lua_setfield(lua, -2, "dump");
    publish(lua, "string");
    lua_pushliteral(lua, "");
    lua_getmetatable(lua, -1); /* which leads to the real table */
    lua_pushboolean(lua, false);
    lua_setfield(lua, -2, "__metatable");
    lua_pop(lua, 2);
}

static void add_json_library(lua_State *lua) {
    push_library(lua, luaopen_cjson);
    lua_getfield(lua, -1, "encode_keep_buffer");
    lua_pushboolean(lua, false);
    lua_call(lua, 1, 0);
    keep_only(lua, "encode decode null");
    wrap(lua, "encode", encode_json_within_cap);
    publish(lua, "cjson");
}

void sandbox_open(lua_State *lua) {
    struct scripts *scripts = scripts_of(lua);
    push_library(lua, luaopen_base);
    keep_only(lua, "_VERSION assert collectgarbage coroutine error gcinfo getmetatable ipairs next pairs "
                   "pcall rawequal rawget rawset select setmetatable "
                   "tonumber tostring type unpack xpcall");
    wrap(lua, "pcall", catch_as_text);
    wrap(lua, "collectgarbage", collect_or_count);
    lua_getfield(lua, -1, "coroutine");
    publish(lua, "coroutine");
    push_library(lua, luaopen_table);
    publish(lua, "table");
    push_library(lua, luaopen_math);
    publish(lua, "math");
    push_library(lua, luaopen_bit);
    publish(lua, "bit");
    add_string_library(lua);
    add_json_library(lua);
    library_push(lua);
    publish(lua, "redis");
    lua_pushvalue(lua, -1);
    publish(lua, "_G");

    lua_createtable(lua, 0, 1);
    lua_pushcfunction(lua, refuse_unknown_global);
    lua_setfield(lua, -2, "__index");
    lua_setmetatable(lua, -2);
    lua_pushvalue(lua, -1);
    scripts->globals = luaL_ref(lua, LUA_REGISTRYINDEX);
    lua_newtable(lua);
    guard(lua);
    scripts->environment = luaL_ref(lua, LUA_REGISTRYINDEX);
}
