/* CLIENT REPLY. While a session is muted its `reply` is a buffer that is never sent, so no command, and
 * nothing that ends a wait, has to know. Pushes still reach it. */
#pragma once

#include "proto/reply.h"

struct call;
struct session;

enum muting_mode { MUTE_NOTHING, MUTE_ALL, MUTE_NEXT, MUTE_THIS };

struct muting {
    enum muting_mode mode;
    struct reply unheard;
};

/* For commands. It changes where the call replies. MUTE_NEXT covers the present request too. */
void call_set_muting(struct call *call, enum muting_mode mode);
enum muting_mode muting_mode(const struct session *session);

/* Once before each request, while it is muted. */
void muting_advance(struct session *session);

void muting_discard_reply(struct session *session);
