/* The `redis` table. */
#include "common/number.h"
#include "server/config/version.h"
#include "server/observe/report.h"
#include "server/script/internal.h"

enum { LOG_EVERYWHERE = 3 }; /* redis.REPL_ALL */

static int raise_text(lua_State *lua, const char *text) {
    push_tagged(lua, "err", slice_of(text));
    return lua_error(lua);
}

/* Lua's own conversion keeps only 14 digits. Most numbers are counts and times, for which printf is slow. */
static void push_number_as_text(lua_State *lua, double number) {
    char text[32];
    bool is_count = number >= 1 && number < 0x1p53 && number == (double)(int64_t)number;
    size_t length = is_count ? (size_t)(format_int64(text, (int64_t)number) - text)
                             : (size_t)snprintf(text, sizeof text, "%.17g", number);
    lua_pushlstring(lua, text, length);
}

/* The arguments borrow from Lua's stack. NULL if one has the wrong type. */
static const struct slice *collect_arguments(lua_State *lua, int count) {
    struct buffer *list = &scripts_of(lua)->arguments;
    buffer_rewind(list, 0);
    if (!buffer_reserve(list, (size_t)count * sizeof(struct slice)))
        raise_text(lua, "OOM not enough memory to run the command");
    struct slice *argv = (void *)list->data;
    for (int i = 1; i <= count; i++) {
        if (lua_type(lua, i) == LUA_TNUMBER) {
            push_number_as_text(lua, lua_tonumber(lua, i));
            lua_replace(lua, i);
        }
        if (lua_type(lua, i) != LUA_TSTRING) return NULL;
        argv[i - 1] = lua_slice(lua, i);
    }
    return argv;
}

static const char *fault_in_arguments(int count) {
    return count == 0 ? "ERR Please specify at least one argument for this redis lib call"
                      : "ERR Lua redis lib command arguments must be strings or integers";
}

/* Leaves the reply with the session. True unless that is an error. */
static bool run_arguments(lua_State *lua) {
    struct script_session *session = scripts_of(lua)->session;
    int count = lua_gettop(lua);
    const struct slice *argv = collect_arguments(lua, count);
    if (count > 0 && argv) return script_session_run(session, argv, (size_t)count);
    script_session_refuse(session, fault_in_arguments(count));
    return false;
}

/* Pushes the command's reply. True unless that is an error. */
static bool run_command(lua_State *lua) {
    const struct buffer *replies = &script_session_reply(scripts_of(lua)->session)->bytes;
    script_check_in(lua);
    bool succeeded = run_arguments(lua);
    if (replies->failed) raise_text(lua, "OOM not enough memory for the reply (see script-max-memory)");
    struct slice reply = buffer_slice(replies);
    lua_settop(lua, 0); /* the arguments may have filled the stack */
    push_reply(lua, &reply);
    if (!succeeded && lua_istable(lua, -1)) {
        lua_pushboolean(lua, true);
        lua_setfield(lua, -2, ALREADY_COUNTED);
    }
    return succeeded;
}

static int redis_call(lua_State *lua) {
    return run_command(lua) ? 1 : lua_error(lua);
}

static int redis_pcall(lua_State *lua) {
    run_command(lua);
    return 1;
}

static int redis_acl_check_cmd(lua_State *lua) {
    int count = lua_gettop(lua);
    script_check_in(lua);
    const struct slice *argv = collect_arguments(lua, count);
    if (count == 0 || !argv) return raise_text(lua, fault_in_arguments(count));
    enum script_permission permission = script_session_check(scripts_of(lua)->session, argv, (size_t)count);
    if (permission == SCRIPT_NAMES_NO_COMMAND)
        return raise_text(lua, "ERR Invalid command passed to redis.acl_check_cmd()");
    if (permission == SCRIPT_HAS_WRONG_ARITY)
        return raise_text(lua, "ERR Wrong number of args for redis.acl_check_cmd()");
    lua_settop(lua, 0);
    lua_pushboolean(lua, permission == SCRIPT_MAY_RUN);
    return 1;
}

static bool has_one_string(lua_State *lua) {
    if (lua_gettop(lua) == 1 && lua_type(lua, 1) == LUA_TSTRING) return true;
    push_tagged(lua, "err", SLICE("ERR wrong number or type of arguments"));
    return false;
}

/* A message of one word has no error code, and gets ERR. */
static int redis_error_reply(lua_State *lua) {
    if (!has_one_string(lua)) return 1;
    const char *text = lua_tostring(lua, 1);
    if (*text == '-') text++;
    push_tagged(lua, "err", slice_of(lua_pushfstring(lua, "%s%s", strchr(text, ' ') ? "" : "ERR ", text)));
    return 1;
}

static int redis_status_reply(lua_State *lua) {
    if (has_one_string(lua)) push_tagged(lua, "ok", lua_slice(lua, 1));
    return 1;
}

static int redis_sha1hex(lua_State *lua) {
    struct digest digest;
    script_check_in(lua);
    if (lua_gettop(lua) != 1) return raise_text(lua, "ERR wrong number of arguments");
    if (!digest_of(scripts_of(lua), lua_slice(lua, 1), &digest))
        return raise_text(lua, "ERR OpenSSL cannot compute a SHA-1 digest");
    lua_pushstring(lua, digest.text);
    return 1;
}

static int redis_log(lua_State *lua) {
    if (lua_gettop(lua) < 2) return raise_text(lua, "ERR redis.log() requires two arguments or more.");
    if (!lua_isnumber(lua, 1)) return raise_text(lua, "ERR First argument must be a number");
    lua_Number level = lua_tonumber(lua, 1);
    if (!(level >= LEVEL_DEBUG && level <= LEVEL_WARNING)) return raise_text(lua, "ERR Invalid debug level.");
    char line[1024] = "";
    size_t used = 0;
    for (int i = 2; i <= lua_gettop(lua) && used < sizeof line; i++)
        if (lua_isstring(lua, i))
            used += (size_t)snprintf(line + used, sizeof line - used, " %s", lua_tostring(lua, i));
    report(scripts_of(lua)->settings, (enum report_level)(int)level, "Script:%s", line);
    return 0;
}

static int redis_setresp(lua_State *lua) {
    if (lua_gettop(lua) != 1) return raise_text(lua, "ERR redis.setresp() requires one argument.");
    lua_Number version = lua_tonumber(lua, 1);
    if (version != 2 && version != 3) return raise_text(lua, "ERR RESP version must be 2 or 3.");
    script_session_reply(scripts_of(lua)->session)->resp3 = version == 3;
    return 0;
}

/* Older scripts ask for their effects to be logged rather than their source, which is always so here. */
static int redis_replicate_commands(lua_State *lua) {
    lua_pushboolean(lua, true);
    return 1;
}

static int redis_set_repl(lua_State *lua) {
    return lua_tonumber(lua, 1) == LOG_EVERYWHERE
               ? 0
               : raise_text(lua, "ERR Firn logs every write, so only redis.REPL_ALL is accepted");
}

void library_push(lua_State *lua) {
    static const luaL_Reg functions[] = {
        {"call", redis_call},
        {"pcall", redis_pcall},
        {"error_reply", redis_error_reply},
        {"status_reply", redis_status_reply},
        {"sha1hex", redis_sha1hex},
        {"acl_check_cmd", redis_acl_check_cmd},
        {"log", redis_log},
        {"setresp", redis_setresp},
        {"set_repl", redis_set_repl},
        {"replicate_commands", redis_replicate_commands},
        {NULL, NULL},
    };
    static const struct {
        const char *name;
        int value;
    } numbers[] = {{"LOG_DEBUG", LEVEL_DEBUG},   {"LOG_VERBOSE", LEVEL_VERBOSE},
                   {"LOG_NOTICE", LEVEL_NOTICE}, {"LOG_WARNING", LEVEL_WARNING},
                   {"REPL_ALL", LOG_EVERYWHERE}, {"REDIS_VERSION_NUM", REDIS_VERSION_NUMBER}};
    lua_newtable(lua);
    luaL_register(lua, NULL, functions);
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        lua_pushinteger(lua, numbers[i].value);
        lua_setfield(lua, -2, numbers[i].name);
    }
    lua_pushliteral(lua, REDIS_VERSION);
    lua_setfield(lua, -2, "REDIS_VERSION");
}
