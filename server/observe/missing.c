#include "server/observe/missing.h"

#include "server/observe/report.h"

static const char names[] =
    "asking client|capa client|import-source client|no-touch cluster clusterscan commandlog "
    "command|getkeysandflags debug delex delifeq digest fcall fcall_ro function geoadd geodist geohash "
    "geopos georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch geosearchstore hexpire "
    "hexpireat hexpiretime hgetdel hgetex hotkeys hpersist hpexpire hpexpireat hpexpiretime hpttl hsetex "
    "httl latency|doctor latency|graph latency|history latency|reset lcs lolwut memory|doctor "
    "memory|malloc-stats memory|purge memory|stats migrate module|load module|loadex module|unload msetex "
    "pfadd pfcount pfdebug pfmerge pfselftest restore-asking script|debug script|show sflush sort sort_ro "
    "vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim waitaof "
    "xack xackdel xadd xautoclaim xcfgset xclaim xdel xdelex xgroup xinfo xlen xpending xrange xread "
    "xreadgroup xrevrange xsetid xtrim";

/* The name in the list that a request matches, or an empty one. */
static struct slice find_name(const struct slice *argv, size_t argc) {
    struct slice rest = slice_of(names), name;
    while ((name = slice_take_word(&rest)).length > 0) {
        struct slice subcommand = name, command = slice_take_until(&subcommand, '|');
        if (!slice_equals_in_any_case(command, argv[0])) continue;
        if (subcommand.length == 0 || (argc > 1 && slice_equals_in_any_case(subcommand, argv[1]))) break;
    }
    return name;
}

bool missing_has_command(const struct slice *argv, size_t argc) {
    return find_name(argv, argc).length > 0;
}

void missing_note(struct missing_commands *missing, const struct settings *settings, const struct slice *argv,
                  size_t argc) {
    struct slice name = find_name(argv, argc);
    size_t at = 0;
    while (at < missing->count && missing->used[at].name.data != name.data) at++;
    if (name.length == 0 || at == MOST_MISSING_COMMANDS) return;
    if (at == missing->count) {
        missing->used[missing->count++].name = name;
        report_warning(settings,
                       "A client has used '%.*s', a command that Firn lacks. INFO missing counts such calls",
                       (int)name.length, name.data);
    }
    missing->used[at].calls++;
}

void missing_reset_counts(struct missing_commands *missing) {
    for (size_t i = 0; i < missing->count; i++) missing->used[i].calls = 0;
}
