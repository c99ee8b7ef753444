#include "tools/text/base64.h"

#include <ctype.h>
#include <openssl/evp.h>

void base64_append(struct buffer *out, struct slice bytes) {
    if (buffer_reserve(out, (bytes.length / 3 + 1) * 4))
        out->length += (size_t)EVP_EncodeBlock((unsigned char *)buffer_end(out),
                                               (const unsigned char *)bytes.data, (int)bytes.length);
}

static bool is_digit(char c) {
    return isalnum((unsigned char)c) || c == '+' || c == '/';
}

/* The digits are checked here, because OpenSSL passes over dashes and spaces at the end. */
bool base64_decode(struct buffer *text) {
    struct slice digits = buffer_slice(text);
    size_t padding = 0;
    while (padding < MIN(digits.length, 2) && digits.data[digits.length - 1 - padding] == '=') padding++;
    if (digits.length == 0) return true;
    if (digits.length > INT32_MAX || digits.length % 4 != 0) return false;
    for (size_t i = 0; i < digits.length - padding; i++)
        if (!is_digit(digits.data[i])) return false;
    int length =
        EVP_DecodeBlock((unsigned char *)text->data, (const unsigned char *)digits.data, (int)digits.length);
    text->length = length < 0 ? 0 : (size_t)length - padding;
    return length >= 0;
}
