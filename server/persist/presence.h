/* Noticing that someone has removed or replaced the files that the next start needs. The server holds them
 * open, so its writes would go on succeeding. */
#pragma once

#include <stdbool.h>

struct server;

/* Only between jobs, or as one starts. Moves to the directory that `dir` names now, if that is a new one with
 * no data in it, and has a snapshot taken in place of any file that has gone. */
void presence_review(struct server *server);

/* Whether a start would find the snapshot that recovery should begin from. */
bool presence_of_base(const struct server *server);

/* Whether it would find every segment of the log, which is open. */
bool presence_of_log(const struct server *server);
