#include "server/execute/name_map.h"

void name_map_init(struct name_map *map, struct random *random) {
    store_init(&map->store, random);
    map->table = NULL;
}

void name_map_deinit(struct name_map *map) {
    store_deinit(&map->store);
}

void *name_map_get(const struct name_map *map, struct slice name) {
    void *pointer = NULL;
    uint32_t node = map->table ? table_find(map->table, name).node : 0;
    if (node) memcpy(&pointer, table_entry(map->table, node).value.data, sizeof pointer);
    return pointer;
}

bool name_map_put(struct name_map *map, struct slice name, void *pointer) {
    if (!map->table) map->table = table_create(&map->store);
    struct entry entry = {.key = name, .value = {(const char *)&pointer, sizeof pointer}};
    return map->table && table_put(map->table, table_find(map->table, name), &entry) != 0;
}

void name_map_remove(struct name_map *map, struct slice name) {
    table_remove(map->table, table_find(map->table, name));
    /* Not while nearly empty, or a name that comes and goes would map and unmap memory each time. */
    if (map->store.heap.touched > MIB && !table_upkeep(map->table)) store_reclaim_step(&map->store);
}
