#include "server/net/listeners.h"

#include <fcntl.h>
#include <grp.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <sys/stat.h>
#include <unistd.h>

#include "server/net/connection.h"
#include "server/server.h"

enum { ACCEPTS_PER_TURN = 256 };

static const char too_many_clients[] = "-ERR max number of clients reached\r\n";
static const char protected_mode[] =
    "-DENIED Firn is running in protected mode because no password is set, so it accepts connections "
    "only from the loopback interface and its Unix socket. To connect from elsewhere, set a password: "
    "start it with --requirepass or with FIRN_PASSWORD in its environment, or send CONFIG SET "
    "requirepass from loopback. If everyone who can reach this port is trusted, start it with "
    "--protected-mode no instead.\r\n";

static void set_option(int fd, int level, int name, int value) {
    setsockopt(fd, level, name, &value, sizeof value);
}

static void tune_connection(int fd, int keepalive_seconds) {
    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    if (keepalive_seconds == 0) return;
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, keepalive_seconds);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, MAX(keepalive_seconds / 3, 1));
    set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, 3);
}

static void turn_away(struct server *server, const struct listener *listener, int fd, const char *reply) {
    if (!listener->uses_tls) send(fd, reply, strlen(reply), MSG_NOSIGNAL);
    close(fd);
    server->stats.rejected_connections++;
}

static void admit(struct server *server, const struct listener *listener, int fd, const union address *peer) {
    const struct settings *settings = &server->settings;
    bool over_tcp = listener->address.any.sa_family != AF_UNIX;
    if (!network_has_room_for_client(server)) {
        turn_away(server, listener, fd, too_many_clients);
        return;
    }
    if (over_tcp) tune_connection(fd, (int)settings->tcp_keepalive);
    struct client *client = client_create(server, fd, listener->uses_tls);
    if (!client) {
        turn_away(server, listener, fd, "-OOM not enough memory for another connection\r\n");
    } else if (over_tcp && settings->protected_mode && !settings->requirepass[0] && !address_is_local(peer)) {
        buffer_append(&client->reply.bytes, slice_of(protected_mode));
        client_close_when_sent(client);
        server->stats.rejected_connections++;
    } else {
        server->stats.connections++;
    }
}

static int open_spare(void) {
    return open("/", O_PATH | O_CLOEXEC);
}

static void accept_waiting(struct server *server, const struct listener *listener) {
    struct listeners *all = &server->network.listeners;
    for (size_t i = 0; i < ACCEPTS_PER_TURN; i++) {
        union address peer = {0};
        socklen_t length = sizeof peer;
        int fd = accept4(listener->fd, &peer.any, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd >= 0) {
            admit(server, listener, fd, &peer);
            continue;
        }
        if (errno != EMFILE && errno != ENFILE) return;
        /* Left in the backlog, the connection would hang and keep the loop spinning. */
        close(all->spare_fd);
        fd = accept4(listener->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd >= 0) turn_away(server, listener, fd, too_many_clients);
        all->spare_fd = open_spare();
        if (fd < 0) return;
    }
}

static void on_connection(uv_poll_t *handle, int status, int events) {
    (void)status;
    (void)events;
    accept_waiting(handle->loop->data, CONTAINER_OF(handle, struct listener, poll));
}

static bool set_socket_access(const struct settings *settings) {
    if (settings->unixsocketgroup[0]) {
        const struct group *group = getgrnam(settings->unixsocketgroup);
        if (!group || chown(settings->unixsocket, (uid_t)-1, group->gr_gid) != 0) return false;
    }
    return !settings->unixsocketperm || chmod(settings->unixsocket, (mode_t)settings->unixsocketperm) == 0;
}

/* On failure errno says why. */
static bool listen_on(struct server *server, const struct sockaddr *address, socklen_t length,
                      bool uses_tls) {
    struct listeners *all = &server->network.listeners;
    struct listener *listener = &all->open[all->count];
    *listener =
        (struct listener){.fd = socket(address->sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0),
                          .uses_tls = uses_tls};
    if (listener->fd < 0) return false;
    memcpy(&listener->address, address, length);
    set_option(listener->fd, SOL_SOCKET, SO_REUSEADDR, 1);
    if (address->sa_family == AF_INET6) set_option(listener->fd, IPPROTO_IPV6, IPV6_V6ONLY, 1);
    if (bind(listener->fd, address, length) != 0 ||
        (address->sa_family == AF_UNIX && !set_socket_access(&server->settings)) ||
        listen(listener->fd, (int)server->settings.tcp_backlog) != 0 ||
        (errno = -uv_poll_init(&server->loop, &listener->poll, listener->fd)) != 0) {
        int cause = errno;
        close(listener->fd);
        errno = cause;
        return false;
    }
    all->count++;
    return true;
}

static bool listen_on_host(struct server *server, struct slice word, int64_t port, bool uses_tls,
                           struct error *error) {
    bool optional = word.data[0] == '-';
    char host[SETTING_TEXT_SIZE], service[8];
    word = slice_after(word, optional);
    if (slice_is(word, "*")) word = SLICE("0.0.0.0");
    if (slice_is(word, "::*")) word = SLICE("::");
    snprintf(host, sizeof host, "%.*s", SLICE_ARGS(word, sizeof host - 1));
    snprintf(service, sizeof service, "%u", (uint16_t)port);

    struct addrinfo *found, wanted = {.ai_family = strchr(host, ':') ? AF_INET6 : AF_INET,
                                      .ai_socktype = SOCK_STREAM,
                                      .ai_flags = AI_NUMERICSERV};
    int result = getaddrinfo(host, service, &wanted, &found);
    if (result != 0) return optional || fail(error, "cannot listen on %s: %s", host, gai_strerror(result));
    bool listening =
        listen_on(server, found->ai_addr, found->ai_addrlen, uses_tls) ||
        (optional && (errno == EADDRNOTAVAIL || errno == EAFNOSUPPORT || errno == EPROTONOSUPPORT)) ||
        fail_errno(error, "cannot listen on %s port %s", host, service);
    freeaddrinfo(found);
    return listening;
}

static bool listen_on_port(struct server *server, int64_t port, bool uses_tls, struct error *error) {
    struct slice rest = slice_of(server->settings.bind), word;
    for (size_t count = 0; port != 0 && (word = slice_take_word(&rest)).length > 0; count++) {
        if (count == MAX_BIND_ADDRESSES)
            return fail(error, "bind takes at most %d addresses", MAX_BIND_ADDRESSES);
        if (!listen_on_host(server, word, port, uses_tls, error)) return false;
    }
    return true;
}

/* Only a socket that nobody answers on is a leftover. */
static void remove_stale_socket(const struct sockaddr_un *address) {
    struct stat status;
    if (lstat(address->sun_path, &status) != 0 || !S_ISSOCK(status.st_mode)) return;
    int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (probe < 0) return;
    if (connect(probe, (const struct sockaddr *)address, sizeof *address) != 0 && errno == ECONNREFUSED)
        unlink(address->sun_path);
    close(probe);
}

static bool listen_on_path(struct server *server, const char *path, struct error *error) {
    struct sockaddr_un address;
    if (!path[0]) return true;
    if (!address_for_path(&address, path, error)) return false;
    const char *group = server->settings.unixsocketgroup;
    if (group[0] && !getgrnam(group)) return fail(error, "unixsocketgroup: there is no group %s", group);
    remove_stale_socket(&address);
    return listen_on(server, (struct sockaddr *)&address, sizeof address, false) ||
           fail_errno(error, "cannot listen on %s", path);
}

bool listeners_start(struct server *server, struct error *error) {
    const struct settings *settings = &server->settings;
    server->network.listeners.spare_fd = open_spare();
    return listen_on_port(server, settings->port, false, error) &&
           listen_on_port(server, settings->tls_port, true, error) &&
           listen_on_path(server, settings->unixsocket, error) &&
           (server->network.listeners.count > 0 ||
            fail(error, "nothing to listen on: set port, tls-port or unixsocket"));
}

void listeners_begin_accepting(struct listeners *all) {
    for (size_t i = 0; i < all->count; i++)
        if (!uv_is_active((uv_handle_t *)&all->open[i].poll))
            uv_poll_start(&all->open[i].poll, UV_READABLE, on_connection);
}

void listeners_announce(struct server *server) {
    const struct listeners *all = &server->network.listeners;
    for (const struct listener *listener = all->open; listener < all->open + all->count; listener++) {
        const union address *address = &listener->address;
        report_notice(server, "Listening on %s%s",
                      address->any.sa_family == AF_UNIX ? address->path.sun_path
                                                        : address_describe(address).text,
                      listener->uses_tls ? " with TLS" : "");
    }
}

void listeners_accept(struct server *server) {
    const struct listeners *all = &server->network.listeners;
    for (size_t i = 0; i < all->count; i++) accept_waiting(server, &all->open[i]);
}

void listeners_stop(struct listeners *all) {
    for (; all->count > 0; all->count--) {
        struct listener *listener = &all->open[all->count - 1];
        uv_close((uv_handle_t *)&listener->poll, NULL);
        close(listener->fd);
        if (listener->address.any.sa_family == AF_UNIX) unlink(listener->address.path.sun_path);
    }
    if (all->spare_fd >= 0) close(all->spare_fd);
    all->spare_fd = -1;
}
