#include "tests/faults/switch.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

bool switch_says(const char *word) {
    char state[32] = "";
    const char *path = getenv("FAULT_SWITCH");
    int fd = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    if (fd < 0) return false;
    if (read(fd, state, sizeof state - 1) < 0) abort();
    close(fd);
    return strcmp(state, word) == 0;
}

bool switch_holds_up(const char *call, const char *word) {
    if (!switch_says(word)) return false;
    fprintf(stderr, "a %s is %s\n", call, word);
    while (switch_says(word) || switch_says("")) usleep(1000); /* it is empty while being written */
    return true;
}
