/* Passwords as they are kept: SHA-256 digests, which is what Redis's files have. */
#pragma once

#include "common/buffer.h"

struct password {
    unsigned char digest[32];
};

/* False if OpenSSL cannot, which takes a lack of memory. */
bool password_from_text(struct password *password, struct slice text);

/* For 64 hexadecimal digits in lower case, and nothing else. */
bool password_from_hex(struct password *password, struct slice hex);

struct password_hex {
    char text[2 * sizeof(struct password) + 1];
};
struct password_hex password_to_hex(const struct password *password);

/* In constant time. */
bool password_equals(const struct password *one, const struct password *other);
