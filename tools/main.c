#include <getopt.h>
#include <signal.h>
#include <stdio.h>

#include "common/number.h"
#include "tools/tool.h"

static const char usage[] =
    "Usage: firn-snapshot COMMAND ...\n"
    "\n"
    "  build INPUT -o OUT.fks   make a snapshot from CSV, TSV, JSON Lines or RDB\n"
    "  get FILE KEY [--db N]    print a string, or with --json any value; exit 1 if it is absent\n"
    "  export FILE --format csv|jsonl|resp|rdb [-o OUT] [--raw] [--skip-collections]\n"
    "  info FILE [--json]       show counts, sizes and bucket sizes\n"
    "  verify FILE              check a snapshot or write log; exit 1 if it is damaged\n"
    "  diff A B                 list the keys that differ; exit 1 if any do\n"
    "  repair FILE -o OUT       save what is intact of a snapshot or write log\n"
    "\n"
    "An INPUT of - is standard input. Any error gives exit 2.\n"
    "\n"
    "Options of build:\n"
    "  --format csv|tsv|jsonl|rdb   instead of detecting it\n"
    "  --key C, --value C           the column or member, by name or by number from 1\n"
    "  --ttl C                      one that holds each key's seconds to live\n"
    "  --prefix TEXT, --db N        put TEXT before every key; put every key in database N\n"
    "  --on-duplicate first|last    which to keep of a key that comes twice\n"
    "  --header, --no-header        whether the first row names the columns\n"
    "  --skip-lines N               pass over a title\n"
    "  --delimiter CHARACTER        instead of detecting it; tab for a tab\n"
    "  --ragged                     allow rows of different lengths\n"
    "  --no-quotes                  take quotation marks as ordinary characters\n"
    "  --encoding NAME              such as windows-1252, or bytes to take the file as it is\n"
    "  --skip-other-types           leave out what Firn lacks of an RDB file, such as streams\n"
    "  --skip-aof-commands          take an append-only file's RDB alone, losing later writes\n";

/* Each option has a letter, by which a command lists those it takes. Only -o is also a short option. */
static const struct option long_options[] = {
    {"output", required_argument, NULL, 'o'},
    {"format", required_argument, NULL, 'f'},
    {"key", required_argument, NULL, 'k'},
    {"value", required_argument, NULL, 'v'},
    {"ttl", required_argument, NULL, 't'},
    {"prefix", required_argument, NULL, 'p'},
    {"db", required_argument, NULL, 'd'},
    {"on-duplicate", required_argument, NULL, 'u'},
    {"header", no_argument, NULL, 'H'},
    {"no-header", no_argument, NULL, 'N'},
    {"skip-lines", required_argument, NULL, 's'},
    {"delimiter", required_argument, NULL, 'D'},
    {"ragged", no_argument, NULL, 'g'},
    {"no-quotes", no_argument, NULL, 'q'},
    {"encoding", required_argument, NULL, 'e'},
    {"skip-other-types", no_argument, NULL, 'x'},
    {"skip-aof-commands", no_argument, NULL, 'a'},
    {"skip-collections", no_argument, NULL, 'c'},
    {"raw", no_argument, NULL, 'r'},
    {"json", no_argument, NULL, 'j'},
    {"help", no_argument, NULL, 'h'},
    {0},
};

static const struct tool_command {
    const char *name, *operands;
    int operand_count;
    const char *options;
    bool needs_output;
    enum outcome (*run)(const struct options *options, struct error *error);
} commands[] = {
    {"build", "INPUT -o OUT.fks", 1, "ofkvtpduHNsDgqexa", true, run_build},
    {"get", "FILE KEY", 2, "dj", false, run_get},
    {"export", "FILE --format csv|jsonl|resp|rdb", 1, "ofrc", false, run_export},
    {"info", "FILE", 1, "j", false, run_info},
    {"verify", "FILE", 1, "", false, run_verify},
    {"diff", "A B", 2, "", false, run_diff},
    {"repair", "FILE -o OUT", 1, "o", true, run_repair},
};

static bool parse_count(const char *name, const char *text, int64_t most, int64_t *count,
                        struct error *error) {
    return (parse_int64(slice_of(text), count) && *count >= 0 && *count <= most) ||
           fail(error, "--%s takes a number from 0 to %ld, not %s", name, (long)most, text);
}

static bool parse_delimiter(const char *text, char *delimiter, struct error *error) {
    if (strcmp(text, "tab") == 0 || strcmp(text, "\\t") == 0) text = "\t";
    *delimiter = text[0];
    return (strlen(text) == 1 && !strchr("\"\r\n", text[0])) ||
           fail(error, "--delimiter takes one character, or tab");
}

static bool take_option(int letter, const char *text, struct options *options, struct error *error) {
    switch (letter) {
    case 'o': options->output = text; return true;
    case 'f': options->format = text; return true;
    case 'k': options->key_column = text; return true;
    case 'v': options->value_column = text; return true;
    case 't': options->ttl_column = text; return true;
    case 'p': options->prefix = text; return true;
    case 'e': options->encoding = text; return true;
    case 'H': options->header = HEADER_YES; return true;
    case 'N': options->header = HEADER_NO; return true;
    case 'g': options->ragged = true; return true;
    case 'q': options->no_quotes = true; return true;
    case 'x': options->skip_other_types = true; return true;
    case 'a': options->skip_aof_commands = true; return true;
    case 'c': options->skip_collections = true; return true;
    case 'r': options->raw = true; return true;
    case 'j': options->json = true; return true;
    case 'd': return parse_count("db", text, MAX_DATABASES - 1, &options->db, error);
    case 's': return parse_count("skip-lines", text, INT32_MAX, &options->skip_lines, error);
    case 'D': return parse_delimiter(text, &options->delimiter, error);
    default:
        options->on_duplicate = strcmp(text, "first") == 0 ? DUPLICATE_KEEP_FIRST : DUPLICATE_KEEP_LAST;
        return strcmp(text, "first") == 0 || strcmp(text, "last") == 0 ||
               fail(error, "--on-duplicate takes first or last");
    }
}

static enum outcome print(const char *text) {
    fputs(text, stdout);
    return OUTCOME_YES;
}

static enum outcome run_command(const struct tool_command *command, int argc, char **argv,
                                struct error *error) {
    struct options options = {.db = -1};
    for (int letter, index = 0; (letter = getopt_long(argc, argv, ":o:h", long_options, &index)) != -1;
         index = 0) {
        if (letter == 'h') return print(usage);
        if (letter == ':') return outcome_of(fail(error, "%s needs a value", argv[optind - 1]));
        if (letter == '?')
            return outcome_of(fail(error,
                                   "unknown option %s; put -- before an operand that starts with a dash",
                                   argv[optind - 1]));
        if (!strchr(command->options, letter))
            return outcome_of(fail(error, "%s does not take --%s", command->name, long_options[index].name));
        if (!take_option(letter, optarg, &options, error)) return OUTCOME_ERROR;
    }
    if (argc - optind != command->operand_count || (command->needs_output && !options.output))
        return outcome_of(fail(error, "usage: firn-snapshot %s %s", command->name, command->operands));
    options.operands = argv + optind;
    return command->run(&options, error);
}

static enum outcome run(int argc, char **argv, struct error *error) {
    if (argc < 2) return outcome_of(fail(error, "a command is needed; see firn-snapshot --help"));
    if (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0 || strcmp(argv[1], "help") == 0)
        return print(usage);
    if (strcmp(argv[1], "--version") == 0) return print("firn-snapshot " FIRN_VERSION "\n");
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        if (strcmp(argv[1], commands[i].name) == 0)
            return run_command(&commands[i], argc - 1, argv + 1, error);
    return outcome_of(fail(error, "unknown command %s; see firn-snapshot --help", argv[1]));
}

int main(int argc, char **argv) {
    struct error error;
    signal(SIGXFSZ, SIG_IGN);
    enum outcome outcome = run(argc, argv, &error);
    if (outcome != OUTCOME_ERROR && (fflush(stdout) != 0 || ferror(stdout)))
        outcome = outcome_of(fail_errno(&error, "cannot write to standard output"));
    if (outcome == OUTCOME_ERROR) fprintf(stderr, "firn-snapshot: %s\n", error.text);
    return (int)outcome;
}
