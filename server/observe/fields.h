/* INFO's lines. */
#pragma once

#include "common/buffer.h"

void field_number(struct buffer *out, const char *name, uint64_t value);
void field_signed(struct buffer *out, const char *name, int64_t value);
void field_decimal(struct buffer *out, const char *name, double value);

/* Up to any line end in it. */
void field_text(struct buffer *out, const char *name, const char *value);

/* With a second line, for people. */
void field_bytes(struct buffer *out, const char *name, uint64_t value);
