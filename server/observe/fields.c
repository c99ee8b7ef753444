#include "server/observe/fields.h"

#include <inttypes.h>

void field_number(struct buffer *out, const char *name, uint64_t value) {
    buffer_printf(out, "%s:%" PRIu64 "\r\n", name, value);
}

void field_signed(struct buffer *out, const char *name, int64_t value) {
    buffer_printf(out, "%s:%" PRId64 "\r\n", name, value);
}

void field_decimal(struct buffer *out, const char *name, double value) {
    buffer_printf(out, "%s:%.2f\r\n", name, value);
}

void field_text(struct buffer *out, const char *name, const char *value) {
    buffer_printf(out, "%s:%.*s\r\n", name, (int)strcspn(value, "\r\n"), value);
}

void field_bytes(struct buffer *out, const char *name, uint64_t value) {
    field_number(out, name, value);
    double scaled = (double)value;
    const char *unit = "BKMGTPE";
    for (; scaled >= 1024; unit++) scaled /= 1024;
    buffer_printf(out, "%s_human:%.*f%c\r\n", name, *unit == 'B' ? 0 : 2, scaled, *unit);
}
