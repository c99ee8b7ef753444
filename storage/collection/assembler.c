#include "storage/collection/assembler.h"

void assembler_init(struct assembler *assembler) {
    *assembler = (struct assembler){.random = random_from_system()};
    store_init(&assembler->store, &assembler->random);
}

static void drop_collection(struct assembler *assembler) {
    if (!assembler->has_collection) return;
    gatherer_release(&assembler->gatherer);
    assembler->has_collection = false;
    while (store_reclaim_step(&assembler->store)) continue;
}

void assembler_deinit(struct assembler *assembler) {
    drop_collection(assembler);
    store_deinit(&assembler->store);
    buffer_release(&assembler->value);
}

struct editor *assembler_start(struct assembler *assembler, enum value_type type) {
    drop_collection(assembler);
    buffer_reset(&assembler->value, MIB);
    gatherer_init(&assembler->gatherer, &assembler->store, type);
    assembler->has_collection = true;
    return &assembler->gatherer.editor;
}

struct collection *assembler_copy(struct assembler *assembler, const struct collection *original) {
    struct editor *editor = assembler_start(assembler, original->type);
    struct collection_walk walk;
    collection_walk_start(&walk, original, 0, original->count, FORWARD);
    for (struct element element; collection_walk_next(&walk, &element);) editor_add(editor, &element);
    return editor->status == STATUS_OK ? &editor->collection : NULL;
}

bool assembler_finish(struct assembler *assembler, struct entry *entry) {
    const struct editor *editor = &assembler->gatherer.editor;
    if (editor->status != STATUS_OK) return false;
    entry->type = (uint8_t)editor->collection.type;
    entry->form = (uint8_t)collection_append_value(&assembler->value, &editor->collection);
    entry->value = buffer_slice(&assembler->value);
    return !assembler->value.failed;
}
