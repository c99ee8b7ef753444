#include "storage/random.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>

struct random random_from_system(void) {
    struct random random = {0};
    random_secrets(&random, &random.state, 1);
    return random;
}

struct random random_from_seed(uint64_t seed) {
    return (struct random){.state = seed, .repeatable = true};
}

void random_secrets(struct random *random, uint64_t *words, size_t count) {
    if (random->repeatable) {
        for (size_t i = 0; i < count; i++) words[i] = random_next(random);
        return;
    }
    for (size_t filled = 0, size = count * sizeof *words; filled < size;) {
        ssize_t got = getrandom((char *)words + filled, size - filled, 0);
        if (got < 0 && errno != EINTR) { /* only where the call is missing or forbidden: so at start-up */
            perror("firn: getrandom");
            abort();
        }
        if (got > 0) filled += (size_t)got;
    }
}

uint64_t random_identity(struct random *random) {
    uint64_t identity = 0;
    while (identity == 0) random_secrets(random, &identity, 1);
    return identity;
}
