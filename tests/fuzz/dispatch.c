/* The input is what a client sends. A script might rightly run for ever, so it is only compiled. */
#include "server/execute/call.h"
#include "server/execute/executor.h"
#include "server/script/scripts.h"
#include "tests/fuzz/conversation.h"
#include "tests/fuzz/fuzz.h"

static void compile_only(struct call *call) {
    scripts_load(call_services(call)->scripts, call, call->argv[1]);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static const struct command compiled = {"compiled", -3, COMMAND_NO_SCRIPT, NO_KEYS, compile_only, "", ""};
    static const char *const names[] = {"eval", "eval_ro", "evalsha", "evalsha_ro"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        registry_find_by_full_name(executor_registry(conversation_parts().executor), slice_of(names[i]))
            ->spec = &compiled;
    converse((struct slice){(const char *)data, size}, NULL);
    return 0;
}
