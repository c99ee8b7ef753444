/* What becomes of the directives in a redis.conf that are not settings here. */
#include <openssl/evp.h>
#include <strings.h>

#include "base/number.h"
#include "server/config/settings.h"

/* These tune what Firn does not have, or does in its own way. */
static const char ignored[] =
    "acl-pubsub-default acllog-max-len active-defrag-cycle-max active-defrag-cycle-min "
    "active-defrag-ignore-bytes active-defrag-max-scan-fields active-defrag-threshold-lower "
    "active-defrag-threshold-upper active-expire-effort activedefrag activerehashing always-show-logo "
    "aof-disable-auto-gc aof-load-truncated aof-rewrite-incremental-fsync aof-timestamp-enabled "
    "aof-use-rdb-preamble aof_rewrite_cpulist bgsave_cpulist bind-source-addr bio_cpulist "
    "cluster-allow-pubsubshard-when-down cluster-allow-reads-when-down cluster-allow-replica-migration "
    "cluster-announce-bus-port cluster-announce-hostname cluster-announce-ip cluster-announce-port "
    "cluster-announce-tls-port cluster-config-file cluster-link-sendbuf-limit cluster-migration-barrier "
    "cluster-node-timeout cluster-port cluster-preferred-endpoint-type cluster-replica-no-failover "
    "cluster-replica-validity-factor cluster-require-full-coverage cluster-slave-no-failover "
    "cluster-slave-validity-factor crash-log-enabled crash-memcheck-enabled disable-thp dynamic-hz "
    "enable-debug-command enable-module-command enable-protected-configs hash-max-listpack-entries "
    "hash-max-listpack-value hash-max-ziplist-entries hash-max-ziplist-value hll-sparse-max-bytes hz "
    "ignore-warnings io-threads io-threads-do-reads jemalloc-bg-thread latency-monitor-threshold "
    "latency-tracking latency-tracking-info-percentiles lazyfree-lazy-eviction lazyfree-lazy-expire "
    "lazyfree-lazy-server-del lazyfree-lazy-user-del lazyfree-lazy-user-flush list-compress-depth "
    "list-max-listpack-size list-max-ziplist-entries list-max-ziplist-size list-max-ziplist-value "
    "lua-replicate-commands masterauth masteruser maxmemory-eviction-tenacity min-replicas-max-lag "
    "min-slaves-max-lag no-appendfsync-on-rewrite oom-score-adj oom-score-adj-values proc-title-template "
    "propagation-error-behavior rdb-del-sync-files rdb-save-incremental-fsync rdbchecksum rdbcompression "
    "repl-backlog-size repl-backlog-ttl repl-disable-tcp-nodelay repl-diskless-load repl-diskless-sync "
    "repl-diskless-sync-delay repl-diskless-sync-max-replicas repl-ping-replica-period "
    "repl-ping-slave-period repl-timeout replica-announce-ip replica-announce-port replica-announced "
    "replica-ignore-disk-write-errors replica-ignore-maxmemory replica-lazy-flush replica-priority "
    "replica-read-only replica-serve-stale-data sanitize-dump-payload server_cpulist set-max-intset-entries "
    "set-proc-title shutdown-timeout slave-announce-ip slave-announce-port slave-ignore-maxmemory "
    "slave-lazy-flush slave-priority slave-read-only slave-serve-stale-data stream-node-max-bytes "
    "stream-node-max-entries supervised syslog-facility syslog-ident tls-client-cert-file "
    "tls-client-key-file tls-client-key-file-pass tls-cluster tls-dh-params-file tls-prefer-server-ciphers "
    "tls-replication tls-session-cache-size tls-session-cache-timeout tls-session-caching "
    "tracking-table-max-keys zset-max-listpack-entries zset-max-listpack-value zset-max-ziplist-entries "
    "zset-max-ziplist-value";

/* These ask for something that Firn would not do, unless they have the value that turns them off. */
static const struct {
    const char *names, *off, *reason;
} refused[] = {
    {"replicaof slaveof", "no one", "Firn has no replication"},
    {"min-replicas-to-write min-slaves-to-write", "0", "Firn has no replication"},
    {"cluster-enabled", "no", "Firn has no cluster mode; shard with twemproxy"},
    {"aclfile", "", "Firn has no users or ACLs; use requirepass"},
    {"user", NULL, "Firn has no users or ACLs; remove this, and set requirepass if you need a password"},
    {"rename-command", NULL, "Firn cannot rename or hide commands"},
    {"loadmodule", NULL, "Firn has no modules"},
    {"notify-keyspace-events", "", "Firn sends no keyspace notifications"},
    {"syslog-enabled", "no", "Firn logs to standard output or to logfile"},
    {"socket-mark-id", "0", "Firn does not mark its sockets"},
    {"shutdown-on-sigint shutdown-on-sigterm", "default", "a signal always does what a plain SHUTDOWN does"},
    {"tls-protocols tls-ciphers tls-ciphersuites", "",
     "Firn uses TLS 1.2 or later with the ciphers in the system's OpenSSL configuration"},
    {"tls-ca-cert-dir", "", "use tls-ca-cert-file"},
    {"tls-key-file-pass", "", "the key file must not be encrypted"},
};

static bool is_among(struct slice name, const char *names) {
    struct slice rest = slice_of(names);
    for (struct slice word; (word = slice_take_word(&rest)).length > 0;)
        if (word.length == name.length && strncasecmp(word.data, name.data, name.length) == 0) return true;
    return false;
}

void foreign_visit_features(void (*visit)(void *context, struct slice name, const char *value),
                            void *context) {
    for (size_t i = 0; i < COUNT_OF(refused); i++) {
        struct slice rest = slice_of(refused[i].names);
        for (struct slice name; refused[i].off && (name = slice_take_word(&rest)).length > 0;)
            visit(context, name, strcmp(refused[i].off, "no one") == 0 ? "" : refused[i].off);
    }
}

static bool is_hash_of(struct slice word, const char *password) {
    unsigned char digest[32];
    if (!password[0] || word.length != 1 + 2 * sizeof digest || word.data[0] != '#' ||
        EVP_Digest(password, strlen(password), digest, NULL, EVP_sha256(), NULL) != 1)
        return false;
    for (size_t i = 0; i < sizeof digest; i++)
        if (hex_digit_value(word.data[1 + 2 * i]) != digest[i] >> 4 ||
            hex_digit_value(word.data[2 + 2 * i]) != (digest[i] & 15))
            return false;
    return true;
}

/* Redis's CONFIG REWRITE adds a line for the default user that only says again what requirepass does. */
static bool restates_default_user(struct slice rules, const char *password) {
    if (!slice_is(slice_take_word(&rules), "default") || !slice_is(slice_take_word(&rules), "on"))
        return false;
    size_t credentials = 0;
    for (struct slice word; rules.length > 0 && rules.data[0] != '~';) {
        word = slice_take_word(&rules);
        if (slice_is(word, "sanitize-payload")) continue;
        if (!slice_is(word, "nopass") && !is_hash_of(word, password)) return false;
        credentials++;
    }
    return credentials == 1 && slice_is(rules, "~* &* +@all");
}

enum foreign_directive foreign_directive(const struct settings *settings, struct slice name,
                                         struct slice value, struct error *error) {
    if (slice_is(name, "user") && restates_default_user(value, settings->requirepass)) return FOREIGN_IGNORED;
    for (size_t i = 0; i < COUNT_OF(refused); i++) {
        if (!is_among(name, refused[i].names)) continue;
        if (refused[i].off && slice_is(value, refused[i].off)) return FOREIGN_IGNORED;
        error_set(error, 0, "not supported: %s", refused[i].reason);
        return FOREIGN_REFUSED;
    }
    return is_among(name, ignored) ? FOREIGN_IGNORED : FOREIGN_UNKNOWN;
}
