#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "server/config/loader.h"
#include "server/config/version.h"
#include "server/observe/report.h"
#include "server/os/process.h"
#include "server/ping.h"
#include "server/server.h"

static void print_help(void) {
    puts("Usage: firn-server [FILE] [--SETTING VALUE...]...\n"
         "       firn-server --ping SOCKET | --help | --version\n\n"
         "A Redis-compatible key-value server. FILE is in redis.conf's syntax; flags override it.\n"
         "A FILE of - is standard input.\n"
         "FIRN_PASSWORD or FIRN_PASSWORD_FILE in the environment gives a default for requirepass.\n"
         "--ping exits with 0 if a server answers on that Unix socket.\n\n"
         "Settings, with their defaults:");
    for (const struct setting *row = setting_rows; row->name; row++) {
        printf("  --%s %s\n      %s", row->name, row->initial[0] ? row->initial : "\"\"", row->help);
        for (size_t i = 0; row->choices && row->choices[i]; i++)
            printf("%s%s", i ? ", " : ": ", row->choices[i]);
        putchar('\n');
    }
    puts("  --user NAME RULE...\n      define a user, with the rules of ACL SETUSER");
    puts("  --rename-command COMMAND NAME\n      give a command another name, or with \"\" hide it");
}

static bool load_settings(struct loader *loader, char **words, size_t count, char config_path[PATH_MAX],
                          struct error *error) {
    if (!loader_read_environment(loader, error)) return false;
    bool has_file = count > 0 && (words[0][0] != '-' || strcmp(words[0], "-") == 0);
    /* Not repeated, since it may be a directive and its password. */
    if (has_file && strchr(words[0], ' ') && access(words[0], F_OK) != 0)
        return fail(error, "the first argument is neither a file nor a flag, which starts with --");
    if (has_file && words[0][0] && !loader_read_file(loader, words[0], error)) return false;
    if (!has_file || !realpath(words[0], config_path)) config_path[0] = '\0';
    size_t first_flag = has_file ? 1 : 0;
    return loader_read_flags(loader, words + first_flag, count - first_flag, error) &&
           loader_finish(loader, error);
}

static void print_problems(const struct loader *loader) {
    for (struct slice rest = buffer_slice(&loader->problems); rest.length > 0;) {
        struct slice line = slice_take_until(&rest, '\n');
        fprintf(stderr, "firn-server: %.*s\n", (int)line.length, line.data);
    }
}

static bool enter_data_directory(struct settings *settings, struct error *error) {
    return (chdir(settings->dir) == 0 && getcwd(settings->dir, sizeof settings->dir)) ||
           fail_errno(error, "cannot use the data directory %s", settings->dir);
}

/* `parent` is from process_daemonize, or -1. */
static void report_ready(struct server *server, struct loader *loader, int parent) {
    const struct settings *settings = server_settings(server);
    if (loader->ignored.length > 0)
        report_notice(settings, "Ignoring Redis directives that make no difference here:%s",
                      buffer_text(&loader->ignored));
    server_write_pidfile(server);
    /* With the star, as test harnesses know it from Redis. */
    report_notice(settings, "* Ready to accept connections: Firn " FIRN_VERSION ", process %ld",
                  (long)getpid());
    process_notify_supervisor("READY=1");
    if (parent >= 0) process_report_ready(parent);
}

static bool serve(struct loader *loader, const char *config_path, struct error *error) {
    const struct settings *settings = loader->settings;
    process_prepare_signals();
    process_tune_allocator();
    /* systemd follows the process that it started. */
    bool daemonizes = settings->daemonize && !process_is_supervised();
    int parent = daemonizes ? process_daemonize(error) : -1;
    if (daemonizes && parent < 0) return false;
    struct server *server = server_create(settings, config_path, error);
    if (!server) return false;
    if (!server_has_stopped(server)) report_ready(server, loader, parent);
    server_run(server);
    report_notice(server_settings(server), "Stopped");
    server_destroy(server);
    return true;
}

static bool start_and_serve(struct loader *loader, char **words, size_t count, struct error *error) {
    char config_path[PATH_MAX];
    if (!load_settings(loader, words, count, config_path, error)) return false;
    if (!enter_data_directory(loader->settings, error)) return false;
    if (!report_check_file(loader->settings, error)) return false; /* whose path may be relative to that */
    return serve(loader, config_path, error);
}

/* The short form counts only as the first word, since elsewhere it may be a value. */
static bool asks_for(char **words, size_t count, const char *short_form, const char *long_form) {
    for (size_t i = 0; i < count; i++) {
        if (strcmp(words[i], long_form) == 0) return true;
        if (strcmp(words[i], "--requirepass") == 0) i++; /* a password may look like a flag */
    }
    return count > 0 && strcmp(words[0], short_form) == 0;
}

static bool run(char **words, size_t count, struct error *error) {
    if (asks_for(words, count, "-h", "--help")) {
        print_help();
        return true;
    }
    if (asks_for(words, count, "-v", "--version")) {
        puts("firn-server " FIRN_VERSION " (speaks Redis " REDIS_VERSION ")");
        return true;
    }
    if (count > 0 && strcmp(words[0], "--ping") == 0)
        return count == 2 ? ping_server(words[1], error)
                          : fail(error, "--ping takes the path of a Unix socket");

    struct settings settings;
    struct loader loader = loader_start(&settings);
    bool served = start_and_serve(&loader, words, count, error);
    print_problems(&loader);
    loader_deinit(&loader);
    return served;
}

int main(int argc, char **argv) {
    struct error error;
    if (run(argv + 1, (size_t)MAX(argc - 1, 0), &error)) return EXIT_SUCCESS;
    fprintf(stderr, "firn-server: %s\n", error.text);
    return EXIT_FAILURE;
}
