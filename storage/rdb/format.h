/* The RDB format's numbers, shared by its reader and writer. */
#pragma once

#include <isa-l/crc64.h>

#include "common/slice.h"

/* Valkey went its own way after version 11, and some codes mean one thing there and another in Redis. */
struct rdb_version {
    unsigned number;
    bool is_valkey;
};

/* The forks number alike up to type 21 and from opcode 244. Other servers put codes of their own in the gap
 * between, in files of older versions, so a code there counts only from the version that brought it. */
struct rdb_origin {
    enum { RDB_BOTH_FORKS, RDB_REDIS, RDB_VALKEY } fork;
    unsigned since;
};

static inline bool rdb_version_has(struct rdb_version version, struct rdb_origin origin) {
    return version.number >= origin.since &&
           (origin.fork == RDB_BOTH_FORKS || (origin.fork == RDB_VALKEY) == version.is_valkey);
}

enum {
    RDB_FIRST_VERSION_WITH_CHECKSUM = 5,
    RDB_FIRST_VALKEY_VERSION = 80,
    RDB_SIGNATURE_BYTES = 9,
    RDB_DUMP_FOOTER_BYTES = 2 + 8,

    /* The types that Firn writes. It reads many more. */
    RDB_TYPE_STRING = 0,
    RDB_TYPE_LIST = 1,
    RDB_TYPE_SET = 2,
    RDB_TYPE_HASH = 4,
    RDB_TYPE_ZSET = 5,

    RDB_OP_NO_EVICTION = 241,   /* Redis only */
    RDB_OP_HASH_TEMPLATE = 242, /* Redis only */
    RDB_OP_KEY_METADATA = 243,  /* Redis only */
    RDB_OP_SLOT_IMPORT = 243,   /* Valkey only */
    RDB_OP_SLOT_INFO = 244,
    RDB_OP_FUNCTION = 245,
    RDB_OP_EARLY_FUNCTION = 246, /* from the release candidates of Redis 7.0 */
    RDB_OP_MODULE_AUX = 247,
    RDB_OP_IDLE = 248,
    RDB_OP_FREQUENCY = 249,
    RDB_OP_AUX = 250,
    RDB_OP_RESIZE_DB = 251,
    RDB_OP_DEADLINE_MS = 252,
    RDB_OP_DEADLINE_SECONDS = 253,
    RDB_OP_SELECT_DB = 254,
    RDB_OP_END = 255,

    /* A length's first byte. Below RDB_LENGTH_14 it is the length itself. */
    RDB_LENGTH_14 = 0x40,
    RDB_LENGTH_32 = 0x80,
    RDB_LENGTH_64 = 0x81,
    RDB_STRING_INT8 = 0xc0, /* then 16 and 32 */
    RDB_STRING_LZF = 0xc3,
};

union rdb_score {
    double value;
    uint64_t bits;
};

/* CRC-64/Jones, reflected. ISA-L inverts it on the way in and out, and Redis does not. */
static inline uint64_t rdb_crc(uint64_t crc, struct slice bytes) {
    return ~crc64_jones_refl(~crc, (const unsigned char *)bytes.data, bytes.length);
}
