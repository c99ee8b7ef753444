#include "tests/support/scratch.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

struct scratch scratch_create(void) {
    struct scratch scratch;
    const char *parent = getenv("TMPDIR");
    snprintf(scratch.path, sizeof scratch.path, "%s/firn-test-XXXXXX", parent ? parent : "/tmp");
    scratch.fd = mkdtemp(scratch.path) ? open(scratch.path, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
    if (scratch.fd < 0) {
        perror(scratch.path);
        abort();
    }
    return scratch;
}

void scratch_empty(const struct scratch *scratch) {
    DIR *stream = opendir(scratch->path);
    if (!stream) abort();
    for (const struct dirent *entry; (entry = readdir(stream));) unlinkat(scratch->fd, entry->d_name, 0);
    closedir(stream);
}

void scratch_remove(const struct scratch *scratch) {
    scratch_empty(scratch);
    close(scratch->fd);
    rmdir(scratch->path);
}
