"""A request that needs the disk waits alone. The cache is that of tests/faults/faulty_cache.h."""

import json
import mmap
import random
import re
import shutil
from pathlib import Path

import pytest
from harness import MB, encode, tool, wait_until

KEYS = 3000
LOOP_WAITED = "the loop waited for the disk"
LARGE = random.Random(1).randbytes(2 * MB).hex().encode()


def value(number):
    return b"%d " % number * 200


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    path = tmp_path_factory.mktemp("cold") / "made.fks"
    rows = [(f"k{i}", value(i)) for i in range(KEYS)] + [("n", b"41"), ("large", LARGE)]
    text = "".join(json.dumps({"key": key, "value": data.decode()}) + "\n" for key, data in rows)
    path.with_suffix(".jsonl").write_text(text)
    tool("build", path.with_suffix(".jsonl"), "-o", path)
    return path


@pytest.fixture
def start(faulty, snapshot):
    """The live data, and the snapshot `other`, are the same keys, none of them cached."""
    started = []

    def start(*flags, cache="honest"):
        server = faulty("--save", "", "--appendonly", "yes", "--thaw", "no", *flags, env={"FAULT_CACHE": cache})
        for name in ("dump.fks", "other.fks"):
            shutil.copy(snapshot, server.dir / name)
        server.may_read_on_loop = False
        started.append(server)
        return server.start()

    yield start
    for server in started:
        server.switch.unlink(missing_ok=True)
        assert server.may_read_on_loop in (None, LOOP_WAITED in server.log)


def hold_up(server, client, *requests):
    """Returns another client, once this one is waiting."""
    other = server.client()
    waiting = other.number("clients_waiting_for_disk")
    if not server.switch.exists():
        server.switch.write_text("held")
    client.write(b"".join(encode(*request) for request in requests))
    wait_until(lambda: other.number("clients_waiting_for_disk") == waiting + 1 and "a read is held" in server.log)
    return other


def drop_cache(server):
    server.switch.write_text("dropped")
    wait_until(lambda: "the cache is dropped" in server.log)


MANY = range(0, KEYS, 7)
CASES = {
    "get": ([("GET", "k5")], [value(5)]),
    "large value": ([("GET", "large")], [LARGE]),
    "exists": ([("EXISTS", "k5", "absent", "k2000")], [2]),
    "set": ([("SET", "k5", "new"), ("DBSIZE",), ("GET", "k5")], ["OK", KEYS + 2, b"new"]),
    "set nx": ([("SET", "k5", "new", "NX")], [None]),
    "set get": ([("SET", "k5", "new", "GET")], [value(5)]),
    "incr": ([("INCR", "n"), ("GET", "n")], [42, b"42"]),
    "append": ([("APPEND", "large", "!")], [len(LARGE) + 1]),
    "expire": ([("EXPIRE", "k5", 1000), ("GET", "k5")], [1, value(5)]),
    "rename": ([("RENAME", "k5", "k2000"), ("MGET", "k5", "k2000")], ["OK", [None, value(5)]]),
    "copy": ([("COPY", "k5", "k2000"), ("COPY", "k9", "k9", "DB", 1)], [0, 1]),
    "mget": ([("MGET", *(f"k{i}" for i in MANY))], [[value(i) for i in MANY]]),
    "mset": ([("MSET", *(word for i in MANY for word in (f"k{i}", "v"))), ("DBSIZE",)], ["OK", KEYS + 2]),
    "del": ([("DEL", *(f"k{i}" for i in MANY)), ("DBSIZE",)], [len(MANY), KEYS + 2 - len(MANY)]),
    "transaction": ([("MULTI",), ("INCR", "n"), ("GET", "k5"), ("EXEC",)], ["OK", "QUEUED", "QUEUED", [42, value(5)]]),
    "watch": ([("WATCH", "k5", "k2000"), ("MULTI",), ("EXEC",)], ["OK", "OK", []]),
    "script": ([("EVAL", "return {redis.call('incr', KEYS[1]), redis.call('get', KEYS[2])}", 2, "n", "k5")],
               [[42, value(5)]]),
    "snapshot get": ([("SNAPSHOT", "GET", "other", "k5")], [value(5)]),
    "snapshot use": ([("SNAPSHOT", "USE", "other"), ("MGET", "k5", "k2000")], ["OK", [value(5), value(2000)]]),
}


@pytest.mark.parametrize("case, cache", [*((case, "honest") for case in CASES), ("mget", "secretive")])
def test_a_request_waits_alone_and_runs_once(start, case, cache):
    requests, replies = CASES[case]
    server = start(cache=cache)
    client = server.client()
    other = hold_up(server, client, *requests, ("ECHO", "last"))
    assert other.pipeline([("SELECT", 2), ("SET", "mine", 1), ("GET", "mine")]) == ["OK", "OK", b"1"]
    server.switch.unlink()
    assert [client.read() for _ in requests] == replies and client.read() == b"last"
    assert other.number("clients_waiting_for_disk") == other.number("disk_reads_on_loop") == 0


def test_scan_and_randomkey_wait_too(start):
    server = start()
    client, second = server.client(), server.client()
    hold_up(server, client, ("SCAN", 0, "COUNT", 100))
    hold_up(server, second, ("RANDOMKEY",))
    server.switch.unlink()
    cursor, found = client.read()
    while cursor != b"0":
        cursor, keys = client("SCAN", cursor, "COUNT", 100)
        found += keys
    assert sorted(found) == sorted([b"k%d" % i for i in range(KEYS)] + [b"n", b"large"])
    assert second.read() in found


def test_a_cached_key_is_served_while_the_disk_is_held(start):
    server = start()
    client = server.client()
    assert client("GET", "k5") == value(5)
    assert hold_up(server, server.client(), ("GET", "k2000"))("GET", "k5") == value(5)


def test_the_reads_of_one_pipeline_and_of_many_clients_overlap(start):
    server = start()
    clients, numbers = [server.client() for _ in range(5)], range(100, 900, 100)
    hold_up(server, clients[0], *(("GET", f"k{i}") for i in numbers))
    for i, client in enumerate(clients[1:]):
        hold_up(server, client, ("GET", f"k{1000 + 100 * i}"))
    wait_until(lambda: server.log.count("a read is held") == len(numbers) + 4)
    server.switch.unlink()
    assert [clients[0].read() for _ in numbers] == [value(i) for i in numbers]
    assert [client.read() for client in clients[1:]] == [value(1000 + 100 * i) for i in range(4)]


def test_a_request_that_waited_is_counted_once(start):
    client = start().client()
    assert client("MGET", "k5", "absent", "k2000") == [value(5), None, value(2000)]
    info = client.info()
    assert (info["keyspace_hits"], info["keyspace_misses"], info["disk_waits"]) == ("2", "1", "1")
    assert info["cmdstat_mget"].startswith("calls=1,") and info["cmdstat_mget"].endswith("failed_calls=0")
    assert 2 <= int(info["disk_reads"]) <= 9 and info["total_error_replies"] == "0"


@pytest.mark.slow
def test_very_many_keys_take_one_wait_and_their_pages_count_once(start):
    client = start().client()
    assert client("EXISTS", *["k5"] * 40000, "k2000") == 40001
    assert client.number("disk_waits") == 1 and 0 < client.number("disk_read_bytes") <= 8 * mmap.PAGESIZE


def test_a_value_that_is_named_many_times_is_read_once(start):
    client = start().client()
    assert client("STRLEN", "large") == len(LARGE)
    replies = client.pipeline([("MULTI",), *[("SETRANGE", "large", 0, "x")] * 100, ("EXEC",)])
    assert replies[-1] == [len(LARGE)] * 100 and client.number("disk_reads") < 30


@pytest.mark.slow
def test_a_fetch_keeps_within_the_limit_on_clients(start):
    client = start("--maxmemory-clients", "10mb").client()
    assert client("EXISTS", *["k2000"] * 60000) == 60000


@pytest.mark.parametrize("requests, reply", [
    ([("MULTI",), ("DEL", "k2000"), ("SET", "k2000", 2), ("EXEC",)], [1, "OK"]),
    ([("MULTI",), ("RENAME", "k2000", "n"), ("INCR", "k2000"), ("EXEC",)], ["OK", 1]),
    ([("EVAL", "redis.call('del', KEYS[1]) return redis.call('exists', KEYS[1])", 1, "k2000")], 0),
])
def test_a_unit_may_remove_a_live_key_and_use_it_again(start, requests, reply):
    server = start()
    client = server.client()
    assert client("MSET", "k2000", 1, "n", 1) == "OK"
    drop_cache(server)
    assert client.pipeline(requests)[-1] == reply


def test_a_major_fault_ends_the_trust_in_cached_pages(start):
    server = start("--hz", 100)
    client = server.client()
    assert client("GET", "k5") == value(5)
    drop_cache(server)
    assert client("GET", "k5") == value(5) and client.number("disk_waits") == 2


def test_the_check_that_the_files_are_there_waits_for_no_page(start):
    server = start()
    client = server.client()
    drop_cache(server)
    seconds = client.number("uptime_in_seconds")
    wait_until(lambda: client.number("uptime_in_seconds") >= seconds + 2)  # it is made every second
    assert LOOP_WAITED not in server.log


def test_the_system_is_told_not_to_read_around_a_record(start):
    regions = Path(f"/proc/{start().process.pid}/smaps").read_text()
    assert "rr" in re.search(r"\.(fks|base)$.*?^VmFlags:(.*?)$", regions, re.DOTALL | re.MULTILINE)[2].split()


def test_a_part_of_a_large_value_costs_about_that_part(start):
    client = start().client()
    assert client("STRLEN", "large") == len(LARGE)
    assert client("GETRANGE", "large", 3 * MB, 3 * MB + 9) == LARGE[3 * MB:3 * MB + 10]
    assert 0 < client.number("disk_read_bytes") < MB / 4


def test_a_request_sees_what_happened_while_it_waited(start):
    server = start()
    client = server.client()
    other = hold_up(server, client, ("INCR", "n"))
    assert other("FLUSHALL") == other("SET", "n", 7) == "OK"
    server.switch.unlink()
    assert client.read() == 8


@pytest.mark.parametrize("request_", [("GET", "k5"), ("INCR", "n"), ("MSET", "new", 1, "k5", 1),
                                      ("EVAL", "return redis.call('incr', KEYS[1])", 1, "n")])
def test_a_read_error_fails_that_request_and_changes_nothing(start, request_):
    server = start()
    client = server.client()
    server.switch.write_text("unreadable")
    assert client.pipeline([request_, ("PING",)]) == ["ERR cannot read dump.fks: Input/output error", "PONG"]
    assert client.number("disk_read_errors") > 0
    server.switch.unlink()
    assert client("MGET", "k5", "n", "new") == [value(5), b"41", None]


def test_a_read_error_ends_the_transaction(start):
    server = start()
    client = server.client()
    server.switch.write_text("unreadable")
    assert "cannot read dump.fks" in client.pipeline([("MULTI",), ("INCR", "n"), ("EXEC",)])[2]
    server.switch.unlink()
    assert client("GET", "n") == b"41"


def test_a_watch_that_cannot_read_its_keys_fails_the_transaction(start):
    server = start()
    client = server.client()
    server.switch.write_text("unreadable")
    assert "cannot read" in client("WATCH", "k5")
    server.switch.unlink()
    assert client.pipeline([("MULTI",), ("INCR", "n"), ("EXEC",)])[2] is None
    assert client.pipeline([("MULTI",), ("INCR", "n"), ("EXEC",)])[2] == [42]


def test_del_does_not_stop_halfway_for_a_key_that_was_live(start):
    server = start("--hz", 1)
    client = server.client()
    assert client("MSET", "k5", 1, "k1000", 1, "k2000", 1) == client("SET", "k2500", 1, "EX", 1000) == "OK"
    client = server.crash_and_restart()
    drop_cache(server)
    server.set_clock(2000)
    assert client("DEL", "k5", "k1000", "k1000") == 2 and client("DEL", "k2000", "k2500") == 1


def test_a_request_does_not_wait_for_all_of_a_large_value_behind_it(start):
    client = start().client()
    assert client("STRLEN", "large") == len(LARGE)
    assert client.pipeline([("GET", "k2000"), ("GET", "large")]) == [value(2000), LARGE]
    assert client.number("disk_waits") == 3


def test_randomkey_overlaps_its_tries(start):
    server = start()
    client = server.client()
    assert client("DEL", *(f"k{i}" for i in range(KEYS)), "large") == KEYS + 1
    client = server.crash_and_restart()
    drop_cache(server)
    assert client("RANDOMKEY") == b"n" and client.number("disk_reads_on_loop") == 0


@pytest.mark.slow
def test_randomkey_waits_as_often_as_it_takes_to_pass_the_deleted_keys(faulty):
    server = faulty("--thaw", "no", "--save", "", env={"FAULT_CACHE": "honest"})
    rows = b"".join(b"k%d,%s\n" % (i, b"v" * 4000) for i in range(25000))
    tool("build", "--format", "csv", "-", "-o", server.dir / "dump.fks", stdin=rows)
    client = server.start().client()
    *others, last = client("KEYS", "*")
    assert client("DEL", *others) == len(others) and client("CONFIG", "RESETSTAT") == "OK"
    drop_cache(server)
    assert client("RANDOMKEY") == last and client.number("disk_reads_on_loop") == 0


def test_a_client_may_go_while_its_read_is_under_way(start):
    server = start()
    client = server.client()
    number = client("CLIENT", "ID")
    other = hold_up(server, client, ("INCR", "n"), *(("GET", f"k{i}") for i in MANY))
    assert other("CLIENT", "KILL", "ID", number) == 1 and client.is_closed()
    assert other.number("clients_waiting_for_disk") == 0
    server.switch.unlink()
    assert other("GET", "n") == b"41"


def test_a_restore_while_a_read_is_under_way(start):
    server = start()
    client = server.client()
    tool("build", "--format", "csv", "-", "-o", server.dir / "small.fks", stdin=b"k5,restored\n")
    assert client("SNAPSHOT", "GET", "small", "k5") == b"restored"
    assert hold_up(server, client, ("GET", "k5"))("SNAPSHOT", "RESTORE", "small") == "OK"
    server.switch.unlink()
    assert client.read() == b"restored"


def test_a_shutdown_while_a_read_is_under_way(start):
    server = start()
    client = server.client()
    hold_up(server, client, ("INCR", "n")).send("SHUTDOWN")
    assert client.is_closed()
    server.switch.unlink()
    assert server.process.wait() == 0
    assert server.start().client()("GET", "n") == b"41"


def test_the_thaw_reads_off_the_loop(start):
    server = start()
    client = server.client()
    server.switch.write_text("held")
    assert client("CONFIG", "SET", "thaw", "yes") == "OK"
    wait_until(lambda: "a read is held" in server.log)
    assert client.number("thaw_keys_remaining") > 0
    server.switch.unlink()
    wait_until(lambda: client.number("thaw_in_progress") == 0)
    assert client("MGET", "large", *(f"k{i}" for i in MANY)) == [LARGE, *map(value, MANY)]


def test_a_snapshot_reads_off_the_loop(start):
    server = start()
    client, other = server.client(), server.client()
    server.switch.write_text("held")
    client.send("SNAPSHOT", "CREATE", "copy")
    wait_until(lambda: "a read is held" in server.log)
    assert other("PING") == "PONG"
    server.switch.unlink()
    assert client.read() == "OK"
    tool("diff", server.dir / "other.fks", server.dir / "copy.fks")


def test_a_key_that_a_script_did_not_declare_is_read_on_the_loop(start):
    server = start()
    server.may_read_on_loop = True
    client = server.client()
    assert client("EVAL", "return redis.call('get', 'k5')", 0) == value(5)
    assert client.number("disk_reads_on_loop") > 0


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["*.log", "*.base"])
def test_a_removed_file_is_noticed_while_the_headers_are_cold(start, victim):
    server = start()
    assert server.client()("SET", "n", 1) == "OK"
    drop_cache(server)
    server.may_read_on_loop = None  # the snapshot that mends it begins with a full review
    for path in list(server.dir.glob(victim)) or [server.dir / "dump.fks"]:
        path.unlink()
    wait_until(lambda: "has been removed" in server.log)


def test_a_hint_that_met_cold_pages_is_not_trusted_once_they_have_been_read(faulty):
    server = faulty("--thaw", "no", env={"FAULT_CACHE": "honest"}).start()
    client, script = server.client(), "return #redis.call('get', 'k5')"
    client.fill(3000, "v" * 900)
    assert client("SET", "k5", "v", "EX", 100) == client("SNAPSHOT") == "OK"
    client = server.crash_and_restart()
    client("SCRIPT", "LOAD", script)
    drop_cache(server)
    assert client.pipeline([("EVAL", script, 0), ("WATCH", "k5")]) == [1, "OK"]
    assert server.client()("CLIENT", "PAUSE", 10**9, "WRITE") == "OK"
    server.set_clock(200)
    assert client.pipeline([("MULTI",), ("EXISTS", "k5"), ("EXEC",)]) == ["OK", "QUEUED", None]
    server.kill()
