#include "server/persist/shutdown.h"

#include <stdlib.h>
#include <unistd.h>

#include "server/net/client.h"
#include "server/process.h"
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

static void stop_without_saving(struct job *job) {
    struct server *server = job->server;
    struct shutdown_options options = server->shutdown;
    if (!server->settings.appendonly || options.no_save || journal_sync_now(server)) {
        stop(job);
    } else { /* the log has failed at the last moment, so a snapshot is needed after all */
        struct client *client = job->client;
        job_reply(job, NULL);
        server->shutting_down = false;
        shutdown_begin(server, client, options);
    }
    job_finish(job);
}

void shutdown_after_save(struct job *job) {
    struct server *server = job->server;
    struct shutdown_options options = server->shutdown;
    if (job->cancelled) return; /* another shutdown has taken its place */
    if (job->succeeded || options.force || (!options.save && journal_sync_now(server))) {
        stop(job);
        return;
    }
    log_warning(server, "Not shutting down, since that would lose data. SHUTDOWN NOSAVE stops regardless");
    server->shutting_down = false;
    job_reply_error(job, failure_reply);
}

static bool needs_save(const struct server *server) {
    const struct persistence *persistence = &server->persistence;
    bool has_base = persistence_base_is_in_place(persistence);
    bool is_saved = has_base && persistence->counts.changes == persistence->saved.changes &&
                    !jobs_include(&persistence->jobs, JOB_RESTORE);
    return (server->settings.save.count > 0 && !is_saved) ||
           (server->settings.appendonly && !(has_base && persistence_log_is_whole(persistence)));
}

void shutdown_begin(struct server *server, struct client *client, struct shutdown_options options) {
    if (server->shutting_down && !client) return; /* a second signal must not start the save over */
    bool saves = options.save || (!options.no_save && needs_save(server));
    struct error error;
    jobs_cancel_all(server, "the server is shutting down");
    struct job *job = saves ? save_dump(server, client, &error)
                            : jobs_add(server, JOB_STOP, stop_without_saving, client, &error);
    server->shutting_down = job != NULL;
    server->shutdown = options;
    if (job) {
        job->ends_server = true;
        log_notice(server, saves ? "Saving before shutting down" : "Shutting down");
    } else {
        log_warning(server, "Cannot shut down: %s", error.text);
        if (client) reply_line(&client->reply, '-', slice_of(failure_reply));
    }
}

void shutdown_abruptly(struct server *server) {
    const struct journal *journal = &server->persistence.journal;
    for (size_t i = 0; i < journal->retired_count; i++) fdatasync(journal->retired[i]);
    if (journal_is_open(journal)) fdatasync(journal->log.fd);
    if (server->settings.unixsocket[0]) unlink(server->settings.unixsocket);
    if (server->settings.pidfile[0]) unlink(server->settings.pidfile);
    log_warning(server, "Stopped in the middle of a script, whose writes are dropped");
    _exit(EXIT_SUCCESS);
}
