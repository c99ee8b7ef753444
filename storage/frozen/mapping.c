#include "storage/frozen/mapping.h"

#include <sys/mman.h>

_Thread_local struct mapping *mapping_being_read;

static void on_bus_error(int number, siginfo_t *info, void *context) {
    (void)context;
    struct mapping *mapping = mapping_being_read;
    if (mapping && (uintptr_t)info->si_addr - (uintptr_t)mapping->bytes < mapping->size &&
        mmap(mapping->bytes, mapping->size, PROT_READ,
             MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE, -1, 0) != MAP_FAILED) {
        mapping->lost = true;
        return;
    }
    signal(number, SIG_DFL);
    raise(number);
}

void mapping_open(struct mapping *mapping, int fd, size_t size) {
    sigaction(SIGBUS, &(struct sigaction){.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO}, NULL);
    char *bytes = mmap(NULL, size, PROT_READ, MAP_SHARED, fd, 0);
    bool mapped = bytes != MAP_FAILED;
    *mapping = (struct mapping){.fd = fd, .bytes = mapped ? bytes : NULL, .size = size, .lost = !mapped};
}

void mapping_close(struct mapping *mapping) {
    if (mapping->bytes) munmap(mapping->bytes, mapping->size);
}
