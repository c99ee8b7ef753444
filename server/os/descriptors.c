#include "server/os/descriptors.h"

#include <assert.h>
#include <limits.h>
#include <sys/resource.h>

enum {
    RESERVED = 64, /* for listeners, the loop, the log, open snapshots and those being written */
    CLIENT_FILES_IN_RESERVE = 8, /* of those */
};

int64_t descriptors_fit_connections(int64_t wanted) {
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return wanted;
    struct rlimit raised = {MIN((rlim_t)wanted + RESERVED, limit.rlim_max), limit.rlim_max};
    if (raised.rlim_cur > limit.rlim_cur && setrlimit(RLIMIT_NOFILE, &raised) == 0) limit = raised;
    int64_t available = (int64_t)MIN(limit.rlim_cur, INT_MAX);
    return MIN(wanted, MAX(available - RESERVED, available / 4));
}

/* Only once the clients' files have used up their reserve. */
static bool have_one_more(const struct descriptors *descriptors) {
    size_t in_use = descriptors->connections + descriptors->client_files - CLIENT_FILES_IN_RESERVE;
    int64_t wanted = (int64_t)in_use + 1;
    return descriptors_fit_connections(wanted) == wanted;
}

bool descriptors_have_room_for_connection(const struct descriptors *descriptors) {
    return descriptors->client_files <= CLIENT_FILES_IN_RESERVE || have_one_more(descriptors);
}

void descriptors_add_connection(struct descriptors *descriptors) {
    descriptors->connections++;
}

void descriptors_remove_connection(struct descriptors *descriptors) {
    assert(descriptors->connections > 0);
    descriptors->connections--;
}

bool descriptors_add_file(struct descriptors *descriptors, struct error *error) {
    if (descriptors->client_files >= CLIENT_FILES_IN_RESERVE && !have_one_more(descriptors))
        return fail(error, "clients hold too many snapshots open for the limit on open files (ulimit -n)");
    descriptors->client_files++;
    return true;
}

void descriptors_remove_file(struct descriptors *descriptors) {
    assert(descriptors->client_files > 0);
    descriptors->client_files--;
}
