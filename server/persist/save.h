/* Saving the data as a snapshot, for the kinds of job that do. */
#pragma once

#include "server/persist/jobs.h"
#include "storage/log/directory.h"

struct save {
    struct job job;
    struct file_name file;
    uint64_t snapshot_id;  /* 0 to have one drawn */
    uint64_t log_sequence; /* of the segment that will follow it; 0 for none */
    int64_t instant_ms;
    struct position position; /* from save_take_position */
    struct draft *nameless;   /* if set, this gets the file, and `file` only names it in reports */
    uint64_t keys, bytes;     /* once it is written */
};

/* As job_freeze. */
bool save_take_instant(struct save *save);

/* The same, for a snapshot that effects will follow. If the data has a history, the snapshot is exactly its
 * state. A key that has expired is kept, since replicas hold it until they get its deletion. */
bool save_take_position(struct save *save);

/* On the worker. */
bool save_write(struct save *save);

/* Tells the operator, and after a failure names the file in the job's error. */
void save_report(struct save *save, bool succeeded);
