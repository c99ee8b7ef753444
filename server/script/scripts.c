/* The interpreter's life, and running one script in it. */
#include <openssl/evp.h>
#include <stdlib.h>

#include "common/clock.h"
#include "server/script/internal.h"

enum { INSTRUCTIONS_PER_CHECK = 1000, SERVE_INTERVAL_US = 2000 };

static void on_instructions(lua_State *lua, lua_Debug *activation);

/* Lua 5.1 does not collect when an allocation fails, and large strings outrun its collector. So halfway to
 * the cap, the next instruction is made to collect. */
static void *allocate(void *context, void *block, size_t old_size, size_t size) {
    struct scripts *scripts = context;
    size_t memory = scripts->memory + size - old_size;
    if (size > old_size && memory > (size_t)scripts->settings->script_max_memory && !scripts->ignores_cap)
        return NULL;
    void *resized = blocks_resize(&scripts->blocks, block, old_size, size);
    if (!resized && size > 0) return NULL;
    scripts->memory = memory;
    script_session_count_memory(scripts->session, memory);
    if (memory > scripts->collect_above && !scripts->wants_collection && scripts->lua &&
        lua_gethook(scripts->lua)) {
        scripts->wants_collection = true;
        lua_sethook(scripts->lua, on_instructions, LUA_MASKCOUNT, 1);
    }
    return resized;
}

static void plan_collection(struct scripts *scripts) {
    size_t cap = (size_t)scripts->settings->script_max_memory;
    scripts->collect_above = MAX(scripts->memory / 2 + cap / 2, scripts->memory + cap / 16);
    scripts->wants_collection = false;
}

static int open_sandbox(lua_State *lua) {
    sandbox_open(lua);
    return 0;
}

struct scripts *scripts_create(struct executor *executor, const struct settings *settings) {
    struct scripts *scripts = malloc(sizeof *scripts);
    struct script_session *session = script_session_create(executor);
    if (!scripts || !session) {
        free(scripts);
        script_session_destroy(session);
        return NULL;
    }
    *scripts = (struct scripts){.settings = settings, .session = session, .random = random_from_system()};
    cache_init(&scripts->cache, &scripts->random);
    return scripts;
}

void scripts_flush(struct scripts *scripts) {
    lua_State *lua = scripts->lua;
    scripts->lua = NULL;
    if (lua) lua_close(lua);
    blocks_release(&scripts->blocks);
    scripts->kept_memory = 0;
    cache_deinit(&scripts->cache);
    cache_init(&scripts->cache, &scripts->random);
    buffer_release(&scripts->arguments);
}

void scripts_destroy(struct scripts *scripts) {
    if (!scripts) return;
    scripts_flush(scripts);
    EVP_MD_free(scripts->sha1);
    cache_deinit(&scripts->cache);
    script_session_destroy(scripts->session);
    free(scripts);
}

/* False after an error reply. */
static bool start_interpreter(struct scripts *scripts, struct call *call) {
    if (scripts->lua) return true;
    scripts->lua = lua_newstate(allocate, scripts);
    if (scripts->lua && lua_cpcall(scripts->lua, open_sandbox, NULL) == 0) return true;
    scripts_flush(scripts);
    call_out_of_memory(call);
    return false;
}

size_t scripts_memory(const struct scripts *scripts) {
    return scripts->memory;
}

size_t scripts_cached(const struct scripts *scripts) {
    return scripts->cache.count;
}

bool scripts_have(const struct scripts *scripts, struct slice digest) {
    return cache_find(&scripts->cache, digest) != NULL;
}

void scripts_load(struct scripts *scripts, struct call *call, struct slice source) {
    if (!start_interpreter(scripts, call)) return;
    struct script *script = cache_obtain(scripts, call, source);
    if (script && cache_keep(scripts, call, script)) reply_text(call->reply, script->digest.text);
}

bool scripts_kill(struct scripts *scripts) {
    if (!script_session_has_written(scripts->session)) scripts->run.is_killed = true;
    return scripts->run.is_killed;
}

static void serve_others_if_overdue(struct scripts *scripts) {
    int64_t now_us = coarse_monotonic_us(), threshold_us = scripts->settings->busy_reply_threshold * 1000;
    int64_t least_run_us = now_us - scripts->run.started_us - LONGEST_KERNEL_TICK_US;
    if (threshold_us == 0 || least_run_us < threshold_us) return;
    if (now_us - scripts->run.served_us < SERVE_INTERVAL_US) return;
    bool is_signalled = script_session_serve_others(scripts->session);
    if (is_signalled) scripts_kill(scripts);
    scripts->run.served_us = coarse_monotonic_us();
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
    sandbox_reset(lua);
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
    size_t kept = scripts->kept_memory, cap = (size_t)scripts->settings->script_max_memory;
    if (scripts->memory > MIN(kept / 2 + cap / 2, 2 * kept + 4 * MIB)) scripts_collect(scripts);
    lua_settop(scripts->lua, 0);
    buffer_reset(&scripts->arguments, 64 * KIB);
}

/* A script that declares flags is refused as a whole or not at all, as in Redis. */
static bool flags_allow(const struct scripts *scripts, struct call *call, struct script_flags flags) {
    if (!flags.declared || flags.no_writes) return true;
    if (!(call->command->spec->flags & COMMAND_MAY_WRITE))
        call_error(call, "ERR Can not execute a script with write flag using *_ro command.");
    else if (!script_session_refuses_writer(call) && script_session_finds_memory_full(scripts->session) &&
             !flags.allow_oom)
        call_error(
            call,
            "OOM allow-oom flag is not set on the script, can not run it when used memory > 'maxmemory'");
    return !call->failed;
}

static struct script_rights rights_of(const struct call *call, struct script_flags flags) {
    return (struct script_rights){.is_read_only =
                                      flags.no_writes || !(call->command->spec->flags & COMMAND_MAY_WRITE),
                                  .may_exceed_memory = flags.declared,
                                  .has_no_ceiling = flags.allow_oom};
}

void scripts_run(struct scripts *scripts, struct call *call, bool by_digest, size_t key_count) {
    if (!start_interpreter(scripts, call)) return;
    struct script *script =
        by_digest ? cache_find(&scripts->cache, call->argv[1]) : cache_obtain(scripts, call, call->argv[1]);
    if (!script && by_digest) call_error(call, NO_SUCH_SCRIPT);
    if (!script || !flags_allow(scripts, call, script->flags)) return;
    cache_note_use(&scripts->cache, script);

    scripts->run = (struct script_run){.started_us = coarse_monotonic_us()};
    script_session_begin(scripts->session, call, rights_of(call, script->flags));
    struct invocation invocation = {call, script, key_count, SIZE_MAX};
    if (lua_cpcall(scripts->lua, invoke, &invocation) != 0) {
        if (invocation.mark != SIZE_MAX) buffer_rewind(&call->reply->bytes, invocation.mark);
        call_error(call, "ERR %s", lua_tostring(scripts->lua, -1));
    }
    script_session_end(scripts->session);
    scripts_tidy_up(scripts);
}
