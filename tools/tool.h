/* firn-snapshot: what its commands are given, and what they give back. */
#pragma once

#include "storage/frozen/builder.h"
#include "storage/frozen/frozen.h"

/* The exit status. Only OUTCOME_ERROR comes with an error. */
enum outcome {
    OUTCOME_YES = 0,
    OUTCOME_NO = 1, /* absent, different or damaged */
    OUTCOME_ERROR = 2,
};

enum header_row { HEADER_DETECT, HEADER_YES, HEADER_NO };

/* A text that was not given is NULL. */
struct options {
    char **operands;
    const char *output, *format, *encoding;
    const char *key_column, *value_column, *ttl_column, *prefix;
    int64_t db; /* -1 if not given */
    int64_t skip_lines;
    char delimiter; /* 0 if not given */
    enum header_row header;
    enum on_duplicate on_duplicate;
    bool ragged, no_quotes, skip_other_types, skip_aof_commands, skip_collections, raw, json;
};

enum outcome run_build(const struct options *options, struct error *error);
enum outcome run_get(const struct options *options, struct error *error);
enum outcome run_export(const struct options *options, struct error *error);
enum outcome run_info(const struct options *options, struct error *error);
enum outcome run_verify(const struct options *options, struct error *error);
enum outcome run_diff(const struct options *options, struct error *error);
enum outcome run_repair(const struct options *options, struct error *error);

static inline enum outcome outcome_of(bool succeeded) {
    return succeeded ? OUTCOME_YES : OUTCOME_ERROR;
}
