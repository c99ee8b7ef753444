#include "server/execute/script_session.h"

#include <stdlib.h>

#include "server/execute/dispatch.h"
#include "server/execute/internal.h"
#include "server/execute/refusal.h"

#define KEPT_REPLY_BYTES (64 * KIB)

struct script_session {
    struct session session;
    struct reply reply;
    struct script_rights rights;
    bool has_written;
    struct unit_room caller_room; /* which the rest of a transaction goes back to */
};

struct script_session *script_session_create(struct executor *executor) {
    struct script_session *script = calloc(1, sizeof *script);
    if (script) session_init(&script->session, executor, NULL, &script->reply);
    return script;
}

void script_session_destroy(struct script_session *script) {
    if (!script) return;
    session_deinit(&script->session);
    buffer_release(&script->reply.bytes);
    free(script);
}

bool script_session_finds_memory_full(const struct script_session *script) {
    return script->session.executor->memory.is_full;
}

bool script_session_refuses_writer(struct call *caller) {
    enum verdict verdict = admit_past_write_bar(caller->executor);
    if (verdict != VERDICT_RUN) refuse_nested(caller, verdict);
    return verdict != VERDICT_RUN;
}

void script_session_count_memory(struct script_session *script, size_t bytes) {
    memory_count_interpreter(&script->session.executor->memory, bytes);
}

void script_session_begin(struct script_session *script, const struct call *caller,
                          struct script_rights rights) {
    struct executor *executor = script->session.executor;
    session_follow(&script->session, caller);
    script->reply.resp3 = false;
    script->reply.bytes.limit = (size_t)executor->settings->script_max_memory;
    script->rights = rights;
    script->has_written = false;
    script->caller_room = executor->memory.unit;
    if (rights.has_no_ceiling) memory_set_unit_room(&executor->memory, UNLIMITED_ROOM);
}

void script_session_end(struct script_session *script) {
    struct executor *executor = script->session.executor;
    memory_set_unit_room(&executor->memory, script->caller_room);
    executor_end_busy(executor);
    buffer_reset(&script->reply.bytes, KEPT_REPLY_BYTES);
}

bool script_session_run(struct script_session *script, const struct slice *argv, size_t argc) {
    struct command_entry *command = registry_find(&script->session.executor->registry, argv, argc);
    struct call call = call_for(&script->session, command, argv, argc);
    buffer_rewind(&script->reply.bytes, 0);
    enum verdict verdict = admit_from_script(&call, &script->rights, script->has_written);
    if (verdict == VERDICT_RUN_WRITE) script->has_written = true;
    if (verdict_is_run(verdict))
        dispatch_nested(&call);
    else
        refuse_nested(&call, verdict);
    return !call.failed;
}

enum script_permission script_session_check(struct script_session *script, const struct slice *argv,
                                            size_t argc) {
    struct command_entry *command = registry_find(&script->session.executor->registry, argv, argc);
    if (!command) return SCRIPT_NAMES_NO_COMMAND;
    if (!command_accepts_count(command->spec, argc)) return SCRIPT_HAS_WRONG_ARITY;
    struct call call = call_for(&script->session, command, argv, argc);
    return call_find_denial(&call).reason == DENIED_NOTHING ? SCRIPT_MAY_RUN : SCRIPT_MAY_NOT_RUN;
}

void script_session_refuse(struct script_session *script, const char *error) {
    struct call call = call_for(&script->session, NULL, NULL, 0);
    buffer_rewind(&script->reply.bytes, 0);
    call_error(&call, "%s", error);
}

struct reply *script_session_reply(struct script_session *script) {
    return &script->reply;
}

bool script_session_has_written(const struct script_session *script) {
    return script->has_written;
}

bool script_session_serve_others(struct script_session *script) {
    return executor_serve_while_busy(script->session.executor);
}
