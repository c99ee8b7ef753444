"""Seeds for primary.c, which describes their form. The files and the effects in them come from real servers."""

import itertools
import random
import re
import struct

from harness import Server, encode, redis_program
from test_differential_collections import BLOCKING, FAMILIES, expand

LOG, THAW, SKIPPING, RESCUE, PASSWORD, UPSTREAM, RESTART = (1 << bit for bit in range(7))
OPTIONS = [LOG | RESTART, THAW, LOG | THAW | RESCUE | RESTART, 0]
EFFECTS, END, FIRST_PART, MIDDLE_PART, LAST_PART = 1, 2, 4, 5, 6
KNOWN, OTHER, REDIS = b"firn" * 5, b"other" * 4, b"redis" * 4
KNOWN_OFFSET, SNAPSHOT_OFFSET = 1000, 2000
END_MARK = b"0123456789" * 4

# A key has the same type here as in replica.c, where those in capitals are large.
FILL = ("MSET a text n 7|SET e v PXAT 4000000000000|HSET h 1 a b 2|SADD s 1 b|SADD i 1 2 3|ZADD z 1 1 2.5 b|"
        "RPUSH l 1 b 1")
COLLECTIONS = [
    "HSET h 1 x c 3|HDEL h b|HINCRBY h 5 1|HDEL h 1", "SADD s c 4|SREM s 1|SADD i 70000|SMOVE s i c|SUNIONSTORE u s i",
    "ZADD z 3 c 0.1 1|ZREM z b|ZINCRBY z 2 d|ZREMRANGEBYRANK z 0 0|ZPOPMAX z|ZRANGESTORE y z 0 -1",
    "LPUSH l x y|RPUSH l z|LINSERT l BEFORE x w|LSET l 1 v|LREM l -1 1|LPOP l|LTRIM l 1 3|LMOVE l m LEFT RIGHT",
    "COPY h c|RENAME s h|PEXPIREAT z 1|PERSIST z|MOVE l 1|DEL z",
]
STRINGS = ["SET k v PXAT 4000000000000|APPEND a more|SETRANGE a 9 x|INCR n|PERSIST e|DEL n|SET k w",
           "SETBIT a 99 1|BITFIELD n SET i5 #3 -1 OVERFLOW SAT INCRBY u63 900 7|BITOP XOR k a n a|BITOP NOT e none",
           "SWAPDB 0 1|COPY a b DB 2|SELECT 1|FLUSHDB|SELECT 0|FLUSHALL"]
ONLY_FROM_REDIS = [
    "MULTI|SET a 1 NX GET|SELECT 1|RPUSH l a|EXEC|PING|REPLCONF GETACK *|PUBLISH c m",
    "SET a 1 IFEQ text PXAT 1|MSETEX 2 a 1 b 2 NX PX 9|DELEX n IFEQ 7|DELIFEQ e v|SCRIPT FLUSH",
    "XADD x 1-1 f v|PFADD a n|BITOP DIFF a n e|SORT l STORE h|FUNCTION FLUSH|INCR s|SET k v",
    "SET e w KEEPTTL|HSETEX h KEEPTTL FIELDS 2 b 1 c 2|HGETDEL H FIELDS 2 1 2|HSETEX h EX 9 FIELDS 1 b 1",
    "SORT l BY store STORE a|GEORADIUS z 0 0 1 m STORE n|FUNCTION LOAD f|ZRANGESTORE y z 0 9 BYSCORE LIMIT -1 1",
    "COPY none a DB 1|SMOVE none s b|RENAME none h", "EVAL return 0", "SELECT 99",
]
FAILING_TRANSACTION = "MULTI|SET a 1|INCR h|EXEC"


def commands(text):
    return [command.split() for command in text.split("|")]


def on_large_keys(text):
    return re.sub(r"\b[hszl]\b", lambda key: key[0].upper(), text)


WRITES = STRINGS + COLLECTIONS + [on_large_keys(text) for text in COLLECTIONS]


def seed(options, *steps):
    return bytes([options]) + b"@@@".join(steps)


def lineage(history, offset, *ancestors):
    positions = b"".join(name + struct.pack("<Q", end) for name, end in ancestors)
    return b"b" + encode("lineage", history + struct.pack("<Q", offset) + bytes(46) + positions + b"\xff")


def frame(payload, kind=EFFECTS, cut=0):
    return b"f" + bytes([kind, cut]) + payload


def payloads(log):
    at = 0
    while at < len(log):
        kind, length = struct.unpack_from("<IQ", log, at + 4)
        at += 24 + length
        if kind == EFFECTS:
            yield log[at - length:at]


def effects_of(firn, text):
    """A payload for each command."""
    client, log = firn.client(), max(firn.dir.glob("*.log"))
    client.pipeline(commands(f"FLUSHALL|{FILL}|{on_large_keys(FILL)}"))
    start = log.stat().st_size
    for command in commands(text):
        client(*command)
    return list(payloads(log.read_bytes()[start:]))


def transcript(firn):
    """All that a real primary sends to a new replica."""
    client, link = firn.client(), firn.client()
    link.write(encode("REPLCONF", "listening-port", 1) + encode("REPLCONF", "capa", "firn"))
    link.send("PSYNC", "?", -1, "VERSION", 1, "DATABASES", 16)
    lines, messages = [link.read() for _ in range(3)], [link.read()]
    while messages[-1][0] != b"file":
        messages.append(link.read())
    client.pipeline(commands(f"{STRINGS[0]}|{COLLECTIONS[0]}|PUBLISH c m"))
    while messages[-1][0] != b"publish":
        messages.append(link.read())
    return b"".join([f"+{line}\r\n".encode() for line in lines] + [encode(*message) for message in messages])


def from_firn(folder):
    firn = Server(folder / "primary").start()
    firn.client().pipeline(commands(f"{FILL}|SADD S {' '.join(f'm{i}' for i in range(150))}|SAVE"))
    snapshot, real = (firn.dir / "dump.fks").read_bytes(), transcript(firn)
    runs = [effects_of(firn, text) for text in WRITES]
    firn.kill()

    resume = [b"b+OK\r\n+FIRN\r\n+CONTINUE\r\n", lineage(KNOWN, 9000), b"s\0"]
    full = [b"b+OK\r\n+FIRN\r\n+FULLRESYNC %s %d\r\n" % (OTHER.hex().encode(), SNAPSHOT_OFFSET + 9),
            lineage(OTHER, 9000), b"k" + snapshot, b"s\0"]
    fork = lineage(OTHER, 9000, (KNOWN, KNOWN_OFFSET + 500))
    one, two, three = runs[0][:3]
    return [resume + [frame(payload) for payload in run] for run in runs] + [
        resume + [frame(one, FIRST_PART, 9), b"u", frame(two, MIDDLE_PART), frame(three, LAST_PART, 30),
                  frame(b"", END), b"s" + bytes([len(three)]), frame(three + one), b"bping\r\npublish c m\r\n"],
        resume + [frame(b"".join(runs[-2])), b"c", b"u", frame(b"".join(runs[-3])), b"o\5", fork, b"t", frame(one)],
        resume + [frame(one), b"bdamaged why\r\n", b"n"] + full + [frame(two)],
        resume + [b"o\0", frame(one), b"o\1", b"o\3", b"n"] + resume + [b"berror why\r\n", b"w", b"o\4"],
        full + [frame(b"".join(runs[3])), b"w", b"t", frame(b"".join(runs[-4]))],
        [b"b" + real],
    ]


def other_writes(client):
    """Every form of write that the differential tests have for collections, a few to a script, on known keys."""
    rng = random.Random(1)
    keys = {"H": "hH", "S": "sSi", "Z": "zZ", "X": "zZ", "U": "zZsS", "L": "lLm"}
    writes = [form for form in FAMILIES + BLOCKING if "write" in client("COMMAND", "INFO", form.split()[0])[0][2]]
    filled = [[word for slot in form.split() for word in ([rng.choice(keys[slot])] if slot in keys else
                                                          expand(rng, slot)[:8])] for form in writes]
    steps = [b"b" + encode(*command) for command in filled]
    return [steps[at:at + 8] for at in range(0, len(steps), 8)]


def from_redis(folder):
    redis = Server(folder / "upstream", "--rdbchecksum", "no", program=redis_program(folder)).start()
    client, files = redis.client(), []
    for text in (FILL, "XADD x 1-1 f v"):
        client.pipeline(commands(f"{text}|SAVE"))
        files.append((redis.dir / "dump.rdb").read_bytes())
    restore = encode("RESTORE", "r", 0, client("DUMP", "z")[:-8] + bytes(8), "REPLACE")
    others = other_writes(client)
    redis.kill()

    def inline(text):
        """With no lengths, so that a mutation can change the size of a word."""
        return [b"b" + command.encode() + b"\r\n" for command in text.split("|")]

    resume = [b"b+OK\r\n+OK\r\n+CONTINUE %s\r\n" % OTHER.hex().encode()]
    full = [b"b+OK\r\n+OK\r\n\n+FULLRESYNC %s 700\r\n\n" % REDIS.hex().encode()]
    stream = b"b" + b"".join(encode(*command) for command in commands(ONLY_FROM_REDIS[0])) + restore
    return [resume + inline(text) for text in WRITES + ONLY_FROM_REDIS] + [
        *([b"o\2"] + resume + steps for steps in others),
        full + [b"r" + files[0], stream, b"w", b"c", b"n"] + resume + inline(STRINGS[0]),
        full + [b"b$EOF:" + END_MARK + b"\r\n" + files[0], b"u", b"b" + END_MARK, b"u", stream],
        resume + inline(FAILING_TRANSACTION) + [b"n", b"b+OK\r\n+FIRN\r\n+CONTINUE\r\n"],
        full + [b"r" + files[1], b"w", b"o\2", b"n"] + full + [b"r" + files[1]],
    ]


def primary_seeds(folder):
    firn, redis = from_firn(folder), from_redis(folder)
    seeds = []
    for number, (steps, options) in enumerate(itertools.product(firn + redis, OPTIONS)):
        if steps in redis:
            options |= UPSTREAM | (SKIPPING if number % 2 else 0)
        seeds.append(seed(options, *steps))
    refusals = [b"-NOAUTH\r\n", b"-ERR AUTH <password> called\r\n", b"+OK\r\n-ERR no\r\n"]
    return seeds + [seed(PASSWORD, b"b+OK\r\n+OK\r\n", *firn[0]), *(seed(PASSWORD, b"b" + text) for text in refusals)]
