/* A request is an array of bulk strings, just as a reply may be. */
#include "tools/text/resp_writer.h"

/* A command ends with the element that reaches either. */
enum { FULL_ARGUMENTS = 1024, FULL_BYTES = 64 * KIB };

static void start_command(struct reply *out, const char *name, struct slice key, size_t more_arguments) {
    reply_array(out, 2 + more_arguments);
    reply_text(out, name);
    reply_bulk(out, key);
}

static void write_string(struct reply *out, const struct entry *entry) {
    start_command(out, "SET", entry->key, entry->deadline == NO_DEADLINE ? 1 : 3);
    reply_bulk(out, entry->value);
    if (entry->deadline == NO_DEADLINE) return;
    reply_text(out, "PXAT");
    reply_integer_as_text(out, entry->deadline);
}

static void gather_element(struct resp_writer *writer, enum value_type type, const struct element *element) {
    if (type == TYPE_ZSET) reply_double(&writer->arguments, element->score);
    reply_bulk(&writer->arguments, element->member);
    if (type == TYPE_HASH) reply_bulk(&writer->arguments, element->value);
    writer->argument_count += type_has_pairs(type) ? 2 : 1;
}

static void write_gathered(struct resp_writer *writer, struct reply *out, const struct entry *entry) {
    static const char *const commands[VALUE_TYPES] = {
        [TYPE_HASH] = "HSET", [TYPE_SET] = "SADD", [TYPE_ZSET] = "ZADD", [TYPE_LIST] = "RPUSH"};
    start_command(out, commands[entry->type], entry->key, writer->argument_count);
    buffer_append(&out->bytes, buffer_slice(&writer->arguments.bytes));
    if (writer->arguments.bytes.failed) out->bytes.failed = true;
    buffer_rewind(&writer->arguments.bytes, 0);
    writer->argument_count = 0;
}

static void write_element(struct resp_writer *writer, struct reply *out, const struct piece *piece) {
    const struct entry *entry = piece->entry;
    if (piece_is_first(piece)) start_command(out, "DEL", entry->key, 0);
    gather_element(writer, entry->type, &piece->element);
    bool is_full = writer->argument_count >= FULL_ARGUMENTS || writer->arguments.bytes.length >= FULL_BYTES;
    if (is_full || piece_is_last(piece)) write_gathered(writer, out, entry);
    if (piece_is_last(piece) && entry->deadline != NO_DEADLINE) {
        start_command(out, "PEXPIREAT", entry->key, 1);
        reply_integer_as_text(out, entry->deadline);
    }
}

void resp_write_piece(struct resp_writer *writer, struct reply *out, const struct piece *piece) {
    if (writer->db != piece->db) {
        reply_array(out, 2);
        reply_text(out, "SELECT");
        reply_integer_as_text(out, piece->db);
        writer->db = piece->db;
    }
    if (piece->entry->type == TYPE_STRING)
        write_string(out, piece->entry);
    else
        write_element(writer, out, piece);
}

void resp_writer_release(struct resp_writer *writer) {
    buffer_release(&writer->arguments.bytes);
}
