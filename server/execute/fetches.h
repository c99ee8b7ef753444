/* Has the reader threads fetch what the gate wants, and afterwards tells the gate what is now cached. */
#pragma once

#include <stddef.h>

struct executor;
struct fetch;
struct frozen;

struct fetch_outcome {
    /* For the first of the essential wants that could not be read. */
    int failure; /* an errno value, or 0 */
    const struct frozen *file;
};

/* Called on the loop, unless the fetch is cancelled first. The fetch is gone afterwards. */
typedef void fetch_listener(void *context, const struct fetch_outcome *outcome);

/* Takes the gate's wants, of which the first `essential` are needed, and the others only likely to be. NULL
 * if there are none, or memory has run out. */
struct fetch *fetch_start(struct executor *executor, size_t essential, fetch_listener *listener,
                          void *context);

/* The same for what opening a snapshot in the data directory reads. It never fails, since the opening will.
 */
struct fetch *fetch_start_opening(struct executor *executor, const char *file_name, fetch_listener *listener,
                                  void *context);

void fetch_cancel(struct fetch *fetch);

size_t fetch_memory(const struct fetch *fetch);

/* A fetch counts as its client's memory, so it is kept to a small part of what clients may have. */
void fetches_follow_settings(struct executor *executor);
