/* Noticing that someone has removed or replaced the files that the next start needs. The server holds them
 * open, so its writes would go on succeeding. */
#pragma once

#include <stdbool.h>

struct persistence;

/* Only between jobs, or as one starts. Moves to the directory that `dir` names now, if that is a new one with
 * no data in it, and has a checkpoint taken in place of any file that has gone. */
void presence_review(struct persistence *persistence);

/* The same, about once a second, and without waiting for a page. */
void presence_review_if_due(struct persistence *persistence);

/* Whether a start would find the base. */
bool presence_of_base(const struct persistence *persistence);

/* Whether it would find every segment of the log, which is on. */
bool presence_of_log(const struct persistence *persistence);
