#include "server/replication/source.h"

#include <stdio.h>

#include "server/replication/internal.h"

#define LONGEST_LINE (4 * KIB)

enum progress fail_with(struct fault *fault, enum fault_kind kind, const char *format, ...) {
    struct error cause; /* the arguments may include the fault's own */
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cause.text, sizeof cause.text, format, arguments);
    va_end(arguments);
    *fault = (struct fault){kind, cause};
    return PROGRESS_FAILED;
}

enum progress prepare_to_apply(struct replication *replication, size_t bytes) {
    if (!history_is_ready_to_apply(replication->persistence)) return PROGRESS_PAUSED;
    if (commit_reserve(replication->commit, bytes) == LOG_HAS_ROOM) return PROGRESS_MADE;
    follower_note_refused_unit(replication, bytes);
    return PROGRESS_REFUSED;
}

/* A Redis sends bare line ends while it makes its snapshot. */
enum progress take_line(struct link *link, struct slice *line, struct fault *fault) {
    while (slice_starts_with(link_input(link), SLICE("\n"))) link_consume(link, 1);
    struct slice input = link_input(link), rest = input;
    *line = slice_take_until(&rest, '\n');
    if (line->length > LONGEST_LINE)
        return fail_with(fault, FAULT_PASSING, "it does not speak Redis's protocol");
    if (line->length == input.length) return PROGRESS_NEEDS_INPUT;
    link_consume(link, line->length + 1);
    if (slice_ends_with(*line, SLICE("\r"))) line->length--;
    return PROGRESS_MADE;
}
