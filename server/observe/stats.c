#include "server/observe/stats.h"

#include <ctype.h>

void stats_sample(struct stats *stats, int64_t now_us) {
    stats->samples[stats->samples_taken++ % RATE_SAMPLES] =
        (struct rate_sample){now_us, stats->commands, stats->input_bytes, stats->output_bytes};
}

void stats_reset(struct stats *stats) {
    *stats = (struct stats){0};
}

void stats_note_memory(struct stats *stats, size_t used) {
    if (used > stats->peak_memory) stats->peak_memory = used;
}

struct rates stats_rates(const struct stats *stats) {
    size_t taken = stats->samples_taken;
    if (taken < 2) return (struct rates){0};
    const struct rate_sample *newest = &stats->samples[(taken - 1) % RATE_SAMPLES];
    const struct rate_sample *oldest = &stats->samples[taken < RATE_SAMPLES ? 0 : taken % RATE_SAMPLES];
    double seconds = (double)(newest->at_us - oldest->at_us + 1) / 1e6;
    return (struct rates){
        (double)(newest->commands - oldest->commands) / seconds,
        (double)(newest->input_bytes - oldest->input_bytes) / seconds,
        (double)(newest->output_bytes - oldest->output_bytes) / seconds,
    };
}

static bool is_plain_code(struct slice code) {
    for (size_t i = 0; i < code.length; i++)
        if (!isalnum((unsigned char)code.data[i]) && code.data[i] != '_') return false;
    return code.length > 0 && code.length < sizeof((struct error_count){0}).code;
}

void stats_count_error(struct stats *stats, struct slice message) {
    struct slice code = slice_take_until(&message, ' ');
    if (!is_plain_code(code) || message.length == 0) code = SLICE("ERR");
    stats->error_replies++;
    for (struct error_count *entry = stats->errors; entry < stats->errors + ERROR_CODES; entry++) {
        if (entry->count == 0) memcpy(entry->code, code.data, code.length);
        if (!slice_equals(slice_of(entry->code), code)) continue;
        entry->count++;
        return;
    }
}
