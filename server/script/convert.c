/* Replies to Lua values and back, by Redis's rules. */
#include <stdlib.h>

#include "common/clock.h"
#include "server/script/internal.h"

enum { DEEPEST_REPLY = 1000, STACK_PER_LEVEL = 6, LONGEST_CONVERSION_US = 5000000 };

/* Replaces the value on top with {field = value}. */
static void tag(lua_State *lua, const char *field) {
    lua_createtable(lua, 0, 1);
    lua_insert(lua, -2);
    lua_setfield(lua, -2, field);
}

void push_tagged(lua_State *lua, const char *field, struct slice text) {
    lua_push_slice(lua, text);
    tag(lua, field);
}

static void push_aggregate(lua_State *lua, struct slice *bytes, char type, int64_t count) {
    lua_newtable(lua);
    for (int64_t i = 1; i <= count; i++) {
        if (type == '*') lua_pushinteger(lua, i);
        push_reply(lua, bytes);
        if (type == '%') push_reply(lua, bytes);
        if (type == '~') lua_pushboolean(lua, true);
        lua_rawset(lua, -3);
    }
    if (type != '*') tag(lua, type == '%' ? "map" : "set");
}

static void push_string(lua_State *lua, struct slice *bytes, char type, size_t length) {
    struct slice text = {bytes->data, length};
    *bytes = slice_after(*bytes, length + 2);
    if (type == '$') {
        lua_push_slice(lua, text);
        return;
    }
    push_tagged(lua, "string", slice_after(text, 4));
    lua_pushlstring(lua, text.data, 3);
    lua_setfield(lua, -2, "format");
    tag(lua, "verbatim_string");
}

void push_reply(lua_State *lua, struct slice *bytes) {
    luaL_checkstack(lua, STACK_PER_LEVEL, "reply");
    struct slice line = slice_take_until(bytes, '\n');
    char type = line.data[0];
    struct slice body = {line.data + 1, line.length - 2};
    int64_t number = 0;
    parse_int64(body, &number);
    if (type == '+' || type == '-')
        push_tagged(lua, type == '+' ? "ok" : "err", body);
    else if (type == ':')
        lua_pushnumber(lua, (lua_Number)number);
    else if (type == '_')
        lua_pushnil(lua);
    else if (number < 0)
        lua_pushboolean(lua, false);
    else if (type == '$' || type == '=')
        push_string(lua, bytes, type, (size_t)number);
    else
        push_aggregate(lua, bytes, type, number);
}

/* Pushes the field of the table on top, if it has that type. Metamethods are not run. */
static bool push_field(lua_State *lua, const char *name, int type) {
    lua_pushstring(lua, name);
    lua_rawget(lua, -2);
    if (lua_type(lua, -1) == type) return true;
    lua_pop(lua, 1);
    return false;
}

void reply_script_error(lua_State *lua, int index, struct call *call, const char *text) {
    lua_pushvalue(lua, index);
    bool is_counted = lua_istable(lua, -1) && push_field(lua, ALREADY_COUNTED, LUA_TBOOLEAN);
    lua_pop(lua, is_counted ? 2 : 1);
    reply_line(call->reply, '-', slice_of(text));
    if (!is_counted) call_count_error(call, slice_of(text));
    call->failed = true;
}

struct conversion {
    lua_State *lua;
    struct call *call;
    size_t end;         /* a table can hold another many times over, so the reply needs a bound of its own */
    int64_t give_up_us; /* and walking a table that was once large can be slow, yet add nothing */
    int depth;
};

static void convert(struct conversion *conversion);

static void convert_array(struct conversion *conversion) {
    lua_State *lua = conversion->lua;
    int count = 0;
    for (lua_rawgeti(lua, -1, 1); !lua_isnil(lua, -1); lua_rawgeti(lua, -1, ++count + 1)) lua_pop(lua, 1);
    lua_pop(lua, 1);
    reply_array(conversion->call->reply, (size_t)count);
    for (int i = 1; i <= count; i++) {
        lua_rawgeti(lua, -1, i);
        convert(conversion);
    }
}

static void convert_pairs(struct conversion *conversion, bool with_values) {
    lua_State *lua = conversion->lua;
    size_t count = 0;
    if (coarse_monotonic_us() > conversion->give_up_us)
        luaL_error(lua, "the script's reply takes too long to convert");
    for (lua_pushnil(lua); lua_next(lua, -2); lua_pop(lua, 1)) count++;
    (with_values ? reply_map : reply_set)(conversion->call->reply, count);
    for (lua_pushnil(lua); lua_next(lua, -2);) {
        lua_pushvalue(lua, -2);
        convert(conversion);
        if (with_values)
            convert(conversion);
        else
            lua_pop(lua, 1);
    }
}

/* With {format = ..., string = ...} on top. False if it is not that. */
static bool convert_verbatim(lua_State *lua, struct reply *reply) {
    char format[4] = "   ";
    if (!push_field(lua, "format", LUA_TSTRING)) return false;
    memcpy(format, lua_tostring(lua, -1), MIN(lua_objlen(lua, -1), 3));
    lua_pop(lua, 1);
    if (!push_field(lua, "string", LUA_TSTRING)) return false;
    reply_verbatim(reply, format, lua_slice(lua, -1));
    return true;
}

/* Looking through a few entries is quicker than asking for each of the seven fields that have a meaning. */
static bool may_have_named_field(lua_State *lua) {
    enum { MOST_ENTRIES_SEEN = 4 };
    size_t seen = 0;
    for (lua_pushnil(lua); lua_next(lua, -2); lua_pop(lua, 1)) {
        if (lua_type(lua, -2) == LUA_TSTRING || ++seen > MOST_ENTRIES_SEEN) {
            lua_pop(lua, 2);
            return true;
        }
    }
    return false;
}

/* May leave more on the stack. */
static void convert_table(struct conversion *conversion) {
    lua_State *lua = conversion->lua;
    struct reply *reply = conversion->call->reply;
    int table = lua_gettop(lua);
    /* Only for the outermost: an inner table can come many times over, and be slow to look through. */
    if (conversion->depth == 1 && !may_have_named_field(lua)) {
        convert_array(conversion);
    } else if (push_field(lua, "err", LUA_TSTRING)) {
        reply_script_error(lua, table, conversion->call, lua_tostring(lua, -1));
    } else if (push_field(lua, "ok", LUA_TSTRING)) {
        reply_status(reply, lua_tostring(lua, -1));
    } else if (push_field(lua, "double", LUA_TNUMBER)) {
        reply_double(reply, lua_tonumber(lua, -1));
    } else if (push_field(lua, "big_number", LUA_TSTRING)) {
        if (reply->resp3)
            reply_line(reply, '(', lua_slice(lua, -1));
        else
            reply_bulk(reply, lua_slice(lua, -1));
    } else if (push_field(lua, "map", LUA_TTABLE)) {
        convert_pairs(conversion, true);
    } else if (push_field(lua, "set", LUA_TTABLE)) {
        convert_pairs(conversion, false);
    } else if (!push_field(lua, "verbatim_string", LUA_TTABLE) || !convert_verbatim(lua, reply)) {
        lua_settop(lua, table);
        convert_array(conversion);
    }
}

static void convert(struct conversion *conversion) {
    lua_State *lua = conversion->lua;
    struct reply *reply = conversion->call->reply;
    int below = lua_gettop(lua) - 1, type = lua_type(lua, -1);
    if (++conversion->depth > DEEPEST_REPLY || !lua_checkstack(lua, STACK_PER_LEVEL))
        luaL_error(lua, "reached lua stack limit");
    if (reply->bytes.failed || reply->bytes.length > conversion->end)
        luaL_error(lua, "the script's reply is too large");

    if (type == LUA_TSTRING)
        reply_bulk(reply, lua_slice(lua, -1));
    else if (type == LUA_TNUMBER)
        reply_integer(reply, truncated(lua_tonumber(lua, -1)));
    else if (type == LUA_TTABLE)
        convert_table(conversion);
    else if (type == LUA_TBOOLEAN && script_session_reply(scripts_of(lua)->session)->resp3)
        reply_boolean(reply, lua_toboolean(lua, -1));
    else if (type == LUA_TBOOLEAN && lua_toboolean(lua, -1))
        reply_integer(reply, 1);
    else
        reply_null(reply);
    lua_settop(lua, below);
    conversion->depth--;
}

void pop_as_reply(lua_State *lua, struct call *call) {
    convert(&(struct conversion){lua, call, call_mark(call) + (size_t)call_settings(call)->script_max_memory,
                                 coarse_monotonic_us() + LONGEST_CONVERSION_US, 0});
}
