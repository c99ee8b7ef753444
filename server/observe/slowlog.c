#include "server/observe/slowlog.h"

#include <stdio.h>
#include <stdlib.h>

#include "common/clock.h"

enum { SHOWN_BYTES = 128 };

/* Kept as the reply it will be, which is the same in both protocols. */
struct slow_entry {
    struct list link;
    struct reply reply;
};

void slowlog_init(struct slowlog *slowlog) {
    *slowlog = (struct slowlog){0};
    list_init(&slowlog->entries);
}

static void destroy_entry(struct slow_entry *entry) {
    buffer_release(&entry->reply.bytes);
    free(entry);
}

void slowlog_trim(struct slowlog *slowlog, size_t count) {
    for (; slowlog->count > count; slowlog->count--)
        destroy_entry(CONTAINER_OF(list_pop(&slowlog->entries), struct slow_entry, link));
}

void slowlog_clear(struct slowlog *slowlog) {
    slowlog_trim(slowlog, 0);
}

static void write_arguments(struct reply *reply, const struct slow_command *command) {
    size_t shown = MIN(command->argc, SLOWLOG_SHOWN_ARGUMENTS);
    reply_array(reply, shown);
    for (size_t i = 0; i < shown; i++) {
        char text[SHOWN_BYTES + 64];
        struct slice argument = command->shown[i];
        if (i == SLOWLOG_SHOWN_ARGUMENTS - 1 && command->argc > shown) {
            argument = (struct slice){
                text, (size_t)snprintf(text, sizeof text, "... (%zu more arguments)", command->argc - i)};
        } else if (argument.length > SHOWN_BYTES) {
            memcpy(text, argument.data, SHOWN_BYTES);
            int note = snprintf(text + SHOWN_BYTES, sizeof text - SHOWN_BYTES, "... (%zu more bytes)",
                                argument.length - SHOWN_BYTES);
            argument = (struct slice){text, SHOWN_BYTES + (size_t)note};
        }
        reply_bulk(reply, argument);
    }
}

void slowlog_add(struct slowlog *slowlog, const struct slow_command *command) {
    struct slow_entry *entry = calloc(1, sizeof *entry);
    if (!entry) return;
    reply_array(&entry->reply, 6);
    reply_integer(&entry->reply, slowlog->next_id++);
    reply_integer(&entry->reply, wall_ms() / 1000);
    reply_integer(&entry->reply, command->duration_us);
    write_arguments(&entry->reply, command);
    reply_text(&entry->reply, command->client_address);
    reply_text(&entry->reply, command->client_name);
    if (entry->reply.bytes.failed) {
        destroy_entry(entry);
        return;
    }
    list_append(&slowlog->entries, &entry->link);
    slowlog->count++;
}

void slowlog_reply(const struct slowlog *slowlog, struct reply *reply, size_t count) {
    count = MIN(count, slowlog->count);
    reply_array(reply, count);
    for (struct list *link = slowlog->entries.previous; count > 0; count--, link = link->previous)
        buffer_append(&reply->bytes, buffer_slice(&CONTAINER_OF(link, struct slow_entry, link)->reply.bytes));
}
