/* SNAPSHOT and its subcommands. Those that change the directory queue a job, which replies when it ends. */
#include "server/commands/families.h"
#include "server/execute/call.h"
#include "server/execute/cold.h"
#include "server/execute/session.h"
#include "server/execute/wait.h"
#include "server/persist/persistence.h"
#include "storage/frozen/figures.h"

static bool parse_name(struct call *call, struct file_name *file) {
    if (!snapshot_file_name(call->argv[2], file))
        call_error(call,
                   "ERR invalid snapshot name: use 1 to 64 of A-Za-z0-9_.- and do not start with a dot");
    return !call->failed;
}

/* NULL if the call has failed. */
static struct open_snapshot *open_named(struct call *call) {
    struct catalog *catalog = persistence_catalog(call_persistence(call));
    struct file_name name;
    struct error error;
    if (!parse_name(call, &name)) return NULL;
    struct open_snapshot *snapshot = catalog_find(catalog, name.text);
    if (snapshot || call_wait_for_opening(call, name.text)) return snapshot;
    snapshot = catalog_open(catalog, name.text, &error);
    if (!snapshot) call_error(call, "ERR %s", error.text);
    return snapshot;
}

typedef bool job_for_file(struct persistence *persistence, struct file_name file, struct waiter *waiter,
                          struct error *error);

static void queue_job(struct call *call, job_for_file *queue) {
    struct file_name name = {DUMP_FILE};
    struct error error;
    if (call->argc > 1 && !parse_name(call, &name)) return;
    if (queue(call_persistence(call), name, call_waiter(call), &error))
        call_wait_for_job(call, "OK");
    else
        call_error(call, "ERR %s", error.text);
}

static void run_create(struct call *call) {
    queue_job(call, persistence_save);
}

static void run_restore(struct call *call) {
    if (session_has_view(call->session))
        call_error(call, READ_ONLY_VIEW);
    else
        queue_job(call, persistence_restore);
}

static void run_drop(struct call *call) {
    queue_job(call, persistence_drop);
}

static void run_list(struct call *call) {
    struct buffer names = {0};
    struct error error;
    if (!catalog_list(persistence_catalog(call_persistence(call)), &names, &error)) {
        call_error(call, "ERR %s", error.text);
    } else if (names.failed) {
        call_out_of_memory(call);
    } else {
        reply_array(call->reply, names.length / sizeof(struct file_name));
        for (size_t at = 0; at < names.length; at += sizeof(struct file_name))
            reply_text(call->reply, names.data + at);
    }
    buffer_release(&names);
}

static void run_info(struct call *call) {
    const struct open_snapshot *snapshot = open_named(call);
    if (!snapshot) return;
    struct frozen_figure fields[FROZEN_FIGURES];
    frozen_figures(snapshot->file, fields);
    reply_map(call->reply, COUNT_OF(fields));
    for (size_t i = 0; i < COUNT_OF(fields); i++) {
        reply_text(call->reply, fields[i].name);
        reply_integer(call->reply, (int64_t)fields[i].value);
    }
}

static void run_get(struct call *call) {
    const struct open_snapshot *snapshot = open_named(call);
    if (!snapshot) return;
    struct frozen *file = snapshot->file;
    struct frozen_scratch *scratch = call->keys->reading;
    const struct frozen_table *table = frozen_table_of(file, call->db);
    struct frozen_record record;
    struct slice value;
    enum status status =
        table ? frozen_find(file, table, call->argv[3], &scratch->head, &record) : STATUS_MISSING;
    if (status == STATUS_OK && record.entry.type != TYPE_STRING) status = STATUS_WRONG_TYPE;
    if (status == STATUS_OK)
        status = frozen_load_part(file, &record, 0, record.entry.value.length, scratch, &value);
    if (status == STATUS_OK)
        call_reply_value(call, value);
    else if (status == STATUS_MISSING)
        reply_null(call->reply);
    else
        call_fail(call, status, file);
}

/* One that is not open is left for the command to open. */
static void probe_get(struct call *call) {
    struct file_name name;
    if (!snapshot_file_name(call->argv[2], &name)) return;
    const struct open_snapshot *snapshot =
        catalog_find(persistence_catalog(call_persistence(call)), name.text);
    const struct frozen_table *table = snapshot ? frozen_table_of(snapshot->file, call->db) : NULL;
    struct frozen_record record;
    if (!table || frozen_probe(snapshot->file, table, call->argv[3], true, &call->keys->reading->head,
                               &record) != STATUS_OK)
        return;
    if (!record.entry.value.data && record.entry.type == TYPE_STRING)
        frozen_may_read_value(snapshot->file, &record, 0, record.entry.value.length);
}

static void run_use(struct call *call) {
    struct error error;
    struct open_snapshot *snapshot = open_named(call);
    if (!snapshot) return;
    if (session_enter_view(call->session, snapshot, &error))
        reply_ok(call->reply);
    else
        call_error(call, "ERR %s", error.text);
}

static void run_leave(struct call *call) {
    session_leave_view(call->session);
    reply_ok(call->reply);
}

enum {
    READ = COMMAND_NOT_WHILE_LOADING,
    ON_ITS_OWN = READ | COMMAND_NO_SCRIPT | COMMAND_NO_MULTI,
    JOB = ON_ITS_OWN | COMMAND_ADMIN | COMMAND_STARTS_JOB
};

/* clang-format off */
#define KEY_AFTER_NAME {3, 3, 1}
/* clang-format on */

static const struct command subcommands[] = {
    {"create", 3, JOB, NO_KEYS, run_create, "name",
     "Freezes all the data into name.fks, and replies once that is durable."},
    {"list", 2, READ, NO_KEYS, run_list, "", "Returns the snapshots' names.",
     .categories = CATEGORY_KEYSPACE},
    {"info", 3, READ, NO_KEYS, run_info, "name", "Returns a snapshot's counts and sizes.",
     .categories = CATEGORY_KEYSPACE},
    {"get", 4, READ, KEY_AFTER_NAME, run_get, "name key", "Returns a string's value in a snapshot.",
     .probe = probe_get, .categories = CATEGORY_READ | CATEGORY_STRING},
    {"use", 3, ON_ITS_OWN, NO_KEYS, run_use, "name",
     "Makes this connection read a snapshot, with its clock stopped.", .categories = CATEGORY_KEYSPACE},
    {"leave", 2, ON_ITS_OWN, NO_KEYS, run_leave, "", "Returns this connection to the live data.",
     .categories = CATEGORY_KEYSPACE},
    {"restore", 3, JOB | COMMAND_REPLACES_DATA, NO_KEYS, run_restore, "name",
     "Makes a snapshot the live data, at once and durably."},
    {"drop", 3, JOB, NO_KEYS, run_drop, "name", "Removes a snapshot."},
    HELP_SUBCOMMAND,
    {0},
};

const struct command snapshot_commands[] = {
    {"snapshot", -1, JOB, NO_KEYS, run_create, "[CREATE|LIST|INFO|GET|USE|LEAVE|RESTORE|DROP|HELP]",
     "On its own, the same as SNAPSHOT CREATE dump.", subcommands},
    {0},
};
