/* The live table's resizing, for table.c alone. */
#pragma once

#include "storage/live/table.h"

bool resize_init(struct table *table);

/* Called after each insertion or removal: starts the resize that is due, or advances the one under way. */
void resize_after_change(struct table *table, unsigned chain_length);

void resize_step(struct table *table);

/* The slots' share of table_memory_reserved. */
size_t resize_memory_reserved(const struct table *table);
