/* One connection, as its session sees it: a source of requests, and a buffer for replies.
 *
 * Closing takes effect at once, but the memory lasts until the end of the loop's turn. So a pointer to a
 * connection is safe for the rest of the turn in which it was found, and so is each of these functions. */
#pragma once

#include "proto/reply.h"
#include "server/config/settings.h"
#include "server/os/address.h"

struct connection;
struct link;

void *connection_session(const struct connection *connection);
uint64_t connection_id(const struct connection *connection);

/* What the limits on a connection depend on, and only its session knows. */
struct connection_terms {
    bool is_authenticated;
    bool is_pushed_to;    /* it gets output that it did not ask for */
    bool is_spared;       /* by maxmemory-clients, which then does not count it either */
    size_t queued_bytes;  /* of requests that the session keeps, which count as input */
    size_t session_bytes; /* all the memory that the session holds */
};
void connection_set_terms(struct connection *connection, struct connection_terms terms);

/* Requests. */

/* False while it is paused or closing, has had its share of the turn, or has too much unsent. */
bool connection_can_run(const struct connection *connection);

/* Its next request, of this size, has been run and took this long. */
void connection_consume(struct connection *connection, size_t size, uint64_t cycles);

/* Its next request is passed over, and gets no reply. */
void connection_skip(struct connection *connection, size_t size);

uint64_t connection_requests_run(const struct connection *connection);

/* While it is paused it runs nothing, and stays open for the reply that it awaits. */
void connection_pause(struct connection *connection);
void connection_resume(struct connection *connection);

/* A pause that may have no end, and so lasts only while the peer stays. If that closes even its own half, the
 * connection sends the replies that it has, drops the requests that it has not run, and closes. */
void connection_park(struct connection *connection);

/* Whether a parked connection's peer is still there. It asks the system, which may know before the loop does.
 */
bool connection_is_attended(const struct connection *connection);

/* What it has sent is still run, but the replies are dropped. */
bool connection_has_lost_peer(const struct connection *connection);

/* Replies. What is added while its requests run, or before it is resumed, is sent without more ado. A mark is
 * a length of this buffer, and is good until the present request ends. */
struct reply *connection_reply(struct connection *connection);

/* After adding output that it did not ask for. */
void connection_push(struct connection *connection);

/* Sends a large value straight from where it lies, and copies only what the socket has no room for. False,
 * with nothing done, if it cannot send now. */
bool connection_send_bulk(struct connection *connection, struct slice value);

/* For a reply that found no room: removes it, from `mark` on. If part has left, or it passed a configured
 * limit, this closes the connection instead and is false. */
bool connection_take_back(struct connection *connection, size_t mark);

/* Sends a file after the replies, and closes. Takes over the file, which descriptors.h has counted. */
void connection_send_file(struct connection *connection, int fd, uint64_t size);
bool connection_is_sending_file(const struct connection *connection);

/* Holding replies back. It goes on running requests meanwhile, up to a limit. */

/* Where a reply begins, counted from the connection's start. */
struct reply_place {
    uint64_t position; /* in bytes of output */
    uint64_t request;  /* how many were run before */
};

/* For the present request, whose reply begins at `mark`. */
struct reply_place connection_place_of(const struct connection *connection, size_t mark);

/* Nothing from this place on is sent. It only moves forward, until everything is released. */
void connection_hold_from(struct connection *connection, struct reply_place place);
void connection_release_all(struct connection *connection);

/* Removes the output that is held, and holds no more. Returns how many requests were run from that place on.
 */
uint64_t connection_discard_held(struct connection *connection);

/* Closing. */

void connection_close(struct connection *connection);
void connection_close_when_sent(struct connection *connection);

/* Closes it, but leaves its socket open as a link, which sends the replies that are left. NULL if it could
 * only be closed. */
struct link *connection_become_link(struct connection *connection);

/* With a warning to the operator. */
void connection_close_for(struct connection *connection, const char *reason);

/* True after any of those. */
bool connection_is_closing(const struct connection *connection);

/* Describing. */

struct address_text connection_peer_address(const struct connection *connection);
struct address_text connection_local_address(const struct connection *connection);

struct connection_status {
    int fd;
    uint64_t age_ms, idle_ms;
    size_t unread_bytes, input_room, unsent_bytes, memory;
    bool polls_for_input, polls_for_output;
};
struct connection_status connection_status(const struct connection *connection);
