"""A write is charged for what it adds, to memory and to the log, however small its request."""

import resource
from pathlib import Path

import pytest
from harness import MB, OVER_MAXMEMORY, SANITIZED, Error, encode, needs_plain_build, wait_until

LIMIT = 16 * MB
CACHE = ("--maxmemory", LIMIT, "--maxmemory-policy", "allkeys-lru")
STORE_MANY = "for i = 1, ARGV[2] do redis.call('set', ARGV[1] .. i, string.rep('v', 1000)) end return 1"


def log_bytes(server):
    return sum(path.stat().st_size for path in server.dir.glob("*.log"))


def assert_stayed_near_limit(server, client, empty):
    """One transaction or script may go 4 MB past it."""
    assert client.number("used_memory_dataset") < LIMIT + 4 * MB
    assert SANITIZED or server.memory("VmHWM") - empty < LIMIT * 1.1 + 6 * MB


def reopen_frozen(server, *flags):
    server.stop()
    server.flags = ("--thaw", "no", *flags)
    return server.start().client()


@pytest.mark.slow
@pytest.mark.parametrize("scripts, keys", [(2000, 50), (1, 100000)])
def test_scripts_keep_to_maxmemory(start, scripts, keys):
    server = start(*CACHE, "--auto-aof-rewrite-percentage", 0)
    client, empty = server.client(), server.memory("VmHWM")
    assert client.pipeline(("EVAL", STORE_MANY, 0, f"{i}:", keys) for i in range(scripts)) == [1] * scripts
    assert_stayed_near_limit(server, client, empty)
    wait_until(lambda: client.number("used_memory") <= LIMIT * 1.1)
    assert client("DBSIZE") > 10000
    assert_stayed_near_limit(server, server.crash_and_restart(), empty)


@pytest.mark.slow
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("policy", ["allkeys-lru", "noeviction"])
@pytest.mark.parametrize("words", [("COPY", "big", "{}"), ("SETRANGE", "{}", MB, "x"), ("RESTORE", "{}", 0)])
def test_small_requests_for_large_values_keep_to_maxmemory(start, start_redis, words, policy, nested):
    if words[0] == "RESTORE":
        words += (start_redis().client().pipeline([("SETRANGE", "a", MB, "x"), ("DUMP", "a")])[1],)
    server = start("--maxmemory", LIMIT, "--maxmemory-policy", policy.replace("lru", "lfu"), "--save", "")
    client, empty = server.client(), server.memory("VmHWM")
    client.pipeline([("SETRANGE", "big", MB, "x")] + [("TOUCH", "big")] * 100)
    commands = [[f"k{i}" if word == "{}" else word for word in words] for i in range(80)]
    replies = client.pipeline([("MULTI",), *commands, ("EXEC",)])[-1] if nested else client.pipeline(commands)
    errors = [reply for reply in replies if isinstance(reply, Error)]
    assert set(errors) == ({OVER_MAXMEMORY} if policy == "noeviction" else set()) and len(errors) < 70
    assert_stayed_near_limit(server, client, empty)


def test_a_transaction_that_carries_its_values_is_never_cut_short(start):
    client = start("--maxmemory", LIMIT, "--save", "").client()
    client.fill(10000, "v" * 1000)
    for count, outcome in [(20000, "EXECABORT"), (6000, ["OK"] * 6000)]:
        reply = client.pipeline([("MULTI",), *(("SET", i, "v" * 1000) for i in range(count)), ("EXEC",)])[-1]
        assert reply[:len(outcome)] == outcome


def test_a_short_script_sees_no_key_evicted(start):
    client = start(*CACHE, "--save", "").client()
    client.fill(20000, "v" * 1000)
    script = f"local before = redis.call('dbsize') {STORE_MANY[:-8]} return redis.call('dbsize') - before"
    assert client("EVAL", script, 0, "new", 1000) == 1000


@pytest.mark.parametrize("policy", ["allkeys-lru", "volatile-lru"])
def test_a_value_that_could_never_fit_evicts_nothing(start, policy):
    client = start("--maxmemory", LIMIT, "--maxmemory-policy", policy, "--save", "").client()
    client.fill(3000, "v" * 1000, options=("EX", 999))
    assert client("SETRANGE", "half", 8 * MB, "x") == 8 * MB + 1
    too_large = [("SETRANGE", "big", 100000000, "x"), ("SETRANGE", "half", 20 * MB, "x")]
    too_large += [("SETRANGE", "big", 13 * MB, "x")] if policy == "volatile-lru" else []
    for words in too_large:
        assert client(*words) == OVER_MAXMEMORY
        assert client.pipeline([("MULTI",), words, ("EXEC",)])[-1] == [OVER_MAXMEMORY]
        assert client("EVAL", "redis.call('set', 'k0', 1) redis.call(unpack(ARGV))", 0, *words).startswith("OOM")
    assert (client("DBSIZE"), client.number("evicted_keys")) == (3001, 0)


@pytest.mark.parametrize("words", [("set", "big", "v" * (LIMIT + MB)), ("setrange", "big", LIMIT - MB, "x")], ids=len)
def test_a_script_cannot_store_what_eviction_would_take_at_once(start, words):
    client = start(*CACHE, "--save", "").client()
    client.fill(3000, "v" * 1000)
    assert client("EVAL", "return redis.call(unpack(ARGV))", 0, *words).startswith("OOM")
    assert client("DBSIZE") == 3000


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["allkeys-lru", "noeviction"])
def test_an_overwrite_is_charged_only_for_what_it_adds(start, policy):
    client, value = start("--maxmemory", LIMIT, "--maxmemory-policy", policy, "--save", "").client(), "v" * 10 * MB
    client.fill(2000, "v" * 1000)
    writes = [("SET", "big", value), ("SET", "big", value), ("MSET", "k0", 1, "big", value)]
    assert client.pipeline([*writes, ("SET", "absent", value, "XX"), ("DBSIZE",)]) == ["OK"] * 3 + [None, 2001]


def test_making_room_for_a_copy_never_takes_its_source(start):
    client = start("--maxmemory", LIMIT, "--maxmemory-policy", "allkeys-random", "--save", "").client()
    client.pipeline([("SETRANGE", "big", 10 * MB, "x"), ("SET", "small", 1)])
    assert client.pipeline([("COPY", "big", "copy"), ("DBSIZE",)]) == [OVER_MAXMEMORY, 2]
    client.pipeline([("DEL", "big"), ("SETRANGE", "0", 4 * MB, "x")])
    assert client.pipeline(("COPY", i, i + 1) for i in range(30)) == [1] * 30


def test_long_names_keep_to_maxmemory(start):
    server = start("--maxmemory", LIMIT, "--save", "")
    client, empty = server.client(), server.memory("VmHWM")
    client.fill(200)
    replies = [client("RENAME", f"k{i}", f"{i:300000}") for i in range(200)]
    assert (replies[0], replies[-1], client("RENAME", "k199", "short")) == ("OK", OVER_MAXMEMORY, "OK")
    assert_stayed_near_limit(server, client, empty)


def test_a_full_server_runs_the_scripts_that_redis_would(start):
    client = start("--maxmemory", 1, "--save", "").client()
    assert client("EVAL", "return redis.call('set', 'k', 1)", 0).startswith("OOM")
    assert client("EVAL", "redis.call('del', 'k') return redis.call('set', 'k', 1)", 0) == "OK"
    assert client("EVAL", f"#!lua flags=allow-oom\n{STORE_MANY}", 0, "k", 10000) == 1


@pytest.mark.slow
@pytest.mark.parametrize("in_script", [False, True])
def test_units_on_a_full_server_do_not_raise_each_others_ceiling(start, in_script):
    server = start("--appendonly", "no")
    server.client().fill(10000, "v" * 4000)
    client = reopen_frozen(server, "--maxmemory", LIMIT, "--save", "")
    for key in (f"k{i}" for i in range(10000)):
        client.pipeline([("EVAL", "return redis.call('expire', KEYS[1], 999)", 1, key)] if in_script else
                        [("MULTI",), ("EXPIRE", key, 999), ("EXEC",)])
    assert LIMIT - 2 * MB < client.number("used_memory_dataset") < LIMIT + 4 * MB


@pytest.mark.slow
@pytest.mark.parametrize("words", [("EXPIRE", 999), ("GETEX", "EX", 999), ("MOVE", 1), ("APPEND", "x")])
def test_changing_frozen_keys_keeps_to_maxmemory(start, words):
    server = start("--appendonly", "no")
    server.client().fill(8000, "v" * 4000)
    client, empty = reopen_frozen(server, "--maxmemory", LIMIT, "--save", ""), server.memory()
    replies = client.pipeline((words[0], f"k{i}", *words[1:]) for i in range(8000))
    assert not isinstance(replies[2000], Error) and replies[-1] == OVER_MAXMEMORY
    assert SANITIZED or server.memory() - empty < LIMIT * 1.2
    assert client("GET", "k7999") == b"v" * 4000 and client("TTL", "k7999") == -1


def test_renames_and_copies_log_only_their_keys(start):
    server = start("--auto-aof-rewrite-percentage", 0)
    client, size = server.client(), 8 * MB
    client.pipeline([("SETRANGE", "k", size - 3, "end"), ("SETRANGE", "k", 0, "start"), ("EXPIRE", "k", 999)])
    before, names = server.memory("VmHWM"), ["k" * length for length in range(1, 200, 5)]
    moves = [("RENAME", *pair) for pair in zip(names, names[1:])] + [("MOVE", names[-1], 1), ("SELECT", 1)]
    assert not isinstance(client.pipeline([("MULTI",), *moves, ("EXEC",)])[-1], Error)
    assert SANITIZED or server.memory("VmHWM") - before < size / 2
    assert client("COPY", names[-1], "copy", "DB", 2) == 1 and log_bytes(server) < 20000
    expected = client.contents()
    assert [value for value, _ in expected.values()] == [b"start" + bytes(size - 8) + b"end"] * 2
    assert server.crash_and_restart().contents() == expected


def test_a_short_log_that_is_slow_to_replay_is_replaced(start):
    client = start("--auto-aof-rewrite-min-size", "16mb").client()
    client.pipeline([("SET", "k", "v" * MB)] + [("COPY", "k", "copy", "REPLACE")] * 20)
    wait_until(lambda: client.number("rdb_saves") == 1)


def test_a_long_script_is_logged_whole_without_being_held_whole(start):
    server = start("--auto-aof-rewrite-percentage", 0)
    client, empty = server.client(), server.memory("VmHWM")
    script = "for i = 1, 50000 do redis.call('set', 'k', ARGV[1] .. i) end"
    client.pipeline([("SET", "before", 1), ("EVAL", script, 0, "v" * 1000)])
    assert SANITIZED or server.memory("VmHWM") - empty < 10 * MB
    assert server.crash_and_restart()("GETRANGE", "k", -5, -1) == b"50000"
    assert SANITIZED or server.memory("VmHWM") - empty < 10 * MB


def test_flushing_and_filling_in_a_script_frees_as_it_goes(start):
    server = start("--save", "")
    client, empty = server.client(), server.memory("VmHWM")
    assert client("EVAL", f"for j = 1, 40 do redis.call('flushall') {STORE_MANY[:-8]} end", 0, "k", 4000) is None
    assert SANITIZED or server.memory("VmHWM") - empty < 16 * MB


def test_connections_that_read_a_large_frozen_value_share_one_copy(server, client):
    client.pipeline([("SETRANGE", "blob", 10 * MB, "x"), ("SNAPSHOT", "CREATE", "s"), ("FLUSHALL",)])
    before, viewers = server.memory("VmHWM"), [server.client() for _ in range(30)]
    for viewer in viewers:
        assert viewer.pipeline([("SNAPSHOT", "USE", "s"), ("GETRANGE", "blob", 0, 9)]) == ["OK", bytes(10)]
    assert SANITIZED or server.memory("VmHWM") - before < 2 * MB
    files = [path.resolve().name for path in Path(f"/proc/{server.process.pid}/fd").iterdir()]
    assert files.count("s.fks") == 1


def test_snapshots_in_use_leave_descriptors_for_saving(start):
    server = start(limits={resource.RLIMIT_NOFILE: 200})
    client, viewers, replies = server.client(), [server.client() for _ in range(120)], []
    for version, viewer in enumerate(viewers):
        assert client.pipeline([("SET", "k", version), ("SNAPSHOT", "CREATE", "s")]) == ["OK", "OK"]
        replies.append(viewer("SNAPSHOT", "USE", "s"))
    assert replies[:20] == ["OK"] * 20 and "too many snapshots open" in replies[-1]
    assert server.client().read() == "ERR max number of clients reached"
    assert (client("SAVE"), viewers[7]("GET", "k")) == ("OK", b"7")
    assert viewers[0]("SNAPSHOT", "LEAVE") == viewers[-1]("SNAPSHOT", "USE", "s") == "OK"
    viewers[1].close()
    viewers[2].close()
    wait_until(lambda: client.number("connected_clients") == 119)


@pytest.mark.slow
def test_a_subscriber_that_lags_holds_only_what_it_has_not_read(start):
    server = start("--save", "", "--client-output-buffer-limit", "pubsub 64mb 0 0")
    publisher, subscriber, empty = server.client(), server.client(), server.memory("VmHWM")
    subscriber("SUBSCRIBE", "c")
    behind, total = 260, 2000
    for number in range(total + behind):
        if number < total:
            assert publisher("PUBLISH", "c", b"%10d" % number * 10000) == 1
        if number >= behind:
            assert subscriber.read()[2] == b"%10d" % (number - behind) * 10000
    assert SANITIZED or server.memory("VmHWM") - empty < 40 * MB


@needs_plain_build
def test_many_sizes_in_many_databases_fit_a_small_address_space(start):
    client = start("--save", "", "--databases", 64, limits={resource.RLIMIT_AS: 256 * MB}).client()
    for db in range(64):
        writes = [("SET", size, "v" * size) for size in range(0, 8000, 40)]
        assert set(client.pipeline([("SELECT", db), *writes])) == {"OK"}


@pytest.mark.slow
def test_a_cache_spread_over_every_database_keeps_to_maxmemory(start):
    server = start("--maxmemory", 2 * LIMIT, "--maxmemory-policy", "allkeys-lru", "--databases", 4096, "--save", "")
    client, empty = server.client(), server.memory("VmHWM")
    writes = (words for i in range(80000) for words in [("SELECT", i % 4096), ("SET", i, "v" * (i * 7 % 1500))])
    assert set(client.pipeline(writes)) == {"OK"}
    assert SANITIZED or server.memory("VmHWM") - empty < 2 * LIMIT * 1.2
    assert client.number("evicted_keys") > 0 and client.number("used_memory_dataset") > 2 * LIMIT * 0.8


@pytest.mark.slow
def test_expiry_keeps_up_with_writes(start):
    server = start("--save", "")
    clients, count = [server.client() for _ in range(20)], 2000
    for turn in range(15):
        batches = [b"".join(encode("SET", f"{turn}:{n}:{i}", "v", "PXAT", 1) for i in range(count))
                   for n in range(len(clients))]
        for client, batch in zip(clients, batches):
            client.write(batch + encode("DBSIZE"))
        for client in clients:
            assert client.stream.read(5 * count) == b"+OK\r\n" * count and client.read() < 20000


def test_a_lowered_limit_is_reached_without_refusing_a_write(start):
    client = start("--maxmemory-policy", "allkeys-lru", "--save", "").client()
    client.fill(200000, "v" * 100)
    replies = client.pipeline([("CONFIG", "SET", "maxmemory", "4mb"), ("SET", "a", 1), ("DBSIZE",)])
    assert replies[:2] == ["OK", "OK"] and replies[2] > 100000
    wait_until(lambda: client.number("used_memory_dataset") < 4 * MB)
