#include "server/replication/handshake.h"

#include "server/replication/internal.h"

enum { SHOWN_BYTES = 300 };

static void send_password(const struct settings *settings, struct reply *out) {
    wire_begin(out, "AUTH", settings->masteruser[0] ? 2 : 1);
    if (settings->masteruser[0]) reply_text(out, settings->masteruser);
    reply_text(out, settings->masterauth);
}

static int64_t announced_port(const struct settings *settings) {
    if (settings->replica_announce_port) return settings->replica_announce_port;
    return settings->tls_replication && settings->tls_port ? settings->tls_port : settings->port;
}

static void send_option(struct reply *out, const char *name, struct slice value) {
    wire_begin(out, "REPLCONF", 2);
    reply_text(out, name);
    reply_bulk(out, value);
}

struct handshake handshake_begin(const struct replication *replication, struct link *link) {
    static const char *const capabilities[] = {"eof", "psync2", "firn"};
    const struct settings *settings = replication->settings;
    struct reply *out = link_output(link);
    char port[INT64_TEXT_MAX];
    if (settings->masterauth[0]) send_password(settings, out);
    send_option(out, "listening-port",
                (struct slice){port, (size_t)(format_int64(port, announced_port(settings)) - port)});
    if (settings->replica_announce_ip[0])
        send_option(out, "ip-address", slice_of(settings->replica_announce_ip));
    wire_begin(out, "REPLCONF", 2 * COUNT_OF(capabilities));
    for (size_t i = 0; i < COUNT_OF(capabilities); i++) {
        reply_text(out, "capa");
        reply_text(out, capabilities[i]);
    }
    return (struct handshake){.awaited = settings->masterauth[0] ? REPLY_TO_AUTH : REPLY_TO_PORT,
                              .has_announced_address = settings->replica_announce_ip[0] != '\0'};
}

/* An error in reply to AUTH may repeat the password, as when that command has been renamed. */
static enum progress fail_for_reply(const struct handshake *handshake, struct slice line,
                                    struct fault *fault) {
    if (!slice_starts_with(line, SLICE("-")))
        return fail_with(fault, FAULT_PASSING,
                         "it does not speak Redis's protocol; is tls-replication right?");
    line = slice_after(line, 1);
    if (slice_starts_with(line, SLICE("NOAUTH")))
        return fail_with(fault, FAULT_PASSING, "it needs a password; set masterauth");
    if (handshake->awaited == REPLY_TO_AUTH && slice_starts_with(line, SLICE("ERR AUTH <password> called")))
        return fail_with(fault, FAULT_PASSING, "it has no password, but masterauth is set");
    if (handshake->awaited == REPLY_TO_AUTH) {
        struct slice code = slice_take_word(&line);
        return fail_with(fault, FAULT_PASSING, "it answers masterauth with %.*s", SLICE_ARGS(code, 32));
    }
    return fail_with(fault, FAULT_PASSING, "it answers: %.*s", SLICE_ARGS(line, SHOWN_BYTES));
}

static bool parse_consent(struct slice line, struct consent *consent) {
    struct slice status = slice_take_word(&line), id = slice_take_word(&line);
    int64_t offset = 0;
    *consent = (struct consent){.is_full_sync = slice_equals(status, SLICE("+FULLRESYNC"))};
    if (!consent->is_full_sync)
        return slice_equals(status, SLICE("+CONTINUE")) &&
               (id.length == 0 || history_parse(id, &consent->position.history));
    if (!parse_int64(slice_take_word(&line), &offset) || !offset_is_plausible((uint64_t)offset)) return false;
    consent->position.offset = (uint64_t)offset;
    return history_parse(id, &consent->position.history) && history_exists(&consent->position.history);
}

enum progress handshake_continue(struct handshake *handshake, struct replication *replication,
                                 struct link *link, struct consent *consent, struct fault *fault) {
    for (;;) {
        struct slice line;
        enum progress progress = take_line(link, &line, fault);
        if (progress != PROGRESS_MADE) return progress;
        if (!slice_starts_with(line, SLICE("+"))) return fail_for_reply(handshake, line, fault);
        switch (handshake->awaited) {
        case REPLY_TO_AUTH: handshake->awaited = REPLY_TO_PORT; break;
        case REPLY_TO_PORT:
            handshake->awaited = handshake->has_announced_address ? REPLY_TO_ADDRESS : REPLY_TO_CAPABILITIES;
            break;
        case REPLY_TO_ADDRESS: handshake->awaited = REPLY_TO_CAPABILITIES; break;
        case REPLY_TO_CAPABILITIES:
            handshake->dialect = slice_equals(line, SLICE("+FIRN")) ? &firn_dialect : &redis_dialect;
            handshake->dialect->ask(replication, link_output(link));
            handshake->awaited = REPLY_TO_PSYNC;
            break;
        case REPLY_TO_PSYNC:
            if (parse_consent(line, consent)) return PROGRESS_MADE;
            return fail_with(fault, FAULT_COSTLY, "its reply to PSYNC is malformed");
        }
    }
}
