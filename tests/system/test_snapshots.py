import os
import shutil
import threading
import time
from pathlib import Path

import pytest
from harness import ROOT, Error, flip_byte, pairs, tool, wait_until


def test_create_list_info_get_drop(server, client):
    assert client("SNAPSHOT", "CREATE", "empty") == "OK"
    client.pipeline([("SET", "", "nameless"), ("SET", "big", "x" * 700000), ("SELECT", 2), ("SET", "", "two")])
    assert client("SNAPSHOT") == client("SNAPSHOT", "CREATE", "a-1.b_C") == client("FLUSHALL") == "OK"
    assert client("SNAPSHOT", "LIST") == [b"a-1.b_C", b"dump", b"empty"]
    info = pairs(client("SNAPSHOT", "INFO", "dump"))
    assert (info[b"keys"], info[b"buckets"], info[b"bytes"]) == (3, 3, (server.dir / "dump.fks").stat().st_size)
    assert [client("SNAPSHOT", "GET", *words) for words in [("dump", ""), ("dump", "big"), ("empty", "")]] == [
        b"two", None, None]
    assert client("SNAPSHOT", "DROP", "empty") == "OK"
    for subcommand in ("INFO", "DROP", "USE", "RESTORE"):
        assert client("SNAPSHOT", subcommand, "empty") == "ERR no such snapshot 'empty'"
    assert "without .fks" in client("SNAPSHOT", "RESTORE", "dump.fks")
    assert "cannot be dropped" in client("SNAPSHOT", "DROP", "dump")
    assert {(server.dir / name).stat().st_mode & 0o777 for name in server.files()} == {0o600}


def test_no_name_reaches_outside_the_directory(server, client, tmp_path):
    for name in ["", ".a", "../a", "a/b", "a" * 65, "a b", b"a\0b", "é"]:
        assert "invalid snapshot name" in client("SNAPSHOT", "CREATE", name)
    assert client("SNAPSHOT", "CREATE", "a" * 64) == "OK"
    (server.dir / ("a" * 64 + ".fks")).rename(tmp_path / "outside.fks")
    (server.dir / "link.fks").symlink_to(tmp_path / "outside.fks")
    os.mkfifo(server.dir / "pipe.fks")
    for subcommand in ("USE", "RESTORE"):
        assert "symbolic link" in client("SNAPSHOT", subcommand, "link")
        assert "not a regular file" in client("SNAPSHOT", subcommand, "pipe")
    assert client("SNAPSHOT", "LIST") == []


def test_a_view_is_read_only_with_its_clock_stopped(server, client):
    client.pipeline([("SET", "a", 1), ("SET", "brief", 2, "PX", 1000), ("SNAPSHOT", "CREATE", "s"), ("DEL", "a")])
    viewer = server.client()
    assert viewer("SNAPSHOT", "USE", "s") == client("SNAPSHOT", "DROP", "s") == "OK"
    left = viewer("PTTL", "brief")
    wait_until(lambda: client("DBSIZE") == 0)
    assert (viewer("PTTL", "brief"), viewer("MGET", "a", "brief"), viewer("DBSIZE")) == (left, [b"1", b"2"], 2)
    assert sorted(viewer("SCAN", 0)[1]) == [b"a", b"brief"] and viewer("RANDOMKEY") in (b"a", b"brief")
    for write in [("SET", "a", 2), ("FLUSHALL",), ("EVAL", "return redis.call('del','a')", 0)]:
        assert viewer(*write).startswith("READONLY")
    assert (viewer("SNAPSHOT", "LEAVE"), viewer("DBSIZE")) == ("OK", 0)


def test_waiting_subcommands_are_refused_in_transactions_and_scripts(client):
    for words in [(), ("CREATE", "a"), ("RESTORE", "a"), ("DROP", "a")]:
        assert client.pipeline([("MULTI",), ("SNAPSHOT", *words), ("DISCARD",)])[1].startswith("ERR Command not")
        assert "not allowed from script" in client("EVAL", "return redis.call('snapshot',unpack(ARGV))", 0, *words)


@pytest.mark.parametrize("flags", [(), ("--save", "")])
def test_a_restore_is_durable_whatever_becomes_of_its_name(start, flags):
    server = start(*flags)
    client = server.client()
    client.pipeline([("SET", "a", "old"), ("SNAPSHOT", "CREATE", "s"), ("MSET", "a", "new", "b", 1), ("SAVE",)])
    assert client("SNAPSHOT", "RESTORE", "s") == client("SNAPSHOT", "CREATE", "s") == "OK"
    assert client("SNAPSHOT", "DROP", "s") == "OK"
    client = server.crash_and_restart()
    assert client("MGET", "a", "b") == [b"old", None]
    assert client("SNAPSHOT", "RESTORE", "dump") == "OK"
    assert server.crash_and_restart()("MGET", "a", "b") == [b"new", b"1"]


def test_a_restored_file_soon_has_a_copy_of_its_own(start):
    server = start("--thaw", "no")
    client = server.client()
    client.pipeline([("SET", "a", 1), ("SNAPSHOT", "CREATE", "s"), ("SNAPSHOT", "RESTORE", "s")])
    wait_until(lambda: (server.dir / "s.fks").stat().st_nlink == 1 and client.number("snapshot_jobs") == 0)
    (server.dir / "s.fks").write_bytes(b"written over")
    assert client("GET", "a") == server.crash_and_restart()("GET", "a") == b"1"


def test_a_snapshot_under_writes_is_one_instant(server, client):
    """Each transaction moves one unit between two keys, so only a true instant keeps the total."""
    count = 20000
    client.fill(count, 100)
    stop = threading.Event()

    def transfer():
        writer, i = server.client(), 0
        while not stop.is_set():
            i += 1
            writer.pipeline([("MULTI",), ("DECR", f"k{i * 7919 % count}"), ("INCR", f"k{i * 31 % count}"),
                             ("SET", f"extra{i}", 0), ("EXEC",)] * 20)

    thread = threading.Thread(target=transfer)
    thread.start()
    try:
        waiters = [server.client() for _ in range(3)]
        for number, waiter in enumerate(waiters):
            waiter.send("SNAPSHOT", "CREATE", number)
        for number, waiter in enumerate(waiters):
            assert waiter.read() == waiter("SNAPSHOT", "USE", number) == "OK"
            assert sum(map(int, waiter("MGET", *(f"k{i}" for i in range(count))))) == 100 * count
    finally:
        stop.set()
        thread.join()


def test_with_thaw_no_unwritten_keys_stay_in_the_file(start):
    server = start("--thaw", "no")
    server.client().fill(5000)
    server.stop()
    client = server.start().client()
    assert client.pipeline([("APPEND", "k1", "!"), ("DEL", "k2"), ("GET", "k3"), ("DBSIZE",)]) == [2, 1, b"v", 4999]
    time.sleep(0.3)
    assert (client.number("thaw_keys_remaining"), client.number("thaw_in_progress")) == (4998, 0)
    cursor, seen = client("SCAN", 0, "COUNT", 1000)
    assert client("CONFIG", "SET", "thaw", "yes") == "OK"
    wait_until(lambda: client.number("thaw_keys_remaining") == 0)
    while cursor != b"0":
        cursor, keys = client("SCAN", cursor, "COUNT", 1000)
        seen += keys
    assert len(set(seen)) == client("DBSIZE") == 4999


def test_save_points_bgsave_and_lastsave(start):
    server = start("--save", "1 2", "--appendonly", "no")
    client = server.client()
    started = client("LASTSAVE")
    client("MSET", "a", 1, "b", 2)
    wait_until(lambda: client.number("rdb_saves") == 1)
    assert client("LASTSAVE") > started and client.number("rdb_changes_since_last_save") == 0
    replies = client.pipeline([("SET", "c", 3), ("BGSAVE",), ("SET", "late", 4)])
    assert replies == ["OK", "Background saving started", "OK"]
    wait_until(lambda: client.number("rdb_bgsave_in_progress") == 0)
    assert sorted(server.crash_and_restart()("KEYS", "*")) == [b"a", b"b", b"c"]
    assert server.files() == ["dump.fks"]


@pytest.mark.parametrize("flags, words, kept", [
    (("--save", ""), (), False), (("--save", ""), ("SAVE",), True), (("--appendonly", "no"), (), True),
    (("--appendonly", "no"), ("NOSAVE",), False), ((), ("NOSAVE",), True),
])
def test_what_a_shutdown_keeps(start, flags, words, kept):
    server = start(*flags)
    client = server.client()
    client("SET", "a", 1)
    client.send("SHUTDOWN", *words)
    assert server.process.wait(60) == 0 and client.stream.read() == b""
    assert bool(server.files()) == kept
    assert server.start().client()("EXISTS", "a") == kept


@pytest.mark.parametrize("flags", [(), ("--appendonly", "no"), ("--save", "", "--appendonly", "yes")])
def test_a_shutdown_notices_that_the_snapshot_has_been_taken_away(start, flags):
    server = start(*flags)
    server.client().pipeline([("SET", "a", 1), ("SAVE",)])
    (server.dir / "dump.fks").unlink()
    server.stop()
    assert server.start().client()("GET", "a") == b"1"


def test_a_shutdown_notices_that_the_restored_base_has_been_taken_away(start):
    server = start("--save", "", "--appendonly", "yes")
    client = server.client()
    client.pipeline([("SET", "a", 1), ("SNAPSHOT", "CREATE", "s"), ("SNAPSHOT", "RESTORE", "s")])
    wait_until(lambda: (server.dir / "s.fks").stat().st_nlink == 1 and client.number("snapshot_jobs") == 0)
    next(server.dir.glob("*.base")).unlink()
    server.stop()
    assert server.start().client()("GET", "a") == b"1"


def test_a_range_of_a_large_frozen_value_reads_little_of_it(start):
    server = start("--thaw", "no")
    client, size = server.client(), 4 << 20
    for letter in "ab":
        client.pipeline([("SET", "big", letter * size), ("SNAPSHOT", "CREATE", letter), ("FLUSHALL",)])

    def bytes_read():
        return int(Path(f"/proc/{server.process.pid}/task/{server.process.pid}/io").read_text().split()[1])

    for letter in "ab":
        assert client("SNAPSHOT", "RESTORE", letter) == "OK"
        before = bytes_read()
        assert client("TOUCH", "big", "big") == 2 and bytes_read() - before < size
        ranges = [("MULTI",), *[("GETRANGE", "big", at, at) for at in range(50)], ("EXEC",)]
        assert client.pipeline(ranges)[-1] == [letter.encode()] * 50 and bytes_read() - before < size / 20


def test_the_log_is_replaced_as_it_grows(start):
    server = start("--auto-aof-rewrite-min-size", "100kb")
    client = server.client()
    for _ in range(5):
        client.fill(100, "v" * 1000)
    wait_until(lambda: client.number("rdb_saves") and sum(f.stat().st_size for f in server.dir.glob("*.log")) < 200000)
    assert server.crash_and_restart()("DBSIZE") == 100


def test_switching_the_log_drops_nothing(start):
    server = start("--save", "")
    client = server.client()
    assert client.pipeline([("SET", "before", 1), ("CONFIG", "SET", "appendonly", "yes"), ("SET", "during", 1),
                            ("CONFIG", "SET", "appendonly", "no")]) == ["OK"] * 4
    client = server.crash_and_restart()
    assert client("DBSIZE") == 2
    assert client("SAVE") == "OK" and server.files() == ["dump.fks"]


def test_deadlines_in_the_log_are_absolute(server, client):
    client.pipeline([("SET", "gone", 1, "PX", 50), ("SET", "saved", 1, "PX", 300), ("PERSIST", "saved")])
    time.sleep(0.35)
    assert server.crash_and_restart()("MGET", "gone", "saved") == [None, b"1"]


@pytest.mark.parametrize("thaw", ["yes", "no"])
def test_damage_is_reported_once_whoever_meets_it(start, thaw):
    server = start("--thaw", thaw)
    server.client()("SET", "victim", "precious")
    server.stop()
    dump = server.dir / "dump.fks"
    flip_byte(dump, dump.read_bytes().index(b"precious"))
    client, report = server.start().client(), "warning: Part of dump.fks is damaged"
    if thaw == "yes":
        wait_until(lambda: report in server.log)
    assert all("damaged" in client("GET", "victim") for _ in range(3)) and server.log.count(report) == 1


def test_a_start_on_a_snapshot_that_is_cut_short_names_the_repair(server, client):
    client.fill(100)
    server.stop()
    os.truncate(server.dir / "dump.fks", 1000)
    assert not server.try_start() and "firn-snapshot repair" in server.log


def test_a_damaged_snapshot_gives_errors_and_is_not_replaced(server, client):
    client.fill(100)
    client("SET", "victim", "precious")
    server.stop()
    dump = server.dir / "dump.fks"
    flip_byte(dump, dump.read_bytes().index(b"precious"))
    damaged = dump.read_bytes()
    client = server.start().client()
    wait_until(lambda: client.info()["thaw_status"] == "damaged")
    assert "damaged" in client("GET", "victim") and client("GET", "k7") == b"v"
    assert "damaged" in client("SAVE") and dump.read_bytes() == damaged

    server.kill()
    assert b"100 keys saved, 1 lost" in tool("repair", dump, "-o", server.dir / "fixed.fks").stdout
    (server.dir / "fixed.fks").replace(dump)
    assert server.start().client()("DBSIZE") == 100


@pytest.mark.parametrize("transfer", [("RENAME", "victim", "target"), ("COPY", "victim", "target", "REPLACE")])
def test_what_a_lost_key_replaced_does_not_come_back_after_a_repair(server, client, transfer):
    client.pipeline([("MSET", "victim", "precious", "target", "old", "other", 1), ("SAVE",), transfer])
    server.kill()
    dump = server.dir / "dump.fks"
    flip_byte(dump, dump.read_bytes().index(b"precious"))
    assert b"2 keys saved, 1 lost" in tool("repair", dump, "-o", server.dir / "fixed.fks").stdout
    (server.dir / "fixed.fks").replace(dump)
    assert server.start().client()("KEYS", "*") == [b"other"]


def test_a_file_cut_short_while_in_use_gives_an_error(server, client):
    client.fill(5000)
    assert client("SNAPSHOT", "CREATE", "s") == client("SNAPSHOT", "USE", "s") == "OK"
    os.truncate(server.dir / "s.fks", 100)
    assert all(isinstance(client(*words), Error) for words in [("GET", "k1"), ("KEYS", "*"), ("SNAPSHOT", "INFO", "s")])


def test_a_torn_log_is_cut_and_a_damaged_one_is_repaired(server, client):
    for i in range(20):
        client("SET", f"k{i}", f"value{i}!")
    server.kill()
    log = server.dir / "firn-00000001.log"
    os.truncate(log, log.stat().st_size - 3)
    assert server.start().client()("DBSIZE") == 19 and "torn tail" in server.log
    server.kill()
    tool("verify", log)
    flip_byte(log, log.read_bytes().index(b"value5!"))
    assert "firn-snapshot repair firn-00000001.log" in server.refusal()
    tool("verify", log, status=1)
    tool("repair", log, "-o", server.dir / "repaired.log")
    (server.dir / "repaired.log").replace(log)
    assert server.start().client()("DBSIZE") == 18


def test_a_second_server_and_a_newer_format_are_refused_by_name(server, make_server):
    assert f"{server.dir} is in use by another" in make_server(folder=server.dir.name).refusal()
    server.stop()
    for path in (server.dir / name for name in server.files()):
        original = path.read_bytes()
        path.write_bytes(original[:8] + b"\x03" + original[9:])
        assert f"{path.name} has format version 3, newer" in server.refusal()
        path.write_bytes(original)


@pytest.mark.parametrize("thaw", ["yes", "no"])
@pytest.mark.parametrize("version", [1, 2])
def test_files_of_every_format_still_open_and_take_new_writes(make_server, version, thaw):
    server = make_server("--thaw", thaw)
    shutil.copytree(ROOT / f"tests/fixtures/format-{version}", server.dir, dirs_exist_ok=True)
    for path in server.dir.iterdir():
        tool("verify", path)
    expected = {
        (0, b""): (b"empty key", -1), (0, b"patched"): (b"one two", -1), (0, b"long"): (b"ab" * 2500, -1),
        (0, b"dated"): (b"\x00\xff", 32503680000000), (0, b"logged"): (b"new", 2**62), (2, b"moved"): (b"1", -1),
    }
    client = server.start().client()
    assert client("GETRANGE", "long", 4001, 4003) == b"bab" and client.contents() == expected
    assert client("SNAPSHOT", "GET", "dump", "deleted") == b"x"

    assert client("RENAME", "long", "renamed") == "OK"
    expected[0, b"renamed"] = expected.pop((0, b"long"))
    assert server.crash_and_restart().contents() == expected
    server.stop()
    assert server.start().client().contents() == expected


def test_large_values_that_format_1_checked_in_several_pieces_still_open(make_server):
    server = make_server("--thaw", "no")
    shutil.copy(ROOT / "tests/fixtures/format-1-large/dump.fks", server.dir)
    client, value = server.start().client(), bytes(270000) + b"end"
    assert client.pipeline([("GETRANGE", "large", -3, -1), ("COPY", "large", "copy")]) == [b"end", 1]
    assert client("CONFIG", "SET", "thaw", "yes") == "OK"
    wait_until(lambda: client.number("thaw_keys_remaining") == 0)
    assert client("MGET", "large", "copy") == [value, value]


@pytest.mark.parametrize("flags, resizes", [((), 1), (("--thaw", "no"), 9), (("--maxmemory", "1gb"), 9)])
def test_a_replay_sizes_the_table_at_once_only_if_every_key_is_to_thaw(start, flags, resizes):
    server = start(*flags)
    client = server.client()
    client.pipeline([*(("SET", f"key{i}", "old") for i in range(5000)), ("SAVE",)])
    client.pipeline([("SET", f"key{i}", "new" * 20) for i in range(5000)])
    client = server.crash_and_restart()
    assert client("GET", "key0") == b"new" * 20 and client("DBSIZE") == 5000
    assert f"slots=8192,resizes={resizes}," in client.info("table")["table_db0"]
