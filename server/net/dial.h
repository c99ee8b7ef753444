/* Connects to another server without holding up the loop. Like a link, it is looked at on every turn. */
#pragma once

#include "server/net/link.h"

struct dial;
struct endpoint;

/* Each of the name's addresses is tried. `attempt` chooses the first, so that one which never answers cannot
 * hide the others for good. NULL on failure. */
struct dial *dial_start(struct network *network, const struct endpoint *endpoint, unsigned attempt,
                        struct error *error);

enum dial_result { DIAL_UNDER_WAY, DIAL_CONNECTED, DIAL_FAILED };

/* Once it has connected, it gives the link, which uses TLS if `tls-replication` says so. */
enum dial_result dial_check(struct dial *dial, struct link **link, struct error *error);

/* Whatever its result, and also before it has one. Harmless for NULL. */
void dial_end(struct dial *dial);
