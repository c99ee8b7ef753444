#include "server/net/listeners.h"

#include <fcntl.h>
#include <grp.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <sys/stat.h>
#include <unistd.h>

#include "server/net/internal.h"
#include "server/observe/report.h"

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

void tune_connection(int fd, int keepalive_seconds) {
    set_option(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(fd, SOL_SOCKET, SO_KEEPALIVE, keepalive_seconds > 0);
    if (keepalive_seconds == 0) return;
    set_option(fd, IPPROTO_TCP, TCP_KEEPIDLE, keepalive_seconds);
    set_option(fd, IPPROTO_TCP, TCP_KEEPINTVL, MAX(keepalive_seconds / 3, 1));
    set_option(fd, IPPROTO_TCP, TCP_KEEPCNT, 3);
}

static bool is_kept_alive(int fd) {
    int value = 0;
    return getsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &value, &(socklen_t){sizeof value}) == 0 && value != 0;
}

/* On Linux a connection inherits its listener's options, which saves four calls. Under gVisor it does not. */
static void tune_accepted(struct listener *listener, int fd, int keepalive_seconds) {
    if (listener->keepalive_seconds != keepalive_seconds) {
        tune_connection(listener->fd, keepalive_seconds);
        listener->keepalive_seconds = keepalive_seconds;
        listener->backlog_is_outdated = true;
    }
    bool has_inherited = !listener->backlog_is_outdated && keepalive_seconds > 0 && is_kept_alive(fd);
    if (!has_inherited) tune_connection(fd, keepalive_seconds);
}

static void turn_away(struct network *network, const struct listener *listener, int fd, const char *reply) {
    if (!listener->uses_tls) send(fd, reply, strlen(reply), MSG_NOSIGNAL);
    close(fd);
    network->stats->rejected_connections++;
}

static bool has_room_for_connection(const struct network *network) {
    return network->descriptors->connections < (size_t)network->settings->maxclients &&
           descriptors_have_room_for_connection(network->descriptors);
}

static bool is_protected_from(const struct network *network, const union address *peer) {
    return network->settings->protected_mode && !network->requires_login && !address_is_local(peer);
}

static void admit(struct network *network, struct listener *listener, int fd, const union address *peer) {
    bool over_tcp = listener->address.any.sa_family != AF_UNIX;
    if (!has_room_for_connection(network)) {
        turn_away(network, listener, fd, too_many_clients);
        return;
    }
    if (over_tcp) tune_accepted(listener, fd, (int)network->settings->tcp_keepalive);
    struct connection *connection = connection_create(network, fd, listener->uses_tls);
    if (!connection) {
        turn_away(network, listener, fd, "-OOM not enough memory for another connection\r\n");
    } else if (over_tcp && is_protected_from(network, peer)) {
        buffer_append(&connection_reply(connection)->bytes, slice_of(protected_mode));
        connection_close_when_sent(connection);
        network->stats->rejected_connections++;
    } else {
        network->stats->connections++;
    }
}

static int open_spare(void) {
    return open("/", O_PATH | O_CLOEXEC);
}

static void accept_waiting(struct network *network, struct listener *listener) {
    struct listeners *all = &network->listeners;
    for (size_t i = 0; i < ACCEPTS_PER_TURN; i++) {
        union address peer = {0};
        socklen_t length = sizeof peer;
        int fd = accept4(listener->fd, &peer.any, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd >= 0) {
            admit(network, listener, fd, &peer);
            continue;
        }
        if (errno == EAGAIN) listener->backlog_is_outdated = false;
        if (errno != EMFILE && errno != ENFILE) return;
        /* Left in the backlog, the connection would hang and keep the loop spinning. */
        close(all->spare_fd);
        fd = accept4(listener->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd >= 0) turn_away(network, listener, fd, too_many_clients);
        all->spare_fd = open_spare();
        if (fd < 0) return;
    }
}

static void on_connection(uv_poll_t *handle, int status, int events) {
    (void)status;
    (void)events;
    accept_waiting(handle->data, CONTAINER_OF(handle, struct listener, poll));
}

static bool set_socket_access(const struct settings *settings) {
    if (settings->unixsocketgroup[0]) {
        const struct group *group = getgrnam(settings->unixsocketgroup);
        if (!group || chown(settings->unixsocket, (uid_t)-1, group->gr_gid) != 0) return false;
    }
    return !settings->unixsocketperm || chmod(settings->unixsocket, (mode_t)settings->unixsocketperm) == 0;
}

/* These two leave the cause of a failure in errno. */
static bool start_listening(struct network *network, struct listener *listener, socklen_t length) {
    const struct sockaddr *address = &listener->address.any;
    set_option(listener->fd, SOL_SOCKET, SO_REUSEADDR, 1);
    if (address->sa_family == AF_INET6) set_option(listener->fd, IPPROTO_IPV6, IPV6_V6ONLY, 1);
    if (bind(listener->fd, address, length) != 0) return false;
    if (address->sa_family == AF_UNIX && !set_socket_access(network->settings)) return false;
    if (listen(listener->fd, (int)network->settings->tcp_backlog) != 0) return false;
    errno = -uv_poll_init(network->loop, &listener->poll, listener->fd);
    listener->poll.data = network;
    return errno == 0;
}

static bool listen_on(struct network *network, const struct sockaddr *address, socklen_t length,
                      bool uses_tls) {
    struct listener *listener = &network->listeners.open[network->listeners.count];
    *listener = (struct listener){.uses_tls = uses_tls};
    memcpy(&listener->address, address, length);
    listener->fd = socket(address->sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (listener->fd < 0) return false;
    if (!start_listening(network, listener, length)) {
        int cause = errno;
        close(listener->fd);
        errno = cause;
        return false;
    }
    network->listeners.count++;
    return true;
}

static bool machine_lacks_address(int cause) {
    return cause == EADDRNOTAVAIL || cause == EAFNOSUPPORT || cause == EPROTONOSUPPORT;
}

static bool listen_on_host(struct network *network, struct slice word, int64_t port, bool uses_tls,
                           struct error *error) {
    bool optional = word.data[0] == '-';
    char host[SETTING_TEXT_SIZE], service[8];
    if (optional) word = slice_after(word, 1);
    if (slice_is(word, "*")) word = SLICE("0.0.0.0");
    if (slice_is(word, "::*")) word = SLICE("::");
    snprintf(host, sizeof host, "%.*s", SLICE_ARGS(word, sizeof host - 1));
    snprintf(service, sizeof service, "%u", (uint16_t)port);

    struct addrinfo *found, wanted = {.ai_family = strchr(host, ':') ? AF_INET6 : AF_INET,
                                      .ai_socktype = SOCK_STREAM,
                                      .ai_flags = AI_NUMERICSERV};
    int result = getaddrinfo(host, service, &wanted, &found);
    if (result != 0) return optional || fail(error, "cannot listen on %s: %s", host, gai_strerror(result));
    bool is_fine = listen_on(network, found->ai_addr, found->ai_addrlen, uses_tls);
    if (!is_fine && optional) is_fine = machine_lacks_address(errno);
    if (!is_fine) error_set(error, errno, "cannot listen on %s port %s", host, service);
    freeaddrinfo(found);
    return is_fine;
}

static bool listen_on_port(struct network *network, int64_t port, bool uses_tls, struct error *error) {
    struct slice rest = slice_of(network->settings->bind), word;
    for (size_t count = 0; port != 0 && (word = slice_take_word(&rest)).length > 0; count++) {
        if (count == MAX_BIND_ADDRESSES)
            return fail(error, "bind takes at most %d addresses", MAX_BIND_ADDRESSES);
        if (!listen_on_host(network, word, port, uses_tls, error)) return false;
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

static bool listen_on_path(struct network *network, const char *path, struct error *error) {
    struct sockaddr_un address;
    if (!path[0]) return true;
    if (!address_for_path(&address, path, error)) return false;
    const char *group = network->settings->unixsocketgroup;
    if (group[0] && !getgrnam(group)) return fail(error, "unixsocketgroup: there is no group %s", group);
    remove_stale_socket(&address);
    return listen_on(network, (struct sockaddr *)&address, sizeof address, false) ||
           fail_errno(error, "cannot listen on %s", path);
}

bool listeners_open(struct network *network, struct error *error) {
    const struct settings *settings = network->settings;
    network->listeners.spare_fd = open_spare();
    return listen_on_port(network, settings->port, false, error) &&
           listen_on_port(network, settings->tls_port, true, error) &&
           listen_on_path(network, settings->unixsocket, error) &&
           (network->listeners.count > 0 ||
            fail(error, "nothing to listen on: set port, tls-port or unixsocket"));
}

void network_begin_accepting(struct network *network) {
    struct listeners *all = &network->listeners;
    for (size_t i = 0; i < all->count; i++)
        if (!uv_is_active((uv_handle_t *)&all->open[i].poll))
            uv_poll_start(&all->open[i].poll, UV_READABLE, on_connection);
}

void network_report_listeners(const struct network *network) {
    const struct listeners *all = &network->listeners;
    for (const struct listener *listener = all->open; listener < all->open + all->count; listener++) {
        const union address *address = &listener->address;
        report_notice(network->settings, "Listening on %s%s",
                      address->any.sa_family == AF_UNIX ? address->path.sun_path
                                                        : address_describe(address).text,
                      listener->uses_tls ? " with TLS" : "");
    }
}

void listeners_accept(struct network *network) {
    struct listeners *all = &network->listeners;
    for (size_t i = 0; i < all->count; i++) accept_waiting(network, &all->open[i]);
}

void network_stop_listening(struct network *network) {
    struct listeners *all = &network->listeners;
    for (; all->count > 0; all->count--) {
        struct listener *listener = &all->open[all->count - 1];
        uv_close((uv_handle_t *)&listener->poll, NULL);
        close(listener->fd);
        if (listener->address.any.sa_family == AF_UNIX) unlink(listener->address.path.sun_path);
    }
    if (all->spare_fd >= 0) close(all->spare_fd);
    all->spare_fd = -1;
}
