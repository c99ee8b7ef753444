/* A Redis sends only commands that succeeded, so their conditions held and can be left out. */
#include "server/replication/redis_commands.h"

#include <stdio.h>

#include "common/words.h"
#include "server/replication/internal.h"

#define HOW_TO_SKIP "; replica-skip-unsupported yes drops such keys"

static bool is_one_of(struct slice word, const char *names) {
    struct slice rest = slice_of(names);
    for (struct slice name; (name = slice_take_word(&rest)).length > 0;)
        if (slice_equals_in_any_case(name, word)) return true;
    return false;
}

static bool run(const struct redis_session *session, const struct slice *argv, size_t argc,
                struct error *error) {
    const struct replication_events *events = &session->replication->events;
    return events->run_command(events->context, session->db, argv, argc, error);
}

static bool delete_key(const struct redis_session *session, unsigned db, struct slice key,
                       struct error *error) {
    const struct replication_events *events = &session->replication->events;
    return events->run_command(events->context, db, (struct slice[]){SLICE("del"), key}, 2, error);
}

static void publish(const struct redis_session *session, const struct message *command) {
    const struct replication_events *events = &session->replication->events;
    struct published published = published_in(command);
    events->publish(events->context, &published);
}

static bool parse_database(const struct redis_session *session, struct slice word, unsigned *db) {
    int64_t number;
    if (!parse_int64(word, &number) || number < 0 || number >= session->replication->settings->databases)
        return false;
    *db = (unsigned)number;
    return true;
}

/* Commands of newer servers, as ones that Firn has. */

/* For the pairs from `first` to `end`, which the options follow. Only the last about a deadline counts. */
static bool set_keys(const struct redis_session *session, const struct message *command, size_t first,
                     size_t end, struct error *error) {
    struct slice argv[5] = {SLICE("set")};
    size_t argc = 3;
    for (size_t i = end; i < command->argc; i++) {
        struct slice option = command->argv[i];
        bool has_value = i + 1 < command->argc;
        if (has_value && is_one_of(option, "pxat px exat ex")) {
            argv[3] = option;
            argv[4] = command->argv[++i];
            argc = 5;
        } else if (slice_is(option, "keepttl")) {
            argv[3] = option;
            argc = 4;
        } else if (has_value && is_one_of(option, "ifeq ifne ifdeq ifdne")) {
            i++;
        } else if (!is_one_of(option, "nx xx get")) {
            return fail(error, "ERR syntax error");
        }
    }
    for (size_t i = first; i < end; i += 2) {
        argv[1] = command->argv[i];
        argv[2] = command->argv[i + 1];
        if (!run(session, argv, argc, error)) return false;
    }
    return true;
}

static bool run_msetex(const struct redis_session *session, const struct message *command,
                       struct error *error) {
    int64_t count;
    if (!parse_int64(command->argv[1], &count) || count < 1 || (uint64_t)count > (command->argc - 2) / 2)
        return fail(error, "ERR invalid number of keys");
    return set_keys(session, command, 2, 2 + 2 * (size_t)count, error);
}

/* Where the first field is in `NAME key [option ...] FIELDS count field ...`, if each takes `width` words. 0
 * if it has another form, as when it gives the fields a deadline. */
static size_t first_field_at(const struct message *command, size_t width) {
    size_t at = 2;
    int64_t count;
    while (at < command->argc && is_one_of(command->argv[at], "keepttl fnx fxx nx xx")) at++;
    if (at + 2 >= command->argc || !slice_is(command->argv[at], "fields")) return 0;
    size_t words = command->argc - (at + 2);
    if (!parse_int64(command->argv[at + 1], &count) || words % width != 0) return 0;
    return (uint64_t)count == words / width ? at + 2 : 0;
}

static bool run_for_fields(const struct redis_session *session, const struct message *command,
                           struct slice name, size_t width, struct error *error) {
    struct slice argv[4] = {name, command->argv[1]};
    for (size_t at = first_field_at(command, width); at < command->argc; at += width) {
        memcpy(argv + 2, command->argv + at, width * sizeof *argv);
        if (!run(session, argv, 2 + width, error)) return false;
    }
    return true;
}

/* Kinds of command. */

enum kind {
    KIND_WRITE,
    KIND_TRANSFER, /* a write that takes from one key and gives to another */
    KIND_SET,
    KIND_MSETEX,
    KIND_HSETEX, /* with no deadline, which is how Redis 8 sends HINCRBYFLOAT */
    KIND_HGETDEL,
    KIND_DELETE,
    KIND_SELECT,
    KIND_PUBLISH,
    KIND_IDLE,
    KIND_LACKED
};

/* There is no function to remove. Scripts come as their writes, so only Redis 6 sends SCRIPT, for a cache
 * that none of them needs. */
static bool is_idle(const struct message *command) {
    if (slice_is(command->argv[0], "function"))
        return command->argc > 1 && is_one_of(command->argv[1], "flush delete");
    return is_one_of(command->argv[0], "multi exec ping replconf script");
}

static enum kind kind_of(const struct redis_session *session, const struct message *command) {
    const struct replication_events *events = &session->replication->events;
    if (command->argc == 0) return KIND_IDLE;
    struct slice name = command->argv[0];
    if (command->argc > 3 && slice_is(name, "set")) return KIND_SET;
    if (events->has_write_command(events->context, command->argv, command->argc)) {
        bool transfers = slice_is(name, "copy") || slice_is(name, "lmove") || slice_is(name, "rpoplpush") ||
                         slice_is(name, "smove");
        return transfers ? KIND_TRANSFER : KIND_WRITE;
    }
    if (message_is(command, "select", 1)) return KIND_SELECT;
    if (message_is_published(command)) return KIND_PUBLISH;
    if (is_idle(command)) return KIND_IDLE;
    if (command->argc >= 4 && slice_is(name, "msetex")) return KIND_MSETEX;
    if (slice_is(name, "hsetex") && first_field_at(command, 2)) return KIND_HSETEX;
    if (slice_is(name, "hgetdel") && first_field_at(command, 1)) return KIND_HGETDEL;
    return command->argc >= 2 && is_one_of(name, "delex delifeq") ? KIND_DELETE : KIND_LACKED;
}

/* Skipping. A key that would be wrong from now on must not be served. */

/* The keys that a command writes are the words from `first` to `end`. */
struct written {
    unsigned db;
    size_t first, end;
};

/* The word after the last of `names` among the options from `at` on; or 0. */
static size_t option_value_at(const struct message *command, size_t at, const char *names) {
    size_t found = 0;
    for (; at + 1 < command->argc; at++) {
        if (is_one_of(command->argv[at], names))
            found = ++at;
        else if (is_one_of(command->argv[at], "by get")) /* SORT's patterns can be any word */
            at++;
    }
    return found;
}

/* False for a command whose work cannot be left out by dropping a key or two. One that Firn has never heard
 * of is taken to write its first argument, as nearly all do. */
static bool find_written(const struct redis_session *session, const struct message *command,
                         struct written *written) {
    struct slice name = command->argv[0];
    size_t first = 1, count = 1;
    if (is_one_of(name, "eval evalsha fcall flushall flushdb sflush trimslots swapdb mset msetnx msetex del "
                        "unlink"))
        return false;
    if (slice_is(name, "function"))
        first = 0;
    else if (slice_is(name, "sort"))
        first = option_value_at(command, 2, "store");
    else if (is_one_of(name, "georadius georadiusbymember"))
        first = option_value_at(command, 5, "store storedist");
    else if (is_one_of(name, "bitop xgroup pfdebug copy"))
        first = 2;
    else if (is_one_of(name, "rename renamenx lmove rpoplpush smove"))
        count = 2;
    *written = (struct written){session->db, first, first == 0 ? 0 : MIN(first + count, command->argc)};
    size_t db_at = slice_is(name, "copy") ? option_value_at(command, 3, "db") : 0;
    return db_at == 0 || parse_database(session, command->argv[db_at], &written->db);
}

/* Once for each name, while there is room to remember it. */
static void report_skip(struct redis_session *session, struct slice name) {
    struct excerpt shown = word_excerpt(name);
    size_t used = strlen(session->reported), room = sizeof session->reported - used;
    if (is_one_of(slice_of(shown.text), session->reported) || strlen(shown.text) + 1 >= room) return;
    snprintf(session->reported + used, room, "%s ", shown.text);
    report_warning(session->replication->settings,
                   "Skipping %s, which Firn cannot apply, and dropping any key that it writes. INFO counts "
                   "these in replica_skipped_keys",
                   shown.text);
}

static bool skip(struct redis_session *session, const struct message *command, struct written written,
                 struct error *error) {
    for (size_t at = written.first; at < written.end; at++)
        if (!delete_key(session, written.db, command->argv[at], error)) return false;
    report_skip(session, command->argv[0]);
    follower_note_skipped_keys(session->replication, 1);
    return true;
}

/* Checking and running. */

static bool check_lacked(const struct redis_session *session, const struct message *command,
                         struct fault *fault) {
    struct slice name = command->argv[0];
    struct written written;
    bool can_skip = find_written(session, command, &written);
    if (can_skip && session->replication->settings->replica_skip_unsupported) return true;
    if (is_one_of(name, "eval evalsha"))
        fail_with(fault, FAULT_FINAL,
                  "it sends scripts and not their writes; give it lua-replicate-commands yes");
    else
        fail_with(fault, FAULT_FINAL, "it has sent %s, a command that Firn lacks%s", word_excerpt(name).text,
                  can_skip ? HOW_TO_SKIP : "");
    return false;
}

static bool select_database(const struct redis_session *session, struct slice word, unsigned *db,
                            struct fault *fault) {
    if (parse_database(session, word, db)) return true;
    fail_with(fault, FAULT_FINAL, "it uses database %s, but 'databases' is %d", word_excerpt(word).text,
              (int)session->replication->settings->databases);
    return false;
}

static enum progress await_loads(const struct redis_session *session, const struct slice *argv, size_t argc) {
    const struct replication_events *events = &session->replication->events;
    return events->awaits_load(events->context, session->checked_db, argv, argc) ? PROGRESS_WAITS
                                                                                 : PROGRESS_MADE;
}

enum progress redis_command_check(struct redis_session *session, const struct message *command,
                                  struct fault *fault) {
    const struct slice *argv = command->argv;
    bool is_sound = true;
    switch (kind_of(session, command)) {
    case KIND_LACKED: is_sound = check_lacked(session, command, fault); break;
    case KIND_SELECT: is_sound = select_database(session, argv[1], &session->checked_db, fault); break;
    case KIND_WRITE:
    case KIND_TRANSFER: return await_loads(session, argv, command->argc);
    case KIND_HSETEX:
    case KIND_HGETDEL: return await_loads(session, (struct slice[]){SLICE("hdel"), argv[1], SLICE("")}, 3);
    default: break;
    }
    return is_sound ? PROGRESS_MADE : PROGRESS_FAILED;
}

/* Redis 7.4 and Valkey 8 find members at a negative offset in a large sorted set, and earlier ones find none.
 */
static bool check_meaning(const struct message *command, struct error *error) {
    size_t offset_at = slice_is(command->argv[0], "zrangestore") ? option_value_at(command, 5, "limit") : 0;
    if (offset_at == 0 || !slice_starts_with(command->argv[offset_at], SLICE("-"))) return true;
    return fail(error, "versions differ in what a negative offset stores");
}

/* These do not fail when their source has been skipped, and would leave the destination wrong in silence. */
static bool transfer(const struct redis_session *session, const struct message *command,
                     struct error *error) {
    uint64_t offset_before = replication_offset(session->replication);
    if (!run(session, command->argv, command->argc, error)) return false;
    return replication_offset(session->replication) != offset_before || fail(error, "it finds nothing to do");
}

static bool write_keys(const struct redis_session *session, enum kind kind, const struct message *command,
                       struct error *error) {
    switch (kind) {
    case KIND_WRITE:
        return check_meaning(command, error) && run(session, command->argv, command->argc, error);
    case KIND_TRANSFER: return transfer(session, command, error);
    case KIND_SET: return set_keys(session, command, 1, 3, error);
    case KIND_MSETEX: return run_msetex(session, command, error);
    case KIND_HSETEX: return run_for_fields(session, command, SLICE("hset"), 2, error);
    case KIND_HGETDEL: return run_for_fields(session, command, SLICE("hdel"), 1, error);
    case KIND_DELETE: return delete_key(session, session->db, command->argv[1], error);
    default: return fail(error, "Firn lacks it");
    }
}

/* Trouble with this server's memory or disk says nothing about the command, and is no reason to drop a key.
 */
static enum fault_kind kind_of_failure(const struct error *error) {
    struct slice reply = slice_of(error->text);
    if (is_one_of(slice_take_word(&reply), "OOM MISCONF")) return FAULT_COSTLY;
    return strstr(error->text, " is damaged") ? FAULT_DAMAGE : FAULT_FINAL;
}

static bool skip_or_fail(struct redis_session *session, const struct message *command, struct error *error,
                         struct fault *fault) {
    struct written written;
    bool can_skip = kind_of_failure(error) == FAULT_FINAL && find_written(session, command, &written);
    bool may_skip = session->replication->settings->replica_skip_unsupported;
    if (can_skip && may_skip && skip(session, command, written, error)) return true;
    fail_with(fault, kind_of_failure(error), "its %s fails here: %s%s", word_excerpt(command->argv[0]).text,
              error->text, can_skip && !may_skip ? HOW_TO_SKIP : "");
    return false;
}

bool redis_command_run(struct redis_session *session, const struct message *command, struct fault *fault) {
    enum kind kind = kind_of(session, command);
    struct error error;
    switch (kind) {
    case KIND_IDLE: return true;
    case KIND_SELECT: return select_database(session, command->argv[1], &session->db, fault);
    case KIND_PUBLISH: publish(session, command); return true;
    default:
        return write_keys(session, kind, command, &error) || skip_or_fail(session, command, &error, fault);
    }
}
