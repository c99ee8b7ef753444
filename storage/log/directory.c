#include "storage/log/directory.h"

#include <ctype.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/clock.h"
#include "storage/frozen/frozen.h"

#define NUMBERED_PREFIX "firn-"

bool snapshot_file_name(struct slice name, struct file_name *file) {
    if (name.length == 0 || name.length > SNAPSHOT_NAME_MAX || name.data[0] == '.') return false;
    for (size_t i = 0; i < name.length; i++) {
        char c = name.data[i];
        if (!isalnum((unsigned char)c) && c != '_' && c != '.' && c != '-') return false;
    }
    store_bytes(store_bytes(file->text, name.data, name.length), SNAPSHOT_SUFFIX, sizeof SNAPSHOT_SUFFIX);
    return true;
}

static struct file_name numbered_name(uint64_t sequence, const char *suffix) {
    struct file_name name;
    snprintf(name.text, sizeof name.text, NUMBERED_PREFIX "%08" PRIu64 "%s", sequence, suffix);
    return name;
}

struct file_name segment_name(uint64_t sequence) {
    return numbered_name(sequence, ".log");
}

struct file_name base_name(uint64_t sequence) {
    return numbered_name(sequence, ".base");
}

struct file_name replayed_mark_name(uint64_t sequence) {
    return numbered_name(sequence, ".replayed");
}

/* The number from which `namer` would make exactly this name, or 0. */
static uint64_t sequence_in(const char *name, struct file_name (*namer)(uint64_t sequence)) {
    if (!slice_starts_with(slice_of(name), SLICE(NUMBERED_PREFIX))) return 0;
    uint64_t sequence = strtoull(name + strlen(NUMBERED_PREFIX), NULL, 10);
    return sequence <= INT64_MAX && strcmp(namer(sequence).text, name) == 0 ? sequence : 0;
}

int directory_open(const char *path, struct error *error) {
    int directory = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0) error_set(error, errno, "cannot open the data directory %s", path);
    return directory;
}

bool directory_snapshot_id(int directory, const char *name, uint64_t *id, struct error *error) {
    struct frozen_header header = {0};
    int fd = file_open_regular(directory, name, 0, error);
    bool known = fd < 0 ? errno == ENOENT : frozen_read_header(fd, name, &header, error);
    if (fd >= 0) close(fd);
    *id = header.id;
    return known;
}

static void collect_segment(void *sequences, const char *name) {
    uint64_t sequence = sequence_in(name, segment_name);
    if (sequence) buffer_append(sequences, (struct slice){(const char *)&sequence, sizeof sequence});
}

static int ascending(const void *a, const void *b) {
    uint64_t x = *(const uint64_t *)a, y = *(const uint64_t *)b;
    return (x > y) - (x < y);
}

bool directory_list_segments(int directory, struct buffer *sequences, struct error *error) {
    if (!file_list(directory, collect_segment, sequences, error)) return false;
    if (sequences->length > 0)
        qsort(sequences->data, sequences->length / sizeof(uint64_t), sizeof(uint64_t), ascending);
    return !sequences->failed || fail_memory(error);
}

struct surveying {
    int directory;
    struct survey found;
};

static void survey_file(void *context, const char *name) {
    struct surveying *surveying = context;
    struct survey *found = &surveying->found;
    uint64_t sequence = sequence_in(name, segment_name);
    struct stat status;
    if (!sequence && strcmp(name, DUMP_FILE) != 0) return;
    found->has_data = true;
    found->last_segment = MAX(found->last_segment, sequence);
    if (fstatat(surveying->directory, name, &status, 0) != 0) return;
    found->written_at = later_time(found->written_at, status.st_mtim);
    if (sequence) {
        found->log_bytes += (uint64_t)status.st_size;
        found->log_changed_at = later_time(found->log_changed_at, status.st_ctim);
    } else {
        found->dump_changed_at = status.st_ctim;
    }
}

struct survey directory_survey(int directory) {
    struct surveying surveying = {.directory = directory};
    struct error ignored;
    if (!file_list(directory, survey_file, &surveying, &ignored))
        return (struct survey){.has_data = true, .last_segment = UINT64_MAX};
    return surveying.found;
}

struct pruning {
    int directory;
    uint64_t first, last;
    bool removed_any, failed;
    struct error *error;
};

static void prune(void *context, const char *name) {
    struct pruning *pruning = context;
    uint64_t sequence = sequence_in(name, segment_name) | sequence_in(name, base_name) |
                        sequence_in(name, replayed_mark_name);
    if (!sequence || (sequence >= pruning->first && sequence <= pruning->last)) return;
    if (unlinkat(pruning->directory, name, 0) == 0) {
        pruning->removed_any = true;
    } else if (errno != ENOENT) {
        error_set(pruning->error, errno, "cannot remove %s", name);
        pruning->failed = true;
    }
}

bool directory_keep_only(int directory, uint64_t first, uint64_t last, struct error *error) {
    struct pruning pruning = {.directory = directory, .first = first, .last = last, .error = error};
    return file_list(directory, prune, &pruning, error) && !pruning.failed &&
           (!pruning.removed_any || file_sync_directory(directory, error));
}
