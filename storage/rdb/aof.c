/* Recognizes Redis's append-only files, so that the RDB at the start of one is never taken for all of it. */
#include "storage/rdb/rdb.h"

#include <ctype.h>

enum { LONGEST_START = 32 };

/* Whether `bytes` starts with `before`, a number and `after`. */
static bool starts_with_number(struct slice bytes, struct slice before, struct slice after) {
    if (!slice_starts_with(bytes, before)) return false;
    size_t end = before.length;
    while (end < bytes.length && isdigit((unsigned char)bytes.data[end])) end++;
    return end > before.length && slice_starts_with(slice_after(bytes, end), after);
}

bool rdb_commands_are_next(struct input *input) {
    input_need(input, LONGEST_START);
    return starts_with_number(input->rest, SLICE("*"), SLICE("\r\n$")) ||
           starts_with_number(input->rest, SLICE("#TS:"), SLICE("\r\n*")); /* aof-timestamp-enabled */
}

bool rdb_refuse_commands(enum rdb_commands commands, struct error *error) {
    return commands == RDB_NO_COMMANDS ||
           fail(
               error,
               "it is %s, and Firn cannot replay them. Start Redis on the append-only data and take an RDB "
               "file with SAVE or redis-cli --rdb, or give up those writes with firn-snapshot build "
               "--skip-aof-commands",
               commands == RDB_COMMANDS_FOLLOW
                   ? "an append-only file, with later writes as commands after its RDB"
                   : "the base of an append-only file, with later writes as commands in its .incr.aof files");
}
