/* What the commands for single bits share with those for fields of them. */
#pragma once

#include "server/execute/call.h"

#define BAD_BIT_OFFSET "ERR bit offset is not an integer or out of range"

/* `text` counts units of so many bits. False, with no reply, unless a string can have that bit. */
bool parse_bit_offset(const struct call *call, struct slice text, unsigned unit_bits, uint64_t *offset);
