/* Closes files on a worker. Unmapping a large file is slow, and so is closing the last descriptor of one that
 * has been deleted. */
#pragma once

struct frozen;
struct server;

void closer_close(struct server *server, int fd);

/* Makes the snapshot's last release close it in that way. */
void closer_adopt_snapshot(struct server *server, struct frozen *file);
