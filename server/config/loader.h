/* Builds the settings from the environment, a file in redis.conf's syntax and flags. Later sources win. */
#pragma once

#include "server/config/settings.h"

#define LARGEST_CONFIG_FILE (16 * MIB)

struct loader {
    struct settings *settings;
    struct buffer ignored;  /* the names of Redis's directives that make no difference, each after a space */
    struct buffer problems; /* a line for each bad line of a file */
    struct buffer users;    /* as in user_lines.h */
    const char *file;       /* being read; NULL for flags */
    size_t line;
    bool lacks_secret;          /* the last line named a password and gave none */
    bool skipped_included_user; /* in a file, a default user only restated requirepass */
    bool skipped_outer_hash;    /* so did one in the outermost text, with the password's hash */
    bool saw_save, saw_appendonly;
    unsigned depth, files_left; /* bounds on `include` */
};

/* Starts from the defaults. */
struct loader loader_start(struct settings *settings);

/* Decides the defaults that depend on other settings. Fails with the last of any `problems`. */
bool loader_finish(struct loader *loader, struct error *error);
void loader_deinit(struct loader *loader);

/* FIRN_PASSWORD and FIRN_PASSWORD_FILE. */
bool loader_read_environment(struct loader *loader, struct error *error);

/* These two read on past a bad line, and add it to `problems`. */
bool loader_read_file(struct loader *loader, const char *path, struct error *error);

/* `origin` names the text in errors. */
bool loader_read_text(struct loader *loader, struct slice text, const char *origin, struct error *error);

/* Flags of the form --name value..., which may also be one argument. Passwords among them are then blotted
 * out, for the sake of `ps`. */
bool loader_read_flags(struct loader *loader, char **words, size_t count, struct error *error);

/* Reads a whole text file of at most 16 MB, without any byte-order mark and with \n for every line end. */
bool read_config_text(const char *path, struct buffer *text, struct error *error);

/* Replaces a file at once, and keeps its owner and its permissions where it can. */
bool write_config_text(const char *path, struct slice text, struct error *error);

struct user_finder {
    bool (*exists)(const void *context, struct slice name);
    const void *context;
};

/* CONFIG REWRITE: changes the file so that it gives these settings and their users, and keeps its other
 * lines. */
bool rewrite_config_file(const char *path, const struct settings *settings, struct user_finder users,
                         struct error *error);
