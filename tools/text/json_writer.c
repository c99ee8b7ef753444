#include "tools/text/json_writer.h"

#include <inttypes.h>
#include <openssl/evp.h>

#include "tools/text/rows.h"

static void append_escaped(struct buffer *out, struct slice text) {
    size_t plain_from = 0;
    for (size_t i = 0; i < text.length; i++) {
        unsigned char c = (unsigned char)text.data[i];
        if (c >= ' ' && c != '"' && c != '\\' && c != 0x7f) continue;
        buffer_append(out, (struct slice){text.data + plain_from, i - plain_from});
        plain_from = i + 1;
        if (c == '"' || c == '\\' || c == '\n')
            buffer_printf(out, "\\%c", c == '\n' ? 'n' : c);
        else
            buffer_printf(out, "\\u%04x", c);
    }
    buffer_append(out, slice_after(text, plain_from));
}

static void append_member(struct buffer *out, struct slice name, struct slice bytes) {
    bool is_text = is_utf8(bytes);
    buffer_append(out, name);
    buffer_append(out, is_text ? SLICE("\":\"") : SLICE(BASE64_SUFFIX "\":\""));
    if (is_text)
        append_escaped(out, bytes);
    else if (buffer_reserve(out, (bytes.length / 3 + 1) * 4))
        out->length += (size_t)EVP_EncodeBlock((unsigned char *)buffer_end(out),
                                               (const unsigned char *)bytes.data, (int)bytes.length);
    buffer_append_byte(out, '"');
}

void json_append_entry(struct buffer *out, unsigned db, const struct entry *entry) {
    append_member(out, SLICE("{\"key"), entry->key);
    append_member(out, SLICE(",\"value"), entry->value);
    if (db != 0) buffer_printf(out, ",\"" DB_FIELD "\":%u", db);
    if (entry->deadline != NO_DEADLINE)
        buffer_printf(out, ",\"" DEADLINE_FIELD "\":%" PRId64, entry->deadline);
    buffer_append(out, SLICE("}\n"));
}
