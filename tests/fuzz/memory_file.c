#include <sys/mman.h>

#include "storage/file.h"
#include "tests/fuzz/fuzz.h"

int memory_file(struct slice bytes) {
    int fd = memfd_create("fuzz", MFD_CLOEXEC);
    REQUIRE(fd >= 0 && file_write_at(fd, bytes.data, bytes.length, 0));
    return fd;
}

__attribute__((no_sanitize("coverage"))) void touch(struct slice bytes) {
    volatile char sink;
    for (size_t i = 0; i < bytes.length; i++) sink = bytes.data[i];
    (void)sink;
}
