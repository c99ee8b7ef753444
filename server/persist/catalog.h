/* The snapshots that clients have lately read by name, kept open. Each use checks that the name still means
 * the same file, so one that is moved in or replaced is seen at once. */
#pragma once

#include <sys/stat.h>

#include "storage/frozen/frozen.h"

struct server;

enum { CATALOG_SIZE = 8 };

struct catalog {
    struct open_snapshot {
        struct frozen *file; /* NULL for an unused place */
        struct stat status;
        uint64_t used_ms;
    } open[CATALOG_SIZE];
    struct buffer head, value; /* scratch space for SNAPSHOT GET */
};

/* The file is borrowed until the next call or tick; retain it to keep it. */
struct frozen *catalog_open(struct server *server, const char *file_name, struct error *error);

/* Lets go of the files that have not been used since `ms` on the loop's clock. */
void catalog_forget_older(struct catalog *catalog, uint64_t ms);

/* Words the lack of a snapshot, given its file's name. Returns false. */
bool catalog_explain_missing(const char *file_name, struct error *error);
