#include "server/execute/access/denial_log.h"

#include <stdlib.h>

#include "common/clock.h"

enum {
    KEPT_BYTES = 1024, /* of a name, which a client that has not logged in can choose */
    ENTRIES_SEARCHED = 10,
    REPEAT_WITHIN_US = 60 * 1000 * 1000,
};

struct logged_denial {
    struct list link;
    struct denied_request request; /* its texts follow */
    int64_t count, at_us;
};

static struct logged_denial *entry_at(struct list *link) {
    return CONTAINER_OF(link, struct logged_denial, link);
}

void denial_log_init(struct denial_log *log) {
    *log = (struct denial_log){0};
    list_init(&log->entries);
}

void denial_log_trim(struct denial_log *log, size_t count) {
    for (; log->count > count; log->count--) free(entry_at(list_pop(&log->entries)));
}

static struct slice store_text(char **at, struct slice text) {
    struct slice copy = {*at, text.length};
    *at = store_bytes(*at, text.data, text.length);
    return copy;
}

static struct logged_denial *entry_create(struct denied_request request) {
    request.denial.object.length = MIN(request.denial.object.length, KEPT_BYTES);
    request.user.length = MIN(request.user.length, KEPT_BYTES);
    struct logged_denial *entry =
        malloc(sizeof *entry + request.denial.object.length + request.user.length + request.client.length);
    if (!entry) return NULL;
    char *at = (char *)(entry + 1);
    request.denial.object = store_text(&at, request.denial.object);
    request.user = store_text(&at, request.user);
    request.client = store_text(&at, request.client);
    *entry = (struct logged_denial){.request = request, .count = 1, .at_us = monotonic_us()};
    return entry;
}

static bool repeats(const struct logged_denial *later, const struct logged_denial *earlier) {
    const struct denied_request *one = &later->request, *other = &earlier->request;
    return one->denial.reason == other->denial.reason && one->context == other->context &&
           slice_equals(one->denial.object, other->denial.object) && slice_equals(one->user, other->user) &&
           later->at_us - earlier->at_us <= REPEAT_WITHIN_US;
}

static void absorb_repeated(struct denial_log *log, struct logged_denial *entry) {
    struct list *link = entry->link.previous;
    for (size_t i = 0; i < MIN(log->count - 1, ENTRIES_SEARCHED); i++, link = link->previous) {
        if (!repeats(entry, entry_at(link))) continue;
        entry->count += entry_at(link)->count;
        list_remove(link);
        free(entry_at(link));
        log->count--;
        return;
    }
}

void denial_log_add(struct denial_log *log, const struct denied_request *request) {
    struct logged_denial *entry = entry_create(*request);
    if (!entry) return;
    list_append(&log->entries, &entry->link);
    log->count++;
    absorb_repeated(log, entry);
}

static void reply_field(struct reply *reply, const char *name, struct slice text) {
    reply_text(reply, name);
    reply_bulk(reply, text);
}

static void reply_entry(struct reply *reply, const struct logged_denial *entry) {
    static const char *const reasons[] = {[DENIED_COMMAND] = "command",
                                          [DENIED_KEY] = "key",
                                          [DENIED_CHANNEL] = "channel",
                                          [DENIED_LOGIN] = "auth"};
    static const char *const contexts[] = {
        [DENIED_AT_TOP_LEVEL] = "toplevel", [DENIED_IN_TRANSACTION] = "multi", [DENIED_IN_SCRIPT] = "lua"};
    const struct denied_request *request = &entry->request;
    int64_t age_ms = (monotonic_us() - entry->at_us) / 1000;
    reply_map(reply, 7);
    reply_text(reply, "count");
    reply_integer(reply, entry->count);
    reply_field(reply, "reason", slice_of(reasons[request->denial.reason]));
    reply_field(reply, "context", slice_of(contexts[request->context]));
    reply_field(reply, "object", request->denial.object);
    reply_field(reply, "username", request->user);
    reply_text(reply, "age-seconds");
    reply_double(reply, (double)age_ms / 1000);
    reply_field(reply, "client-info", request->client);
}

void denial_log_reply(const struct denial_log *log, struct reply *reply, size_t count) {
    count = MIN(count, log->count);
    reply_array(reply, count);
    for (struct list *link = log->entries.previous; count > 0; link = link->previous, count--)
        reply_entry(reply, entry_at(link));
}
