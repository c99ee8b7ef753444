/* What becomes of the directives in a redis.conf that are not settings here. */
#include "server/config/settings.h"

/* These tune what Firn does not have, or does in its own way. A name that ends in a hyphen stands for all
 * that start with it and are not settings. What hide-user-data-from-log and the enable-* directives forbid,
 * Firn never does. */
static const char ignored[] =
    "active-defrag- active-expire-effort activedefrag activerehashing "
    "always-show-logo aof-disable-auto-gc aof-load-corrupt-tail-max-size aof-load-truncated "
    "aof-rewrite-cpulist aof-rewrite-incremental-fsync aof-timestamp-enabled aof-use-rdb-preamble "
    "aof_rewrite_cpulist array- availability-zone backup-sealed-ttl backupdirname bgsave-cpulist "
    "bgsave_cpulist bind-source-addr bio-cpulist bio_cpulist cluster- commandlog- crash-log-enabled "
    "crash-memcheck-enabled debug-context disable-thp dual-channel-replication-enabled dynamic-hz "
    "enable-debug-assert enable-debug-command enable-module-command enable-protected-configs "
    "events-per-io-thread extended-redis-compatibility hash- hide-user-data-from-log hll-sparse-max-bytes "
    "hz ignore-warnings io-threads io-threads-always-active io-threads-do-reads jemalloc-bg-thread "
    "key-load-delay key-memory-histograms latency-monitor-threshold latency-tracking "
    "latency-tracking-info-percentiles lazyexpire-nested-arbitrary-keys lazyfree- list- "
    "loading-process-events-interval-bytes locale-collate log-format log-timestamp-format lookahead "
    "lua-enable-deprecated-api lua-enable-insecure-api lua-replicate-commands max-new-connections-per-cycle "
    "max-new-tls-connections-per-cycle maxmemory-eviction-tenacity min-io-threads-avoid-copy-reply "
    "min-string-size-avoid-copy-reply min-string-size-avoid-copy-reply-threaded mptcp "
    "no-appendfsync-on-rewrite oom-score-adj oom-score-adj-values prefetch-batch-max-size "
    "proc-title-template propagation-error-behavior rdb-del-sync-files rdb-key-save-delay "
    "rdb-save-incremental-fsync rdb-version-check rdbchecksum rdbcompression rdma- repl- replica- "
    "req-res-logfile sanitize-dump-payload server-cpulist server_cpulist set-max- set-proc-title slave- "
    "slot-migration-max-failover-repl-bytes slowlog-entry-max-argc slowlog-entry-max-string-len stream- "
    "supervised syslog-facility syslog-ident tls-cluster tls-dh-params-file tls-prefer-server-ciphers "
    "tls-session-cache-size tls-session-cache-timeout tls-session-caching "
    "use-exit-on-panic watchdog-period zset-";

/* These ask for something that Firn would not do, unless they have the value that turns them off. */
static const struct {
    const char *names, *off, *reason;
} refused[] = {
    {"cluster-enabled", "no", "Firn has no cluster mode; shard with twemproxy"},
    {"loadmodule", NULL, "Firn has no modules"},
    {"syslog-enabled", "no", "Firn logs to standard output or to logfile"},
    {"socket-mark-id", "0", "Firn does not mark its sockets"},
    {"shutdown-on-sigint shutdown-on-sigterm", "default", "a signal always does what a plain SHUTDOWN does"},
    {"tls-auth-clients-user", "off", "clients log in with AUTH, whatever their certificates say"},
    {"tls-auto-reload-interval", "0", "load a renewed certificate with CONFIG SET tls-cert-file"},
    {"rdma-port", "0", "Firn has no RDMA"},
    {"import-mode", "no", "Firn always expires and evicts keys"},
    {"client-default-resp", "2", "clients choose RESP3 with HELLO"},
    {"preload-file", "", "load a file with firn-snapshot build"},
};

static bool is_among(struct slice name, const char *names) {
    struct slice rest = slice_of(names);
    for (struct slice word; (word = slice_take_word(&rest)).length > 0;) {
        bool is_prefix = slice_ends_with(word, SLICE("-")) && name.length > word.length;
        if (slice_equals_in_any_case(word, is_prefix ? (struct slice){name.data, word.length} : name))
            return true;
    }
    return false;
}

void foreign_visit_features(void (*visit)(void *context, struct slice name, const char *value),
                            void *context) {
    for (size_t i = 0; i < COUNT_OF(refused); i++) {
        struct slice rest = slice_of(refused[i].names);
        for (struct slice name; refused[i].off && (name = slice_take_word(&rest)).length > 0;)
            visit(context, name, refused[i].off);
    }
}

enum foreign_directive foreign_directive(struct slice name, struct slice value, struct error *error) {
    for (size_t i = 0; i < COUNT_OF(refused); i++) {
        if (!is_among(name, refused[i].names)) continue;
        if (refused[i].off && slice_is(value, refused[i].off)) return FOREIGN_IGNORED;
        error_set(error, 0, "not supported: %s", refused[i].reason);
        return FOREIGN_REFUSED;
    }
    return is_among(name, ignored) && !setting_find(name) ? FOREIGN_IGNORED : FOREIGN_UNKNOWN;
}
