/* Stands in for the system's cache of snapshot files, if FAULT_CACHE is set. It starts empty, and a page
 * comes into it only through a read that waits. With FAULT_CACHE=secretive, mincore says that every page is
 * cached, as Linux does for another user's file.
 *
 * While the switch says "held" such reads are held up, and while it says "unreadable" they fail. One that the
 * loop makes, through a descriptor or a mapping, is reported on standard error. The first time that the
 * switch says "dropped", the cache is emptied, and the loop is told that it has had a major fault. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* For a read that may wait. False, with errno, if it fails. */
bool cache_bring_in(int fd, off_t offset, size_t length);
