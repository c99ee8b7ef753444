"""What a comparison with Redis cannot show: time, other connections, and Firn's own figures."""

import re
import time

import pytest
from harness import SANITIZED, pairs, wait_until


def table(client):
    return {k: int(v) for k, v in (field.split("=") for field in client.info("table")["table_db0"].split(","))}


def test_info_table_shows_the_thresholds(client):
    client.fill(1024)
    assert client.info("table")["table_db0"].startswith("keys=1024,slots=1024,resizes=6,hash_draws=7,resizing=")
    client("SET", "k1024", "v")
    assert table(client)["slots"] == 2048
    wait_until(lambda: table(client)["resizing"] == 0)
    client("DEL", *(f"k{i}" for i in range(513)))
    assert (table(client)["keys"], table(client)["slots"]) == (512, 2048)
    client("DEL", "k513")
    assert (table(client)["slots"], table(client)["hash_draws"]) == (512, 9)


@pytest.mark.slow
@pytest.mark.skipif(SANITIZED, reason="a sanitizer holds memory of its own")
def test_scattered_deletes_and_flushes_give_memory_back(server, client):
    empty = server.memory()
    client.fill(200000, "v" * 150)
    full = server.memory() - empty
    client.pipeline(("DEL", f"k{i}") for i in range(200000) if i % 10)
    wait_until(lambda: server.memory() - empty < full / 4)
    assert client("FLUSHALL") == "OK"
    wait_until(lambda: server.memory() - empty < full / 16)


def test_untouched_keys_expire(client):
    client.fill(20000, prefix="lasting")
    client.fill(200, options=("PX", 100))
    wait_until(lambda: client("DBSIZE") == 20000)
    assert client.number("expired_keys") == 200


def test_relative_deadlines_and_their_average(client):
    client.pipeline([("SET", "a", 1, "EX", 1000), ("PSETEX", "b", 3000000, 1), ("SET", "c", 1)])
    assert 900 < client("TTL", "a") <= 1000 and 2900000 < client("PTTL", "b") <= 3000000
    assert re.fullmatch(r"keys=3,expires=2,avg_ttl=(19\d{5}|2000000)", client.info()["db0"])


@pytest.mark.parametrize("cause", ["expiry", "eviction", "flush", "swap", "restore", "script"])
def test_what_trips_a_watch(server, client, cause):
    other = server.client()
    other("SET", "k", "v", "PX", 300 if cause == "expiry" else 10**7)
    other("SNAPSHOT", "CREATE", "s")
    other("SET", "k", "v", "PX", 300 if cause == "expiry" else 10**7)
    assert client.pipeline([("WATCH", "k"), ("MULTI",), ("EXISTS", "k")]) == ["OK", "OK", "QUEUED"]
    other(*{"expiry": ["PING"], "eviction": ["CONFIG", "SET", "maxmemory-policy", "allkeys-lru", "maxmemory", 1],
            "flush": ["FLUSHALL"], "swap": ["SWAPDB", 0, 1], "restore": ["SNAPSHOT", "RESTORE", "s"],
            "script": ["EVAL", "redis.call('del','k')", 0]}[cause])
    wait_until(lambda: cause == "restore" or other("DBSIZE") == 0)
    assert client("EXEC") is None


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["allkeys-lru", "allkeys-lfu", "allkeys-random", "volatile-lru",
                                    "volatile-lfu", "volatile-random", "volatile-ttl"])
def test_maxmemory_bounds_resident_memory(start, policy):
    limit = 16 << 20
    server = start("--maxmemory", limit, "--maxmemory-policy", policy, "--save", "")
    client, empty = server.client(), server.memory()
    for size in (300, 700, 1500):
        client.fill(20_000_000 // size // (4 if SANITIZED else 1), "v" * size, f"{size}:", ("EX", 9999))
        assert SANITIZED or server.memory() - empty < limit * 1.15
    assert SANITIZED or client.number("evicted_keys") > 0
    wait_until(lambda: limit * 0.8 < client.number("used_memory") <= limit * 1.1)


def test_noeviction_refuses_only_what_grows(start):
    client = start("--maxmemory", "2mb").client()
    replies = client.pipeline(("SET", i, "v" * 1000) for i in range(2000))
    assert replies[0] == "OK" and replies[-1] == "OOM command not allowed when used memory > 'maxmemory'."
    assert client("EVAL", "return redis.call('set','a','b')", 0).startswith("OOM")
    assert (client("STRLEN", 0), client("DEL", 0), client.number("evicted_keys")) == (1000, 1, 0)


def test_a_large_request_does_not_empty_a_cache(start):
    client = start("--maxmemory", "8mb", "--maxmemory-policy", "allkeys-lru").client()
    client.fill(9000, "v" * 1000)
    before = client("DBSIZE")
    assert client("DEL", *(f"absent{i}" for i in range(150000))) == 0
    assert client("SET", "huge", "v" * (9 << 20)).startswith("OOM")
    assert client("DBSIZE") > before * 0.85


def test_client_list_and_kill(server, client):
    other = server.client()
    assert other.pipeline([("CLIENT", "SETNAME", "bob"), ("CLIENT", "SETINFO", "lib-name", "x"),
                           ("SELECT", 3)]) == ["OK"] * 3
    line = client("CLIENT", "LIST", "ID", other("CLIENT", "ID")).decode()
    fields = dict(field.split("=") for field in line.split())
    assert [fields[name] for name in ("name", "db", "lib-name", "cmd")] == ["bob", "3", "x", "client|id"]
    assert len(client("CLIENT", "LIST").splitlines()) == 2
    assert client("CLIENT", "KILL", "ADDR", fields["addr"]) == 1
    assert other.is_closed()
    assert client("CLIENT", "KILL", fields["addr"]) == "ERR No such client"


def test_monitor_and_slowlog(server, client):
    monitor = server.client()
    assert monitor("MONITOR") == client("CONFIG", "SET", "slowlog-log-slower-than", 0) == "OK"
    client("SET", b"a\r\n\xff", "v" * 200)
    client("EVAL", "return redis.call('get','k')", 0)
    assert re.fullmatch(r'\d+\.\d{6} \[0 127.0.0.1:\d+\] "SET" "a\\r\\n\\xff" "v{200}"', monitor.read())
    assert '"EVAL"' in monitor.read()
    assert monitor.read().endswith('[0 lua] "get" "k"')
    assert client("SLOWLOG", "GET", 2)[1][3] == [b"SET", b"a\r\n\xff", b"v" * 128 + b"... (72 more bytes)"]


def test_statistics_count_what_happened(client):
    client.pipeline([("CONFIG", "RESETSTAT"), ("SET", "a", "x"), ("GET", "a"), ("GET", "b"), ("GET",), ("INCR", "a")])
    info = client.info()
    assert re.fullmatch(r"calls=2,usec=\d+,usec_per_call=[\d.]+,rejected_calls=1,failed_calls=0", info["cmdstat_get"])
    assert info["cmdstat_incr"].endswith("rejected_calls=0,failed_calls=1")
    assert [info[f] for f in ("keyspace_hits", "keyspace_misses", "errorstat_ERR")] == ["1", "1", "count=2"]
    assert (info["redis_version"], info["total_commands_processed"]) == ("7.0.15", "5")
    assert abs(int(client("TIME")[0]) - time.time()) < 60


def test_other_types_are_unknown_commands(client):
    assert client("PFADD", "l", "x") == "ERR unknown command 'PFADD', with args beginning with: 'l' 'x' "


def test_missing_commands_are_logged_once_and_counted_by_name(server, client):
    client.pipeline([("XADD", "s", "*", "f", "hunter2"), ("xadd",), ("MEMORY", "Stats", "x"), ("hunter2",),
                     ("CLIENT", "hunter2"), ("DEBUG", "hunter2"), ("EVAL", "redis.pcall('PFADD')", 0)])
    assert client.info("missing") == {"missing_xadd": "calls=2", "missing_memory|stats": "calls=1",
                                      "missing_debug": "calls=1", "missing_pfadd": "calls=1"}
    assert client.pipeline([("CONFIG", "RESETSTAT"), ("XADD",)])[0] == "OK"
    assert client.info("missing") == {"missing_xadd": "calls=1"}
    assert re.findall("warning: A client has used '(.*?)'", server.log) == ["xadd", "memory|stats", "debug", "pfadd"]


def test_every_command_of_redis_is_either_there_or_known_to_be_missing(client, start_redis):
    ours, theirs = ({name.decode().lower() for name in c("COMMAND", "LIST")} for c in (client, start_redis().client()))
    lacking = {name for name in theirs - ours if name.split("|")[0] in ours or "|" not in name}
    client.pipeline(name.split("|") for name in lacking)
    assert {field.removeprefix("missing_") for field in client.info("missing")} == lacking


def test_command_list_patterns_ignore_case(client):
    assert client("COMMAND", "LIST", "FILTERBY", "PATTERN", "GET") == [b"get"]


@pytest.mark.parametrize("name, release", [("append", b"1.0.0"), ("watch", b"1.0.0"), ("client|list", b"1.0.0"),
                                           ("hset", b"1.1.0"), ("client|tracking", b"1.1.0")])
def test_command_docs_give_the_release_that_brought_a_command(client, name, release):
    assert pairs(client("COMMAND", "DOCS", name)[1])[b"since"] == release
