#include "server/execute/refusal.h"

#include "server/execute/internal.h"
#include "server/persist/shutdown.h"

static const char *const fixed_texts[] = {
    [REFUSED_LOADING] = "LOADING Redis is loading the dataset in memory",
    [REFUSED_NO_AUTH] = "NOAUTH Authentication required.",
    [REFUSED_IN_TRANSACTION] = "ERR Command not allowed inside a transaction",
    [REFUSED_BUSY] = SCRIPT_IS_BUSY,
    [REFUSED_SHUTTING_DOWN] = ("ERR " SHUTTING_DOWN),
    [REFUSED_STALE] = "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
    [REFUSED_UNSOUND] =
        "MASTERDOWN This replica could not apply a write, and serves no data until a full sync.",
    [REFUSED_ON_REPLICA] = READ_ONLY_REPLICA,
    [REFUSED_TOO_FEW_REPLICAS] = "NOREPLICAS Not enough good replicas to write.",
    [REFUSED_TOO_FEW_SYNC_REPLICAS] =
        "NOREPLICAS Not enough good replicas that keep a log to write (min-sync-replicas).",
    [REFUSED_VIEW] = READ_ONLY_VIEW,
    [REFUSED_MAXMEMORY] = OVER_MAXMEMORY,
    [REFUSED_NO_MEMORY_FOR_LOG] = "OOM not enough memory to log the command",
    [REFUSED_UNKNOWN_IN_SCRIPT] = "ERR Unknown Redis command called from script",
    [REFUSED_ARITY_IN_SCRIPT] = "ERR Wrong number of args calling Redis command from script",
    [REFUSED_TOO_LONG] = STRING_TOO_LONG,
    [REFUSED_IN_SCRIPT] = "ERR This Redis command is not allowed from script",
    [REFUSED_READ_ONLY_SCRIPT] = "ERR Write commands are not allowed from read-only scripts.",
};

static void word_unknown_command(const struct call *call, struct error *refusal) {
    enum { SHOWN = 128 };
    const struct slice *argv = call->argv;
    if (registry_find(&call->executor->registry, argv, 1)) {
        error_set(refusal, 0, "ERR unknown subcommand '%.*s'. Try %s HELP.", SLICE_ARGS(argv[1], SHOWN),
                  upper_case_name(argv[0]).text);
        return;
    }
    char shown[SHOWN + 4] = "";
    for (size_t i = 1, used = 0; i < call->argc && used < SHOWN; i++)
        used +=
            (size_t)snprintf(shown + used, sizeof shown - used, "'%.*s' ", SLICE_ARGS(argv[i], SHOWN - used));
    /* Not error_set, so that it keeps every byte that Redis keeps. */
    snprintf(refusal->text, sizeof refusal->text, "ERR unknown command '%.*s', with args beginning with: %s",
             SLICE_ARGS(argv[0], SHOWN), shown);
}

/* It also logs the denial. */
static void word_denial(const struct call *call, enum verdict verdict, struct error *refusal) {
    static const struct {
        const char *plain, *in_script, *since_queued;
    } texts[] = {
        [DENIED_COMMAND] = {NULL, "run this command or subcommand", "execute the command or subcommand"},
        [DENIED_KEY] = {"keys", "access at least one of the keys mentioned in the command arguments",
                        "touch the specified keys"},
        [DENIED_CHANNEL] = {"channels", "publish to the channel mentioned in the command",
                            "access one of the channels used as arguments"},
    };
    enum denial_reason reason = call_deny(call).reason;
    if (verdict == REFUSED_PERMISSION_IN_SCRIPT)
        error_set(refusal, 0, "ERR The user executing the script can't %s", texts[reason].in_script);
    else if (verdict == REFUSED_PERMISSION_SINCE_QUEUED)
        error_set(
            refusal, 0,
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. "
            "This command is no longer allowed for the following reason: no permission to %s",
            texts[reason].since_queued);
    else if (reason == DENIED_COMMAND)
        error_set(refusal, 0, "NOPERM this user has no permissions to run the '%s' command",
                  call->command->name);
    else
        error_set(refusal, 0, "NOPERM this user has no permissions to access one of the %s used as arguments",
                  texts[reason].plain);
}

static void word(const struct call *call, enum verdict verdict, struct error *refusal) {
    switch (verdict) {
    case REFUSED_UNKNOWN: word_unknown_command(call, refusal); break;
    case REFUSED_ARITY: error_set(refusal, 0, WRONG_ARITY, call->command->name); break;
    case REFUSED_PERMISSION:
    case REFUSED_PERMISSION_IN_SCRIPT:
    case REFUSED_PERMISSION_SINCE_QUEUED: word_denial(call, verdict, refusal); break;
    case REFUSED_SUBSCRIBED:
        error_set(refusal, 0,
                  "ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET "
                  "are allowed in this context",
                  call->command->name);
        break;
    case REFUSED_BY_LOG: commit_word_refusal(call->executor->commit, refusal); break;
    case REFUSED_CHECKPOINT_FAILED:
        error_set(
            refusal, 0,
            "MISCONF Firn is configured to save snapshots, but it's currently unable to persist to disk: %s. "
            "Commands that may modify the data set are disabled until a save succeeds "
            "(stop-writes-on-bgsave-error option).",
            persistence_checkpoint_failure(call->executor->persistence)->text);
        break;
    default:
        assert(verdict < COUNT_OF(fixed_texts) && fixed_texts[verdict]);
        error_set(refusal, 0, "%s", fixed_texts[verdict]);
    }
}

static void count_if_missing(const struct call *call) {
    if (!call->command)
        missing_note(&call->executor->missing, call->executor->settings, call->argv, call->argc);
}

/* A web page can make a browser send one, with commands in its body. */
static bool looks_like_http(const struct slice *argv, size_t argc) {
    return slice_is(argv[0], "post") || slice_is(argv[0], "host:") ||
           (argc == 3 && slice_starts_with(argv[2], SLICE("HTTP/1.")));
}

NEVER_INLINE void refuse_request(struct call *call, enum verdict verdict) {
    bool is_malformed = verdict == REFUSED_UNKNOWN || verdict == REFUSED_ARITY;
    if (is_malformed && looks_like_http(call->argv, call->argc)) {
        connection_close_for(call->session->connection,
                             "it sent an HTTP request, which may be a cross-protocol attack from a web page");
        return;
    }
    struct error refusal;
    word(call, verdict, &refusal);
    count_if_missing(call);
    if (call->command) call->command->stats.rejected++;
    refuse_request_with(call, &refusal);
}

NEVER_INLINE void refuse_request_with(struct call *call, const struct error *refusal) {
    if (call->command && (call->command->spec->flags & COMMAND_RUNS_TRANSACTION)) {
        struct slice reason = slice_of(refusal->text);
        if (slice_starts_with(reason, SLICE("ERR "))) reason = slice_after(reason, strlen("ERR "));
        transaction_end(call->session);
        call_error(call, "EXECABORT Transaction discarded because of: %s", reason.data);
    } else {
        transaction_note_refusal(call->session);
        call_error(call, "%s", refusal->text);
    }
}

void refuse_nested(struct call *call, enum verdict verdict) {
    struct error refusal;
    word(call, verdict, &refusal);
    count_if_missing(call);
    call_error(call, "%s", refusal.text);
}
