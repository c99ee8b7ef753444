/* Lua scripts: one sandboxed interpreter and a bounded cache of compiled scripts.
 *
 * A script runs on the loop, to its end. Once it has overrun busy-reply-threshold it serves the other
 * clients from a hook, where nearly every command is answered with BUSY. */
#pragma once

#include "common/slice.h"

struct call;
struct executor;
struct scripts;
struct settings;

enum { SCRIPT_DIGEST_LENGTH = 40 };

#define NO_SUCH_SCRIPT "NOSCRIPT No matching script. Please use EVAL."

/* The interpreter starts when it is first needed. NULL when memory has run out. */
struct scripts *scripts_create(struct executor *executor, const struct settings *settings);
void scripts_destroy(struct scripts *scripts);

/* Ends the interpreter, and empties the cache. Not while a script is running. */
void scripts_flush(struct scripts *scripts);

size_t scripts_memory(const struct scripts *scripts);
size_t scripts_cached(const struct scripts *scripts);
bool scripts_have(const struct scripts *scripts, struct slice digest);

/* Both reply. The call is EVAL or one of its kin, with `key_count` already checked. */
void scripts_run(struct scripts *scripts, struct call *call, bool by_digest, size_t key_count);
void scripts_load(struct scripts *scripts, struct call *call, struct slice source);

/* Makes the running script fail. False if it has written, and so must be left to finish. */
bool scripts_kill(struct scripts *scripts);
