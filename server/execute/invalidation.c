#include "server/execute/invalidation.h"

#include "server/execute/internal.h"

enum { FRAMING_BYTES = 64 };

static void report_broken_redirect(struct session *tracker) {
    struct tracking_status *status = &tracker->tracker.status;
    struct reply *out = tracker->reply->resp3 ? push_begin(tracker, FRAMING_BYTES) : NULL;
    status->redirect_is_broken = true;
    if (!out) return;
    reply_push(out, 2);
    reply_text(out, "tracking-redir-broken");
    reply_integer(out, (int64_t)status->redirect_id);
}

/* Writes all but the keys. NULL if no one is listening: in RESP2 only a subscriber can be. */
static struct reply *begin_message(struct session *tracker, size_t key_bytes) {
    bool is_redirected = tracker->tracker.status.redirect_id != 0;
    struct session *listener = is_redirected ? tracker->tracker.redirect : tracker;
    if (!listener) {
        report_broken_redirect(tracker);
        return NULL;
    }
    if (!listener->reply->resp3 && !(is_redirected && pubsub_has_any(listener))) return NULL;
    struct reply *out = push_begin(listener, FRAMING_BYTES + key_bytes);
    if (!out) return NULL;
    if (out->resp3) {
        reply_push(out, 2);
        reply_text(out, "invalidate");
    } else {
        reply_push(out, 3);
        reply_text(out, "message");
        reply_text(out, "__redis__:invalidate");
    }
    return out;
}

void invalidation_send_key(struct session *tracker, struct slice key) {
    struct reply *out = begin_message(tracker, key.length);
    if (!out) return;
    reply_array(out, 1);
    reply_bulk(out, key);
}

void invalidation_send_all(struct session *tracker) {
    struct reply *out = begin_message(tracker, 0);
    if (out) reply_null(out);
}

void invalidation_send_keys(struct session *tracker, struct slice bulks, size_t count) {
    struct reply *out = begin_message(tracker, bulks.length);
    if (!out) return;
    reply_array(out, count);
    buffer_append(&out->bytes, bulks);
}
