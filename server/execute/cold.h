/* Requests that need pages of a snapshot which are not in memory. Each waits alone, while the loop goes on.
 *
 * An ordinary command is simply run. If it meets a cold page, or a large collection that is
 * still being loaded, it has changed nothing, as when it needs room,
 * and it is run again once the page has been fetched. A transaction or a script cannot be run again. So the
 * keys that it declares are probed first, and any other page that it needs is read on the spot.
 *
 * A fetch takes in all the request's keys, and those of the requests behind it, so that their reads overlap.
 */
#pragma once

#include <stdint.h>

#include "common/error.h"
#include "common/slice.h"
#include "storage/random.h"

struct batch;
struct call;
struct fetch;
struct session;

/* About the session's present request. It is stale if that has another number. */
struct cold_request {
    uint64_t number;
    unsigned fetches;    /* that it has waited for without getting further */
    struct fetch *fetch; /* under way, or NULL */
    int failure;         /* of the last one: an errno value, or 0 */
    char *failed_file;   /* its name; may be NULL */
};

/* For a command that cannot be run again. True, with wants in the gate, if any of its keys is cold. */
bool cold_probe(const struct call *call);

enum cold_plan {
    COLD_WAIT,       /* the session is now waiting, and the request will come again */
    COLD_REFUSE,     /* its pages could not be read; `refusal` is the error reply */
    COLD_RUN_ANYWAY, /* waiting has not helped, so the loop must read them */
};

/* For the request at this place in the batch, which has left wants in the gate. */
enum cold_plan cold_wait(struct call *call, const struct batch *batch, size_t at, struct error *refusal);

/* For a call that will be run again: keeps the copies of frozen collections that it has so far. */
void cold_hold_copies(const struct call *call);

/* For a primary's command, which reads cold pages on the spot. Starts the loads of the large collections that
 * it needs, and is true while any of them is going. */
bool cold_awaits_load(struct call *call);

/* For a request that will not come again. */
void cold_cancel(struct session *session);

size_t cold_memory(const struct session *session);

/* For commands. */

/* What a row's `probe` does if it has none. */
void call_probe_keys(struct call *call, bool with_values);

/* Leaves *db alone, and is false, unless the text names a database. */
bool call_probe_db(const struct call *call, struct slice text, unsigned *db);

/* For a snapshot that is not open yet: true, and the command just returns, if the request will come again
 * once what the opening reads is cached. */
bool call_wait_for_opening(struct call *call, const char *file_name);

/* The same numbers each time that one request is run. */
struct random call_random(const struct call *call);
