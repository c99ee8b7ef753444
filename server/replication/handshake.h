/* A replica's first words, which a Redis and a Firn both understand. The answers tell which of them it has
 * met. */
#pragma once

#include "server/replication/source.h"

struct handshake {
    /* The reply that comes next. They are in this order, and some may be left out. */
    enum awaited_reply {
        REPLY_TO_AUTH,
        REPLY_TO_PORT,
        REPLY_TO_ADDRESS,
        REPLY_TO_CAPABILITIES,
        REPLY_TO_PSYNC
    } awaited;
    bool has_announced_address;
    const struct dialect *dialect; /* once it is known */
};

struct handshake handshake_begin(const struct replication *replication, struct link *link);

/* Takes the replies that have come. PROGRESS_MADE once the primary has consented. */
enum progress handshake_continue(struct handshake *handshake, struct replication *replication,
                                 struct link *link, struct consent *consent, struct fault *fault);
