/* The counters behind INFO. CONFIG RESETSTAT zeroes them. */
#pragma once

#include <stdint.h>

#include "common/slice.h"

enum { RATE_SAMPLES = 16, ERROR_CODES = 64 };

struct stats {
    uint64_t connections, rejected_connections, evicted_clients;
    uint64_t commands, error_replies, hits, misses;
    uint64_t input_bytes, output_bytes, reads, writes;
    uint64_t overdue_syncs;
    uint64_t full_syncs, partial_syncs, refused_partial_syncs, replication_input_bytes,
        replication_output_bytes;
    uint64_t disk_waits, disk_reads, disk_read_bytes, disk_read_errors; /* for snapshots' cold pages */
    size_t peak_memory;

    struct rate_sample {
        int64_t at_us;
        uint64_t commands, input_bytes, output_bytes;
    } samples[RATE_SAMPLES]; /* a ring */
    size_t samples_taken;

    struct error_count {
        char code[24];
        uint64_t count;
    } errors[ERROR_CODES]; /* scripts can invent codes; those past the last are counted only in the total */
};

struct rates {
    double commands, input_bytes, output_bytes; /* per second */
};

void stats_sample(struct stats *stats, int64_t now_us);
void stats_reset(struct stats *stats);
void stats_note_memory(struct stats *stats, size_t used);
struct rates stats_rates(const struct stats *stats);
void stats_count_error(struct stats *stats, struct slice message);
