/* A restored snapshot is at first shared with the name that it had, and whoever writes to that name would
 * destroy the data. This job gives the server a copy of its own. Any other job interrupts it, and it is tried
 * again afterwards. */
#pragma once

struct persistence;

void separation_request(struct persistence *persistence);

/* The server has left the directory that the file was in. */
void separation_withdraw(struct persistence *persistence);

/* Unless another job is waiting. */
void separation_queue_if_needed(struct persistence *persistence);
