"""RDB files and DUMP payloads of every version, put together byte by byte."""

import pytest
import test_tool
from harness import cli, encode, tool

build = test_tool.build

REDIS = [b"REDIS%04d" % number for number in (*range(1, 18), 79)]
VALKEY = [b"VALKEY080", b"VALKEY081", b"VALKEY099"]
EIGHT = b"\xff" * 8  # a reader that loses its place meets the end marker
ID = EIGHT * 2


def crc_of_byte(crc):
    for _ in range(8):
        crc = crc >> 1 ^ (0x95AC9329AC4BC9B5 if crc & 1 else 0)
    return crc


CRC_TABLE = [crc_of_byte(byte) for byte in range(256)]


def crc64(data):
    crc = 0
    for byte in data:
        crc = crc >> 8 ^ CRC_TABLE[crc & 0xFF ^ byte]
    return crc.to_bytes(8, "little")


def fields(*items):
    """A number is a length, text is a string, a list is a count and its groups, and bytes are themselves."""
    def field(item):
        if isinstance(item, int):
            return bytes([item]) if item < 64 else b"\x81" + item.to_bytes(8, "big")
        if isinstance(item, str):
            return field(len(item)) + item.encode()
        if isinstance(item, list):
            return field(len(item)) + b"".join(fields(*group) for group in item)
        return item

    return b"".join(map(field, items))


def rdb(signature, *items):
    body = signature + fields(*items) + b"\xff"
    return body + (crc64(body) if int(signature[6:]) >= 5 else b"")


def payload(version, *items):
    body = fields(*items) + version.to_bytes(2, "little")
    return body + crc64(body)


def stream(*end_of_group):
    group = ("group", 1, 2, 3, [(ID, EIGHT, 1)], [("consumer", EIGHT, EIGHT, [(ID,)])], *end_of_group)
    producers = [("producer", [("first", 1 << 40, 0), ("second", 1 << 40, 1)])]
    return fields([("id", "entries")], *range(8), [group, group], 100, 100, producers, 2, 0)


STRING = fields(b"\0", "k", "v")
KEY_METADATA = fields(b"\xf3", [(b"name", 2, 1 << 40, 5, "text", 0), (b"more", 4, EIGHT, 0)])


@pytest.mark.parametrize("signature", REDIS + VALKEY)
def test_strings_of_every_version(build, signature):
    data = rdb(signature, b"\xfe", 2, b"\xfd\x00\x57\x86\xf4", b"\0", "number", b"\xc1\x39\x30",
               b"\0", "packed", b"\xc3", 5, 21, b"\x00a\xe0\x0b\x00", b"\xfd\x01\0\0\0", b"\0", "expired", "")
    assert "1 key that had expired" in build(data)
    assert build.rows() == [{"key": "number", "value": "12345", "db": 2, "expires_at_ms": 4102444800000},
                            {"key": "packed", "value": "a" * 21, "db": 2}]
    assert "ends too soon" in build(data[:-1], status=2)
    if int(signature[6:]) >= 5:
        assert "checksum is wrong" in build(data.replace(b"number", b"lumber"), status=2)


@pytest.mark.parametrize("signature", [b"REDIS0000", b"REDIS00x9", b"VALKEY0 0"])
def test_a_signature_needs_a_version(build, signature):
    assert "not an RDB file" in build(signature + b"\xff" + bytes(8), status=2)


@pytest.mark.parametrize("signature, counted, item", [
    (b"REDIS0010", "2 function library", fields(b"\xf6", "f", "LUA", 0, "code", b"\xf6", "g", "LUA", 1, "?", "code")),
    (b"REDIS0013", "1 stream", fields(b"\x1a", "o", stream())),
    (b"REDIS0014", "1 stream", fields(b"\x1b", "o", stream([(ID,), (ID,)]))),
    (b"REDIS0014", "1 array", fields(b"\x1c", "o", 2, 0, 0, 0, "a long string", 1000, 1, EIGHT)),
    (b"REDIS0014", "1 array", fields(b"\x1c", "o", 2, 1, 1000, 0, 2, EIGHT, 1000, 3, "short")),
    (b"VALKEY081", "1 path hash", fields(b"\x17", "o", [("path", [("field", "value")] * 2)] * 2)),
], ids=range(6))
def test_other_types_of_each_fork_are_counted(build, signature, counted, item):
    data = rdb(signature, item, STRING)
    assert f"({counted})" in build(data, status=2) and counted in build(data, "--skip-other-types")
    assert build.pairs() == {"k": "v"}


def test_metadata_of_each_fork_is_passed_over(build):
    deadline = b"\xfc" + (4102444800000).to_bytes(8, "little")
    assert "warning" not in build(rdb(b"REDIS0013", b"\xf4", 1, 1, 0, deadline, KEY_METADATA, STRING))
    assert build.rows() == [{"key": "k", "value": "v", "expires_at_ms": 4102444800000}]
    build(rdb(b"REDIS0017", b"\xf1", STRING))
    assert build.pairs() == {"k": "v"}
    assert "slots were moving in" in build(rdb(b"VALKEY080", b"\xf3", "j" * 40, [(0, 9), (100, 16383)], STRING))
    assert build.pairs() == {"k": "v"}


@pytest.mark.parametrize("signature, code, version", [
    (b"REDIS0016", 99, "Redis's RDB version 16"), (b"REDIS0016", 200, "Redis's RDB version 16"),
    (b"REDIS0009", 30, "Redis's RDB version 9"), (b"REDIS0015", 33, "Redis's RDB version 15"),
    (b"VALKEY080", 24, "Valkey's RDB version 80"), (b"VALKEY081", 242, "Valkey's RDB version 81"),
])
def test_what_is_unknown_is_named_by_number(build, signature, code, version):
    message = build(rdb(signature, STRING, bytes([code]), "o", "?"), "--skip-other-types", status=2)
    assert f"at byte 14: type or opcode {code} is unknown in {version}." in message


@pytest.mark.parametrize("item, words", [
    (fields(b"\x20", "o", 5), "template that is missing"),
    (fields(b"\x1c", "o", 1, 0, 0, 4), "element is malformed"), (fields(b"\xf2", 1, 1 << 60), "length is malformed"),
], ids=range(3))
def test_malformed_values_of_later_versions(build, item, words):
    assert words in build(rdb(b"REDIS0015", item), "--skip-other-types", status=2)


@pytest.mark.parametrize("signature", [b"REDIS0002", b"REDIS0013", b"VALKEY080"])
def test_a_first_start_imports_any_version(make_server, signature):
    server = make_server()
    (server.dir / "dump.rdb").write_bytes(rdb(signature, STRING))
    assert server.start().client()("GET", "k") == b"v"


def test_restore_takes_strings_of_every_version(client):
    for version in (*range(1, 18), 80, 81, 1000):
        assert client("RESTORE", version, 0, payload(version, b"\0", "v")) == "OK" and client("GET", version) == b"v"
    assert client("RESTORE", "k", 0, payload(13, KEY_METADATA, b"\0", "v")) == "OK" and client("GET", "k") == b"v"
    assert client("RESTORE", "kept", 0, payload(17, b"\xf1", KEY_METADATA, b"\0", "v")) == "OK"
    for version, code, name in ((13, 26, "stream"), (14, 28, "array"), (81, 23, "path hash")):
        assert f"Firn has no {name} type" in client("RESTORE", "o", 0, payload(version, bytes([code]), "?"))
    for bad in (payload(80, KEY_METADATA, b"\0", "v"), payload(13, KEY_METADATA[:-1]), payload(16, b"\x63", "?")):
        assert "Bad data format" in client("RESTORE", "o", 0, bad)
    assert "type or opcode 200" in client("RESTORE", "o", 0, payload(99, b"\xc8", "?"))
    assert "checksum are wrong" in client("RESTORE", "o", 0, payload(80, b"\0", "v").replace(b"v", b"w"))


@pytest.mark.parametrize("stamp", [b"", b"#TS:1700000000\r\n"])
def test_an_append_only_file_is_not_taken_for_its_rdb(build, make_server, stamp):
    commands = stamp + encode("SET", "k", "newer")
    assert "append-only file; give an RDB file" in build(commands, status=2)
    data = rdb(b"REDIS0009", b"\xfa", "aof-preamble", b"\xc0\x01", STRING)
    build(data)
    message = build(data + commands, status=2)
    assert "commands after its RDB" in message and "redis-cli --rdb" in message and "--skip-aof-commands" in message
    assert "without its commands" in build(data + commands, "--skip-aof-commands") and build.pairs() == {"k": "v"}

    server = make_server()
    (server.dir / "dump.rdb").write_bytes(data + commands)
    assert "commands after its RDB" in server.refusal() and "dump.fks" not in server.files()


def test_a_base_file_is_enough_only_beside_empty_parts(start_redis, make_server, build):
    redis = start_redis("--appendonly", "yes")
    base, = redis.dir.glob("appendonlydir/*.base.rdb")
    tool("build", base, "-o", build.out)
    assert "in its .incr.aof files" in build(base.read_bytes(), status=2)
    redis.client()("SET", "k", "v")
    assert b"in its .incr.aof files" in tool("build", base, "-o", build.out, status=2).stderr
    tool("build", base, "-o", build.out, "--skip-aof-commands")

    server = make_server()
    (server.dir / "dump.rdb").write_bytes(base.read_bytes())
    assert "in its .incr.aof files" in server.refusal()


@pytest.mark.parametrize("name, status", [("a.aof.2.base.rdb", 2), ("a.aof", 2), ("a.2.base.rdb", 0), ("dump.rdb", 0)])
def test_an_unmarked_base_file_is_known_by_its_parts(build, tmp_path, name, status):
    (tmp_path / name).write_bytes(rdb(b"VALKEY080", STRING))
    (tmp_path / "a.aof.2.incr.aof").write_bytes(encode("DEL", "k"))
    (tmp_path / "a.aof.3.incr.aof").touch()
    tool("build", tmp_path / name, "-o", build.out, status=status)


def test_what_redis_cli_leaves_after_an_rdb_is_ignored(start_redis, build):
    redis = start_redis("--appendonly", "yes", "--repl-diskless-sync-delay", 0)
    redis.client()("SET", "k", "v")
    piped = cli(redis.port, "--rdb", "-").stdout
    assert piped[-40:].isalnum()
    for data in (piped, rdb(b"REDIS0009", STRING) + b"*2 the tail of an older file"):
        build(data)
        assert build.pairs() == {"k": "v"}


def test_joined_files_are_refused(build):
    assert "at byte 23: a second RDB file" in build(rdb(b"REDIS0009", STRING) * 2, status=2)
