"""What has expired stays gone, and what eviction knows of a key outlives the process."""

import time

import pytest
from harness import MB, SANITIZED, wait_until


def restart(server):
    server.stop()
    return server.start().client()


def wait_for_thaw(client):
    wait_until(lambda: client.number("thaw_in_progress") == 0 == client.number("thaw_keys_remaining"))


def test_a_replay_does_not_rebuild_keys_that_had_expired(start):
    server = start("--maxmemory", "16mb", "--maxmemory-policy", "volatile-lru", "--auto-aof-rewrite-percentage", 0)
    client = server.client()
    client.fill(10000, "session", options=("EX", 86400))
    for burst in range(12):
        client.fill(3000, "v" * 1000, f"{burst}:", ("PX", 5))
        wait_until(lambda: client("DBSIZE") == 10000)
    assert client.number("rdb_changes_since_last_save") == 10000 + 12 * 3000
    running = server.memory("VmHWM")
    client = server.crash_and_restart()
    assert (client("DBSIZE"), client.number("evicted_keys")) == (10000, 0)
    assert SANITIZED or server.memory("VmHWM") < running + 2 * MB


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("look", [("GET", "k"), ("KEYS", "*"), ("RANDOMKEY",), ("DBSIZE",)])
def test_a_key_seen_to_expire_stays_gone_when_the_clock_goes_back(faulty, look, frozen):
    server = faulty("--thaw", "no").start()
    client = server.client()
    client("SET", "k", "v", "EX", 30)
    client = restart(server) if frozen else client
    server.set_clock(60)
    wait_until(lambda: not client(*look))
    server.kill()
    server.set_clock(0)
    assert server.start().client()("GET", "k") is None


def test_a_shutdown_saves_an_expiry(faulty):
    server = faulty("--appendonly", "no").start()
    client = server.client()
    client.pipeline([("SET", "k", "v", "EX", 30), ("SAVE",)])
    server.set_clock(60)
    assert client("GET", "k") is None
    server.stop()
    server.set_clock(0)
    assert server.start().client()("GET", "k") is None


def test_an_expired_key_is_hidden_while_the_log_cannot_take_it(faulty):
    server = faulty().start()
    client, watcher = server.client(), server.client()
    client("SET", "k", "v", "EX", 30)
    watcher.pipeline([("WATCH", "k"), ("MULTI",), ("GET", "k")])
    server.switch.write_text("pwrite")
    assert client("SET", "other", 1).startswith("MISCONF")
    server.set_clock(60)
    assert client.pipeline([("GET", "k"), ("KEYS", "k"), ("RANDOMKEY",), ("DBSIZE",)]) == [None, [], b"other", 2]
    assert watcher("EXEC") is None
    server.switch.unlink()
    wait_until(lambda: client("DBSIZE") == 1)


def test_save_points_and_idle_times_ignore_the_wall_clock(faulty):
    server = faulty("--save", "1 1 3600 1", "--maxmemory-policy", "allkeys-lru").start()
    client = server.client()
    client("SET", "k", "v")
    server.set_clock(-1000)
    assert client("OBJECT", "IDLETIME", "k") < 60
    wait_until(lambda: client.number("rdb_saves") == 1)
    client.pipeline([("CONFIG", "SET", "save", "3600 1"), ("SET", "k", "w")])
    server.set_clock(10000)
    time.sleep(0.3)
    assert client.number("rdb_saves") == 1 and client.number("uptime_in_seconds") < 1000


@pytest.mark.parametrize("flags", [(), ("--save", "", "--appendonly", "yes"), ("--thaw", "no")])
def test_use_counts_outlive_a_restart(start, flags):
    server = start("--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", 0, "--lfu-decay-time", 0, *flags)
    client = server.client()
    client.pipeline([("SET", "hot", 1), ("SET", "large", "v" * MB), ("SET", "cold", 1), ("SAVE",)])
    client.pipeline([("TOUCH", "hot", "large")] * 19)
    for _ in range(2):
        client = restart(server)
        assert [client("OBJECT", "FREQ", key) for key in ("hot", "large", "cold")] == [24, 24, 5]
        client("SET", "other", 1)
    client.pipeline([("SET", "hot", 2), ("RENAME", "large", "renamed")])
    assert [client("OBJECT", "FREQ", key) for key in ("hot", "renamed")] == [25, 25]


def test_idle_times_outlive_a_restart(start):
    server = start("--maxmemory-policy", "allkeys-lru")
    client = server.client()
    payload = client.pipeline([("SET", "new", 1), ("DUMP", "new")])[1]
    client.pipeline(("RESTORE", seconds, 0, payload, "IDLETIME", seconds) for seconds in (600, 86400))
    client = restart(server)
    wait_for_thaw(client)
    idle = [client("OBJECT", "IDLETIME", key) for key in ("new", 600, 86400)]
    assert idle[0] < 60 and 599 <= idle[1] < 660 and abs(idle[2] - 86400) < 900


def test_an_import_keeps_the_use_counts_that_redis_saved(start_redis, start):
    flags = ("--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", 0, "--lfu-decay-time", 0)
    redis = start_redis(*flags, folder="shared")
    redis.client().pipeline([("SET", "hot", "x"), *[("GET", "hot")] * 19, ("SAVE",)])
    redis.stop()
    assert start(*flags, folder="shared").client()("OBJECT", "FREQ", "hot") == 24


@pytest.mark.parametrize("size", [1000, 300000])
def test_a_volatile_cache_does_not_grow_with_restarts(start, size):
    server = start("--maxmemory", "8mb", "--maxmemory-policy", "volatile-lru", "--appendonly", "no")
    client, most = server.client(), None
    client.fill(500, "v" * 1000, "lasting")
    for life in range(4):
        client.fill(12 * MB // size, "v" * size, f"{life}:", ("EX", 9999))
        most = most or 500 + (client("DBSIZE") - 500) * 1.25
        wait_until(lambda: client("DBSIZE") <= most)  # old keys are evicted only as they thaw
        client = restart(server)
    assert client("EXISTS", *(f"lasting{i}" for i in range(500))) == 500


@pytest.mark.parametrize("policy", ["noeviction", "allkeys-lru"])
def test_a_value_too_large_for_the_limit_stays_in_the_file(start, policy):
    server = start()
    server.client().pipeline([("SETRANGE", "large", 20 * MB, "x"), *(("SET", i, i) for i in range(1000))])
    server.flags = ("--maxmemory", "8mb", "--maxmemory-policy", policy)
    client = restart(server)
    wait_until(lambda: client.number("thaw_in_progress") == 0)
    assert [client.number(field) for field in ("thaw_keys_remaining", "evicted_keys")] == [1, 0]
    assert client("GETRANGE", "large", -1, -1) == b"x" and client("CONFIG", "SET", "maxmemory", 0) == "OK"
    wait_for_thaw(client)
