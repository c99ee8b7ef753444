/* Compiling scripts, and keeping them. Of those that only EVAL brought, the latest stay: a client that sends
 * EVAL has the source, and answers NOSCRIPT by sending it again. One that used SCRIPT LOAD may not. */
#include <openssl/evp.h>
#include <stdlib.h>

#include "server/script/internal.h"

#define LONGEST_REMEMBERED (8 * KIB)

bool digest_of(struct scripts *scripts, struct slice source, struct digest *digest) {
    /* Finding the algorithm takes longer than hashing a script does. */
    if (!scripts->sha1) scripts->sha1 = EVP_MD_fetch(NULL, "SHA1", NULL);
    unsigned char sha1[SCRIPT_DIGEST_LENGTH / 2];
    if (!scripts->sha1 || EVP_Digest(source.data, source.length, sha1, NULL, scripts->sha1, NULL) != 1)
        return false;
    format_hex(digest->text, sha1, sizeof sha1);
    digest->text[SCRIPT_DIGEST_LENGTH] = '\0';
    return true;
}

static bool recall_digest(struct scripts *scripts, struct slice source, struct digest *digest) {
    struct remembered_digest *known = &scripts->cache.remembered[source.length % REMEMBERED_DIGESTS];
    if (source.length == 0 || source.length > LONGEST_REMEMBERED) return digest_of(scripts, source, digest);
    if (!slice_equals(source, buffer_slice(&known->source))) {
        buffer_rewind(&known->source, 0);
        if (!digest_of(scripts, source, &known->digest)) return false;
        buffer_append(&known->source, source);
    }
    *digest = known->digest;
    return true;
}

struct script *cache_find(const struct script_cache *cache, struct slice digest) {
    char lower[SCRIPT_DIGEST_LENGTH];
    if (digest.length != sizeof lower) return NULL;
    for (size_t i = 0; i < sizeof lower; i++) lower[i] = ascii_lower(digest.data[i]);
    return name_map_get(&cache->by_digest, (struct slice){lower, sizeof lower});
}

void cache_note_use(struct script_cache *cache, struct script *script) {
    if (script->was_loaded) return;
    list_remove(&script->link);
    list_append(&cache->evaluated, &script->link);
}

static void unlist_evaluated(struct script_cache *cache, struct script *script) {
    list_remove(&script->link);
    cache->evaluated_count--;
    cache->evaluated_bytes -= script->source_bytes;
}

static void drop_oldest(lua_State *lua) {
    struct script_cache *cache = &scripts_of(lua)->cache;
    struct script *script = CONTAINER_OF(cache->evaluated.next, struct script, link);
    int function = script->function;
    unlist_evaluated(cache, script);
    name_map_remove(&cache->by_digest, slice_of(script->digest.text));
    cache->count--;
    free(script);
    luaL_unref(lua, LUA_REGISTRYINDEX, function);
}

/* Scripts that are kept for good may take half of Lua's memory, which leaves the rest for running them. */
bool cache_keep(struct scripts *scripts, struct call *call, struct script *script) {
    size_t most = (size_t)scripts->settings->script_max_memory / 2;
    if (script->was_loaded) return true;
    if (scripts->memory > most) scripts_collect(scripts);
    if (scripts->memory > most) {
        call_error(call, "OOM loaded scripts fill half of script-max-memory; raise it, or use SCRIPT FLUSH");
        return false;
    }
    unlist_evaluated(&scripts->cache, script);
    list_append(&scripts->cache.loaded, &script->link);
    script->was_loaded = true;
    return true;
}

void cache_init(struct script_cache *cache, struct random *random) {
    *cache = (struct script_cache){0};
    name_map_init(&cache->by_digest, random);
    list_init(&cache->evaluated);
    list_init(&cache->loaded);
}

void cache_deinit(struct script_cache *cache) {
    LIST_FOR_EACH (link, &cache->evaluated) free(CONTAINER_OF(link, struct script, link));
    LIST_FOR_EACH (link, &cache->loaded) free(CONTAINER_OF(link, struct script, link));
    name_map_deinit(&cache->by_digest);
    for (size_t i = 0; i < REMEMBERED_DIGESTS; i++) buffer_release(&cache->remembered[i].source);
}

static bool parse_flags(struct call *call, struct slice list, struct script_flags *flags) {
    while (list.length > 0 && !call->failed) {
        struct slice flag = slice_take_until(&list, ',');
        if (slice_equals(flag, SLICE("no-writes")))
            flags->no_writes = true;
        else if (slice_equals(flag, SLICE("allow-oom")))
            flags->allow_oom = true;
        else if (!slice_is(flag, "allow-stale") && !slice_is(flag, "no-cluster") &&
                 !slice_is(flag, "allow-cross-slot-keys"))
            call_error(call, "ERR Unexpected flag in script shebang: %.*s", SLICE_ARGS(flag, 128));
    }
    return !call->failed;
}

/* Leaves the line's end in the source, so that line numbers stay right. */
static bool take_shebang(struct call *call, struct slice *source, struct script_flags *flags) {
    if (!slice_starts_with(*source, SLICE("#!"))) return true;
    struct slice rest = *source, line = slice_take_until(&rest, '\n');
    bool has_end = line.length < source->length;
    *source = slice_after(*source, line.length);
    if (line.data[line.length - 1] == '\r') line.length--;
    struct slice word = slice_take_word(&line);
    flags->declared = true;
    if (!has_end)
        call_error(call, "ERR Invalid script shebang");
    else if (!slice_equals(word, SLICE("#!lua")))
        call_error(call, "ERR Unexpected engine in script shebang: %.*s", SLICE_ARGS(word, 128));
    while (!call->failed && (word = slice_take_word(&line)).length > 0) {
        if (slice_starts_with(word, SLICE("flags=")))
            parse_flags(call, slice_after(word, strlen("flags=")), flags);
        else
            call_error(call, "ERR Unknown lua shebang option: %.*s", SLICE_ARGS(word, 128));
    }
    return !call->failed;
}

struct compilation {
    struct slice code;
    struct script *script;
};

static int compile(lua_State *lua) {
    const struct compilation *compilation = lua_touserdata(lua, 1);
    struct scripts *scripts = scripts_of(lua);
    const struct settings *settings = scripts->settings;
    if (slice_starts_with(compilation->code, SLICE("\033")))
        return luaL_error(lua, "user_script:1: bytecode is not allowed");
    /* Compiled code is a few times the size of its source, and must leave room for scripts to run. */
    struct script_cache *cache = &scripts->cache;
    while (cache->evaluated_count > 0 &&
           (cache->evaluated_count >= (size_t)settings->script_cache_size ||
            cache->evaluated_bytes + compilation->code.length > (size_t)settings->script_max_memory / 32))
        drop_oldest(lua);
    if (luaL_loadbuffer(lua, compilation->code.data, compilation->code.length, "@user_script") != 0)
        return lua_error(lua);
    lua_rawgeti(lua, LUA_REGISTRYINDEX, scripts->environment);
    lua_setfenv(lua, -2);
    compilation->script->function = luaL_ref(lua, LUA_REGISTRYINDEX);
    return 0;
}

static struct script *add(struct scripts *scripts, struct call *call, struct script draft,
                          struct slice code) {
    struct script_cache *cache = &scripts->cache;
    struct script *script = malloc(sizeof *script);
    if (!script || !name_map_put(&cache->by_digest, slice_of(draft.digest.text), script)) {
        free(script);
        call_out_of_memory(call);
        return NULL;
    }
    *script = draft;
    if (lua_cpcall(scripts->lua, compile, &(struct compilation){code, script}) != 0) {
        call_error(call, "ERR Error compiling script (new function): %s", lua_tostring(scripts->lua, -1));
        scripts_tidy_up(scripts);
        name_map_remove(&cache->by_digest, slice_of(draft.digest.text));
        free(script);
        return NULL;
    }
    list_append(&cache->evaluated, &script->link);
    cache->count++;
    cache->evaluated_count++;
    cache->evaluated_bytes += script->source_bytes;
    return script;
}

struct script *cache_obtain(struct scripts *scripts, struct call *call, struct slice source) {
    struct script draft = {.source_bytes = source.length};
    if (!recall_digest(scripts, source, &draft.digest)) {
        call_error(call, "ERR OpenSSL cannot compute a SHA-1 digest");
        return NULL;
    }
    struct script *cached = name_map_get(&scripts->cache.by_digest, slice_of(draft.digest.text));
    if (cached) return cached;
    return take_shebang(call, &source, &draft.flags) ? add(scripts, call, draft, source) : NULL;
}
