#include "server/config/settings.h"

#include "storage/entry.h"

static const char *const fsync_policies[] = {"always", "everysec", "no", NULL};
static const char *const report_levels[] = {"debug", "verbose", "notice", "warning", "nothing", NULL};
static const char *const channel_defaults[] = {"allchannels", "resetchannels", NULL};
static const char *const client_auth[] = {"no", "yes", "optional", NULL};
static const char *const eviction_policies[] = {"volatile-lru",   "volatile-lfu", "volatile-random",
                                                "volatile-ttl",   "allkeys-lru",  "allkeys-lfu",
                                                "allkeys-random", "noeviction",   NULL};

#define FIELD(kind, field) .type = &setting_##kind, .offset = offsetof(struct settings, field)
#define NUMBER(kind, field, least, most) FIELD(kind, field), .min = (least), .max = (most)
#define TEXT(kind, field) FIELD(kind, field), .max = sizeof(((struct settings *)0)->field) - 1
#define CHOICE(field, names) FIELD(choice, field), .choices = (names)

const struct setting setting_rows[] = {
    {"port", NUMBER(integer, port, 0, 65535), .initial = "6379", .fixed = true,
     .help = "TCP port; 0 for none"},
    {"bind", TEXT(words, bind), .initial = "127.0.0.1 -::1", .fixed = true,
     .help = "addresses to listen on; * is all, and a leading - makes one optional"},
    {"unixsocket", TEXT(text, unixsocket), .initial = "", .fixed = true,
     .help = "path of a Unix socket to listen on"},
    {"unixsocketperm", NUMBER(octal, unixsocketperm, 0, 0777), .initial = "0", .fixed = true,
     .help = "its permissions, in octal; 0 leaves them to the umask"},
    {"unixsocketgroup", TEXT(text, unixsocketgroup), .initial = "", .fixed = true, .help = "its group"},
    {"tcp-backlog", NUMBER(integer, tcp_backlog, 0, INT_MAX), .initial = "511", .fixed = true,
     .help = "connections that may wait to be accepted"},
    {"protected-mode", FIELD(flag, protected_mode), .initial = "yes",
     .help = "with no password, admit only loopback and the Unix socket"},
    {"requirepass", TEXT(text, requirepass), .initial = "",
     .help = "the default user's password, which clients must give with AUTH; up to 512 bytes"},
    {"aclfile", TEXT(text, aclfile), .initial = "", .fixed = true,
     .help = "file of users, for ACL LOAD and ACL SAVE"},
    {"acl-pubsub-default", CHOICE(acl_pubsub_default, channel_defaults), .initial = "resetchannels",
     .help = "the channels that a new user starts with"},
    {"acllog-max-len", NUMBER(integer, acllog_max_len, 0, INT64_MAX), .initial = "128",
     .help = "entries that ACL LOG keeps"},
    {"tls-port", NUMBER(integer, tls_port, 0, 65535), .initial = "0", .fixed = true,
     .help = "TLS port; 0 for none"},
    {"tls-cert-file", TEXT(text, tls_cert_file), .initial = "",
     .help = "the server's certificate chain, as PEM"},
    {"tls-key-file", TEXT(text, tls_key_file), .initial = "", .help = "its private key, as PEM"},
    {"tls-key-file-pass", TEXT(text, tls_key_file_pass), .initial = "",
     .help = "that key's passphrase, if it has one"},
    {"tls-ca-cert-file", TEXT(text, tls_ca_cert_file), .initial = "",
     .help = "authorities that sign clients' certificates"},
    {"tls-ca-cert-dir", TEXT(text, tls_ca_cert_dir), .initial = "",
     .help = "a directory of them, after openssl rehash"},
    {"tls-auth-clients", CHOICE(tls_auth_clients, client_auth), .initial = "yes",
     .help = "whether clients need a certificate"},
    {"tls-protocols", TEXT(words, tls_protocols), .initial = "",
     .help = "versions to accept; \"\" for TLSv1.2 and TLSv1.3"},
    {"tls-ciphers", TEXT(text, tls_ciphers), .initial = "",
     .help = "OpenSSL's cipher list for TLS 1.2; \"\" for the system's"},
    {"tls-ciphersuites", TEXT(text, tls_ciphersuites), .initial = "", .help = "the same for TLS 1.3"},
    {"io-uring", FIELD(flag, io_uring), .initial = "yes", .fixed = true,
     .help = "batch socket calls through io_uring where the system allows it"},
    {"linux-aio", FIELD(flag, linux_aio), .initial = "yes", .fixed = true,
     .help = "or else through Linux AIO"},

    {"maxclients", NUMBER(integer, maxclients, 1, INT_MAX), .initial = "10000",
     .help = "most connections at once"},
    {"timeout", NUMBER(integer, timeout, 0, INT_MAX), .initial = "0",
     .help = "close a connection that is idle for this many seconds; 0 for never"},
    {"tcp-keepalive", NUMBER(integer, tcp_keepalive, 0, 32767), .initial = "300",
     .help = "seconds of silence before a new connection's peer is probed, up to 32767; 0 for never"},
    {"proto-max-bulk-len", NUMBER(size, proto_max_bulk_len, MIB, MAX_STRING_BYTES), .initial = "512mb",
     .help = "longest key or value, up to 512mb"},
    {"client-query-buffer-limit", NUMBER(size, client_query_buffer_limit, MIB, INT64_MAX), .initial = "1gb",
     .help = "most unexecuted input for one connection"},
    {"client-output-buffer-limit", FIELD(output_limits, output_limits),
     .initial = "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60",
     .help = "class, hard limit, soft limit and soft seconds for unsent output"},
    {"maxmemory-clients", NUMBER(size_or_percent, maxmemory_clients, 0, INT64_MAX), .initial = "4gb",
     .help = "most memory for all connections together, or a percentage of maxmemory; 0 for no limit"},

    {"databases", NUMBER(integer, databases, 1, MAX_DATABASES), .initial = "16", .fixed = true,
     .help = "number of databases, up to 4096"},
    {"maxmemory", NUMBER(size, maxmemory, 0, INT64_MAX), .initial = "0", .help = "memory limit; 0 for none"},
    {"maxmemory-policy", CHOICE(maxmemory_policy, eviction_policies), .initial = "noeviction",
     .help = "what to evict at the limit"},
    {"maxmemory-samples", NUMBER(integer, maxmemory_samples, 1, 1000), .initial = "5",
     .help = "samples, of five keys each, for one eviction; up to 1000"},
    {"lfu-log-factor", NUMBER(integer, lfu_log_factor, 0, INT_MAX), .initial = "10",
     .help = "how slowly a key's use count grows"},
    {"lfu-decay-time", NUMBER(integer, lfu_decay_time, 0, 240), .initial = "1",
     .help = "idle minutes that lower it by one, up to 240; 0 for never"},

    {"dir", TEXT(text, dir), .initial = ".", .fixed = true,
     .help = "data directory; other settings' relative paths start from it"},
    {"save", FIELD(save_points, save), .initial = "3600 1 300 100 60 10000",
     .help = "up to 16 pairs of seconds and changes that set off a snapshot; \"\" for none"},
    {"appendonly", FIELD(flag, appendonly), .initial = "yes",
     .help = "keep a write log; with save \"\" the default is no"},
    {"appendfsync", CHOICE(appendfsync, fsync_policies), .initial = "everysec",
     .help = "when the log is synced to the disk"},
    {"auto-aof-rewrite-percentage", NUMBER(integer, auto_aof_rewrite_percentage, 0, INT_MAX),
     .initial = "100",
     .help = "take a snapshot when the log is this percentage of the last one's size; 0 for never"},
    {"auto-aof-rewrite-min-size", NUMBER(size, auto_aof_rewrite_min_size, 0, INT64_MAX), .initial = "64mb",
     .help = "but not for a log smaller than this"},
    {"stop-writes-on-bgsave-error", FIELD(flag, stop_writes_on_bgsave_error), .initial = "yes",
     .help = "refuse writes while save points cannot be met"},
    {"thaw", FIELD(flag, thaw), .initial = "yes",
     .help = "move a snapshot's keys into memory after a start or a restore"},
    {"dbfilename", TEXT(text, dbfilename), .initial = "dump.rdb", .fixed = true,
     .help = "Redis's RDB file, imported on a first start; it also tells apart servers that share a dir"},
    {"appenddirname", TEXT(text, appenddirname), .initial = "appendonlydir", .fixed = true,
     .help = "Redis's append-only directory, looked for on a first start"},
    {"appendfilename", TEXT(text, appendfilename), .initial = "appendonly.aof", .fixed = true,
     .help = "Redis's append-only file, likewise"},

    {"replicaof", "slaveof", FIELD(endpoint, replicaof), .initial = "", .fixed = true,
     .help = "host and port of the primary to follow; REPLICAOF changes it"},
    {"masterauth", "primaryauth", TEXT(text, masterauth), .initial = "", .help = "the primary's password"},
    {"masteruser", "primaryuser", TEXT(text, masteruser), .initial = "",
     .help = "the user to give with it, unless that is the default user"},
    {"tls-replication", FIELD(flag, tls_replication), .initial = "no",
     .help = "reach the primary over TLS, and announce tls-port"},
    {"tls-client-cert-file", TEXT(text, tls_client_cert_file), .initial = "",
     .help = "the certificate to show the primary; \"\" for tls-cert-file"},
    {"tls-client-key-file", TEXT(text, tls_client_key_file), .initial = "", .help = "its private key"},
    {"tls-client-key-file-pass", TEXT(text, tls_client_key_file_pass), .initial = "",
     .help = "that key's passphrase, if it has one"},
    {"replica-announce-ip", "slave-announce-ip", TEXT(host, replica_announce_ip), .initial = "",
     .help = "the address that the primary lists this replica under; \"\" for the one that it sees"},
    {"replica-announce-port", "slave-announce-port", NUMBER(integer, replica_announce_port, 0, 65535),
     .initial = "0", .help = "the same for its port"},
    {"replica-announced", FIELD(flag, replica_announced), .initial = "yes",
     .help = "whether Sentinel tells clients of this replica"},
    {"replica-priority", "slave-priority", NUMBER(integer, replica_priority, 0, INT_MAX), .initial = "100",
     .help = "Sentinel promotes the replica with the lowest, and never one with 0"},
    {"replica-serve-stale-data", "slave-serve-stale-data", FIELD(flag, replica_serve_stale_data),
     .initial = "yes", .help = "answer reads while the link to the primary is down"},
    {"replica-skip-unsupported", FIELD(flag, replica_skip_unsupported), .initial = "no",
     .help = "when following Redis, drop the keys whose types or commands Firn lacks, and go on"},
    {"replica-rescue-snapshots", NUMBER(integer, replica_rescue_snapshots, 0, 1000), .initial = "3",
     .help = "most snapshots to keep of data that a full sync replaced; 0 to take none"},
    {"repl-timeout", NUMBER(integer, repl_timeout, 1, INT_MAX), .initial = "60",
     .help = "seconds of silence after which a replication link is dropped"},
    {"repl-ping-replica-period", "repl-ping-slave-period",
     NUMBER(integer, repl_ping_replica_period, 1, INT_MAX), .initial = "10",
     .help = "seconds between heartbeats to a replica, up to a third of repl-timeout"},
    {"repl-backlog-size", NUMBER(size, repl_backlog_size, 1, INT64_MAX), .initial = "64mb",
     .help = "how much of the latest log is kept on the disk for replicas to resume from"},
    {"repl-backlog-ttl", NUMBER(integer, repl_backlog_ttl, 0, INT_MAX), .initial = "3600",
     .help = "seconds that a primary keeps it with no replica; 0 for ever"},
    {"min-replicas-to-write", "min-slaves-to-write", NUMBER(integer, min_replicas_to_write, 0, INT_MAX),
     .initial = "0", .help = "refuse writes unless this many replicas are attached"},
    {"min-replicas-max-lag", "min-slaves-max-lag", NUMBER(integer, min_replicas_max_lag, 0, INT_MAX),
     .initial = "10", .help = "seconds of silence after which a replica no longer counts"},
    {"min-sync-replicas", NUMBER(integer, min_sync_replicas, 0, INT_MAX), .initial = "0",
     .help = "reply to a write only when this many replicas have logged it"},
    {"shutdown-timeout", NUMBER(integer, shutdown_timeout, 0, INT_MAX), .initial = "10",
     .help = "seconds that a shutdown waits for replicas to catch up"},

    {"notify-keyspace-events", FIELD(event_classes, notify_keyspace_events), .initial = "",
     .help = "which events about keys to publish, as letters from KEg$lshzxenmA"},
    {"tracking-table-max-keys", NUMBER(integer, tracking_table_max_keys, 0, INT64_MAX), .initial = "1000000",
     .help = "most keys to remember for clients that cache; 0 for no limit"},

    {"scripting", FIELD(flag, scripting), .initial = "yes", .fixed = true, .help = "allow Lua scripts"},
    {"busy-reply-threshold", "lua-time-limit", NUMBER(integer, busy_reply_threshold, 0, INT_MAX),
     .initial = "5000", .help = "milliseconds before a script counts as busy and can be killed; 0 for never"},
    {"script-max-memory", NUMBER(size, script_max_memory, MIB, INT64_MAX), .initial = "256mb",
     .help = "most memory for the Lua interpreter"},
    {"script-cache-size", NUMBER(integer, script_cache_size, 1, INT_MAX), .initial = "2000",
     .help = "most scripts that EVAL leaves for EVALSHA; those from SCRIPT LOAD all stay"},

    {"daemonize", FIELD(flag, daemonize), .initial = "no", .fixed = true,
     .help = "go into the background once ready"},
    {"pidfile", TEXT(text, pidfile), .initial = "", .fixed = true, .help = "file to hold the process ID"},
    {"logfile", TEXT(text, logfile), .initial = "", .fixed = true,
     .help = "file for messages; \"\" for standard output"},
    {"loglevel", CHOICE(loglevel, report_levels), .initial = "notice",
     .help = "least important messages to show"},
    {"slowlog-log-slower-than", "commandlog-execution-slower-than",
     NUMBER(integer, slowlog_log_slower_than, -1, INT64_MAX), .initial = "10000",
     .help = "microseconds that put a command in SLOWLOG; -1 for never"},
    {"slowlog-max-len", "commandlog-slow-execution-max-len", NUMBER(integer, slowlog_max_len, 0, INT64_MAX),
     .initial = "128", .help = "entries that SLOWLOG keeps"},
    {0},
};

void settings_init(struct settings *settings) {
    struct error unused; /* a test checks every initial value */
    memset(settings, 0, sizeof *settings);
    for (const struct setting *row = setting_rows; row->name; row++)
        setting_parse(row, settings, slice_of(row->initial), &unused);
}

const struct setting *setting_find(struct slice name) {
    for (const struct setting *row = setting_rows; row->name; row++)
        if (slice_is(name, row->name) || (row->alias && slice_is(name, row->alias))) return row;
    return NULL;
}

bool setting_is_secret(struct slice name) {
    return slice_is(name, "requirepass") || slice_is(name, "masterauth") || slice_is(name, "primaryauth") ||
           slice_is(name, "rename-command") || slice_is(name, "user") ||
           slice_is(name, "tls-key-file-pass") || slice_is(name, "tls-client-key-file-pass");
}
