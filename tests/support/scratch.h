/* A temporary directory for a test. A failure here ends the process. */
#pragma once

struct scratch {
    char path[256];
    int fd;
};

struct scratch scratch_create(void);

/* Removes the files in it. */
void scratch_empty(const struct scratch *scratch);
void scratch_remove(const struct scratch *scratch);
