/* From a batch of requests to their commands, and the bookkeeping around each. */
#pragma once

#include "server/execute/call.h"
#include "server/net/network.h"

/* As request_handler's `identify` and `run`, whose context is the executor. */
size_t dispatch_identify(void *context, struct batch *batch, size_t first);
void dispatch_batch(void *context, const struct batch *batch);

/* Runs a command, which has been admitted, from inside a transaction or a script. */
void dispatch_nested(struct call *call);

enum rerun {
    RERUN_ANSWERED,      /* and its wait has ended */
    RERUN_FOUND_NOTHING, /* the key went as room was made, or as its deadline passed */
    RERUN_POSTPONED,     /* it cannot run yet */
};

/* Admits a blocked request again, and runs it as a unit of its own. */
enum rerun dispatch_again(struct call *call, size_t request_bytes);
