#include "server/os/process.h"

#include <fcntl.h>
#include <malloc.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "server/os/address.h"

void process_prepare_signals(void) {
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    signal(SIGHUP, SIG_IGN);
    sigset_t stopping = process_stopping_signals();
    sigprocmask(SIG_BLOCK, &stopping, NULL);
}

sigset_t process_stopping_signals(void) {
    sigset_t stopping;
    sigemptyset(&stopping);
    sigaddset(&stopping, SIGTERM);
    sigaddset(&stopping, SIGINT);
    return stopping;
}

void process_tune_allocator(void) {
    mallopt(M_ARENA_MAX, 1);
    mallopt(M_MMAP_THRESHOLD, 4 * MIB);
    mallopt(M_TRIM_THRESHOLD, 4 * MIB);
}

void process_trim_allocator(void) {
    malloc_trim(0);
}

int process_daemonize(struct error *error) {
    int ends[2];
    pid_t child = pipe2(ends, O_CLOEXEC) == 0 ? fork() : -1;
    if (child < 0) {
        error_set(error, errno, "cannot go into the background");
        return -1;
    }
    if (child > 0) {
        char ready;
        close(ends[1]);
        _exit(read(ends[0], &ready, 1) == 1 ? EXIT_SUCCESS : EXIT_FAILURE);
    }
    close(ends[0]);
    setsid();
    return ends[1];
}

void process_report_ready(int parent) {
    int nowhere = open("/dev/null", O_RDWR | O_CLOEXEC);
    for (int fd = STDIN_FILENO; nowhere >= 0 && fd <= STDERR_FILENO; fd++) dup2(nowhere, fd);
    if (nowhere > STDERR_FILENO) close(nowhere);
    ssize_t written = write(parent, "", 1);
    (void)written; /* the parent has gone, and needs no answer */
    close(parent);
}

bool process_is_supervised(void) {
    const char *path = getenv("NOTIFY_SOCKET");
    return path && path[0];
}

void process_notify_supervisor(const char *state) {
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un address;
    struct error ignored;
    if (!path || !address_for_path(&address, path, &ignored)) return;
    if (path[0] == '@') address.sun_path[0] = '\0'; /* the abstract namespace */
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (fd < 0) return;
    sendto(fd, state, strlen(state), MSG_DONTWAIT, (struct sockaddr *)&address,
           (socklen_t)(offsetof(struct sockaddr_un, sun_path) + strlen(path)));
    close(fd);
}

bool process_write_pidfile(const char *path, struct error *error) {
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
    bool written = (fd >= 0 && dprintf(fd, "%ld\n", (long)getpid()) > 0) ||
                   fail_errno(error, "cannot write the pidfile %s", path);
    if (fd >= 0) close(fd);
    return written;
}

size_t process_resident_bytes(void) {
    char line[128] = "";
    FILE *file = fopen("/proc/self/statm", "re");
    if (!file) return 0;
    const char *second_field = fgets(line, sizeof line, file) ? strchr(line, ' ') : NULL;
    fclose(file);
    return second_field ? strtoull(second_field, NULL, 10) * (size_t)sysconf(_SC_PAGESIZE) : 0;
}
