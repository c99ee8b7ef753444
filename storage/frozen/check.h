/* Checking a whole snapshot against its checksums. It reads through the descriptor, so any thread may. */
#pragma once

#include <stdatomic.h>

#include "storage/frozen/frozen.h"

/* All but the records. `cancelled` may be NULL; once it is set, these fail soon. */
bool frozen_check_structure(const struct frozen *file, const atomic_bool *cancelled, struct error *fault);

bool frozen_check_records(const struct frozen *file, const atomic_bool *cancelled, struct error *fault);
