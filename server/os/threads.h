/* io.h on threads: libuv's workers take the tasks, and one thread of its own takes the syncs. */
#pragma once

#include <pthread.h>

#include "common/error.h"
#include "server/os/io.h"

/* With a small stack. Returns an errno value, or 0. */
int thread_create(pthread_t *thread, void *(*run)(void *context), void *context);

/* Only a task keeps the loop running. NULL on failure. */
struct io *threads_start(uv_loop_t *loop, struct error *error);

/* Once no task is left. It waits for a sync that is under way, and the loop must run again to free the rest.
 */
void threads_stop(struct io *io);
