/* A snapshot is checked only as it is read, so damage on the primary's disk would arrive unnoticed and stay
 * until a failover. This reads all of a received one in the background, and has a damaged copy replaced. */
#pragma once

#include <stdbool.h>

struct replication;

struct verification {
    int fd;        /* of a snapshot that has yet to be verified, or -1 */
    bool is_armed; /* it has been installed */
    struct verifying *running;
};

void verification_init(struct verification *verification);

/* Before a snapshot is installed, and after. It is read once the replica has caught up. */
void verification_prepare(struct replication *replication, int fd);
void verification_arm(struct replication *replication);

void verification_cancel(struct replication *replication);

/* Also looks for damage that the thaw has met. */
void verification_tick(struct replication *replication);
