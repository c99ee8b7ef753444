/* The files of a data directory, apart from what is inside them. */
#pragma once

#include <time.h>

#include "storage/file.h"

#define DUMP_NAME "dump"
#define SNAPSHOT_SUFFIX ".fks"
#define DUMP_FILE DUMP_NAME SNAPSHOT_SUFFIX

enum { SNAPSHOT_NAME_MAX = 64 };

struct file_name {
    char text[SNAPSHOT_NAME_MAX + sizeof SNAPSHOT_SUFFIX];
};

/* False for a name that is not 1 to 64 of A-Za-z0-9_.- or that starts with a dot. */
bool snapshot_file_name(struct slice name, struct file_name *file);

struct file_name segment_name(uint64_t sequence);

/* The restored snapshot that a segment follows. */
struct file_name base_name(uint64_t sequence);

/* An empty file, which says that a server with the log off has replayed the segments from this one on. */
struct file_name replayed_mark_name(uint64_t sequence);

int directory_open(const char *path, struct error *error);

/* The id of the snapshot that has this file name now; 0 if none has. */
bool directory_snapshot_id(int directory, const char *name, uint64_t *id, struct error *error);

/* Appends the segments' numbers to `sequences` as uint64_t, in ascending order. */
bool directory_list_segments(int directory, struct buffer *sequences, struct error *error);

/* What can be told of dump.fks and the segments without opening them. All zero if there are none. */
struct survey {
    bool has_data;
    uint64_t last_segment, log_bytes;
    struct timespec written_at;
    struct timespec dump_changed_at, log_changed_at; /* which a copy cannot carry over */
};

/* One that cannot be listed is taken to have a log. */
struct survey directory_survey(int directory);

/* Durably removes every segment, base and mark that is numbered outside `first` to `last`. */
bool directory_keep_only(int directory, uint64_t first, uint64_t last, struct error *error);
