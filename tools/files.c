#include "tools/files.h"

#include "storage/log/format.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

static const int ending_signals[] = {SIGINT, SIGTERM, SIGHUP, SIGPIPE};

static struct draft guarded; /* a signal handler can reach nothing but a global */

bool is_log_file(int fd) {
    char magic[sizeof LOG_MAGIC] = "";
    return file_read_at(fd, magic, strlen(LOG_MAGIC), 0) && strcmp(magic, LOG_MAGIC) == 0;
}

struct frozen *snapshot_open(const char *path, struct error *error) {
    int fd = file_open_regular(AT_FDCWD, path, 0, error);
    if (fd < 0) return NULL;
    if (!is_log_file(fd)) return frozen_open(fd, path, error);
    close(fd);
    error_set(error, 0, "%s is a write log, which only verify and repair take", path);
    return NULL;
}

bool target_open(struct target *target, const char *path, int input_fd, struct error *error) {
    struct stat input, output;
    target->directory = -1;
    if (strcmp(path, "-") == 0) return fail(error, "-o needs the name of a file");
    if (stat(path, &output) == 0) {
        if (!S_ISREG(output.st_mode)) return fail(error, "%s is not a regular file", path);
        if (fstat(input_fd, &input) == 0 && input.st_dev == output.st_dev && input.st_ino == output.st_ino)
            return fail(error, "%s is the input; choose another name for the output", path);
    }
    target->directory = file_open_parent(path, &target->name, error);
    if (target->directory < 0) return false;
    draft_remove_abandoned(target->directory);
    return true;
}

/* A signal that was being ignored, as under nohup, stays so. */
static void handle_ending_signals(void (*handler)(int number)) {
    for (size_t i = 0; i < COUNT_OF(ending_signals); i++) {
        struct sigaction action;
        if (sigaction(ending_signals[i], NULL, &action) == 0 && action.sa_handler != SIG_IGN)
            sigaction(ending_signals[i], &(struct sigaction){.sa_handler = handler}, NULL);
    }
}

void target_close(struct target *target) {
    handle_ending_signals(SIG_DFL);
    if (target->directory >= 0) close(target->directory);
}

static void remove_draft_and_end(int number) {
    unlinkat(guarded.directory, guarded.name, 0);
    signal(number, SIG_DFL);
    raise(number);
}

void target_guard(const struct draft *draft) {
    guarded = *draft;
    handle_ending_signals(remove_draft_and_end);
}

struct builder *target_builder(const struct target *target, struct builder_options options,
                               struct error *error) {
    options.directory = target->directory;
    struct builder *builder = builder_create(&options, error);
    if (builder) target_guard(builder_draft(builder));
    return builder;
}
