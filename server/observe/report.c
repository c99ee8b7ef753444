#include "server/observe/report.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "common/clock.h"

/* Opened for each line, so that rotating the file needs no signal. */
static int open_file(const struct settings *settings) {
    return settings->logfile[0] ? open(settings->logfile, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0640)
                                : STDOUT_FILENO;
}

bool report_check_file(const struct settings *settings, struct error *error) {
    int fd = open_file(settings);
    if (fd < 0) return fail_errno(error, "cannot open the log file %s", settings->logfile);
    if (fd != STDOUT_FILENO) close(fd);
    return true;
}

void report(const struct settings *settings, enum report_level level, const char *format, ...) {
    static const char *const level_names[] = {"debug", "verbose", "notice", "warning"};
    if (level < settings->loglevel) return;
    char line[4096];
    int64_t now_ms = wall_ms();
    time_t seconds = now_ms / 1000;
    struct tm parts;
    size_t length = strftime(line, sizeof line, "%Y-%m-%dT%H:%M:%S", gmtime_r(&seconds, &parts));
    length += (size_t)snprintf(line + length, sizeof line - length, ".%03dZ %s: ", (int)(now_ms % 1000),
                               level_names[level]);

    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line + length, sizeof line - length, format, arguments);
    va_end(arguments);
    for (; line[length]; length++)
        if ((unsigned char)line[length] < ' ' || line[length] == '\x7f') line[length] = '?';
    line[length++] = '\n';

    int fd = open_file(settings);
    ssize_t written = write(fd < 0 ? STDERR_FILENO : fd, line, length);
    (void)written; /* there is nowhere left to complain */
    if (fd >= 0 && fd != STDOUT_FILENO) close(fd);
}
