/* What dispatch needs of MULTI and EXEC. */
#pragma once

#include "server/execute/call.h"

void run_exec(struct call *call);

static inline bool is_exec(const struct command *spec) {
    return spec->run == run_exec;
}

/* Keeps a copy of the command for EXEC, and replies. */
void transaction_queue(struct call *call);
