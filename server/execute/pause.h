/* CLIENT PAUSE. Admission makes the requests that it covers wait. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct executor;

enum pause_scope { PAUSE_NOTHING, PAUSE_WRITES, PAUSE_ALL }; /* each includes the one before */

struct pause {
    enum pause_scope scope;
    int64_t until_us;
};

/* As in Redis, it can only widen or lengthen one that is in force. */
void pause_begin(struct executor *executor, enum pause_scope scope, int64_t ms);
void pause_end(struct executor *executor);

void pause_end_if_over(struct executor *executor);

/* -1 if there is no pause. */
int64_t pause_left_ms(const struct pause *pause);
