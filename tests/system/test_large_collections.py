"""What Firn promises of strings holds for collections that are large, frozen, cold or short of memory."""

import shutil

import pytest
from harness import (MB, OVER_MAXMEMORY, ROOT, SANITIZED, WRONG_TYPE, Error, Server, encode, flip_byte,
                     needs_plain_build, tool, wait_until)
from replicas import catch_up, following

COUNT = 20000
LOOP_WAITED = "the loop waited for the disk"
ADDERS = {"hash": "'hset', KEYS[1], m, i", "set": "'sadd', KEYS[1], m", "zset": "'zadd', KEYS[1], i, m",
          "list": "'rpush', KEYS[1], m"}
COUNTERS = {"hash": "HLEN", "set": "SCARD", "zset": "ZCARD", "list": "LLEN"}


def member(number):
    return b"member:%017d" % number


def fill(client, kind, count, key=None, first=0):
    script = f"for i = ARGV[1], ARGV[2] do local m = string.format('member:%017d', i) redis.call({ADDERS[kind]}) end"
    return client("EVAL", script, 1, key or kind, first, first + count - 1)


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    """A large collection of each type, named after it, and a packed one that is outlying."""
    server = Server(tmp_path_factory.mktemp("large") / "data").start()
    client = server.client()
    for kind in ADDERS:
        assert fill(client, kind, COUNT) is None
    assert fill(client, "hash", 400, "packed") is None
    server.stop()
    return server.dir / "dump.fks"


@pytest.fixture
def frozen(make_server, snapshot):
    def start(*flags, make=make_server, **options):
        server = make("--save", "", "--appendonly", "yes", "--thaw", "no", *flags, **options)
        for name in ("dump.fks", "other.fks"):
            shutil.copy(snapshot, server.dir / name)
        return server.start()

    return start


def frozen_keys(client):
    return int(client.info("table")["table_db0"].rpartition("frozen_keys=")[2].split(",")[0])


COLD_CASES = {
    "read": ([("HGET", "hash", member(7))], [b"7"]),
    "packed": ([("HGET", "packed", member(399))], [b"399"]),
    "write": ([("LPOP", "list"), ("LLEN", "list")], [member(0), COUNT - 1]),
    "two keys": ([("ZINTERCARD", 2, "set", "zset")], [COUNT]),
    "copy": ([("COPY", "zset", "copy"), ("ZRANK", "copy", member(9))], [1, 9]),
    "rename": ([("RENAME", "set", "new"), ("SCARD", "new")], ["OK", COUNT]),
    "transaction": ([("MULTI",), ("SADD", "set", "x"), ("ZCARD", "zset"), ("EXEC",)],
                    ["OK", "QUEUED", "QUEUED", [1, COUNT]]),
    "script": ([("EVAL", "return redis.call('lindex', KEYS[1], -1)", 1, "list")], [member(COUNT - 1)]),
    "blocking": ([("BRPOP", "absent", "list", 0)], [[b"list", member(COUNT - 1)]]),
    "view": ([("SNAPSHOT", "USE", "other"), ("ZSCORE", "zset", member(5))], ["OK", b"5"]),
}


@pytest.mark.parametrize("case", COLD_CASES)
def test_a_request_for_a_cold_collection_waits_alone_and_runs_once(frozen, faulty, case):
    requests, replies = COLD_CASES[case]
    server = frozen("--maxmemory", "64mb", make=faulty, env={"FAULT_CACHE": "honest"})
    client, other = server.client(), server.client()
    server.switch.write_text("held")
    client.write(b"".join(encode(*request) for request in requests))
    wait_until(lambda: "a read is held" in server.log and other.number("blocked_clients") == 1)
    assert other.pipeline([("SELECT", 2), ("RPUSH", "mine", 1), ("LPOP", "mine")]) == ["OK", 1, b"1"]
    server.switch.unlink()
    assert [client.read() for _ in requests] == replies
    assert other.number("disk_reads_on_loop") == 0 and LOOP_WAITED not in server.log


def test_a_blocking_pop_whose_client_leaves_during_the_load_takes_nothing(frozen, faulty):
    server = frozen(make=faulty, env={"FAULT_CACHE": "honest"})
    worker, other = server.client(), server.client()
    server.switch.write_text("held")
    worker.send("BLPOP", "list", 0)
    wait_until(lambda: other.number("blocked_clients") == 1)
    worker.close()
    server.switch.unlink()
    assert other("LLEN", "list") == COUNT
    wait_until(lambda: other.number("connected_clients") == 1)
    assert other("LLEN", "list") == COUNT


def test_no_one_overtakes_a_blocked_move_to_a_frozen_list(frozen):
    server = frozen()
    worker, other = server.client(), server.client()
    worker.send("BLMOVE", "queue", "list", "LEFT", "RIGHT", 0)
    wait_until(lambda: other.number("blocked_clients") == 1 and other.number("thaw_keys_remaining") == 4)
    wait_until(lambda: "cmdstat_blmove" in other.info())
    assert other.pipeline([("RPUSH", "queue", "job"), ("LPOP", "queue")]) == [1, None]
    assert worker.read() == b"job"


@pytest.mark.parametrize("kind", ADDERS)
def test_one_that_filled_the_memory_can_be_read_and_drained_after_a_restart(start, kind):
    server = start("--maxmemory", "6mb")
    client, count = server.client(), 0
    while fill(client, kind, 200, first=count) is None:
        count += 200
    server.stop()
    client = server.start().client()
    remove = {"hash": ("HDEL", kind, member(0)), "set": ("SPOP", kind), "zset": ("ZPOPMIN", kind),
              "list": ("LPOP", kind)}
    assert client(COUNTERS[kind], kind) == count
    assert not isinstance(client(*remove[kind]), Error) and client(COUNTERS[kind], kind) == count - 1


@pytest.mark.parametrize("words", [("SPOP", "set", COUNT - 1), ("SUNIONSTORE", "new", "set"),
                                   ("LMOVE", "jobs", "new", "LEFT", "LEFT")], ids=lambda words: words[0])
def test_a_short_request_whose_effects_do_not_fit_on_the_disk_changes_nothing(frozen, faulty, words):
    server = frozen(make=faulty)
    client = server.client()
    assert client.pipeline([("RPUSH", "jobs", "j" * MB), ("SAVE",), ("SET", "k", "v")]) == [1, "OK", "OK"]
    before = client.contents()
    server.switch.write_text("full")
    assert client(*words).startswith("MISCONF")
    assert client.contents() == before and "The write log has failed" not in server.log
    server.switch.unlink()


def test_the_edits_that_a_replay_keeps_back_get_no_key_evicted(start):
    server = start("--maxmemory", "8mb", "--maxmemory-policy", "allkeys-lru", "--auto-aof-rewrite-percentage", 0)
    client = server.client()
    fill(client, "list", 200000)
    assert client.pipeline([("SAVE",), ("LTRIM", "list", 0, 999)]) == ["OK", "OK"]
    client.fill(5000, "v" * 1000)
    assert client("DBSIZE") == 5001
    client = server.crash_and_restart()
    assert (client("LLEN", "list"), client("DBSIZE"), client.number("evicted_keys")) == (1000, 5001, 0)


@pytest.mark.parametrize("policy", ["allkeys-lru", "noeviction"])
def test_a_copy_costs_no_key_and_no_write(start, policy):
    server = start("--maxmemory-policy", policy)
    client, reader = server.client(), server.client()
    fill(client, "set", 60000)
    fill(client, "zset", 100000)
    assert client("SNAPSHOT", "CREATE", "s") == reader("SNAPSHOT", "USE", "s") == "OK"
    assert client("CONFIG", "SET", "maxmemory", client.number("used_memory") + MB) == "OK"
    assert reader.pipeline([("ZCARD", "zset"), ("SCARD", "set")]) == [OVER_MAXMEMORY, 60000]
    assert reader.pipeline([("MULTI",), ("ZCARD", "zset"), ("EXEC",)])[2] == [OVER_MAXMEMORY]
    client.fill(1000)
    assert (client("DBSIZE"), client.number("evicted_keys")) == (1002, 0)


@pytest.mark.parametrize("policy", ["allkeys-lru", "noeviction"])
def test_one_that_could_never_fit_is_refused_and_can_be_deleted(frozen, policy):
    client = frozen("--maxmemory", "2mb", "--maxmemory-policy", policy, "--thaw", "yes").client()
    assert client.pipeline([("ZCARD", "zset"), ("ZREM", "zset", "a")]) == [OVER_MAXMEMORY] * 2
    assert client("EVAL_RO", "return redis.call('zcard', KEYS[1])", 1, "zset").startswith("OOM")
    assert client("DEL", "zset") == 1


@pytest.mark.parametrize("first", [10**18, 10**30])
def test_one_that_does_not_fit_is_not_let_in_by_its_copy_or_by_its_integers(start, first):
    server = start("--thaw", "no", "--maxmemory-policy", "allkeys-lru")
    client = server.client()
    client("SADD", "set", *range(first, first + 80000))
    size = client("MEMORY", "USAGE", "set")
    server.stop()
    client = server.start().client()
    client.fill(2000)
    assert client("CONFIG", "SET", "maxmemory", size + MB) == "OK"
    assert client.pipeline([("SCARD", "set"), ("SADD", "set", "x"), ("DBSIZE",)]) == [80000, OVER_MAXMEMORY, 2001]


@pytest.mark.parametrize("unit", ["transaction", "script", "move"])
def test_a_disk_that_fills_up_never_leaves_half_a_unit(faulty, unit):
    server = faulty().start()
    client, jobs = server.client(), [b"%0100d" % number for number in range(2000)]
    client("SADD", "from", *jobs)
    server.switch.write_text("full")
    script = "redis.call('srem', 'from', ARGV[1]) return redis.call('sadd', 'to', ARGV[1])"
    for job in jobs:
        requests = {"transaction": [("MULTI",), ("SREM", "from", job), ("SADD", "to", job), ("EXEC",)],
                    "script": [("EVAL", script, 0, job)], "move": [("SMOVE", "from", "to", job)]}[unit]
        if "MISCONF" in str(client.pipeline(requests)):
            break
    server.switch.unlink()
    client = server.crash_and_restart()
    assert client("SISMEMBER", "from", jobs[-1]) == 1
    assert sorted(client("SMEMBERS", "from") + client("SMEMBERS", "to")) == jobs


def test_a_full_server_can_drain_the_queues_that_had_no_room_to_thaw(start):
    server = start("--maxmemory", "8mb")
    client, queues = server.client(), 0
    while client("RPUSH", f"q{queues}", *["j" * 100] * 500) == 500:
        queues += 1
    server.stop()
    client = server.start().client()
    wait_until(lambda: client.number("thaw_in_progress") == 0)
    assert client.number("thaw_keys_remaining") > 0
    assert OVER_MAXMEMORY in client.pipeline(("SET", i, "v" * 1000) for i in range(2000))
    assert client.pipeline(("LPOP", f"q{i}") for i in range(queues)) == [b"j" * 100] * queues


def test_damage_at_the_start_of_a_collection_does_not_stop_a_replay(frozen):
    server = frozen()
    assert server.client().pipeline([("SADD", "set", "x"), ("RPUSH", "list", "x")]) == [1, COUNT + 1]
    server.kill()
    dump = server.dir / "dump.fks"
    flip_byte(dump, dump.read_bytes().index(member(1) + bytes([24]) + member(2) + bytes([24]) + member(3)))
    client = server.start().client()
    assert "is damaged" in client("LLEN", "list") and client("SCARD", "set") == COUNT + 1


def test_a_command_that_needs_two_copies_is_answered_at_any_limit(make_server):
    server = make_server("--thaw", "no").start()
    assert server.client().pipeline(("SADD", key, *range(80000)) for key in "ab") == [80000] * 2
    server.stop()
    client, replies = server.start().client(), set()
    for limit in range(MB, 3 * MB, MB // 4):
        assert client("CONFIG", "SET", "maxmemory", limit) == "OK"
        replies.add(client("SINTERCARD", 2, "a", "b"))
    assert replies == {OVER_MAXMEMORY, 80000}


def test_a_read_leaves_the_key_frozen_and_a_write_takes_its_copy_over(frozen):
    client = frozen().client()
    assert client.pipeline([("TYPE", "zset"), ("GET", "zset"), ("SNAPSHOT", "GET", "other", "zset")]) == [
        "zset", WRONG_TYPE, WRONG_TYPE]
    empty = client.number("used_memory_dataset")
    assert client("ZCARD", "zset") == COUNT and frozen_keys(client) == 5
    copied = client.number("used_memory_dataset")
    assert copied > empty + MB
    assert client("ZREM", "zset", member(0)) == 1 and frozen_keys(client) == 4
    assert client.number("used_memory_dataset") < copied + MB / 4
    assert client.pipeline([("SNAPSHOT", "USE", "dump"), ("ZCARD", "zset")]) == ["OK", COUNT]


def test_a_replay_keeps_edits_back_until_the_collection_is_loaded(frozen):
    server = frozen()
    client = server.client()
    client.pipeline([("HSET", "hash", "new", 1), ("HDEL", "hash", member(1)), ("SPOP", "set", 3), ("LPOP", "list", 2),
                     ("LINSERT", "list", "AFTER", member(9), "x"), ("ZPOPMAX", "zset"), ("RENAME", "zset", "moved"),
                     ("ZREMRANGEBYRANK", "moved", 10, 1000),
                     ("ZINCRBY", "moved", 0.5, member(3)), ("PEXPIREAT", "hash", 2**50), ("LTRIM", "list", 1, -2)])
    expected = client.contents()
    client = server.crash_and_restart()
    assert client("SAVE") == "OK" and client.contents() == expected
    assert server.crash_and_restart().contents() == expected


def test_damage_is_an_error_for_that_collection_alone(make_server, snapshot):
    server = make_server("--stop-writes-on-bgsave-error", "no")
    shutil.copy(snapshot, server.dir)
    data = snapshot.read_bytes()
    flip_byte(server.dir / "dump.fks", data.index(member(COUNT // 2) + bytes([24]) + member(COUNT // 2 + 1)))
    client = server.start().client()
    wait_until(lambda: client.info()["thaw_status"] == "damaged" and client.number("thaw_keys_remaining") == 1)
    counts = {kind: client(COUNTERS[kind], kind) for kind in COUNTERS}
    (damaged,) = [kind for kind, count in counts.items() if count != COUNT]
    assert "is damaged" in counts[damaged] and "dump.fks is damaged" in client("SAVE")
    assert client.pipeline([("DEL", damaged), ("SAVE",)]) == [1, "OK"]
    tool("verify", server.dir / "dump.fks")


@pytest.mark.parametrize("kind", ADDERS)
def test_a_snapshot_is_one_instant_of_a_collection_that_is_being_written(server, kind):
    """Each transaction adds the next member and removes the oldest, so any instant has COUNT in a row."""
    client, saver = server.client(), server.client()
    fill(client, kind, COUNT)
    add, remove = {"hash": ("HSET K M 0", "HDEL K O"), "set": ("SADD K M", "SREM K O"),
                   "zset": ("ZADD K 1e9 M", "ZREM K O"), "list": ("RPUSH K M", "LPOP K")}[kind]

    def slide(number):
        slots = {"K": kind, "M": member(COUNT + number), "O": member(number)}
        return [["MULTI"], *([slots.get(word, word) for word in text.split()] for text in (add, remove)), ["EXEC"]]

    client.write(b"".join(encode(*words) for number in range(3000) for words in slide(number)))
    assert saver("SNAPSHOT", "CREATE", "s") == saver("SNAPSHOT", "USE", "s") == "OK"
    (saved,) = saver.collections([kind])
    members = sorted(name for name, _ in saved) if kind == "zset" else saved if kind == "list" else sorted(saved)
    first = int(members[0].partition(b":")[2])
    assert members == [member(number) for number in range(first, first + COUNT)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ADDERS)
def test_maxmemory_counts_collections_and_eviction_takes_only_what_it_needs(start, kind):
    server = start("--maxmemory", "12mb", "--maxmemory-policy", "volatile-lru", "--save", "")
    client, empty = server.client(), server.memory("VmHWM")
    count = {"list": 4000, "zset": 1200}.get(kind, 2200)
    for number in range(150):
        assert fill(client, kind, count, f"k{number}") is None and client("EXPIRE", f"k{number}", 1000) == 1
    assert client.number("evicted_keys") > 0 and client("DBSIZE") > 60
    assert client.number("used_memory") < 12 * MB * 1.05
    assert SANITIZED or server.memory("VmHWM") - empty < 12 * MB * 1.1 + 6 * MB


@pytest.mark.parametrize("words", [("SUNIONSTORE", "new", "set", "set"), ("COPY", "set", "new"),
                                   ("SADD", "set", *range(200000))], ids=lambda words: words[0])
def test_a_command_that_does_not_fit_changes_nothing(start, words):
    client = start("--save", "").client()
    fill(client, "set", 110000)
    assert client("CONFIG", "SET", "maxmemory", client.number("used_memory") + MB // 2) == "OK"
    assert client.pipeline([words, ("SCARD", "set"), ("DBSIZE",)]) == [OVER_MAXMEMORY, 110000, 1]
    assert client.pipeline([("SISMEMBER", "set", 0), ("SREM", "set", member(0))]) == [0, 1]


@pytest.mark.slow
@needs_plain_build
@pytest.mark.parametrize("kind, keys", [*((kind, 1) for kind in ADDERS), ("zset", 1000)])
def test_memory_goes_back_to_the_system(start, kind, keys):
    server = start("--save", "")
    client, empty = server.client(), server.memory()
    for number in range(keys):
        fill(client, kind, 400000 // keys, f"k{number}")
    grown = server.memory() - empty
    trim = {"hash": "for i = 40000, 399999 do redis.call('hdel', 'k0', string.format('member:%017d', i)) end",
            "set": "for i = 1, 360 do redis.call('spop', 'k0', 1000) end",
            "zset": "for i = 0, ARGV[1] - 1 do redis.call('zremrangebyrank', 'k' .. i, 40000 / ARGV[1], -1) end",
            "list": "redis.call('ltrim', 'k0', 0, 40000)"}[kind]
    assert not isinstance(client("EVAL", trim, 0, keys), Error)
    wait_until(lambda: server.memory() - empty < grown * 0.3 + 2 * MB)


@needs_plain_build
def test_it_does_for_many_that_are_only_just_large(start):
    server = start("--save", "")
    client, empty = server.client(), server.memory()
    client("EVAL", "for i = 1, 20000 do redis.call('sadd', i, unpack(ARGV)) end", 0, *map("m{}".format, range(70)))
    assert client.pipeline([("SELECT", 1), ("SET", "k", "v"), ("SELECT", 0), ("FLUSHDB",)]) == ["OK"] * 4
    wait_until(lambda: server.memory() - empty < 4 * MB)


def test_the_log_has_elements_and_not_whole_collections(frozen):
    server = frozen()
    replies = server.client().pipeline([("HSET", "hash", "f", "v"), ("SPOP", "set"), ("ZINCRBY", "zset", 1, member(1)),
                                        ("LTRIM", "list", 9000, -1), ("HSET", "packed", "f", "v")])
    assert not any(isinstance(reply, Error) for reply in replies)
    assert sum(path.stat().st_size for path in server.dir.glob("*.log")) < 400


@pytest.mark.parametrize("thaw", ["yes", "no"])
def test_collections_in_files_of_format_2_still_open(make_server, thaw):
    server = make_server("--thaw", thaw)
    shutil.copytree(ROOT / "tests/fixtures/format-2-collections", server.dir, dirs_exist_ok=True)
    for path in server.dir.iterdir():
        tool("verify", path)
    numbers = [b"%d" % number for number in range(200)]
    assert {key: value for (_, key), value in server.start().client().contents().items()} == {
        b"hash": ({b"a": b"-300", b"long": b"x" * 300, b"new": b""}, 2**62),
        b"integers": ({b"1", b"70000"}, -1),
        b"set": ({b"m" + number for number in numbers[1:]}, -1),
        b"zset": ([(b"low", -float("inf")), (b"tenth", 0.1), (b"half", 0.5), (b"two", 2.0)], -1),
        b"ranks": ([(number, float(number)) for number in numbers[5:]], -1),
        b"list": ([b"front", b"0", b"set", b"inserted", *numbers[3:]], -1),
    }


@pytest.mark.parametrize("kind", ["Firn", "Redis"])
def test_a_replica_serves_while_it_loads_what_its_primary_writes_to(start, start_redis, faulty, kind):
    primary = start() if kind == "Firn" else start_redis("--repl-diskless-sync-delay", 0)
    theirs = primary.client()
    assert theirs("SELECT", 1) == "OK" and fill(theirs, "zset", COUNT) is None and theirs("SAVE") == "OK"
    replica = faulty(*following(primary), "--thaw", "no", "--maxmemory", "1mb", env={"FAULT_CACHE": "honest"})
    ours = replica.start().client()
    catch_up(theirs, ours)
    assert theirs.pipeline([("SELECT", 0), ("SET", "k", 1)]) == ["OK"] * 2
    catch_up(theirs, ours)
    ours = replica.crash_and_restart()  # which empties its cache
    catch_up(theirs, ours)
    replica.switch.write_text("held")
    theirs.pipeline([("MULTI",), ("SET", "k", 2), ("SELECT", 1), ("ZADD", "zset", -1, "new"), ("EXEC",)])
    wait_until(lambda: "a read is held" in replica.log)
    assert ours("GET", "k") == (b"2" if kind == "Firn" else b"1")  # a Firn's write is kept for the load to apply
    replica.switch.unlink()
    catch_up(theirs, ours)
    assert ours.pipeline([("SELECT", 1), ("ZCARD", "zset"), ("ZRANK", "zset", "new")]) == ["OK", COUNT + 1, 0]
