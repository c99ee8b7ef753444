/* The interpreter's life, and running one script in it. */
#include <stdlib.h>

#include "server/script/engine.h"

enum { INSTRUCTIONS_PER_CHECK = 1000, SERVE_INTERVAL_US = 2000 };

static void on_instructions(lua_State *lua, lua_Debug *activation);

/* Lua 5.1 does not collect when an allocation fails, and large strings outrun its collector. So halfway to
 * the cap, the next instruction is made to collect. */
static void *allocate(void *context, void *block, size_t old_size, size_t size) {
    struct scripts *scripts = context;
    size_t memory = scripts->memory + size - old_size;
    void *resized = NULL;
    if (size > old_size && memory > (size_t)scripts->server->settings.script_max_memory &&
        !scripts->ignores_cap)
        return NULL;
    if (size == 0)
        free(block);
    else if (!(resized = realloc(block, size)))
        return NULL;
    scripts->memory = memory;
    if (memory > scripts->collect_above && !scripts->wants_collection && scripts->lua &&
        lua_gethook(scripts->lua)) {
        scripts->wants_collection = true;
        lua_sethook(scripts->lua, on_instructions, LUA_MASKCOUNT, 1);
    }
    return resized;
}

static void plan_collection(struct scripts *scripts) {
    size_t cap = (size_t)scripts->server->settings.script_max_memory;
    scripts->collect_above = MAX(scripts->memory / 2 + cap / 2, scripts->memory + cap / 16);
    scripts->wants_collection = false;
}

static int open_sandbox(lua_State *lua) {
    sandbox_open(lua);
    return 0;
}

struct scripts *scripts_create(struct server *server) {
    struct scripts *scripts = calloc(1, sizeof *scripts);
    if (!scripts) return NULL;
    scripts->server = server;
    name_map_init(&scripts->cache.by_digest, &server->random);
    list_init(&scripts->cache.evaluated);
    list_init(&scripts->cache.loaded);
    client_init(&scripts->client, server);
    scripts->lua = lua_newstate(allocate, scripts);
    if (scripts->lua && lua_cpcall(scripts->lua, open_sandbox, NULL) == 0) return scripts;
    scripts_destroy(scripts);
    return NULL;
}

void scripts_destroy(struct scripts *scripts) {
    if (!scripts) return;
    if (scripts->lua) lua_close(scripts->lua);
    cache_clear(&scripts->cache);
    buffer_release(&scripts->client.reply.bytes);
    buffer_release(&scripts->arguments);
    free(scripts);
}

size_t scripts_memory(const struct scripts *scripts) {
    return scripts ? scripts->memory : 0;
}

size_t scripts_cached(const struct scripts *scripts) {
    return scripts ? scripts->cache.count : 0;
}

bool scripts_have(const struct scripts *scripts, struct slice digest) {
    return scripts && cache_find(&scripts->cache, digest);
}

void scripts_load(struct scripts *scripts, struct call *call, struct slice source) {
    struct script *script = cache_obtain(scripts, call, source);
    if (script && cache_keep(scripts, call, script)) reply_text(call->reply, script->digest.text);
}

bool scripts_kill(struct scripts *scripts) {
    scripts->run.is_killed |= !scripts->run.has_written;
    return scripts->run.is_killed;
}

static void serve_others_if_overdue(struct scripts *scripts) {
    struct server *server = scripts->server;
    int64_t now_us = monotonic_us(), threshold_us = server->settings.busy_reply_threshold * 1000;
    if (threshold_us == 0 || now_us - scripts->run.started_us < threshold_us ||
        now_us - scripts->run.served_us < SERVE_INTERVAL_US)
        return;
    if (!server->script_is_busy)
        report_warning(server, "A script has run past busy-reply-threshold. Clients get BUSY until it ends; "
                               "SCRIPT KILL may stop it");
    server->script_is_busy = true;
    if (server_take_signal(server)) scripts_kill(scripts);
    network_serve_while_busy(server);
    scripts->run.served_us = monotonic_us();
}

void script_check_in(lua_State *lua) {
    struct scripts *scripts = scripts_of(lua);
    if (!scripts->run.is_killed) serve_others_if_overdue(scripts);
    if (!scripts->run.is_killed) return;
    /* From now on at every instruction, so that pcall cannot save it. */
    lua_sethook(lua, on_instructions, LUA_MASKCOUNT, 1);
    push_tagged(lua, "err", SLICE("ERR Script killed by user with SCRIPT KILL..."));
    lua_error(lua);
}

static void on_instructions(lua_State *lua, lua_Debug *activation) {
    (void)activation;
    struct scripts *scripts = scripts_of(lua);
    if (scripts->wants_collection) {
        lua_gc(lua, LUA_GCCOLLECT, 0);
        plan_collection(scripts);
        lua_sethook(scripts->lua, on_instructions, LUA_MASKCOUNT, INSTRUCTIONS_PER_CHECK);
    }
    script_check_in(lua);
}

/* The error handler: it sees the stack before that unwinds. */
static int note_failed_line(lua_State *lua) {
    lua_Debug frame = {.currentline = 0};
    for (int level = 1; frame.currentline <= 0 && lua_getstack(lua, level, &frame); level++)
        lua_getinfo(lua, "l", &frame);
    scripts_of(lua)->run.failed_line = MAX(frame.currentline, 0);
    return 1;
}

struct invocation {
    struct call *call;
    const struct script *script;
    size_t key_count;
    size_t mark; /* where the reply starts; SIZE_MAX until it does */
};

static void set_list(lua_State *lua, const char *name, const struct slice *items, size_t count) {
    lua_rawgeti(lua, LUA_REGISTRYINDEX, scripts_of(lua)->globals);
    lua_pushstring(lua, name);
    lua_createtable(lua, (int)count, 0);
    for (size_t i = 0; i < count; i++) {
        lua_push_slice(lua, items[i]);
        lua_rawseti(lua, -2, (int)i + 1);
    }
    lua_rawset(lua, -3);
    lua_pop(lua, 1);
}

static void reply_failure(lua_State *lua, const struct invocation *invocation, int status) {
    const char *code = "ERR ", *message = NULL;
    int thrown = lua_gettop(lua);
    char text[1024];
    if (lua_istable(lua, -1)) {
        lua_pushliteral(lua, "err");
        lua_rawget(lua, -2);
        code = lua_isstring(lua, -1) ? "" : code;
        message = "unknown error";
    }
    if (lua_isstring(lua, -1)) message = lua_tostring(lua, -1);
    if (status == LUA_ERRMEM) message = "not enough memory (see script-max-memory)";
    snprintf(text, sizeof text, "%s%.800s script: %s, on @user_script:%d.", code,
             message ? message : luaL_typename(lua, -1), invocation->script->digest.text,
             MAX(scripts_of(lua)->run.failed_line, 1));
    reply_script_error(lua, thrown, invocation->call, text);
}

static int invoke(lua_State *lua) {
    struct invocation *invocation = lua_touserdata(lua, 1);
    struct call *call = invocation->call;
    set_list(lua, "KEYS", call->argv + 3, invocation->key_count);
    set_list(lua, "ARGV", call->argv + 3 + invocation->key_count, call->argc - 3 - invocation->key_count);
    lua_pushcfunction(lua, note_failed_line);
    lua_rawgeti(lua, LUA_REGISTRYINDEX, invocation->script->function);
    plan_collection(scripts_of(lua));
    lua_sethook(lua, on_instructions, LUA_MASKCOUNT, INSTRUCTIONS_PER_CHECK);
    int status = lua_pcall(lua, 0, 1, -2);
    lua_sethook(lua, NULL, 0, 0);
    invocation->mark = call_mark(call);
    if (status == 0)
        pop_as_reply(lua, call);
    else
        reply_failure(lua, invocation, status);
    return 0;
}

static int collect_all(lua_State *lua) {
    set_list(lua, "KEYS", NULL, 0);
    set_list(lua, "ARGV", NULL, 0);
    lua_gc(lua, LUA_GCCOLLECT, 0);
    return 0;
}

void scripts_collect(struct scripts *scripts) {
    scripts->ignores_cap = true; /* starting a collection takes a little memory too */
    lua_cpcall(scripts->lua, collect_all, NULL);
    scripts->ignores_cap = false;
    scripts->kept_memory = scripts->memory;
}

void scripts_tidy_up(struct scripts *scripts) {
    size_t kept = scripts->kept_memory, cap = (size_t)scripts->server->settings.script_max_memory;
    if (scripts->memory > MIN(kept / 2 + cap / 2, 2 * kept + 4 * MIB)) scripts_collect(scripts);
    lua_settop(scripts->lua, 0);
    buffer_reset(&scripts->client.reply.bytes, 64 * KIB);
    buffer_reset(&scripts->arguments, 64 * KIB);
}

static bool flags_allow(struct call *call, struct script_flags flags, bool is_read_only_command) {
    if (!flags.declared || flags.no_writes) return true;
    if (is_read_only_command)
        call_error(call, "ERR Can not execute a script with write flag using *_ro command.");
    else if (call->server->memory.is_full && !flags.allow_oom)
        call_error(
            call,
            "OOM allow-oom flag is not set on the script, can not run it when used memory > 'maxmemory'");
    return !call->failed;
}

void scripts_run(struct scripts *scripts, struct call *call, bool by_digest, size_t key_count) {
    struct script *script =
        by_digest ? cache_find(&scripts->cache, call->argv[1]) : cache_obtain(scripts, call, call->argv[1]);
    if (!script && by_digest) call_error(call, NO_SUCH_SCRIPT);
    bool is_read_only_command = !(call->command->spec->flags & COMMAND_MAY_WRITE);
    if (!script || !flags_allow(call, script->flags, is_read_only_command)) return;
    cache_note_use(&scripts->cache, script);

    scripts->run = (struct script_run){.is_read_only = is_read_only_command || script->flags.no_writes,
                                       .may_exceed_memory = script->flags.declared,
                                       .started_us = monotonic_us()};
    scripts->client.keys = call->keys;
    scripts->client.db = call->db;
    scripts->client.reply.resp3 = false;
    scripts->client.reply.bytes.limit = (size_t)call->server->settings.script_max_memory;
    struct memory_limit limit = call->server->memory;
    if (script->flags.allow_oom) memory_lift_ceiling(call->server);
    struct invocation invocation = {call, script, key_count, SIZE_MAX};
    if (lua_cpcall(scripts->lua, invoke, &invocation) != 0) {
        if (invocation.mark != SIZE_MAX) buffer_rewind(&call->reply->bytes, invocation.mark);
        call_error(call, "ERR %s", lua_tostring(scripts->lua, -1));
    }
    call->server->memory = limit;
    call->server->script_is_busy = false;
    scripts_tidy_up(scripts);
}
