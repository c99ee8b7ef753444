/* The input is what a primary sends to its replica, from the first reply of the handshake on.
 *
 * Its first byte is a set of replica_option. The rest is steps with SEPARATOR between them, each a letter and
 * a body. Most steps wrap their body in the lengths and checksums that no mutation would get right. */
#include "server/replication/wire.h"
#include "storage/log/format.h"
#include "tests/fuzz/fuzz.h"
#include "tests/fuzz/replica.h"

#define SEPARATOR "@@@"

enum step {
    STEP_BYTES = 'b',    /* as they are; so is a step with any other letter */
    STEP_SEGMENT = 's',  /* a byte says how far before the replica's offset it begins */
    STEP_FRAME = 'f',    /* a byte for its kind, one for where to cut it in two, and its payload */
    STEP_SNAPSHOT = 'k', /* a Firn's snapshot */
    STEP_RDB = 'r',      /* a Redis's, which needs no checksum if it ends in zeros */
    STEP_TURN = 'u',     /* of the loop, so that what follows arrives apart */
    STEP_SETTLE = 'w',   /* until the replica has done all that it can */
    STEP_TICK = 't',
    STEP_CHECKPOINT = 'c', /* which runs while the next steps arrive */
    STEP_RECONNECT = 'n',
    STEP_OPERATOR = 'o', /* a byte chooses the command */
};

enum { SALT = 7, SNAPSHOT_OFFSET = 2000 /* which primary_seeds.py has too */ };

static const char *const operator_commands[] = {
    "CONFIG SET appendonly yes\n",
    "CONFIG SET appendonly no\n",
    "CONFIG SET replica-skip-unsupported yes\n",
    "CLIENT KILL TYPE master\n",
    "REPLICAOF NO ONE\nSET own 1\nREPLICAOF 127.0.0.1 1\n",
    "MGET a e n\nHLEN H\nHGET H 1\nSISMEMBER S m1\nZRANGE Z 0 1\nLINDEX L 1\nRANDOMKEY\n",
};

static uint64_t file_offset; /* of the next frame */

static uint8_t take_byte(struct slice *bytes) {
    if (bytes->length == 0) return 0;
    *bytes = slice_after(*bytes, 1);
    return (uint8_t)bytes->data[-1];
}

static void add_in_two(struct reply *out, const char *name, struct slice bytes, size_t cut) {
    const struct slice pieces[] = {{bytes.data, MIN(cut, bytes.length)},
                                   slice_after(bytes, MIN(cut, bytes.length))};
    for (size_t i = 0; i < COUNT_OF(pieces); i++) {
        if (pieces[i].length == 0) continue;
        wire_begin(out, name, 1);
        reply_bulk(out, pieces[i]);
    }
}

static void add_segment(struct reply *out, uint8_t overlap) {
    replica_settle();
    file_offset = LOG_HEADER_BYTES;
    wire_begin(out, WIRE_SEGMENT, 3);
    wire_number(out, SALT);
    wire_number(out, file_offset);
    wire_number(out, replica_offset() - overlap);
}

/* Such an effect would rightly take much memory. It is looked for from every byte, since a replica may begin
 * to read at any. */
static bool has_distant_patch(struct slice payload) {
    for (; payload.length > 0; payload = slice_after(payload, 1)) {
        struct slice rest = payload;
        struct effect effect;
        if (log_effect_take(&rest, &effect) && effect.kind == EFFECT_PATCH && effect.number >= MIB)
            return true;
    }
    return false;
}

static void add_frame(struct reply *out, struct slice body) {
    static const char header[LOG_FRAME_HEADER_BYTES];
    struct buffer frame = {0};
    uint8_t kind = take_byte(&body), cut = take_byte(&body);
    if (has_distant_patch(body)) return;
    buffer_append(&frame, (struct slice){header, sizeof header});
    buffer_append(&frame, body);
    log_frame_encode(frame.data, kind % 8, body.length, SALT, file_offset);
    file_offset += frame.length;
    add_in_two(out, WIRE_LOG, buffer_slice(&frame), cut);
    buffer_release(&frame);
}

static void add_snapshot(struct reply *out, struct slice body) {
    struct buffer file = {0};
    buffer_append(&file, body);
    fix_snapshot_checksums(file.data, file.length);
    wire_begin(out, WIRE_SNAPSHOT, 2);
    wire_number(out, file.length);
    wire_number(out, SNAPSHOT_OFFSET);
    add_in_two(out, WIRE_FILE, buffer_slice(&file), file.length / 2);
    buffer_release(&file);
}

static void add_rdb(struct reply *out, struct slice file) {
    reply_header(out, '$', (int64_t)file.length);
    buffer_append(&out->bytes, file);
}

static void take_step(struct slice body) {
    struct reply out = {0};
    switch (take_byte(&body)) {
    case STEP_SEGMENT: add_segment(&out, take_byte(&body)); break;
    case STEP_FRAME: add_frame(&out, body); break;
    case STEP_SNAPSHOT: add_snapshot(&out, body); break;
    case STEP_RDB: add_rdb(&out, body); break;
    case STEP_TURN: replica_take_turn(); break;
    case STEP_SETTLE: replica_settle(); break;
    case STEP_TICK: replica_tick(); break;
    case STEP_CHECKPOINT: replica_begin_checkpoint(); break;
    case STEP_RECONNECT: replica_reconnect(); break;
    case STEP_OPERATOR:
        replica_command(operator_commands[take_byte(&body) % COUNT_OF(operator_commands)]);
        break;
    case STEP_BYTES:
    default: replica_send(body);
    }
    replica_send(buffer_slice(&out.bytes));
    buffer_release(&out.bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct slice rest = {(const char *)data, size};
    file_offset = LOG_HEADER_BYTES;
    replica_start(take_byte(&rest));
    while (rest.length > 0) {
        const char *end = memmem(rest.data, rest.length, SEPARATOR, strlen(SEPARATOR));
        struct slice step = {rest.data, end ? (size_t)(end - rest.data) : rest.length};
        rest = slice_after(rest, MIN(step.length + strlen(SEPARATOR), rest.length));
        take_step(step);
    }
    replica_finish();
    return 0;
}
