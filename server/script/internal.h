/* What the files of this layer share.
 *
 * Lua reports errors, running out of memory among them, by longjmp. So every use of it happens under
 * lua_cpcall, and no function in between owns anything that would need freeing. */
#pragma once

#include <lauxlib.h>
#include <lua.h>
#include <openssl/types.h>

#include "server/execute/call.h"
#include "server/execute/name_map.h"
#include "server/execute/script_session.h"
#include "server/script/blocks.h"
#include "server/script/scripts.h"

struct digest {
    char text[SCRIPT_DIGEST_LENGTH + 1];
};

/* From a first line such as "#!lua flags=no-writes". */
struct script_flags {
    bool declared, no_writes, allow_oom;
};

struct script {
    struct list link;
    struct digest digest;
    int function; /* in Lua's registry */
    size_t source_bytes;
    struct script_flags flags;
    bool was_loaded; /* by SCRIPT LOAD */
};

enum { REMEMBERED_DIGESTS = 16 };

struct script_cache {
    /* Some clients send a script's source each time. Comparing that costs far less than hashing it. */
    struct remembered_digest {
        struct buffer source;
        struct digest digest;
    } remembered[REMEMBERED_DIGESTS];
    struct name_map by_digest;
    struct list evaluated; /* least recently used first */
    struct list loaded;    /* by SCRIPT LOAD, and never dropped */
    size_t count, evaluated_count, evaluated_bytes;
};

struct scripts {
    const struct settings *settings;
    struct script_session *session;
    struct random random;
    lua_State *lua; /* NULL until it is needed */
    struct blocks blocks;
    size_t memory;
    size_t collect_above; /* see allocate */
    size_t kept_memory;   /* what the last full collection between scripts left */
    bool ignores_cap, wants_collection;
    bool has_json_settings;   /* while false, every copy of cjson that a script can reach has its defaults */
    int globals, environment; /* in Lua's registry: the real globals, and the guard that scripts see */
    struct script_cache cache;
    struct buffer arguments;
    EVP_MD *sha1; /* NULL until it is needed */

    struct script_run {
        bool is_killed;
        int64_t started_us, served_us;
        int failed_line; /* 0 if unknown */
    } run;
};

static inline struct scripts *scripts_of(lua_State *lua) {
    void *scripts;
    lua_getallocf(lua, &scripts);
    return scripts;
}

static inline struct slice lua_slice(lua_State *lua, int index) {
    struct slice text;
    text.data = lua_tolstring(lua, index, &text.length);
    return text.data ? text : SLICE("");
}

static inline struct slice lua_check_slice(lua_State *lua, int argument) {
    struct slice text;
    text.data = luaL_checklstring(lua, argument, &text.length);
    return text;
}

static inline void lua_push_slice(lua_State *lua, struct slice text) {
    lua_pushlstring(lua, text.data, text.length);
}

/* INT64_MIN if it is out of range, as Redis has it on x86-64. */
static inline int64_t truncated(lua_Number number) {
    return number >= -0x1p63 && number < 0x1p63 ? (int64_t)number : INT64_MIN;
}

/* scripts.c: serves the other clients if the script has overrun, and raises an error if it has been killed.
 * The hook calls it; so must anything that can be slow between two calls of the hook. */
void script_check_in(lua_State *lua);

enum { STEPS_PER_CHECK_IN = 16 };

/* For a loop whose steps are mostly too quick to read the clock in each. *steps starts at 0. */
static inline void script_step(lua_State *lua, unsigned *steps) {
    if ((*steps)++ % STEPS_PER_CHECK_IN == 0) script_check_in(lua);
}

/* scripts.c: a full collection, between scripts. */
void scripts_collect(struct scripts *scripts);

/* scripts.c: frees what a script, or an attempt to compile one, has left. */
void scripts_tidy_up(struct scripts *scripts);

/* cache.c */
bool digest_of(struct scripts *scripts, struct slice source, struct digest *digest);
struct script *cache_find(const struct script_cache *cache, struct slice digest);

/* Compiles the script unless it is cached. NULL after an error reply. */
struct script *cache_obtain(struct scripts *scripts, struct call *call, struct slice source);
void cache_note_use(struct script_cache *cache, struct script *script);

/* Keeps a script for good. False, after an error reply, if there is no room for it. */
bool cache_keep(struct scripts *scripts, struct call *call, struct script *script);
void cache_init(struct script_cache *cache, struct random *random);
void cache_deinit(struct script_cache *cache);

/* sandbox.c: fills in `globals` and `environment`. */
void sandbox_open(lua_State *lua);

/* sandbox.c: undoes what the last script could change. */
void sandbox_reset(lua_State *lua);

/* guards.c: each takes a library's table on top, and makes its functions safe for any arguments. */
void guard_base_library(lua_State *lua);
void guard_coroutine_library(lua_State *lua);
void guard_table_library(lua_State *lua);
void guard_string_library(lua_State *lua);
void guard_bit_library(lua_State *lua);

/* json.c, msgpack.c and struct.c: each pushes a new table of its library. */
void json_push_library(lua_State *lua);
void msgpack_push_library(lua_State *lua);
void struct_push_library(lua_State *lua);

/* library.c: pushes the `redis` table. */
void library_push(lua_State *lua);

/* convert.c */

/* Redis's name for the field that marks an error which errorstats has counted. */
#define ALREADY_COUNTED "ignore_error_stats_update"

/* Replies with an error that the value at `index` stands for. */
void reply_script_error(lua_State *lua, int index, struct call *call, const char *text);

/* Pushes {field = text}. */
void push_tagged(lua_State *lua, const char *field, struct slice text);

/* Pushes the reply that *bytes starts with, which this server wrote, and steps over it. */
void push_reply(lua_State *lua, struct slice *bytes);

/* Replies with the value on top of the stack, and pops it. */
void pop_as_reply(lua_State *lua, struct call *call);
