#include "server/ping.h"

#include <unistd.h>

#include "common/slice.h"
#include "server/os/address.h"

enum { PING_TIMEOUT_SECONDS = 3 };

/* On failure errno says why. */
static bool ask(int fd, const struct sockaddr_un *address, char *answer, size_t room) {
    static const char ping[] = "PING\r\n";
    struct timeval timeout = {.tv_sec = PING_TIMEOUT_SECONDS};
    if (setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout) != 0) return false;
    if (connect(fd, (const struct sockaddr *)address, sizeof *address) != 0) return false;
    return send(fd, ping, strlen(ping), MSG_NOSIGNAL) > 0 && read(fd, answer, room) >= 0;
}

bool ping_server(const char *path, struct error *error) {
    struct sockaddr_un address;
    if (!address_for_path(&address, path, error)) return false;
    char answer[128] = "";
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    bool has_answer = fd >= 0 && ask(fd, &address, answer, sizeof answer - 1);
    if (!has_answer) error_set(error, errno, "no answer on %s", path);
    if (fd >= 0) close(fd);
    if (!has_answer) return false;

    answer[strcspn(answer, "\r")] = '\0';
    bool wants_login = slice_starts_with(slice_of(answer), SLICE("-NOAUTH")) ||
                       slice_starts_with(slice_of(answer), SLICE("-NOPERM"));
    if (strcmp(answer, "+PONG") == 0 || wants_login) return true;
    return fail(error, "%s answered \"%s\"", path, answer);
}
