/* The live table's resizing, for this folder alone. */
#pragma once

#include "storage/live/table.h"

bool resize_init(struct table *table);
void resize_deinit(struct table *table);

/* As array_compact and array_dismantle_step, for the slots. */
void resize_compact(struct table *table);
bool resize_dismantle_step(struct table *table);

/* Called after each insertion or removal: starts the resize that is due, or advances the one under way. */
void resize_after_change(struct table *table, unsigned chain_length);

void resize_step(struct table *table);

/* The slots' shares of table_memory and table_memory_reserved. */
size_t resize_memory(const struct table *table);
size_t resize_memory_reserved(const struct table *table);
