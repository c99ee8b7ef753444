/* A Redis sends only commands that succeeded, so their conditions held and can be left out. */
#include "server/replication/redis_commands.h"

#include "common/words.h"
#include "server/replication/internal.h"

#define HOW_TO_SKIP "replica-skip-unsupported yes drops such keys"

enum { MOST_SET_WORDS = 8 };

static bool is_one_of(struct slice word, const char *names) {
    struct slice rest = slice_of(names);
    for (struct slice name; (name = slice_take_word(&rest)).length > 0;)
        if (slice_equals_in_any_case(name, word)) return true;
    return false;
}

static bool run(struct replication *replication, unsigned db, const struct slice *argv, size_t argc,
                struct error *error) {
    return replication->events.run_command(replication->events.context, db, argv, argc, error);
}

static bool delete_key(struct replication *replication, unsigned db, struct slice key, struct error *error) {
    return run(replication, db, (struct slice[]){SLICE("del"), key}, 2, error);
}

/* Commands of newer servers. */

/* With those of the options that are about its deadline. */
static bool set_key(struct replication *replication, unsigned db, const struct slice *pair,
                    const struct slice *options, size_t count, struct error *error) {
    struct slice argv[MOST_SET_WORDS] = {SLICE("set"), pair[0], pair[1]};
    size_t argc = 3;
    for (size_t i = 0; i < count; i++) {
        if (is_one_of(options[i], "ifeq ifne ifdeq ifdne"))
            i++;
        else if (!is_one_of(options[i], "nx xx get") && argc < COUNT_OF(argv))
            argv[argc++] = options[i];
    }
    return run(replication, db, argv, argc, error);
}

static bool set_keys_with_deadline(struct replication *replication, unsigned db,
                                   const struct message *command, struct error *error) {
    int64_t count;
    if (!parse_int64(command->argv[1], &count) || count < 1 || (uint64_t)count > (command->argc - 2) / 2)
        return fail(error, "ERR invalid number of keys");
    const struct slice *pairs = command->argv + 2, *options = pairs + 2 * count;
    for (const struct slice *pair = pairs; pair < options; pair += 2)
        if (!set_key(replication, db, pair, options, (size_t)(command->argv + command->argc - options),
                     error))
            return false;
    return true;
}

/* Kinds of command. */

enum kind {
    KIND_WRITE,
    KIND_SET,
    KIND_MSETEX,
    KIND_DELETE,
    KIND_SELECT,
    KIND_PUBLISH,
    KIND_IDLE,
    KIND_LACKED
};

/* No client of Firn's can be subscribed to a shard channel. Scripts come as their writes, so only Redis 6
 * sends SCRIPT, for a cache that none of them needs. */
static enum kind kind_of(struct replication *replication, const struct message *command) {
    if (command->argc == 0) return KIND_IDLE;
    struct slice name = command->argv[0];
    if (command->argc > 3 && slice_is(name, "set")) return KIND_SET;
    if (replication->events.has_write_command(replication->events.context, command->argv, command->argc))
        return KIND_WRITE;
    if (message_is(command, "select", 1)) return KIND_SELECT;
    if (message_is(command, "publish", 2)) return KIND_PUBLISH;
    if (command->argc >= 4 && slice_is(name, "msetex")) return KIND_MSETEX;
    if (command->argc >= 2 && is_one_of(name, "delex delifeq")) return KIND_DELETE;
    return is_one_of(name, "multi exec ping replconf spublish script") ? KIND_IDLE : KIND_LACKED;
}

/* Skipping. */

/* Where the key is that a command writes; 0 if it writes none. */
static size_t written_key_at(const struct message *command) {
    struct slice name = command->argv[0];
    if (slice_is(name, "function")) return 0;
    if (is_one_of(name, "sort georadius georadiusbymember")) {
        for (size_t i = command->argc - 1; i > 2; i--)
            if (is_one_of(command->argv[i - 1], "store storedist")) return i;
        return 0;
    }
    size_t at = is_one_of(name, "bitop xgroup pfdebug rename renamenx") ? 2 : 1;
    return at < command->argc ? at : 0;
}

/* A key that would be wrong from now on must not be served. */
static bool skip(struct replication *replication, const struct message *command, unsigned db,
                 struct error *error) {
    size_t key_at = written_key_at(command);
    if (replication->follower.skipped_keys == 0)
        report_warning(replication->settings,
                       "Dropping a key for %s, which Firn cannot apply. INFO counts such keys",
                       word_excerpt(command->argv[0]).text);
    follower_note_skipped_keys(replication, 1);
    return key_at == 0 || delete_key(replication, db, command->argv[key_at], error);
}

/* Checking and running. */

bool redis_command_check(struct replication *replication, const struct message *command,
                         struct fault *fault) {
    if (kind_of(replication, command) != KIND_LACKED) return true;
    if (is_one_of(command->argv[0], "eval evalsha fcall"))
        fail_with(fault, FAULT_FINAL,
                  "it sends scripts and not their writes; give it lua-replicate-commands yes");
    else if (!replication->settings->replica_skip_unsupported)
        fail_with(fault, FAULT_FINAL, "it has sent %s, a command that Firn lacks; " HOW_TO_SKIP,
                  word_excerpt(command->argv[0]).text);
    else
        return true;
    return false;
}

static bool select_database(const struct replication *replication, struct slice number, unsigned *db,
                            struct fault *fault) {
    int64_t wanted;
    if (!parse_int64(number, &wanted) || wanted < 0 || wanted >= replication->settings->databases) {
        fail_with(fault, FAULT_FINAL, "it uses database %s, but 'databases' is %d", word_excerpt(number).text,
                  (int)replication->settings->databases);
        return false;
    }
    *db = (unsigned)wanted;
    return true;
}

static bool write_keys(struct replication *replication, enum kind kind, const struct message *command,
                       unsigned db, struct error *error) {
    switch (kind) {
    case KIND_SET:
        return set_key(replication, db, command->argv + 1, command->argv + 3, command->argc - 3, error);
    case KIND_MSETEX: return set_keys_with_deadline(replication, db, command, error);
    case KIND_DELETE: return delete_key(replication, db, command->argv[1], error);
    case KIND_LACKED: return skip(replication, command, db, error);
    default: return run(replication, db, command->argv, command->argc, error);
    }
}

bool redis_command_run(struct replication *replication, const struct message *command, unsigned *db,
                       struct fault *fault) {
    enum kind kind = kind_of(replication, command);
    struct error error;
    if (kind == KIND_SELECT) return select_database(replication, command->argv[1], db, fault);
    if (kind == KIND_PUBLISH)
        replication->events.publish(replication->events.context, command->argv[1], command->argv[2]);
    if (kind == KIND_PUBLISH || kind == KIND_IDLE || write_keys(replication, kind, command, *db, &error))
        return true;

    bool lacks_memory = slice_starts_with(slice_of(error.text), SLICE("OOM"));
    if (!lacks_memory && replication->settings->replica_skip_unsupported &&
        skip(replication, command, *db, &error))
        return true;
    fail_with(fault, lacks_memory ? FAULT_COSTLY : FAULT_FINAL, "its %s fails here: %s%s",
              word_excerpt(command->argv[0]).text, error.text, lacks_memory ? "" : "; " HOW_TO_SKIP);
    return false;
}
