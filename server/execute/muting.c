#include "server/execute/internal.h"

#define KEPT_REPLY_BYTES (4 * KIB)

static void change_mode(struct session *session, enum muting_mode mode) {
    struct reply *reply = mode == MUTE_NOTHING ? session->output : &session->muting.unheard;
    session->muting.mode = mode;
    session->muting.unheard.bytes.limit = session->output->bytes.limit;
    reply->resp3 = session->reply->resp3;
    session->reply = reply;
}

void call_set_muting(struct call *call, enum muting_mode mode) {
    struct session *session = call->session;
    assert(!call->is_nested);
    change_mode(session, mode);
    holds_note_unpaired_output(&session->holds);
    if (mode != MUTE_NOTHING) session->has_passing_state = true;
    call->reply = session->reply;
}

enum muting_mode muting_mode(const struct session *session) {
    return session->muting.mode;
}

void muting_advance(struct session *session) {
    muting_discard_reply(session); /* which a wait may have left */
    switch (session->muting.mode) {
    case MUTE_NEXT: change_mode(session, MUTE_THIS); break;
    case MUTE_THIS: change_mode(session, MUTE_NOTHING); break;
    default: change_mode(session, session->muting.mode); /* for the limit, which may have changed */
    }
}

void muting_discard_reply(struct session *session) {
    buffer_reset(&session->muting.unheard.bytes, KEPT_REPLY_BYTES);
}
