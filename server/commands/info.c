/* INFO. A field of Redis's appears only if it has a true value here. */
#include <inttypes.h>
#include <sys/resource.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "server/commands/families.h"
#include "server/commands/services.h"
#include "server/config/version.h"
#include "server/execute/call.h"
#include "server/execute/clients.h"
#include "server/execute/executor.h"
#include "server/execute/memory.h"
#include "server/execute/pubsub.h"
#include "server/execute/tracking.h"
#include "server/net/network.h"
#include "server/observe/fields.h"
#include "server/os/process.h"
#include "server/os/tick.h"
#include "server/persist/loading.h"
#include "server/persist/persistence.h"
#include "server/replication/replication.h"
#include "server/script/scripts.h"

static void server_section(const struct call *call, struct buffer *out) {
    const struct services *services = call_services(call);
    const struct settings *settings = call_settings(call);
    struct utsname system = {0};
    uname(&system);
    int64_t uptime = (monotonic_us() - services->started_us) / 1000000;
    field_text(out, "redis_version", REDIS_VERSION);
    field_text(out, "firn_version", FIRN_VERSION);
    field_text(out, "redis_mode", "standalone");
    buffer_printf(out, "os:%s %s %s\r\n", system.sysname, system.release, system.machine);
    field_number(out, "arch_bits", sizeof(void *) * 8);
    field_text(out, "multiplexing_api", "epoll");
    field_number(out, "io_uring_active", network_batching(services->network) == BATCHING_IO_URING);
    field_number(out, "linux_aio_active", network_batching(services->network) == BATCHING_AIO);
    field_signed(out, "process_id", getpid());
    field_text(out, "run_id", services->run_id);
    field_signed(out, "tcp_port", settings->port ? settings->port : settings->tls_port);
    field_signed(out, "server_time_usec", wall_us());
    field_signed(out, "uptime_in_seconds", uptime);
    field_signed(out, "uptime_in_days", uptime / 86400);
    field_number(out, "hz", TICKS_PER_SECOND);
    field_text(out, "config_file", services->config_path);
}

static void clients_section(const struct call *call, struct buffer *out) {
    field_number(out, "connected_clients", clients_count(call->executor));
    field_signed(out, "maxclients", call_settings(call)->maxclients);
    field_number(out, "blocked_clients", clients_count_blocked(call->executor));
    field_number(out, "tracking_clients", tracking_counts(call->executor).clients);
    field_number(out, "clients_waiting_for_disk", clients_count_waiting_for_disk(call->executor));
}

static void memory_section(const struct call *call, struct buffer *out) {
    const struct services *services = call_services(call);
    size_t used = memory_used(executor_memory(call->executor)), resident = process_resident_bytes();
    size_t dataset = keyspace_memory(executor_keys(call->executor)), lua = scripts_memory(services->scripts);
    const struct setting *policy = setting_find(SLICE("maxmemory-policy"));
    stats_note_memory(services->stats, used);
    field_bytes(out, "used_memory", used);
    field_bytes(out, "used_memory_rss", resident);
    field_bytes(out, "used_memory_peak", services->stats->peak_memory);
    field_number(out, "used_memory_dataset", dataset);
    field_number(out, "used_memory_overhead", used - MIN(dataset, used));
    field_bytes(out, "total_system_memory",
                (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE));
    field_bytes(out, "used_memory_lua", lua);
    field_number(out, "number_of_cached_scripts", scripts_cached(services->scripts));
    field_bytes(out, "maxmemory", (uint64_t)call_settings(call)->maxmemory);
    field_text(out, "maxmemory_policy", policy->choices[call_settings(call)->maxmemory_policy]);
    field_decimal(out, "mem_fragmentation_ratio", (double)resident / (double)used);
    field_signed(out, "mem_fragmentation_bytes", (int64_t)resident - (int64_t)used);
    field_number(out, "mem_clients_normal", network_memory(services->network));
    field_number(out, "mem_total_replication_buffers",
                 executor_memory(call->executor)->standing->buffer_bytes);
    field_number(out, "mem_aof_buffer", commit_segment(services->commit)->pending.capacity);
    field_text(out, "mem_allocator", "firn");
}

static void describe_loading(struct loading_progress progress, struct buffer *out) {
    double share = (double)progress.loaded_bytes / (double)MAX(progress.total_bytes, 1);
    double left_us = share > 0 ? (double)progress.elapsed_us * MAX(1 - share, 0) / share : 1e6;
    field_signed(out, "loading_start_time", progress.started_ms / 1000);
    field_number(out, "loading_total_bytes", progress.total_bytes);
    field_number(out, "loading_loaded_bytes", progress.loaded_bytes);
    field_decimal(out, "loading_loaded_perc", 100 * share);
    field_number(out, "loading_eta_seconds", (uint64_t)(left_us / 1e6));
}

/* -1 stays so. */
static int64_t whole_seconds(int64_t us) {
    return us < 0 ? -1 : us / 1000000;
}

static void describe_log(const struct call *call, const struct persistence_status *saving,
                         struct buffer *out) {
    const struct services *services = call_services(call);
    const struct log_writer *segment = commit_segment(services->commit);
    struct commit_status log = commit_status(services->commit);
    bool is_wanted = call_settings(call)->appendonly;
    bool checkpoint_failed = persistence_checkpoint_failure(call_persistence(call)) != NULL;
    field_number(out, "aof_enabled", is_wanted);
    field_number(out, "aof_rewrite_in_progress", is_wanted && saving->has_checkpoint);
    field_number(out, "aof_rewrite_scheduled",
                 is_wanted && !saving->has_checkpoint && !commit_log_is_open(services->commit));
    field_text(out, "aof_last_bgrewrite_status", is_wanted && checkpoint_failed ? "err" : "ok");
    field_text(out, "aof_last_write_status", log.refuses_writes ? "err" : "ok");
    if (!is_wanted) return;
    field_number(out, "aof_current_size", saving->base_bytes + log.log_bytes);
    field_number(out, "aof_base_size", saving->base_bytes);
    field_number(out, "aof_buffer_length", segment->pending.length);
    field_number(out, "aof_pending_bio_fsync", log.is_syncing);
    field_number(out, "aof_delayed_fsync", services->stats->overdue_syncs);
}

static void persistence_section(const struct call *call, struct buffer *out) {
    const struct persistence *persistence = call_persistence(call);
    struct persistence_status saving = persistence_status(persistence);
    struct loading_progress progress;
    bool is_loading = loading_progress(persistence, &progress);
    field_number(out, "loading", is_loading);
    if (is_loading) describe_loading(progress, out);
    field_number(out, "rdb_changes_since_last_save", saving.unsaved_changes);
    field_number(out, "rdb_bgsave_in_progress", saving.has_checkpoint);
    field_signed(out, "rdb_last_save_time", saving.last_checkpoint_ms / 1000);
    field_text(out, "rdb_last_bgsave_status", persistence_checkpoint_failure(persistence) ? "err" : "ok");
    field_signed(out, "rdb_last_bgsave_time_sec", whole_seconds(saving.last_checkpoint_took_us));
    field_signed(out, "rdb_current_bgsave_time_sec", whole_seconds(saving.checkpoint_running_us));
    field_number(out, "rdb_saves", saving.checkpoints);
    describe_log(call, &saving, out);
    field_number(out, "snapshot_jobs", saving.jobs);

    struct thaw_room room = memory_thaw_room(executor_memory(call->executor));
    struct thaw_progress thaw = keyspace_thaw_progress(executor_keys(call->executor), room);
    field_number(out, "thaw_in_progress", thaw.has_room && !thaw.damaged);
    field_number(out, "thaw_keys_total", thaw.total);
    field_number(out, "thaw_keys_remaining", thaw.remaining);
    field_text(out, "thaw_status", thaw.damaged ? "damaged" : "ok");
}

static void stats_section(const struct call *call, struct buffer *out) {
    const struct keyspace *keys = executor_keys(call->executor);
    const struct stats *stats = call_services(call)->stats;
    struct rates rates = stats_rates(stats);
    field_number(out, "total_connections_received", stats->connections);
    field_number(out, "total_commands_processed", stats->commands);
    field_number(out, "instantaneous_ops_per_sec", (uint64_t)rates.commands);
    field_number(out, "total_net_input_bytes", stats->input_bytes);
    field_number(out, "total_net_output_bytes", stats->output_bytes);
    field_number(out, "total_net_repl_input_bytes", stats->replication_input_bytes);
    field_number(out, "total_net_repl_output_bytes", stats->replication_output_bytes);
    field_decimal(out, "instantaneous_input_kbps", rates.input_bytes / 1024);
    field_decimal(out, "instantaneous_output_kbps", rates.output_bytes / 1024);
    field_number(out, "rejected_connections", stats->rejected_connections);
    field_number(out, "sync_full", stats->full_syncs);
    field_number(out, "sync_partial_ok", stats->partial_syncs);
    field_number(out, "sync_partial_err", stats->refused_partial_syncs);
    field_number(out, "expired_keys", keys->expired_keys);
    field_number(out, "evicted_keys", keys->evicted_keys);
    field_number(out, "evicted_clients", stats->evicted_clients);
    field_number(out, "keyspace_hits", stats->hits);
    field_number(out, "keyspace_misses", stats->misses);
    field_number(out, "pubsub_channels", pubsub_count_names(call->executor, BY_CHANNEL));
    field_number(out, "pubsub_patterns", pubsub_count_names(call->executor, BY_PATTERN));
    field_number(out, "pubsubshard_channels", pubsub_count_names(call->executor, BY_SHARD_CHANNEL));
    struct tracking_counts tracking = tracking_counts(call->executor);
    field_number(out, "tracking_total_keys", tracking.keys);
    field_number(out, "tracking_total_items", tracking.items);
    field_number(out, "tracking_total_prefixes", tracking.prefixes);
    field_number(out, "latest_fork_usec", 0);
    field_number(out, "total_forks", 0);
    field_number(out, "total_error_replies", stats->error_replies);
    field_number(out, "total_reads_processed", stats->reads);
    field_number(out, "total_writes_processed", stats->writes);
    field_number(out, "disk_waits", stats->disk_waits);
    field_number(out, "disk_reads", stats->disk_reads);
    field_number(out, "disk_read_bytes", stats->disk_read_bytes);
    field_number(out, "disk_read_errors", stats->disk_read_errors);
    field_number(out, "disk_reads_on_loop", executor_forced_reads(call->executor));
}

static void replication_section(const struct call *call, struct buffer *out) {
    replication_describe(call_replication(call), out);
}

static void seconds(struct buffer *out, const char *name, struct timeval time) {
    buffer_printf(out, "%s:%ld.%06ld\r\n", name, (long)time.tv_sec, (long)time.tv_usec);
}

static void cpu_section(const struct call *call, struct buffer *out) {
    (void)call;
    struct rusage process = {0}, thread = {0};
    getrusage(RUSAGE_SELF, &process);
    getrusage(RUSAGE_THREAD, &thread);
    seconds(out, "used_cpu_sys", process.ru_stime);
    seconds(out, "used_cpu_user", process.ru_utime);
    seconds(out, "used_cpu_sys_main_thread", thread.ru_stime);
    seconds(out, "used_cpu_user_main_thread", thread.ru_utime);
}

static void commandstats_section(const struct call *call, struct buffer *out) {
    const struct registry *registry = executor_registry(call->executor);
    for (const struct command_entry *c = registry->entries; c < registry->entries + registry->count; c++) {
        if (c->stats.calls == 0 && c->stats.rejected == 0) continue;
        double us = (double)c->stats.cycles / call_services(call)->stopwatch->cycles_per_us;
        buffer_printf(out,
                      "cmdstat_%s:calls=%" PRIu64 ",usec=%.0f,usec_per_call=%.2f,rejected_calls=%" PRIu64
                      ",failed_calls=%" PRIu64 "\r\n",
                      c->name, c->stats.calls, us, c->stats.calls ? us / (double)c->stats.calls : 0,
                      c->stats.rejected, c->stats.failed);
    }
}

static void errorstats_section(const struct call *call, struct buffer *out) {
    const struct stats *stats = call_services(call)->stats;
    for (const struct error_count *e = stats->errors; e < stats->errors + ERROR_CODES && e->count > 0; e++)
        buffer_printf(out, "errorstat_%s:count=%" PRIu64 "\r\n", e->code, e->count);
}

static void missing_section(const struct call *call, struct buffer *out) {
    const struct missing_commands *missing = executor_missing(call->executor);
    for (size_t i = 0; i < missing->count; i++) {
        const struct missing_command *command = &missing->used[i];
        if (command->calls > 0)
            buffer_printf(out, "missing_%.*s:calls=%" PRIu64 "\r\n", (int)command->name.length,
                          command->name.data, command->calls);
    }
}

static void cluster_section(const struct call *call, struct buffer *out) {
    (void)call;
    field_number(out, "cluster_enabled", 0);
}

static void table_section(const struct call *call, struct buffer *out) {
    const struct keyspace *keys = executor_keys(call->executor);
    for (unsigned db = 0; db < keys->used_databases; db++) {
        const struct table *live = keys->databases[db].live;
        uint64_t frozen = keyspace_counts(keys, db).frozen_keys;
        if (!live && !frozen) continue;
        const struct table *shown = live ? live : &(const struct table){0};
        buffer_printf(out,
                      "table_db%u:keys=%" PRIu32 ",slots=%zu,resizes=%" PRIu64 ",hash_draws=%" PRIu64
                      ",resizing=%d,keys_moved=%" PRIu64 ",frozen_keys=%" PRIu64 "\r\n",
                      db, shown->count, table_slot_count(shown), shown->resizes, shown->hash_draws,
                      table_is_resizing(shown), shown->keys_moved, frozen);
    }
}

static void keyspace_section(const struct call *call, struct buffer *out) {
    const struct keyspace *keys = executor_keys(call->executor);
    for (unsigned db = 0; db < keys->used_databases; db++) {
        struct database_counts counts = keyspace_counts(keys, db);
        if (counts.keys > 0)
            buffer_printf(out, "db%u:keys=%" PRIu64 ",expires=%" PRIu64 ",avg_ttl=%" PRId64 "\r\n", db,
                          counts.keys, counts.with_deadline, MAX(counts.mean_deadline - keys->now_ms, 0));
    }
}

static const struct section {
    const char *name, *title;
    void (*write)(const struct call *call, struct buffer *out);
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
        section->write(call, &out);
    }
    call_reply_text(call, &out);
}

const struct command info_commands[] = {
    {"info", -1, 0, NO_KEYS, run_info, "[section ...]", "Returns figures about the server.",
     .categories = CATEGORY_DANGEROUS},
    {0},
};
