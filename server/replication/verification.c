#include <fcntl.h>
#include <stdlib.h>

#include "server/replication/internal.h"
#include "storage/frozen/check.h"

struct verifying {
    struct io_task task;
    struct replication *replication; /* for the loop, unless it has been cancelled */
    atomic_bool cancelled;
    int fd;
    bool is_sound;
    struct error fault;
};

void verification_init(struct verification *verification) {
    *verification = (struct verification){.fd = -1};
}

void verification_cancel(struct replication *replication) {
    struct verification *verification = &replication->verification;
    if (verification->running) verification->running->cancelled = true;
    if (verification->fd >= 0) closer_close(replication->closer, verification->fd);
    verification_init(verification);
}

void verification_prepare(struct replication *replication, int fd) {
    verification_cancel(replication);
    replication->verification.fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
}

void verification_arm(struct replication *replication) {
    replication->verification.is_armed = replication->verification.fd >= 0;
}

static void verify(struct io_task *task) {
    struct verifying *verifying = CONTAINER_OF(task, struct verifying, task);
    struct frozen *file = frozen_open(verifying->fd, "the primary's snapshot", &verifying->fault);
    verifying->is_sound = file && frozen_check_structure(file, &verifying->cancelled, &verifying->fault) &&
                          frozen_check_records(file, &verifying->cancelled, &verifying->fault);
    frozen_release(file);
}

static void act_on_damage(struct replication *replication, const struct error *damage) {
    if (replication_is_replica(replication))
        follower_replace_damaged(replication, damage);
    else
        report_warning(replication->settings, "Since before this server was promoted, %s", damage->text);
}

static void after_verifying(struct io_task *task) {
    struct verifying *verifying = CONTAINER_OF(task, struct verifying, task);
    if (!verifying->cancelled) {
        verifying->replication->verification.running = NULL;
        if (verifying->is_sound)
            report_verbose(verifying->replication->settings, "The primary's snapshot is sound");
        else
            act_on_damage(verifying->replication, &verifying->fault);
    }
    free(verifying);
}

/* Without memory, the next tick tries again. */
static void start(struct replication *replication) {
    struct verification *verification = &replication->verification;
    struct verifying *verifying = malloc(sizeof *verifying);
    if (!verifying) return;
    *verifying =
        (struct verifying){{.work = verify, .done = after_verifying}, replication, .fd = verification->fd};
    *verification = (struct verification){.fd = -1, .running = verifying};
    replication->io->submit(replication->io, &verifying->task);
}

void verification_tick(struct replication *replication) {
    const struct verification *verification = &replication->verification;
    if (verification->fd >= 0 && !verification->is_armed && replication->full_sync.state == FULL_SYNC_NONE)
        verification_cancel(replication); /* it never was installed */
    if (!lineage_is_whole(replication_lineage(replication))) return;
    if (verification->is_armed) start(replication);
    if (follower_is_in_step(replication) && keyspace_thaw_progress(replication->keys, THAW_NOTHING).damaged)
        follower_replace_damaged(replication, &(struct error){"this server's snapshot is damaged"});
}
