/* Definitions of users, on their way between a file and the layer that knows what their rules mean.
 *
 * They are kept as text, a line for each: its place for messages, its file, the user's name and then the
 * rules, all as quoted words. */
#pragma once

#include "common/buffer.h"
#include "common/error.h"

struct user_line {
    struct slice place, file, name;
    const struct slice *rules;
    size_t rule_count;
};

/* The name and the rules follow, each through the second of these. */
void user_lines_begin(struct buffer *lines, const char *place, const char *file);
void user_lines_add_word(struct buffer *lines, struct slice word);
void user_lines_end(struct buffer *lines);

/* A whole line, whose name and rules are separated by spaces, and have no quoting. */
void user_lines_add(struct buffer *lines, const char *place, const char *file, struct slice words);

/* It stops at the first for which `visit` fails. The line is borrowed for the call. */
typedef bool user_line_visitor(void *context, const struct user_line *line, struct error *error);
bool user_lines_visit(struct slice lines, user_line_visitor *visit, void *context, struct error *error);

/* False too when memory has run out. */
bool user_lines_have(struct slice lines, struct slice name);

/* Redis's CONFIG REWRITE adds a line for the default user that only says again what requirepass does. */
bool user_line_restates_default(struct slice rules, const char *password);

bool user_lines_read_aclfile(struct buffer *lines, const char *path, struct error *error);

/* As the directives of a configuration file. */
bool user_lines_format(struct slice lines, struct buffer *out, struct error *error);
