/* Values that are numbers. They keep their deadlines as they change. */
#include <math.h>

#include "server/commands/families.h"
#include "server/execute/key_events.h"

static void add(struct call *call, int64_t amount) {
    struct entry old;
    int64_t number = 0;
    if (!call_get(call, call->argv[1], &old) ||
        (entry_exists(&old) && !call_parse_integer(call, old.value, &number)))
        return;
    if (__builtin_add_overflow(number, amount, &number)) {
        call_error(call, "ERR increment or decrement would overflow");
        return;
    }
    char text[INT64_TEXT_MAX];
    struct slice sum = {text, (size_t)(format_int64(text, number) - text)};
    if (!call_put(call, call->argv[1], sum, old.deadline)) return;
    call_announce(call, EVENTS_STRING, "incrby", call->argv[1]);
    reply_integer(call->reply, number);
}

static void run_incr(struct call *call) {
    add(call, 1);
}

static void run_decr(struct call *call) {
    add(call, -1);
}

static void run_incrby(struct call *call) {
    int64_t amount;
    if (call_parse_integer(call, call->argv[2], &amount)) add(call, amount);
}

static void run_decrby(struct call *call) {
    int64_t amount;
    if (!call_parse_integer(call, call->argv[2], &amount)) return;
    if (amount == INT64_MIN)
        call_error(call, "ERR decrement would overflow");
    else
        add(call, -amount);
}

static void run_incrbyfloat(struct call *call) {
    struct entry old;
    long double number = 0, amount;
    if (!call_get(call, call->argv[1], &old)) return;
    if ((entry_exists(&old) && !parse_float(old.value, &number)) || !parse_float(call->argv[2], &amount)) {
        call_error(call, "ERR value is not a valid float");
    } else if (!isfinite(number + amount)) {
        call_error(call, "ERR increment would produce NaN or Infinity");
    } else {
        char text[FLOAT_TEXT_MAX];
        struct slice sum = format_float(text, number + amount);
        if (!call_put(call, call->argv[1], sum, old.deadline)) return;
        call_announce(call, EVENTS_STRING, "incrbyfloat", call->argv[1]);
        reply_bulk(call->reply, sum);
    }
}

enum { COUNT = COMMAND_WRITES | COMMAND_GROWS | COMMAND_FAST };

const struct command counter_commands[] = {
    {"incr", 2, COUNT, ONE_KEY, run_incr, "key", "Adds one to an integer.", .use = TAKES_FROM_KEYS},
    {"decr", 2, COUNT, ONE_KEY, run_decr, "key", "Takes one from an integer.", .use = TAKES_FROM_KEYS},
    {"incrby", 3, COUNT, ONE_KEY, run_incrby, "key increment", "Adds to an integer.", .use = TAKES_FROM_KEYS},
    {"decrby", 3, COUNT, ONE_KEY, run_decrby, "key decrement", "Takes from an integer.",
     .use = TAKES_FROM_KEYS},
    {"incrbyfloat", 3, COUNT, ONE_KEY, run_incrbyfloat, "key increment", "Adds to a decimal number.",
     .use = TAKES_FROM_KEYS},
    {0},
};
