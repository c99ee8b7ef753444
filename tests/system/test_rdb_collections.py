"""Hashes, sets, sorted sets and lists in RDB files and DUMP payloads."""

import math
import random
import struct

import pytest
import test_tool
from harness import MB, Error, needs_plain_build, wait_until
from test_rdb import EIGHT, STRING, fields, payload, rdb

build = test_tool.build

STRICT = ("--sanitize-dump-payload", "yes")


def signed(number, width):
    return number.to_bytes(width, "little", signed=True)


def fits(number, bits):
    return -1 << bits - 1 <= number < 1 << bits - 1


def string(data):
    return fields(len(data), data)


def listpack(*items, count=None):
    def content(item):
        if isinstance(item, str):
            size = len(item)
            head = (bytes([0x80 | size]) if size < 64 else struct.pack(">H", 0xE000 | size) if size < 4096
                    else struct.pack("<BI", 0xF0, size))
            return head + item.encode()
        if fits(item, 13):
            return bytes([item]) if 0 <= item < 128 else struct.pack(">H", 0xC000 | item & 0x1FFF)
        return next(bytes([0xF1 + i]) + signed(item, w) for i, w in enumerate((2, 3, 4, 8)) if fits(item, 8 * w))

    def link(size):
        groups = 1 if size < 128 else 2 if size < 16383 else 3
        return bytes(size >> 7 * i & 127 | (128 if i < groups - 1 else 0) for i in reversed(range(groups)))

    body = b"".join(data + link(len(data)) for data in map(content, items))
    return struct.pack("<IH", len(body) + 7, len(items) if count is None else count) + body + b"\xff"


def zip_length(size):
    return bytes([size]) if size < 254 else struct.pack("<BI", 254, size)


def ziplist(*items, count=None):
    def content(item):
        if isinstance(item, str):
            size = len(item)
            head = (bytes([size]) if size < 64 else struct.pack(">H", 0x4000 | size) if size < 16384
                    else struct.pack(">BI", 0x80, size))
            return head + item.encode()
        if 0 <= item <= 12:
            return bytes([0xF1 + item])
        return next(bytes([tag]) + signed(item, width)
                    for tag, width in ((0xFE, 1), (0xC0, 2), (0xF0, 3), (0xD0, 4), (0xE0, 8)) if fits(item, 8 * width))

    body = last = b""
    for item in items:
        last = zip_length(len(last)) + content(item)
        body += last
    header = struct.pack("<IIH", len(body) + 11, 10 + len(body) - len(last), len(items) if count is None else count)
    return header + body + b"\xff"


def zipmap(*items):
    def encoded(number, item):
        text = str(item).encode()
        return zip_length(len(text)) + (b"\x02" + text + b"??" if number % 2 else text)

    return bytes([len(items) // 2]) + b"".join(encoded(*pair) for pair in enumerate(items)) + b"\xff"


def intset(width, *numbers):
    return struct.pack("<II", width, len(numbers)) + b"".join(signed(number, width) for number in numbers)


def double(number):
    return struct.pack("<d", number)


def flat(groups):
    return [item for group in groups for item in group]


NUMBERS = sorted({0, 12, 13, *(sign * (1 << bits) + step for bits in (7, 12, 15, 23, 31) for sign in (1, -1)
                               for step in (-1, 0)), -1 << 63, (1 << 63) - 1})
ITEMS = [*NUMBERS, "", "007", "-0", *("x" * size for size in (63, 64, 253, 254, 4095, 4096, 16378, 16384))]
TEXTS = [str(item) for item in ITEMS]
PAIRS = list(zip(TEXTS, reversed(TEXTS)))
ITEM_PAIRS = list(zip(ITEMS, reversed(ITEMS)))
SCORED = [("low", "-inf"), (7, -70000), ("a", "0.1"), ("b", 3), ("c", "1e+300"), ("high", "inf")]

LIST = [text.encode() for text in TEXTS]
HASH = dict(zip(LIST, reversed(LIST)))
ZSET = [(str(member).encode(), float(score)) for member, score in SCORED]
SMALL = {b"a": b"1", b"bb": b"two"}
TEMPLATE = fields(b"\xf2", 900, [("a",), ("bb",)], b"\xf2", 4, [("z",)])

# An RDB version that has it, the type's code, what follows the key, and what that stands for.
ENCODINGS = [
    (1, 1, fields([(text,) for text in TEXTS]), LIST),
    (1, 2, fields([(text,) for text in TEXTS]), set(LIST)),
    (1, 3, fields([(str(m), {"inf": b"\xfe", "-inf": b"\xff"}.get(s, str(s))) for m, s in SCORED]), ZSET),
    (1, 4, fields(PAIRS), HASH),
    (8, 5, fields([(str(member), double(float(score))) for member, score in reversed(SCORED)]), ZSET),
    (2, 9, string(zipmap(*flat(PAIRS))), HASH),
    (2, 10, string(ziplist(*ITEMS)), LIST),
    (2, 10, string(ziplist(*ITEMS, count=65535)), LIST),
    *((2, 11, string(intset(width, *numbers)), {b"%d" % number for number in numbers})
      for width in (2, 4, 8) for numbers in [[number for number in NUMBERS if fits(number, 8 * width)]]),
    (2, 12, string(ziplist(*flat(SCORED))), ZSET),
    (4, 13, string(ziplist(*flat(ITEM_PAIRS))), HASH),
    (7, 14, fields(3, *map(string, [ziplist(*ITEMS[:9]), ziplist(), ziplist(*ITEMS[9:])])), LIST),
    (10, 16, string(listpack(*flat(ITEM_PAIRS))), HASH),
    (10, 17, string(listpack(*flat(SCORED), count=65535)), ZSET),
    (10, 18, fields(3, 2, string(listpack(*ITEMS[:-1])), 2, string(listpack()), 1, TEXTS[-1]), LIST),
    (11, 20, string(listpack(*ITEMS)), set(LIST)),
    (12, 22, fields([(0, "a", "1"), (0, "bb", "two")]), SMALL),
    (12, 23, string(listpack("a", 1, 0, "bb", "two", 0)), SMALL),
    (12, 24, fields(EIGHT, [(0, "a", "1"), (0, "bb", "two")]), SMALL),
    (12, 25, EIGHT + string(listpack("a", 1, 0, "bb", "two", 0)), SMALL),
    (15, 29, fields(0, string(listpack("a", "bb")), string(listpack(5, 1, "two"))), SMALL),
    (15, 29, fields(1, [("a",), ("bb",)], string(listpack(5, 1, "two"))), SMALL),
    (15, 31, fields(0, string(listpack("a", "bb")), "1", "two"), SMALL),
    (15, 31, fields(1, [("a",), ("bb",)], "1", "two"), SMALL),
    (17, 34, EIGHT + string(listpack("a", 0, "bb", 0)), set(SMALL)),
    (17, 35, fields(EIGHT, [(0, "a"), (0, "bb")]), set(SMALL)),
    (80, 22, fields([("a", "1", EIGHT), ("bb", "two", EIGHT)]), SMALL),
]
FILE_ONLY = [(15, 30, string(listpack(900, 1, "two")), SMALL), (15, 32, fields(900, "1", "two"), SMALL)]


def file_of(version, *values):
    """With a key for each (code, body), named by its number. It has no checksum, which Python is slow at."""
    signature = b"VALKEY%03d" % version if version >= 80 else b"REDIS%04d" % version
    keys = (fields(bytes([code]), str(number), body) for number, (code, body) in enumerate(values))
    return signature + (TEMPLATE if 15 <= version < 80 else b"") + b"".join(keys) + STRING + b"\xff" + bytes(8)


def restore(client, version, code, body, *options):
    return client("RESTORE", "k", 0, payload(version, bytes([code]), body), *options)


def test_restore_reads_every_encoding_as_redis_does(client, start_redis):
    redis = start_redis(*STRICT).client()
    for version, code, body, expected in ENCODINGS:
        data = payload(version, bytes([code]), body)
        for target in (client, redis) if version <= 10 else (client,):
            assert target("RESTORE", "k", 0, data, "REPLACE") == "OK", code
            assert target.collections(["k"]) == [expected], code


@pytest.mark.parametrize("versions", [range(1, 80), [80]], ids=["Redis", "Valkey"])
def test_a_first_start_imports_every_encoding(make_server, versions):
    chosen = [row for row in ENCODINGS + FILE_ONLY if row[0] in versions]
    server = make_server()
    (server.dir / "dump.rdb").write_bytes(file_of(max(row[0] for row in chosen), *(row[1:3] for row in chosen)))
    assert server.start().client().collections(range(len(chosen))) == [row[3] for row in chosen]


def changed(data, at, byte):
    return data[:at] + bytes([byte]) + data[at + 1:]


MALFORMED = [
    (2, fields([("a",), ("a",)]), "member comes twice"),
    (2, fields([("1",), (b"\xc0\x01",)]), "member comes twice"),
    (2, fields([(str(number % 999),) for number in range(1000)]), "member comes twice"),
    (4, fields([("a", "1"), ("a", "2")]), "field comes twice"),
    (5, fields([("a", double(1)), ("a", double(2))]), "member comes twice"),
    (9, string(zipmap("a", 1, "a", 1)), "field comes twice"),
    (11, string(intset(2, 1, 1)), "member comes twice"),
    (17, string(listpack(1, 1, "1", 1)), "member comes twice"),
    (31, fields(1, [("a",), ("a",)], "1", "2"), "field comes twice"),
    (3, fields([("a", b"\xfd")]), "not a number"),
    (3, fields([("a", "1x")]), "not a number"),
    (5, fields([("a", double(math.nan))]), "not a number"),
    (12, string(ziplist("a", "nan")), "not a number"),
    (17, string(listpack("a", "")), "not a number"),
    (12, string(ziplist("a", 1, "b")), "lacks its value"),
    (13, string(ziplist("a")), "lacks its value"),
    (16, string(listpack("a", 1, "b")), "lacks its value"),
    (23, string(listpack("a", 1)), "lacks its value"),
    (29, fields(1, [("a",), ("b",)], string(listpack(5, 1))), "lacks its value"),
    (29, fields(1, [("a",)], string(listpack(5, 1, 2))), "more values than fields"),
    (30, string(listpack("a", 1)), "does not name its template"),
    (30, string(listpack(5, 1)), "template that is missing"),
    (32, fields(5, "1"), "template that is missing"),
    (31, fields(2), "template is malformed"),
    (18, fields(1, 3, "a"), "node is malformed"),
    *((20, string(data), "listpack is malformed") for data in [
        b"", listpack("a")[:-1], listpack("a", count=2), listpack("a", "b", count=1),
        *(changed(listpack("a"), at, byte) for at, byte in ((0, 9), (6, 0x8F), (6, 0xF5), (6, 0xFF), (8, 3), (9, 0)))]),
    *((10, string(data), "ziplist is malformed") for data in [
        b"", ziplist("a", count=2),
        *(changed(ziplist("a", "b"), at, byte) for at, byte in ((0, 9), (4, 10), (11, 9), (11, 0xC1), (13, 2)))]),
    *((9, string(data), "zipmap is malformed") for data in [
        b"", zipmap(), *(changed(zipmap("a", 1), at, byte) for at, byte in ((0, 2), (1, 255), (3, 99), (4, 3)))]),
    *((11, string(data), "intset is malformed") for data in [
        b"", intset(2), intset(3, 1), intset(2, 1)[:-1], intset(2, 1) + b"ab", changed(intset(2, 1), 7, 255)]),
]


def test_malformed_values_are_refused_by_cause(client, build):
    client("SET", "k", "kept")
    for code, body, cause in MALFORMED:
        reply = restore(client, 17, code, body, "REPLACE")
        assert reply.startswith("ERR Bad data format: ") and cause in reply, (code, body)
    assert client("GET", "k") == b"kept"
    for cause, (code, body) in {cause: (code, body) for code, body, cause in MALFORMED}.items():
        assert cause in build(file_of(17, (code, body)), "--skip-other-types", status=2)
    assert "same number" in build(rdb(b"REDIS0015", TEMPLATE, TEMPLATE), status=2)


def test_no_count_is_trusted(client):
    for code, body in [*((code, fields(1 << 60)) for code in (1, 2, 3, 4, 5, 14, 18, 22)), (31, fields(1, 1 << 60))]:
        assert "Bad data format" in restore(client, 17, code, body)


def test_a_changed_payload_gives_an_error_or_a_sound_value(client):
    rng = random.Random(4)
    for version, code, body, _ in [row for row in ENCODINGS if len(row[2]) < 500] * 20:
        reply = restore(client, version, code, changed(body, rng.randrange(len(body)), rng.randrange(256)), "REPLACE")
        if reply == "OK":
            assert client("RESTORE", "copy", 0, client("DUMP", "k"), "REPLACE") == "OK"
            original, copy = client.collections(["k", "copy"])
            assert original == copy
        else:
            assert reply.startswith("ERR Bad data format")


def test_empty_collections_are_left_out_of_files_and_refused_by_restore(client, start_redis, build):
    empty = [*((code, fields(0)) for code in (1, 2, 3, 4, 5, 14, 18)), (14, fields(1, string(ziplist()))),
             *((code, string(ziplist())) for code in (10, 12, 13)), *((code, string(listpack())) for code in (16, 17))]
    for target in (client, start_redis(*STRICT).client()):
        assert all(restore(target, 10, code, body).startswith("ERR Bad data format") for code, body in empty)
    assert "Left out 13 empty collections" in build(file_of(10, *empty)) and build.pairs() == {"k": "v"}


@pytest.mark.parametrize("version, code, body", [
    (12, 22, fields([(0, "a", "1"), (1 << 42, "b", "2")])),
    (12, 23, string(listpack("a", 1, 1 << 42, "b", 2, 0))),
    (12, 24, fields(EIGHT, [(1, "a", "1")])),
    (12, 25, EIGHT + string(listpack("a", 1, 1 << 42))),
    (17, 34, EIGHT + string(listpack("a", 1 << 42))),
    (17, 35, fields(EIGHT, [(1, "a")])),
    (80, 22, fields([("a", "1", bytes(8)), ("b", "2", EIGHT)])),
], ids=range(7))
def test_deadlines_on_members_are_refused_by_name(client, build, version, code, body):
    kind = "set with deadlines on its members" if code > 33 else "hash with deadlines on its fields"
    assert f'(1 {kind}, named "0")' in build(file_of(version, (code, body)), status=2)
    assert f'2 {kind}, such as "0"' in build(file_of(version, (code, body), (code, body)), "--skip-other-types")
    assert build.pairs() == {"k": "v"}
    assert "Firn has no deadlines on" in restore(client, version, code, body) and client("DBSIZE") == 0


def test_a_server_does_not_print_the_key_that_it_refuses(make_server, build):
    timed = fields(b"\x18", "private", EIGHT, [(1, "a", "1")])
    server = make_server()
    (server.dir / "dump.rdb").write_bytes(rdb(b"REDIS0012", timed))
    assert "(1 hash with deadlines on its fields)" in server.refusal() and "private" not in server.log
    assert "1 key that had expired" in build(rdb(b"REDIS0012", b"\xfd\x01\0\0\0", timed, STRING))


def test_dump_and_restore_go_both_ways(client, start_redis):
    redis = start_redis(*STRICT).client()
    expected = test_tool.load_awkward_collections(redis)
    for source, target in ((redis, client), (client, redis)):
        target("FLUSHALL")
        for (db, key), (_, deadline) in expected.items():
            data = source.pipeline([("SELECT", db), ("DUMP", key)])[1]
            assert target.pipeline([("SELECT", db), ("RESTORE", key, max(deadline, 0), data, "ABSTTL")])[1] == "OK"
        assert target.contents() == expected


def test_restore_replaces_a_key_of_any_type_with_its_deadline(server, client):
    data = payload(10, b"\x01", [(str(number),) for number in range(3000)])
    client.pipeline([("SET", "k", "v", "EX", 999), ("SADD", "gone", *range(999))])
    assert client("RESTORE", "k", 0, data).startswith("BUSYKEY")
    assert "invalid expire time" in client("RESTORE", "k", (1 << 63) - 1, data, "REPLACE")
    assert client("GET", "k") == b"v"
    assert client.pipeline([("RESTORE", "k", 0, data, "REPLACE", "IDLETIME", 600),
                            ("RESTORE", "gone", 1, data, "REPLACE", "ABSTTL")]) == ["OK", "OK"]
    assert client("OBJECT", "IDLETIME", "k") > 500
    assert server.crash_and_restart().contents() == {(0, b"k"): ([b"%d" % number for number in range(3000)], -1)}


def test_dump_reads_a_large_collection_that_is_frozen(start):
    server = start("--thaw", "no")
    client = server.client()
    data = client.pipeline([("RPUSH", "k", *range(50000)), ("SAVE",), ("SNAPSHOT", "CREATE", "s"), ("DUMP", "k")])[-1]
    client = server.crash_and_restart()
    assert client("DUMP", "k") == data
    assert client.pipeline([("DEL", "k"), ("SNAPSHOT", "USE", "s"), ("DUMP", "k")])[-1] == data


def test_restore_serves_a_blocked_client(server, client):
    blocked = server.client()
    blocked.send("BLPOP", "k", 0)
    wait_until(lambda: client.number("blocked_clients") == 1)
    assert restore(client, 10, 1, fields([("a",)])) == "OK" and blocked.read() == [b"k", b"a"]


@needs_plain_build
def test_restore_gives_up_once_a_collection_passes_maxmemory(start):
    server = start("--maxmemory", 16 * MB, "--save", "")
    client, empty = server.client(), server.memory("VmHWM")
    compressed = b"\x00a" + b"\xe0\xff\x00" * 100
    data = payload(10, b"\x01", [(b"\xc3", len(compressed), 1 + 264 * 100, compressed)] * 4000)
    reply = client("RESTORE", "k", 0, data)
    assert isinstance(reply, Error) and reply.startswith("OOM") and client("DBSIZE") == 0
    assert server.memory("VmHWM") - empty < 48 * MB
