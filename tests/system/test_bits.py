"""What the bit commands cost, and that they fail whole. test_differential.py compares their replies."""

import random

import pytest
from harness import MB, OVER_MAXMEMORY, SANITIZED, needs_plain_build
from test_memory import log_bytes, reopen_frozen

LARGE = random.Random(0).randbytes(2 * MB)
LAST_BIT = 8 * len(LARGE) - 1


def number(data):
    return int.from_bytes(data, "big")


def ones(data):
    return bin(number(data)).count("1")


def trips_watch(server, *command):
    watcher = server.client()
    watcher("WATCH", "k")
    server.client()(*command)
    return watcher.pipeline([("MULTI",), ("EXEC",)])[-1] is None


def test_only_a_change_trips_watch(server):
    changes = ["SETBIT k 3 0", "SETBIT k 3 1", "SETBIT k 8 0", "BITFIELD k SET u8 16 0",
               "BITFIELD k SET u8 8 1 SET u8 8 0", "BITFIELD k OVERFLOW FAIL SET u1 99 2"]
    others = ["SETBIT k 3 1", "SETBIT k 15 0", "BITFIELD k SET u4 0 1 INCRBY i8 8 0 GET u8 9999",
              "BITFIELD k OVERFLOW FAIL INCRBY u4 0 15 OVERFLOW SAT INCRBY u8 8 -1", "BITFIELD k SET u8 0 9 NOPE"]
    assert not trips_watch(server, "BITOP", "OR", "k", "absent")
    assert [text for text in changes + others if trips_watch(server, *text.split())] == changes
    assert server.crash_and_restart()("GET", "k") == b"\x10" + bytes(12)


def test_a_write_logs_a_few_bytes_and_copies_nothing(start):
    server = start("--auto-aof-rewrite-percentage", 0)
    client, size = server.client(), 8 * MB
    assert client("SETBIT", "k", 8 * size - 1, 1) == 0
    before = server.memory("VmHWM")
    assert client.pipeline(("SETBIT", "k", at, 1) for at in range(8)) == [0] * 8
    assert client("BITFIELD", "k", "SET", "u8", f"#{size + MB}", 7, "INCRBY", "u8", 0, 3) == [0, 2]
    assert SANITIZED or server.memory("VmHWM") - before < size / 2
    server.kill()
    assert sum(len(path.read_bytes().rstrip(b"\0")) for path in server.dir.glob("*.log")) < 1000
    assert server.start().client()("GET", "k") == b"\2" + bytes(size - 2) + b"\1" + bytes(MB) + b"\7"


def test_many_fields_do_not_log_a_long_key_for_each(start):
    server = start("--auto-aof-rewrite-percentage", 0)
    steps = [word for i in range(1000) for word in ("SET", "u8", 800 * i, 1)]
    assert server.client()("BITFIELD", "k" * 10000, *steps) == [0] * 1000
    assert log_bytes(server) < 2 * MB


def test_strings_keep_to_the_longest_allowed(start):
    client = start("--proto-max-bulk-len", MB).client()
    assert "bit offset" in client("SETBIT", "k", 8 * MB, 1)
    assert "bit offset" in client("BITFIELD", "k", "GET", "u8", f"#{2**61}")
    assert "exceeds" in client("BITFIELD", "k", "SET", "u8", 0, 1, "SET", "u2", 8 * MB - 1, 1)
    assert client("EXISTS", "k") == client("SETBIT", "k", 8 * MB - 1, 1) == 0
    assert client("BITFIELD", "k", "GET", "u2", 8 * MB - 1) == [2]


def test_a_write_that_finds_no_room_changes_nothing(start):
    client = start("--maxmemory", 16 * MB, "--save", "").client()
    client.pipeline([("SET", "k", "a"), ("SETBIT", "large", 8 * 12 * MB, 1)])
    for key in ("k", "new"):
        for words in (("SETBIT", key, 2**30, 1), ("BITFIELD", key, "SET", "u8", 0, 1, "SET", "u8", 2**30, 1),
                      ("BITOP", "NOT", key, "large")):
            assert client(*words) == OVER_MAXMEMORY
    assert client("MGET", "k", "new") == [b"a", None]


def test_a_write_that_waits_for_room_happens_once(start):
    client = start("--maxmemory", 4 * MB, "--maxmemory-policy", "allkeys-lru", "--save", "").client()
    client.fill(40, "v" * 100000)
    evicted = client.number("evicted_keys")
    client("SET", "k", b"\1")
    assert client("BITFIELD", "k", "INCRBY", "u8", 0, 1, "INCRBY", "u8", 8 * MB, 1) == [2, 1]
    assert client.number("evicted_keys") > evicted


@needs_plain_build
def test_a_source_that_is_named_many_times_costs_no_more(start):
    server = start("--appendonly", "no")
    server.client()("SET", "large", LARGE)
    client = reopen_frozen(server, "--save", "")
    before = server.memory("VmHWM")
    for operation, times, expected in (("XOR", 20000, bytes(len(LARGE))), ("XOR", 3, LARGE), ("AND", 20000, LARGE)):
        assert client("BITOP", operation, "k", *["large"] * times) == len(LARGE)
        assert client("GET", "k") == expected
    assert server.memory("VmHWM") - before < 10 * len(LARGE)


def test_a_result_that_the_log_has_no_room_for_is_refused(faulty):
    server = faulty().start()
    client = server.client()
    client("SETBIT", "large", 8 * 20 * MB, 1)
    server.switch.write_text("fallocate")
    assert client("BITOP", "NOT", "k", "large").startswith("MISCONF")
    assert client("EXISTS", "k") == 0


@pytest.fixture
def cold(faulty):
    """A client of a server whose values are in a file, and not cached."""
    server = faulty("--appendonly", "no", env={"FAULT_CACHE": "honest"}).start()
    server.client()("MSET", "large", LARGE, "other", LARGE[:MB:-1], "small", "abc", "sparse", bytes(MB) + b"\4")
    yield reopen_frozen(server, "--save", "")
    assert "the loop waited for the disk" not in server.log


@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_read_of_a_cold_value_costs_about_its_part(cold, in_transaction):
    part = 128 * 1024
    for command, reply in [
        (("GETBIT", "large", 8 * part), LARGE[part] >> 7),
        (("BITCOUNT", "large", 3 * part, 3 * part + 99), ones(LARGE[3 * part:3 * part + 100])),
        (("BITCOUNT", "large", -12, -1, "BIT"), ones(LARGE[-1:]) + ones([LARGE[-2] & 15])),
        (("BITPOS", "sparse", 1, -9), 8 * MB + 5),
        (("BITFIELD_RO", "large", "GET", "u8", f"#{5 * part}", "GET", "u8", f"#{13 * part}"),
         [LARGE[5 * part], LARGE[13 * part]]),
    ]:
        before = cold.number("disk_read_bytes")
        if in_transaction:
            assert cold.pipeline([("MULTI",), command, ("EXEC",)])[-1] == [reply]
        else:
            assert cold(*command) == reply
        assert cold.number("disk_read_bytes") - before < 2 * part
    assert cold.number("disk_reads_on_loop") == 0 < cold.number("disk_waits")


def test_whole_cold_values_are_read_in_steps(cold):
    assert cold("BITPOS", "sparse", 1, 3, -1, "BIT") == 8 * MB + 5
    assert cold("BITOP", "XOR", "k", "small", "large", "other") == len(LARGE)
    padded = [number(value.ljust(len(LARGE), b"\0")) for value in (b"abc", LARGE, LARGE[:MB:-1])]
    assert number(cold("GET", "k")) == padded[0] ^ padded[1] ^ padded[2]
    assert cold("BITCOUNT", "large", 8, LAST_BIT - 8, "BIT") == ones(LARGE[1:-1])
    assert cold.number("keyspace_hits") == 6


def test_writes_to_a_cold_value_happen_once(cold):
    assert cold("GETBIT", "sparse", 0) == 0  # so the first step finds its page, and not the rest
    assert cold("BITFIELD", "sparse", "INCRBY", "u8", 0, 1, "INCRBY", "u8", 8 * MB, 1) == [1, 5]
    assert cold("SETBIT", "large", LAST_BIT, ~LARGE[-1] & 1) == LARGE[-1] & 1
    assert cold("MGET", "sparse", "large") == [b"\1" + bytes(MB - 1) + b"\5", LARGE[:-1] + bytes([LARGE[-1] ^ 1])]
