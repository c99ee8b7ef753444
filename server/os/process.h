/* Being a well-behaved Unix process. */
#pragma once

#include <signal.h>

#include "common/error.h"

/* Ignores the signals that would end the process for an I/O error, and blocks SIGTERM and SIGINT. */
void process_prepare_signals(void);
sigset_t process_stopping_signals(void);

/* Makes malloc give freed memory back promptly, and keep one arena rather than one for each worker. */
void process_tune_allocator(void);

/* Returns the free pages in the middle of malloc's arena too. Slow enough to belong on a worker. */
void process_trim_allocator(void);

/* Forks. The parent waits for process_report_ready and exits, with failure if the child ends first. Returns
 * the descriptor to report through, or -1. Only before there are threads. */
int process_daemonize(struct error *error);
void process_report_ready(int parent);

/* Whether systemd is listening. */
bool process_is_supervised(void);

/* Tells systemd, if it is listening, a state such as "READY=1". */
void process_notify_supervisor(const char *state);

bool process_write_pidfile(const char *path, struct error *error);

/* What the system says is resident, mapped files included. */
size_t process_resident_bytes(void);
