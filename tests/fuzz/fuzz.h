/* What the libFuzzer targets share. */
#pragma once

#include <stdint.h>
#include <stdlib.h>

#include "common/slice.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define REQUIRE(condition) ((condition) ? (void)0 : abort())

/* A descriptor, the caller's, of a file with these bytes. */
int memory_file(struct slice bytes);

/* Reads every byte, for the sanitizer's sake. */
void touch(struct slice bytes);
