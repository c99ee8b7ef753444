#include "server/ping.h"

#include <unistd.h>

#include "common/slice.h"
#include "server/os/address.h"

enum { PING_TIMEOUT_SECONDS = 3 };

bool ping_server(const char *path, struct error *error) {
    static const char ping[] = "PING\r\n";
    struct sockaddr_un address;
    if (!address_for_path(&address, path, error)) return false;
    struct timeval timeout = {.tv_sec = PING_TIMEOUT_SECONDS};
    char answer[128] = "";
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    bool asked =
        (fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof timeout) == 0 &&
         connect(fd, (struct sockaddr *)&address, sizeof address) == 0 &&
         send(fd, ping, strlen(ping), MSG_NOSIGNAL) > 0 && read(fd, answer, sizeof answer - 1) >= 0) ||
        fail_errno(error, "no answer on %s", path);
    if (fd >= 0) close(fd);
    answer[strcspn(answer, "\r")] = '\0';
    return asked && (strcmp(answer, "+PONG") == 0 || slice_starts_with(slice_of(answer), SLICE("-NOAUTH")) ||
                     fail(error, "%s answered \"%s\"", path, answer));
}
