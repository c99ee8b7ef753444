#include "server/persist/shutdown.h"

#include <stdlib.h>
#include <unistd.h>

#include "server/net/connection.h"
#include "server/os/process.h"
#include "server/persist/loading.h"
#include "server/persist/presence.h"
#include "server/server.h"

static const char failure_reply[] = "ERR Errors trying to SHUTDOWN. Check logs.";

static void stop(struct job *job) {
    struct server *server = job->server;
    process_notify_supervisor("STOPPING=1");
    job_reply(job, NULL);
    journal_sync_now(server);
    outflow_flush(server);
    server_stop(server);
}

/* Whether the next start would have all that the settings promise. */
static bool sync_and_check_files(struct server *server) {
    const struct persistence *persistence = &server->persistence;
    if (!settings_store_data(&server->settings)) return true;
    if (!presence_of_base(server)) return false;
    if (!server->settings.appendonly) return persistence_dump_is_current(persistence);
    return persistence_log_is_whole(persistence) && journal_sync_now(server) && presence_of_log(server);
}

/* A snapshot spares the next start a replay, and nothing else keeps the history that eviction goes by. */
static bool snapshot_would_help(struct server *server) {
    if (server->settings.save.count > 0 && !persistence_dump_is_current(&server->persistence)) return true;
    return settings_store_data(&server->settings) && eviction_weighs_use(&server->keys->eviction) &&
           keyspace_live_keys(server->keys) > 0;
}

static bool must_save(struct server *server, struct shutdown_options options) {
    if (options.save || options.no_save) return options.save;
    if (snapshot_would_help(server)) return true;
    return !sync_and_check_files(server);
}

static void start_stopping(struct job *job) {
    struct server *server = job->server;
    struct shutdown_options options = server->shutdown;
    report_notice(server, "Shutting down");
    if (!options.no_save) presence_review(server);
    if (must_save(server, options)) {
        report_notice(server, "Saving before shutting down");
        job->ends_server = true;
        save_dump_as(job);
        return;
    }
    stop(job);
    job_finish(job);
}

void shutdown_after_save(struct job *job) {
    struct server *server = job->server;
    struct shutdown_options options = server->shutdown;
    if (job->cancelled) return; /* another shutdown has taken its place */
    bool is_safe = job->succeeded ? presence_of_base(server) : !options.save && sync_and_check_files(server);
    if (is_safe || options.force) {
        stop(job);
        return;
    }
    report_warning(server, "Not shutting down, since that would lose data. SHUTDOWN NOSAVE stops regardless");
    server->shutting_down = false;
    job_reply_error(job, failure_reply);
}

void shutdown_begin(struct server *server, struct client *client, struct shutdown_options options) {
    if (server->shutting_down && !client) return; /* a second signal must not start the save over */
    struct error error;
    jobs_cancel_all(server, "the server is shutting down");
    server->shutting_down = jobs_add(server, JOB_STOP, start_stopping, client, &error) != NULL;
    server->shutdown = options;
    if (!server->shutting_down) {
        report_warning(server, "Cannot shut down: %s", error.text);
        if (client) reply_line(&client->reply, '-', slice_of(failure_reply));
    } else if (server->loading) {
        loading_cancel(server->loading);
    }
}

void shutdown_abruptly(struct server *server) {
    bool synced = journal_sync_written(&server->persistence.journal);
    report_warning(server, "Stopped in the middle of a script, whose writes are dropped");
    if (!synced)
        report_warning(server, "The write log could not be synced, and may lack acknowledged writes");
    server_make_way(server);
    _exit(synced ? EXIT_SUCCESS : EXIT_FAILURE);
}
