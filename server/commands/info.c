/* INFO. A field of Redis's appears only if it has a true value here. */
#include <inttypes.h>
#include <sys/resource.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "server/execute/call.h"
#include "server/execute/memory.h"
#include "server/net/ring.h"
#include "server/persist/loading.h"
#include "server/script/scripts.h"

static void number(struct buffer *out, const char *name, uint64_t value) {
    buffer_printf(out, "%s:%" PRIu64 "\r\n", name, value);
}

static void signed_number(struct buffer *out, const char *name, int64_t value) {
    buffer_printf(out, "%s:%" PRId64 "\r\n", name, value);
}

static void decimal(struct buffer *out, const char *name, double value) {
    buffer_printf(out, "%s:%.2f\r\n", name, value);
}

static void text(struct buffer *out, const char *name, const char *value) {
    buffer_printf(out, "%s:%.*s\r\n", name, (int)strcspn(value, "\r\n"), value);
}

static void bytes(struct buffer *out, const char *name, uint64_t value) {
    number(out, name, value);
    double scaled = (double)value;
    const char *unit = "BKMGTPE";
    for (; scaled >= 1024; unit++) scaled /= 1024;
    buffer_printf(out, "%s_human:%.*f%c\r\n", name, *unit == 'B' ? 0 : 2, scaled, *unit);
}

static void server_section(struct server *server, struct buffer *out) {
    struct utsname system = {0};
    uname(&system);
    int64_t uptime = (monotonic_us() - server->started_us) / 1000000;
    text(out, "redis_version", REDIS_VERSION);
    text(out, "firn_version", FIRN_VERSION);
    text(out, "redis_mode", "standalone");
    buffer_printf(out, "os:%s %s %s\r\n", system.sysname, system.release, system.machine);
    number(out, "arch_bits", sizeof(void *) * 8);
    text(out, "multiplexing_api", "epoll");
    number(out, "io_uring_active", server->network.ring && !ring_uses_aio(server->network.ring));
    number(out, "linux_aio_active", server->network.ring && ring_uses_aio(server->network.ring));
    signed_number(out, "process_id", getpid());
    text(out, "run_id", server->run_id);
    signed_number(out, "tcp_port", server->settings.port ? server->settings.port : server->settings.tls_port);
    signed_number(out, "server_time_usec", wall_us());
    signed_number(out, "uptime_in_seconds", uptime);
    signed_number(out, "uptime_in_days", uptime / 86400);
    number(out, "hz", TICKS_PER_SECOND);
    text(out, "config_file", server->config_path);
}

static void clients_section(struct server *server, struct buffer *out) {
    size_t waiting = 0;
    for (size_t reason = 0; reason < WAIT_REASONS; reason++)
        LIST_FOR_EACH (link, &server->network.waiting[reason]) waiting++;
    number(out, "connected_clients", server->network.client_count);
    signed_number(out, "maxclients", server->settings.maxclients);
    number(out, "blocked_clients", waiting);
}

static void memory_section(struct server *server, struct buffer *out) {
    size_t used = memory_used(server), resident = memory_resident(), dataset = keyspace_memory(server->keys),
           lua = scripts_memory(server->scripts);
    const struct setting *policy = setting_find(SLICE("maxmemory-policy"));
    server->stats.peak_memory = MAX(server->stats.peak_memory, used);
    bytes(out, "used_memory", used);
    bytes(out, "used_memory_rss", resident);
    bytes(out, "used_memory_peak", server->stats.peak_memory);
    number(out, "used_memory_dataset", dataset);
    number(out, "used_memory_overhead", used - MIN(dataset, used));
    bytes(out, "total_system_memory", (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE));
    bytes(out, "used_memory_lua", lua);
    number(out, "number_of_cached_scripts", scripts_cached(server->scripts));
    bytes(out, "maxmemory", (uint64_t)server->settings.maxmemory);
    text(out, "maxmemory_policy", policy->choices[server->settings.maxmemory_policy]);
    decimal(out, "mem_fragmentation_ratio", (double)resident / (double)used);
    signed_number(out, "mem_fragmentation_bytes", (int64_t)resident - (int64_t)used);
    number(out, "mem_clients_normal", server->network.client_bytes);
    number(out, "mem_aof_buffer", server->persistence.journal.log.pending.capacity);
    text(out, "mem_allocator", "firn");
}

static void describe_loading(struct loading_progress progress, struct buffer *out) {
    double share = (double)progress.loaded_bytes / (double)MAX(progress.total_bytes, 1);
    double left_us = share > 0 ? (double)progress.elapsed_us * MAX(1 - share, 0) / share : 1e6;
    signed_number(out, "loading_start_time", progress.started_ms / 1000);
    number(out, "loading_total_bytes", progress.total_bytes);
    number(out, "loading_loaded_bytes", progress.loaded_bytes);
    decimal(out, "loading_loaded_perc", 100 * share);
    number(out, "loading_eta_seconds", (uint64_t)(left_us / 1e6));
}

static void persistence_section(struct server *server, struct buffer *out) {
    const struct persistence *persistence = &server->persistence;
    const struct journal *journal = &persistence->journal;
    const struct job *running = persistence->jobs.running;
    bool dumping = jobs_include(&persistence->jobs, JOB_DUMP), logging = server->settings.appendonly;
    struct thaw_progress thaw = keyspace_thaw_progress(server->keys, memory_thaw_room(server));
    number(out, "loading", server->loading != NULL);
    if (server->loading) describe_loading(loading_progress(server->loading), out);
    number(out, "rdb_changes_since_last_save", persistence->counts.changes - persistence->saved.changes);
    number(out, "rdb_bgsave_in_progress", dumping);
    signed_number(out, "rdb_last_save_time", persistence->last_save_ms / 1000);
    text(out, "rdb_last_bgsave_status", persistence->last_save_failed ? "err" : "ok");
    signed_number(out, "rdb_last_bgsave_time_sec", persistence->last_save_duration_us / 1000000);
    signed_number(out, "rdb_current_bgsave_time_sec",
                  running && running->kind == JOB_DUMP ? (monotonic_us() - running->started_us) / 1000000
                                                       : -1);
    number(out, "rdb_saves", persistence->saves);
    number(out, "aof_enabled", logging);
    number(out, "aof_rewrite_in_progress", logging && dumping);
    number(out, "aof_rewrite_scheduled", logging && !dumping && !journal_is_open(journal));
    text(out, "aof_last_bgrewrite_status", logging && persistence->last_save_failed ? "err" : "ok");
    text(out, "aof_last_write_status", journal->broken || journal->out_of_space ? "err" : "ok");
    if (logging) {
        number(out, "aof_current_size", persistence->base_bytes + journal_bytes(journal));
        number(out, "aof_base_size", persistence->base_bytes);
        number(out, "aof_buffer_length", journal->log.pending.length);
        number(out, "aof_pending_bio_fsync", journal->sync.state != SYNC_IDLE);
        number(out, "aof_delayed_fsync", server->stats.overdue_syncs);
    }
    number(out, "snapshot_jobs", persistence->jobs.queued_count + (running != NULL));
    number(out, "thaw_in_progress", thaw.has_room && !thaw.damaged);
    number(out, "thaw_keys_total", thaw.total);
    number(out, "thaw_keys_remaining", thaw.remaining);
    text(out, "thaw_status", thaw.damaged ? "damaged" : "ok");
}

static void stats_section(struct server *server, struct buffer *out) {
    const struct stats *stats = &server->stats;
    struct rates rates = stats_rates(stats);
    number(out, "total_connections_received", stats->connections);
    number(out, "total_commands_processed", stats->commands);
    number(out, "instantaneous_ops_per_sec", (uint64_t)rates.commands);
    number(out, "total_net_input_bytes", stats->input_bytes);
    number(out, "total_net_output_bytes", stats->output_bytes);
    decimal(out, "instantaneous_input_kbps", rates.input_bytes / 1024);
    decimal(out, "instantaneous_output_kbps", rates.output_bytes / 1024);
    number(out, "rejected_connections", stats->rejected_connections);
    number(out, "expired_keys", server->keys->expired_keys);
    number(out, "evicted_keys", server->keys->evicted_keys);
    number(out, "evicted_clients", stats->evicted_clients);
    number(out, "keyspace_hits", stats->hits);
    number(out, "keyspace_misses", stats->misses);
    number(out, "pubsub_channels", server->channels.topic_count);
    number(out, "pubsub_patterns", server->patterns.topic_count);
    number(out, "latest_fork_usec", 0);
    number(out, "total_forks", 0);
    number(out, "total_error_replies", stats->error_replies);
    number(out, "total_reads_processed", stats->reads);
    number(out, "total_writes_processed", stats->writes);
}

static void replication_section(struct server *server, struct buffer *out) {
    (void)server;
    text(out, "role", "master");
    number(out, "connected_slaves", 0);
    number(out, "master_repl_offset", 0);
}

static void seconds(struct buffer *out, const char *name, struct timeval time) {
    buffer_printf(out, "%s:%ld.%06ld\r\n", name, (long)time.tv_sec, (long)time.tv_usec);
}

static void cpu_section(struct server *server, struct buffer *out) {
    (void)server;
    struct rusage process = {0}, thread = {0};
    getrusage(RUSAGE_SELF, &process);
    getrusage(RUSAGE_THREAD, &thread);
    seconds(out, "used_cpu_sys", process.ru_stime);
    seconds(out, "used_cpu_user", process.ru_utime);
    seconds(out, "used_cpu_sys_main_thread", thread.ru_stime);
    seconds(out, "used_cpu_user_main_thread", thread.ru_utime);
}

static void commandstats_section(struct server *server, struct buffer *out) {
    for (const struct command_entry *c = server->registry.entries;
         c < server->registry.entries + server->registry.count; c++) {
        if (c->stats.calls == 0 && c->stats.rejected == 0) continue;
        double us = (double)c->stats.cycles / server->stopwatch.cycles_per_us;
        buffer_printf(out,
                      "cmdstat_%s:calls=%" PRIu64 ",usec=%.0f,usec_per_call=%.2f,rejected_calls=%" PRIu64
                      ",failed_calls=%" PRIu64 "\r\n",
                      c->name, c->stats.calls, us, c->stats.calls ? us / (double)c->stats.calls : 0,
                      c->stats.rejected, c->stats.failed);
    }
}

static void errorstats_section(struct server *server, struct buffer *out) {
    for (const struct error_count *e = server->stats.errors;
         e < server->stats.errors + ERROR_CODES && e->count > 0; e++)
        buffer_printf(out, "errorstat_%s:count=%" PRIu64 "\r\n", e->code, e->count);
}

static void missing_section(struct server *server, struct buffer *out) {
    for (size_t i = 0; i < server->missing.count; i++) {
        const struct missing_command *command = &server->missing.used[i];
        if (command->calls > 0)
            buffer_printf(out, "missing_%.*s:calls=%" PRIu64 "\r\n", (int)command->name.length,
                          command->name.data, command->calls);
    }
}

static void cluster_section(struct server *server, struct buffer *out) {
    (void)server;
    number(out, "cluster_enabled", 0);
}

static void table_section(struct server *server, struct buffer *out) {
    for (unsigned db = 0; db < server->keys->used_databases; db++) {
        const struct table *live = server->keys->databases[db].live;
        uint64_t frozen = keyspace_counts(server->keys, db).frozen_keys;
        if (!live && !frozen) continue;
        const struct table *shown = live ? live : &(const struct table){0};
        buffer_printf(out,
                      "table_db%u:keys=%" PRIu32 ",slots=%zu,resizes=%" PRIu64 ",hash_draws=%" PRIu64
                      ",resizing=%d,keys_moved=%" PRIu64 ",frozen_keys=%" PRIu64 "\r\n",
                      db, shown->count, table_slot_count(shown), shown->resizes, shown->hash_draws,
                      table_is_resizing(shown), shown->keys_moved, frozen);
    }
}

static void keyspace_section(struct server *server, struct buffer *out) {
    for (unsigned db = 0; db < server->keys->used_databases; db++) {
        struct database_counts counts = keyspace_counts(server->keys, db);
        if (counts.keys > 0)
            buffer_printf(out, "db%u:keys=%" PRIu64 ",expires=%" PRIu64 ",avg_ttl=%" PRId64 "\r\n", db,
                          counts.keys, counts.with_deadline,
                          MAX(counts.mean_deadline - server->keys->now_ms, 0));
    }
}

static const struct section {
    const char *name, *title;
    void (*write)(struct server *server, struct buffer *out);
    bool only_when_named;
} sections[] = {
    {"server", "Server", server_section, false},
    {"clients", "Clients", clients_section, false},
    {"memory", "Memory", memory_section, false},
    {"persistence", "Persistence", persistence_section, false},
    {"stats", "Stats", stats_section, false},
    {"replication", "Replication", replication_section, false},
    {"cpu", "CPU", cpu_section, false},
    {"commandstats", "Commandstats", commandstats_section, true},
    {"errorstats", "Errorstats", errorstats_section, false},
    {"missing", "Missing", missing_section, false},
    {"cluster", "Cluster", cluster_section, false},
    {"table", "Table", table_section, false},
    {"keyspace", "Keyspace", keyspace_section, false},
};

static bool is_wanted(const struct call *call, const struct section *section) {
    for (size_t i = 1; i < call->argc; i++) {
        struct slice word = call->argv[i];
        if (slice_is(word, section->name) || slice_is(word, "all") || slice_is(word, "everything") ||
            (slice_is(word, "default") && !section->only_when_named))
            return true;
    }
    return call->argc == 1 && !section->only_when_named;
}

static void run_info(struct call *call) {
    struct buffer out = {0};
    for (const struct section *section = sections; section < sections + COUNT_OF(sections); section++) {
        if (!is_wanted(call, section)) continue;
        buffer_printf(&out, "%s# %s\r\n", out.length > 0 ? "\r\n" : "", section->title);
        section->write(call->server, &out);
    }
    call_reply_text(call, &out);
}

const struct command info_commands[] = {
    {"info", -1, 0, NO_KEYS, run_info, "[section ...]", "Returns figures about the server."},
    {0},
};
