#include "server/commands/caching.h"

#include "server/execute/access/users.h"
#include "server/execute/clients.h"

#define MODE_SWITCH_ADVICE \
    "before disabling tracking for this client, and then re-enabling it with a different mode."
#define OVERLAP_RULE "Prefixes for a single client must not overlap."

enum {
    FIRST_OPTION = 3,
    MOST_PREFIXES = 1000, /* each is compared with the others, and then with every key that is written */
};

struct options {
    struct session *redirect;
    bool bcast, optin, optout, noloop;
    size_t prefix_count;
    const struct slice *prefixes[MOST_PREFIXES];
};

static void parse_redirect(struct call *call, struct slice word, struct options *options) {
    int64_t id;
    if (options->redirect) {
        call_error(call, "ERR A client can only redirect to a single other client");
    } else if (call_parse_integer(call, word, &id)) {
        options->redirect = clients_find(call->executor, (uint64_t)id);
        if (!options->redirect) call_error(call, "ERR The client ID you want redirect to does not exist");
    }
}

static void add_prefix(struct call *call, const struct slice *prefix, struct options *options) {
    if (tracking_prefixes(call->session)->count + options->prefix_count < MOST_PREFIXES)
        options->prefixes[options->prefix_count++] = prefix;
    else
        call_error(call, "ERR A client can track at most %d prefixes", MOST_PREFIXES);
}

static bool parse_options(struct call *call, struct options *options) {
    for (size_t at = FIRST_OPTION; at < call->argc && !call->failed; at++) {
        struct slice word = call->argv[at];
        bool has_value = at + 1 < call->argc;
        if (slice_is(word, "redirect") && has_value)
            parse_redirect(call, call->argv[++at], options);
        else if (slice_is(word, "prefix") && has_value)
            add_prefix(call, &call->argv[++at], options);
        else if (slice_is(word, "bcast"))
            options->bcast = true;
        else if (slice_is(word, "optin"))
            options->optin = true;
        else if (slice_is(word, "optout"))
            options->optout = true;
        else if (slice_is(word, "noloop"))
            options->noloop = true;
        else
            call_error(call, SYNTAX_ERROR);
    }
    return !call->failed;
}

static bool check_mode(struct call *call, const struct options *options) {
    enum tracking_mode now = tracking_status(call->session).mode;
    if (options->prefix_count > 0 && !options->bcast)
        call_error(call, "ERR PREFIX option requires BCAST mode to be enabled");
    else if (now != TRACK_NOTHING && (now == TRACK_PREFIXES) != options->bcast)
        call_error(call, "ERR You can't switch BCAST mode on/off " MODE_SWITCH_ADVICE);
    else if (options->bcast && (options->optin || options->optout))
        call_error(call, "ERR OPTIN and OPTOUT are not compatible with BCAST");
    else if (options->optin && options->optout)
        call_error(call, "ERR You can't specify both OPTIN mode and OPTOUT mode");
    else if ((options->optin && now == TRACK_UNCHOSEN_READS) ||
             (options->optout && now == TRACK_CHOSEN_READS))
        call_error(call, "ERR You can't switch OPTIN/OPTOUT mode " MODE_SWITCH_ADVICE);
    return !call->failed;
}

static struct slice prefix_at(struct list *link) {
    return CONTAINER_OF(link, struct interest, holder_link)->topic->name;
}

static bool check_apart(struct call *call, struct slice prefix, struct slice other, const char *other_kind) {
    if (!slice_starts_with(prefix, other) && !slice_starts_with(other, prefix)) return true;
    call_error(call, "ERR Prefix '%.*s' overlaps with %s prefix '%.*s'. " OVERLAP_RULE,
               SLICE_ARGS(prefix, 256), other_kind, SLICE_ARGS(other, 256));
    return false;
}

static bool check_prefixes(struct call *call, const struct options *options) {
    for (size_t i = 0; i < options->prefix_count; i++) {
        struct slice prefix = *options->prefixes[i];
        LIST_FOR_EACH (link, &tracking_prefixes(call->session)->interests)
            if (!check_apart(call, prefix, prefix_at(link), "an existing")) return false;
        for (size_t k = i + 1; k < options->prefix_count; k++)
            if (!check_apart(call, prefix, *options->prefixes[k], "another provided")) return false;
    }
    return true;
}

/* It would hear of no key, and so never learn that its cache is stale. */
static bool check_rights(struct call *call, const struct options *options) {
    const struct patterns *keys = &session_user(call->session)->rules.keys;
    if (options->bcast && !keys->allows_all && keys->count == 0)
        call_error(call, "NOPERM BCAST tells only of keys that this user has a right to, and it has none");
    return !call->failed;
}

static enum tracking_mode mode_of(const struct options *options) {
    if (options->bcast) return TRACK_PREFIXES;
    if (options->optin) return TRACK_CHOSEN_READS;
    return options->optout ? TRACK_UNCHOSEN_READS : TRACK_READS;
}

static void start_tracking(struct call *call, const struct options *options) {
    struct session *session = call->session;
    bool started = tracking_start(session, mode_of(options), options->noloop, options->redirect);
    if (started && options->bcast && options->prefix_count == 0)
        started = tracking_add_prefix(session, SLICE(""));
    for (size_t i = 0; started && i < options->prefix_count; i++)
        started = tracking_add_prefix(session, *options->prefixes[i]);
    if (!started) call_out_of_memory(call);
}

void caching_run_tracking(struct call *call) {
    struct options options = {0};
    if (!parse_options(call, &options)) return;
    if (slice_is(call->argv[2], "off"))
        tracking_stop(call->session);
    else if (!slice_is(call->argv[2], "on"))
        call_error(call, SYNTAX_ERROR);
    else if (check_mode(call, &options) && check_prefixes(call, &options) && check_rights(call, &options))
        start_tracking(call, &options);
    if (!call->failed) reply_ok(call->reply);
}

void caching_run_caching(struct call *call) {
    enum tracking_mode mode = tracking_status(call->session).mode;
    bool is_yes = slice_is(call->argv[2], "yes"), is_no = slice_is(call->argv[2], "no");
    if (mode == TRACK_NOTHING)
        call_error(call,
                   "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or "
                   "OPTOUT mode enabled");
    else if (is_yes && mode != TRACK_CHOSEN_READS)
        call_error(call, "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.");
    else if (is_no && mode != TRACK_UNCHOSEN_READS)
        call_error(call, "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.");
    else if (!is_yes && !is_no)
        call_error(call, SYNTAX_ERROR);
    if (call->failed) return;
    tracking_choose_next(call->session);
    reply_ok(call->reply);
}

void caching_run_getredir(struct call *call) {
    reply_integer(call->reply, tracking_shown_redirect(tracking_status(call->session)));
}

static void reply_flags(struct reply *reply, struct tracking_status status) {
    bool is_optin = status.mode == TRACK_CHOSEN_READS, is_optout = status.mode == TRACK_UNCHOSEN_READS;
    const struct {
        bool is_set;
        const char *name;
    } flags[] = {
        {status.mode == TRACK_NOTHING, "off"},          {status.mode != TRACK_NOTHING, "on"},
        {status.mode == TRACK_PREFIXES, "bcast"},       {is_optin, "optin"},
        {is_optin && status.has_chosen, "caching-yes"}, {is_optout, "optout"},
        {is_optout && status.has_chosen, "caching-no"}, {status.skips_own_writes, "noloop"},
        {status.redirect_is_broken, "broken_redirect"},
    };
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(flags); i++)
        if (flags[i].is_set) count++;
    reply_set(reply, count);
    for (size_t i = 0; i < COUNT_OF(flags); i++)
        if (flags[i].is_set) reply_text(reply, flags[i].name);
}

void caching_run_trackinginfo(struct call *call) {
    struct tracking_status status = tracking_status(call->session);
    const struct interest_holder *prefixes = tracking_prefixes(call->session);
    reply_map(call->reply, 3);
    reply_text(call->reply, "flags");
    reply_flags(call->reply, status);
    reply_text(call->reply, "redirect");
    reply_integer(call->reply, tracking_shown_redirect(status));
    reply_text(call->reply, "prefixes");
    reply_array(call->reply, prefixes->count);
    LIST_FOR_EACH (link, &prefixes->interests) reply_bulk(call->reply, prefix_at(link));
}
