/* Shares out the limit on open files, so that those which saving needs stay free. */
#pragma once

#include <stdint.h>

#include "common/error.h"

struct descriptors {
    size_t connections;
    size_t client_files; /* that clients keep open: snapshots in use, and downloads */
};

/* Raises the limit as far as needed or allowed. Returns how many connections that leaves room for. */
int64_t descriptors_fit_connections(int64_t wanted);

bool descriptors_have_room_for_connection(const struct descriptors *descriptors);
void descriptors_add_connection(struct descriptors *descriptors);
void descriptors_remove_connection(struct descriptors *descriptors);

/* Past the first few, a client's file takes a descriptor from those that connections may have. */
bool descriptors_add_file(struct descriptors *descriptors, struct error *error);
void descriptors_remove_file(struct descriptors *descriptors);
