/* What a script can reach: a chosen list of functions, and nothing that outlives the script.
 *
 * Stock Lua has no read-only tables, and rawset would get past a metatable. So each library is a userdata
 * that reads through to a hidden table. A function's environment must be a real table; that one is empty,
 * reads through in the same way, and cannot be obtained, since getfenv is not on the list. */
#include <lualib.h>

/* This needs lua.h to have come first. */
#include <lua-bitop.h>

#include "server/script/internal.h"

static int refuse_change(lua_State *lua) {
    return luaL_error(lua, "Attempt to modify a readonly table");
}

static int refuse_unknown_global(lua_State *lua) {
    return luaL_error(lua, "Script attempted to access nonexistent global variable '%s'",
                      lua_isstring(lua, 2) ? lua_tostring(lua, 2) : "?");
}

/* With a table and then a front for it on the stack: makes the front read through, and removes the table. */
static void read_through(lua_State *lua) {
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
    read_through(lua);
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

static void add_string_library(lua_State *lua) {
    push_library(lua, luaopen_string);
    lua_pushnil(lua);
    lua_setfield(lua, -2, "dump");
    guard_string_library(lua);
    publish(lua, "string");
    lua_pushliteral(lua, "");
    lua_getmetatable(lua, -1); /* which leads to the real table */
    lua_pushboolean(lua, false);
    lua_setfield(lua, -2, "__metatable");
    lua_pop(lua, 2);
}

static void add_json_library(lua_State *lua) {
    json_push_library(lua);
    publish(lua, "cjson");
    scripts_of(lua)->has_json_settings = false;
}

void sandbox_open(lua_State *lua) {
    struct scripts *scripts = scripts_of(lua);
    push_library(lua, luaopen_base);
    keep_only(lua, "_VERSION assert collectgarbage coroutine error gcinfo getmetatable ipairs next pairs "
                   "pcall rawequal rawget rawset select setmetatable "
                   "tonumber tostring type unpack xpcall");
    guard_base_library(lua);
    lua_getfield(lua, -1, "coroutine");
    guard_coroutine_library(lua);
    publish(lua, "coroutine");
    push_library(lua, luaopen_table);
    guard_table_library(lua);
    publish(lua, "table");
    push_library(lua, luaopen_math);
    publish(lua, "math");
    push_library(lua, luaopen_bit);
    guard_bit_library(lua);
    publish(lua, "bit");
    add_string_library(lua);
    add_json_library(lua);
    msgpack_push_library(lua);
    publish(lua, "cmsgpack");
    struct_push_library(lua);
    publish(lua, "struct");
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
    read_through(lua);
    scripts->environment = luaL_ref(lua, LUA_REGISTRYINDEX);
}

/* In Redis, one script's settings for cjson change what every later script encodes. Here they end with it. */
void sandbox_reset(lua_State *lua) {
    const struct scripts *scripts = scripts_of(lua);
    if (!scripts->has_json_settings) return;
    lua_rawgeti(lua, LUA_REGISTRYINDEX, scripts->globals);
    add_json_library(lua);
    lua_pop(lua, 1);
}
