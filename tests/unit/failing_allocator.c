/* The linker sends the project's allocations through these. */
#include <sys/mman.h>

#include "tests/unit/unit.h"

/* Volatile, since the compiler takes it that an allocation leaves the program's variables alone. */
static _Thread_local volatile long countdown;
static _Thread_local volatile bool has_failed;

void fail_allocation(long nth) {
    countdown = nth;
    has_failed = false;
}

bool allocation_failed(void) {
    countdown = 0;
    return has_failed;
}

static bool is_due(void) {
    if (countdown == 0 || --countdown > 0) return false;
    has_failed = true;
    errno = ENOMEM;
    return true;
}

#define WRAP(type, name, failure, parameters, arguments) \
    type __real_##name parameters; \
    type __wrap_##name parameters; \
    __attribute__((used)) type __wrap_##name parameters { \
        return is_due() ? (failure) : __real_##name arguments; \
    }

WRAP(void *, malloc, NULL, (size_t size), (size))
WRAP(void *, calloc, NULL, (size_t count, size_t size), (count, size))
WRAP(void *, realloc, NULL, (void *block, size_t size), (block, size))
WRAP(void *, mmap, MAP_FAILED, (void *at, size_t size, int access, int flags, int fd, off_t offset),
     (at, size, access, flags, fd, offset))
WRAP(void *, mremap, MAP_FAILED, (void *at, size_t old_size, size_t size, int flags, void *to),
     (at, old_size, size, flags, to))
