#include "server/config/password.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>

#include "common/number.h"

bool password_from_text(struct password *password, struct slice text) {
    return EVP_Digest(text.data, text.length, password->digest, NULL, EVP_sha256(), NULL) == 1;
}

bool password_from_hex(struct password *password, struct slice hex) {
    if (hex.length != 2 * sizeof password->digest) return false;
    for (size_t i = 0; i < hex.length; i++)
        if (hex_digit_value(hex.data[i]) < 0 || ascii_lower(hex.data[i]) != hex.data[i]) return false;
    for (size_t i = 0; i < sizeof password->digest; i++)
        password->digest[i] =
            (unsigned char)(hex_digit_value(hex.data[2 * i]) * 16 + hex_digit_value(hex.data[2 * i + 1]));
    return true;
}

struct password_hex password_to_hex(const struct password *password) {
    struct password_hex hex = {""};
    format_hex(hex.text, password->digest, sizeof password->digest);
    return hex;
}

bool password_equals(const struct password *one, const struct password *other) {
    return CRYPTO_memcmp(one->digest, other->digest, sizeof one->digest) == 0;
}
