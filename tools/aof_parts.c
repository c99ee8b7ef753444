#include "tools/aof_parts.h"

#include <dirent.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>

#include "common/slice.h"

/* NAME, of a file called NAME.NUMBER.KIND. Without such an ending, the whole of `file`. */
static struct slice name_of_whole(struct slice file, struct slice dot_kind) {
    const char *dot =
        slice_ends_with(file, dot_kind) ? memrchr(file.data, '.', file.length - dot_kind.length) : NULL;
    return dot ? (struct slice){file.data, (size_t)(dot - file.data)} : file;
}

/* An append-only file from before Redis 7 keeps its plain name when it is given parts. */
static bool is_part_of(struct slice file, struct slice rdb_name) {
    return slice_ends_with(file, SLICE(".incr.aof")) &&
           slice_equals(name_of_whole(file, SLICE(".incr.aof")), name_of_whole(rdb_name, SLICE(".base.rdb")));
}

enum aof_parts aof_parts_beside(const char *path) {
    const char *slash = strrchr(path, '/'), *rdb_name = slash ? slash + 1 : path;
    char folder[PATH_MAX];
    snprintf(folder, sizeof folder, "%.*s.", (int)(rdb_name - path), path);
    DIR *directory = opendir(folder);
    if (!directory) return AOF_PARTS_NOT_FOUND;

    enum aof_parts parts = AOF_PARTS_NOT_FOUND;
    for (const struct dirent *file; parts != AOF_PARTS_HOLD_COMMANDS && (file = readdir(directory));) {
        if (!is_part_of(slice_of(file->d_name), slice_of(rdb_name))) continue;
        struct stat status;
        bool is_empty = fstatat(dirfd(directory), file->d_name, &status, 0) == 0 && status.st_size == 0;
        parts = is_empty ? AOF_PARTS_EMPTY : AOF_PARTS_HOLD_COMMANDS;
    }
    closedir(directory);
    return parts;
}
