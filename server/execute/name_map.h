/* A map from names to pointers, on the live table: clients choose these names too. */
#pragma once

#include "storage/live/table.h"

/* Must not move once initialized. */
struct name_map {
    struct store store;
    struct table *table; /* NULL until first used */
};

void name_map_init(struct name_map *map, struct random *random);
void name_map_deinit(struct name_map *map);

/* NULL for a name that is absent. */
void *name_map_get(const struct name_map *map, struct slice name);
bool name_map_put(struct name_map *map, struct slice name, void *pointer);

/* The name is present. */
void name_map_remove(struct name_map *map, struct slice name);
