/* Every setting is one row of a table, which drives flags, the configuration file, CONFIG and --help. */
#pragma once

#include <limits.h>

#include "common/buffer.h"
#include "common/error.h"

enum { MAX_SAVE_POINTS = 16, MAX_BIND_ADDRESSES = 16, MAX_PASSWORD_BYTES = 512, SETTING_TEXT_SIZE = 1024 };

enum fsync_policy { FSYNC_ALWAYS, FSYNC_EVERYSEC, FSYNC_NEVER };
enum client_class { CLASS_NORMAL, CLASS_REPLICA, CLASS_PUBSUB, CLIENT_CLASSES };
enum channel_default { NEW_USERS_GET_ALL_CHANNELS, NEW_USERS_GET_NO_CHANNELS };
enum tls_client_auth { TLS_AUTH_NO, TLS_AUTH_YES, TLS_AUTH_OPTIONAL };

/* The letters of notify-keyspace-events, in the order that they are shown. */
enum event_class {
    EVENTS_GENERIC = 1 << 0,
    EVENTS_STRING = 1 << 1,
    EVENTS_LIST = 1 << 2,
    EVENTS_SET = 1 << 3,
    EVENTS_HASH = 1 << 4,
    EVENTS_ZSET = 1 << 5,
    EVENTS_EXPIRED = 1 << 6,
    EVENTS_EVICTED = 1 << 7,
    EVENTS_STREAM = 1 << 8,
    EVENTS_MODULE = 1 << 9, /* the last that A stands for */
    EVENTS_NEW = 1 << 10,
    EVENTS_BY_KEY = 1 << 11,
    EVENTS_BY_NAME = 1 << 12,
    EVENTS_MISS = 1 << 13,
};

struct save_points {
    size_t count;
    struct save_point {
        int64_t seconds, changes;
    } points[MAX_SAVE_POINTS];
};

struct output_limit {
    int64_t hard_bytes, soft_bytes, soft_seconds; /* 0 for none */
};

/* Where another server is. The host is empty for none. */
struct endpoint {
    char host[256];
    int64_t port;
};

/* False, with the error in Redis's words where it has some, for what could not be a host's name or a port. */
bool endpoint_parse(struct endpoint *endpoint, struct slice host, struct slice port, struct error *error);
bool endpoint_equals(const struct endpoint *one, const struct endpoint *other);

/* Whether a name could stand as it is in INFO and in a configuration file. */
bool host_is_plausible(struct slice host);

/* From rename-command. */
struct renames {
    size_t count;
    struct rename {
        char from[32], to[256]; /* `to` is empty to hide the command */
    } list[128];
};

/* Plain data: a copy is a backup. Numbers and choices are all int64_t, so that one row type serves. */
struct settings {
    int64_t port, tcp_backlog, tcp_keepalive, timeout, unixsocketperm, maxclients;
    char bind[SETTING_TEXT_SIZE], unixsocket[SETTING_TEXT_SIZE], unixsocketgroup[SETTING_TEXT_SIZE];
    bool protected_mode, io_uring, linux_aio;
    char requirepass[MAX_PASSWORD_BYTES + 1];
    char aclfile[SETTING_TEXT_SIZE];
    int64_t acl_pubsub_default, acllog_max_len;

    int64_t tls_port, tls_auth_clients;
    char tls_cert_file[SETTING_TEXT_SIZE], tls_key_file[SETTING_TEXT_SIZE],
        tls_key_file_pass[SETTING_TEXT_SIZE], tls_ca_cert_file[SETTING_TEXT_SIZE],
        tls_ca_cert_dir[SETTING_TEXT_SIZE], tls_protocols[SETTING_TEXT_SIZE], tls_ciphers[SETTING_TEXT_SIZE],
        tls_ciphersuites[SETTING_TEXT_SIZE];

    int64_t proto_max_bulk_len, client_query_buffer_limit;
    int64_t maxmemory_clients; /* negative for a percentage of maxmemory */
    struct output_limit output_limits[CLIENT_CLASSES];

    int64_t databases, maxmemory, maxmemory_policy, maxmemory_samples, lfu_log_factor, lfu_decay_time;

    char dir[PATH_MAX], dbfilename[SETTING_TEXT_SIZE], appenddirname[SETTING_TEXT_SIZE],
        appendfilename[SETTING_TEXT_SIZE];
    struct save_points save;
    bool appendonly, stop_writes_on_bgsave_error, thaw;
    int64_t appendfsync, auto_aof_rewrite_percentage, auto_aof_rewrite_min_size;

    struct endpoint replicaof;
    char masteruser[SETTING_TEXT_SIZE], masterauth[MAX_PASSWORD_BYTES + 1], replica_announce_ip[256];
    char tls_client_cert_file[SETTING_TEXT_SIZE], tls_client_key_file[SETTING_TEXT_SIZE],
        tls_client_key_file_pass[SETTING_TEXT_SIZE];
    bool tls_replication, replica_announced, replica_serve_stale_data, replica_skip_unsupported;
    int64_t replica_announce_port, replica_priority, replica_rescue_snapshots;
    int64_t repl_timeout, repl_ping_replica_period, repl_backlog_size, repl_backlog_ttl, shutdown_timeout;
    int64_t min_replicas_to_write, min_replicas_max_lag, min_sync_replicas;

    int64_t notify_keyspace_events, tracking_table_max_keys;

    bool scripting;
    int64_t busy_reply_threshold, script_max_memory, script_cache_size;

    bool daemonize;
    char pidfile[SETTING_TEXT_SIZE], logfile[SETTING_TEXT_SIZE];
    int64_t loglevel, slowlog_log_slower_than, slowlog_max_len;

    /* These have no rows, since no client may read them. */
    struct renames renames;
    struct slice user_lines; /* as in user_lines.h; borrowed from the loader, and good only for starting */
};

struct setting;

struct setting_type {
    /* An error is in Redis's words, and never quotes the value. */
    bool (*parse)(const struct setting *row, void *field, struct slice text, struct error *error);
    void (*format)(const struct setting *row, const void *field, struct buffer *out);
    bool takes_many_words;
};

struct setting {
    const char *name, *alias;
    const struct setting_type *type;
    size_t offset;
    int64_t min, max;           /* of a number, or of a text's length */
    const char *const *choices; /* ends with NULL */
    const char *initial;
    bool fixed; /* CONFIG SET cannot change it */
    const char *help;
};

extern const struct setting_type setting_flag, setting_integer, setting_octal, setting_size,
    setting_size_or_percent, setting_choice, setting_text, setting_words, setting_save_points,
    setting_output_limits, setting_endpoint, setting_host, setting_event_classes;

/* Ends with a row that has no name. */
extern const struct setting setting_rows[];

void settings_init(struct settings *settings);

/* Finds one by its name or its alias. */
const struct setting *setting_find(struct slice name);

/* Whether the server writes its data to the disk unasked. */
static inline bool settings_store_data(const struct settings *settings) {
    return settings->appendonly || settings->save.count > 0;
}

static inline bool settings_name_primary(const struct settings *settings) {
    return settings->replicaof.host[0] != '\0';
}

/* maxmemory-clients in bytes; 0 for none. */
static inline size_t settings_limit_for_clients(const struct settings *settings) {
    int64_t limit = settings->maxmemory_clients;
    return (size_t)(limit >= 0 ? limit : settings->maxmemory / 100 * -limit);
}

/* Whether a directive of this name, ours or Redis's, holds a password. */
bool setting_is_secret(struct slice name);

static inline bool setting_parse(const struct setting *row, struct settings *settings, struct slice text,
                                 struct error *error) {
    return row->type->parse(row, (char *)settings + row->offset, text, error);
}

static inline void setting_format(const struct setting *row, const struct settings *settings,
                                  struct buffer *out) {
    row->type->format(row, (const char *)settings + row->offset, out);
}

/* Redis's directives that are not settings here. */
enum foreign_directive {
    FOREIGN_UNKNOWN,
    FOREIGN_IGNORED, /* it makes no difference here */
    FOREIGN_REFUSED, /* ignoring it would mislead; the error says why */
};

enum foreign_directive foreign_directive(struct slice name, struct slice value, struct error *error);

/* Visits the directives for features that Firn lacks, each with the value that says it is off. */
void foreign_visit_features(void (*visit)(void *context, struct slice name, const char *value),
                            void *context);
