"""Client-side caching: a cache that obeys its invalidations is never stale, and the server's table is bounded."""

import random
import re

import pytest
import test_differential_collections as collections
from differential import SEEDS
from harness import MB, Error, Push, free_port, pairs, paused, wait_until
from listeners import EVERYTHING, GENERATORS, INVALIDATIONS, Listener, freeze, redirecting, tracking
from replicas import catch_up, following, has_reply, syncs

# The model.

KEYS = [key.encode() for key in ["a", "b", "c", "key:1", *collections.KEYS]]
READS = {"string": ["GET"], "hash": ["HGETALL"], "set": ["SMEMBERS"], "zset": ["ZRANGE", 0, -1, "WITHSCORES"],
         "list": ["LRANGE", 0, -1], "none": ["TYPE"]}


def fetch(client, key, read):
    reply = client(read[0], key, *read[1:])
    return sorted(reply) if read[0] in ("HGETALL", "SMEMBERS") and isinstance(reply, list) else reply


class Cache:
    """Keeps what it reads until it is told not to."""

    def __init__(self, server, *options, redirects=False):
        self.reader, self.hearer = redirecting(server, *options) if redirects else [tracking(server, *options)] * 2
        self.options, self.entries = options, {}

    def obey(self):
        keys = set(self.hearer.invalidated())
        self.entries = {} if EVERYTHING in keys else {key: self.entries[key] for key in self.entries.keys() - keys}

    def read(self, key, read):
        if "OPTIN" in self.options:
            assert self.reader("CLIENT", "CACHING", "YES") == "OK"
        self.entries[key] = read, fetch(self.reader, key, read)

    def check(self, witness, cause):
        """A key may expire or be evicted at any time, so the truth is found first, and the invalidations after."""
        witness("HELLO", 3 if self.reader is self.hearer else 2)
        stale = {key for key, (read, reply) in self.entries.items() if fetch(witness, key, read) != reply}
        self.obey()
        assert not stale & self.entries.keys(), (self.options, cause)
        return len(stale), len(self.entries)


def disturbance(rng):
    """Commands that change keys, mostly without naming them."""
    key, chance = rng.choice(KEYS), rng.random()
    if chance < 0.7:
        generate = GENERATORS[rng.choice(["strings", "bits", "collections", "collections"])]
        return [command for _ in range(4) for command in generate(rng)] + [["EXEC"], ["SELECT", 0]]
    if chance < 0.8:
        return [["PEXPIRE", key, rng.choice([1, 2, 5])]]
    if chance < 0.86:
        return [["SET", f"filler{rng.randrange(40)}", "v" * (MB // 2)] for _ in range(5)]
    return rng.choice([[["SNAPSHOT"]], [["SNAPSHOT", "RESTORE", "dump"]], [["SWAPDB", 0, 1]], [["FLUSHDB"]],
                       [["CONFIG", "SET", "thaw", rng.choice(["yes", "no"])]],
                       *([["CONFIG", "SET", "tracking-table-max-keys", count]] for count in (3, 0, 0))])


@pytest.mark.parametrize("place", ["primary", "replica"])
@pytest.mark.parametrize("seed", SEEDS)
def test_a_cache_is_never_stale(start, place, seed):
    rng = random.Random(f"{seed} {place}")
    primary = start("--maxmemory", "6mb", "--maxmemory-policy", "allkeys-random")
    server = primary if place == "primary" else start(*following(primary), "--tracking-table-max-keys", 12)
    writer, witness, outcomes = Listener(primary), server.client(), []
    assert writer("SNAPSHOT") == "OK"
    caches = [Cache(server), Cache(server, "OPTIN"), Cache(server, "BCAST"), Cache(server, "NOLOOP", redirects=True)]
    for _ in range(70):
        commands = disturbance(rng)
        if place == "replica":  # it hides an expired key at once, and invalidates it at its next tick
            commands = [c for c in commands if c[0] != "PEXPIRE" and not {"EXAT", "PXAT"} & set(map(str, c))]
        for command in commands:
            writer(*command)
        if place == "replica":
            wait_until(lambda: writer("WAIT", 1, 100) == 1)
        cache = rng.choice(caches)
        outcomes.append(cache.check(witness, commands))
        for key in rng.sample(KEYS, 6):
            cache.read(key, READS[witness("TYPE", key)] if rng.random() < 0.8 else ["PEXPIRETIME"])
    outdated, kept = map(sum, zip(*outcomes))
    assert outdated > 20 and kept > 20


# What invalidates.

@pytest.mark.parametrize("is_frozen", [False, True])
def test_expiry_invalidates_a_key_that_nobody_reads_again(faulty, is_frozen):
    server = faulty().start()
    client = server.client()
    client.pipeline([("SET", "k", "v", "EX", 100), ("SADD", "s", *range(999)), ("EXPIRE", "s", 100), ("INCR", "stays")])
    if is_frozen:
        freeze(client)
    tracker, keys = tracking(server, "NOLOOP"), []
    assert [tracker("MGET", "k", "stays"), tracker("SCARD", "s")] == [[b"v", b"1"], 999]
    server.set_clock(200)
    wait_until(lambda: keys.extend(tracker.invalidated()) or len(keys) >= 2)
    assert sorted(keys) == [b"k", b"s"]


@pytest.mark.parametrize("place", ["in a file", "on a replica"])
def test_a_deadline_invalidates_a_key_that_is_yet_to_be_removed(faulty, start, place):
    server = faulty().start()
    client = server.client()
    writer = client if place == "in a file" else start().client()
    writer.pipeline([("SET", f"k{i}", "v", "EX", 100 + 100 * (i % 2)) for i in range(200)] + [("INCR", "stays")])
    if place == "in a file":
        freeze(client)
        assert client("CLIENT", "PAUSE", 10**9, "WRITE") == "OK"  # which holds back the sweep
    else:
        assert client("REPLICAOF", *writer.socket.getpeername()) == "OK"
        catch_up(writer, client)
    tracker, keys = tracking(server), []
    assert tracker("EXISTS", "stays", *(f"k{i}" for i in range(200))) == 201
    for seconds, count in ((150, 100), (250, 200)):
        server.set_clock(seconds)
        wait_until(lambda: keys.extend(tracker.invalidated()) or len(keys) >= count)
        assert set(keys) == {b"k%d" % i for i in range(0, 200, 200 // count)}
    assert client("DBSIZE") == 201 and client.number("tracking_total_keys") == 1


@pytest.mark.parametrize("change", ["pause", "demotion"])
def test_a_deadline_invalidates_though_the_server_has_since_stopped_expiring_keys(faulty, change):
    server = faulty().start()
    client, tracker = server.client(), tracking(server)
    assert [client("SET", "k", "v", "EX", 100), tracker("GET", "k")] == ["OK", b"v"]
    words = ("CLIENT", "PAUSE", 10**9, "WRITE") if change == "pause" else ("REPLICAOF", "127.0.0.1", free_port())
    assert client(*words) == "OK"
    server.set_clock(200)
    wait_until(lambda: tracker.invalidated() == [b"k"])
    assert client("DBSIZE") == 1


def test_each_of_many_readers_is_told_once_in_whatever_order_they_came(server, client):
    trackers = [tracking(server) for _ in range(40)]
    readers = random.Random(1).sample(trackers, 30)
    for reader in readers * 2:
        reader("GET", "k")
    assert client.number("tracking_total_items") == 30 and client("SET", "k", "v") == "OK"
    assert [tracker.invalidated() for tracker in trackers] == [[b"k"] * (tracker in readers) for tracker in trackers]


def test_a_broadcast_starts_again_when_its_users_keys_change(server, client):
    assert client("ACL", "SETUSER", "u", "on", "nopass", "+@all") == "OK"
    tracker = tracking(server, "BCAST")
    assert tracker("AUTH", "u", "any") == "OK" and tracker.invalidated() == [EVERYTHING]
    assert tracker("CLIENT", "TRACKING", "ON", "BCAST").startswith("NOPERM BCAST")
    for rule, heard in (("~a*", [EVERYTHING, b"a"]), ("-get", [b"a"]), ("resetkeys", [EVERYTHING])):
        client.pipeline([("ACL", "SETUSER", "u", rule), ("MSET", "a", 1, "b", 1)])
        assert tracker.invalidated() == heard


def test_eviction_invalidates_even_for_the_client_that_caused_it(start):
    server = start("--maxmemory", "8mb", "--maxmemory-policy", "allkeys-random")
    tracker, keys = tracking(server, "NOLOOP"), [b"k%d" % i for i in range(200)]
    for key in keys:  # in one transaction, or a key could be evicted before it is tracked
        replies = [tracker(*words) for words in (["MULTI"], ["SET", key, "v" * (MB // 16)], ["STRLEN", key], ["EXEC"])]
        assert replies[-1] == ["OK", MB // 16]
    assert tracker("CONFIG", "SET", "maxmemory", 0) == "OK"
    gone = set(keys) - set(tracker("KEYS", "*"))
    assert sorted(tracker.invalidated()) == sorted(gone) and len(gone) > 50


def test_what_replaces_all_keys_invalidates_everything_once(server, client):
    client.pipeline([("SET", "k", "v"), ("SELECT", 1), ("SET", "k", "w"), ("SNAPSHOT", "CREATE", "a")])
    reader, target = redirecting(server)
    hearers = [tracking(server), tracking(server, "BCAST", "PREFIX", "x"), target]
    for command in ("FLUSHALL", "FLUSHALL", "SNAPSHOT RESTORE a", "SWAPDB 0 1", "FLUSHDB ASYNC"):
        reader("GET", "k")
        assert client(*command.split()) == "OK"
        assert [hearer.invalidated() for hearer in hearers] == [[EVERYTHING]] * 3, command
        assert client.number("tracking_total_keys") == 0


def test_entering_and_leaving_a_snapshot_invalidate_for_that_client_alone(server, client):
    assert client("SNAPSHOT", "CREATE", "a") == "OK"
    tracker, bystander = tracking(server), tracking(server)
    for command in ("USE a", "LEAVE"):
        assert tracker("SNAPSHOT", *command.split()) == "OK" and tracker.invalidated() == [EVERYTHING]
    assert bystander.invalidated() == []


def test_reading_and_thawing_frozen_keys_invalidate_nothing(server, client):
    client.pipeline([("SET", "k", "v"), ("RPUSH", "l", *range(2000))])
    freeze(client)
    trackers = [tracking(server), tracking(server, "BCAST")]
    assert [trackers[0]("GET", "k"), trackers[0]("LINDEX", "l", 7)] == [b"v", b"7"]
    assert client("CONFIG", "SET", "thaw", "yes") == "OK"
    wait_until(lambda: b"frozen_keys=0" in client("INFO", "everything"))
    assert [tracker.invalidated() for tracker in trackers] == [[], []]
    assert client("LPOP", "l") == b"0" and [tracker.invalidated() for tracker in trackers] == [[b"l"], [b"l"]]


def test_a_script_tracks_what_it_reads_for_its_caller(server, client):
    tracker = tracking(server)
    tracker("EVAL", "return redis.call('mget', KEYS[1], 'undeclared')", 2, "read", "unread")
    client("MSET", "read", 1, "unread", 1, "undeclared", 1)
    assert tracker.invalidated() == [b"read", b"undeclared"]


def test_turning_tracking_off_forgets_and_a_newcomer_inherits_nothing(server, client):
    tracker, leaver, _ = tracking(server), tracking(server), tracking(server)
    assert tracker("GET", "a") is leaver("GET", "b") is None
    assert [tracker("CLIENT", "TRACKING", word) for word in ("OFF", "ON")] == ["OK", "OK"]
    assert client("CLIENT", "KILL", "ID", leaver.id) == 1
    newcomer = tracking(server)
    client("MSET", "a", 1, "b", 1)
    assert tracker.invalidated() == newcomer.invalidated() == []


def test_a_broadcast_has_one_message_for_a_turn_unless_that_is_long(server, client):
    tracker = tracking(server, "BCAST", "PREFIX", "b", "PREFIX", "a")
    client("MSET", "b1", 1, "c", 1, "a1", 1)
    assert tracker.heard() == [[b"invalidate", [b"b1", b"a1"]]]
    writers = [server.client() for _ in range(20)]  # a slow moment could split one client's pipeline over two turns
    assert {writer("PING") for writer in writers} == {client("PING")} == {"PONG"}
    with paused(server):
        for writer in writers:
            writer.send("INCR", "a")
    assert max(writer.read() for writer in writers) == 20 and tracker.invalidated() == [b"a"]
    keys = [b"a%d" % i for i in range(5000)]
    client("MSET", *(word for key in keys for word in (key, 1)))
    messages = tracker.heard()
    assert len(messages) > 1 and [key for _, some in messages for key in some] == keys


# Replicas.

@pytest.mark.parametrize("kind", ["firn", "redis"])
def test_a_replica_invalidates_for_a_full_sync_a_write_and_a_flush(request, start, kind):
    primary = start() if kind == "firn" else request.getfixturevalue("start_redis")("--repl-diskless-sync-delay", 0)
    replica, writer = start(), primary.client()
    reader, trackers = replica.client(), [tracking(replica), tracking(replica, "BCAST")]
    assert writer("SET", "k", 1) == reader("SET", "k", "old") == "OK"
    assert trackers[0]("GET", "k") == b"old" and trackers[1].invalidated() == [b"k"]

    def invalidated():
        catch_up(writer, reader)
        return [set(tracker.invalidated()) for tracker in trackers]

    assert reader("REPLICAOF", "127.0.0.1", primary.port) == "OK"
    assert invalidated() == [{EVERYTHING}] * 2 and syncs(writer)[0] == 1
    assert trackers[0]("GET", "k") == b"1" and writer("INCR", "k") == 2
    assert invalidated() == [{b"k"}] * 2
    assert writer("FLUSHALL") == "OK" and invalidated() == [{EVERYTHING}] * 2


def test_a_replica_invalidates_what_its_primary_expires_and_evicts(faulty, start):
    primary = faulty("--maxmemory-policy", "volatile-random").start()
    replica, writer = start(*following(primary)), primary.client()
    writer.pipeline([("SET", "expires", 1, "EX", 100), ("SET", "evicted", 1, "EX", 9999), ("SET", "stays", 1)])
    catch_up(writer, replica.client())
    tracker = tracking(replica)
    assert tracker("MGET", "expires", "evicted", "stays") == [b"1"] * 3
    primary.set_clock(200)
    assert tracker.read() == [b"invalidate", [b"expires"]]
    assert writer("CONFIG", "SET", "maxmemory", 1) == "OK"
    assert tracker.read() == [b"invalidate", [b"evicted"]] and tracker.invalidated() == []


# Delivery.

def test_an_invalidation_follows_the_reply_that_it_outdates(server):
    tracker, large = tracking(server), b"v" * MB
    tracker("SET", "k", large)
    tracker.write(b"MULTI\r\nGET k\r\nAPPEND k x\r\nEXEC\r\nGET k\r\nDEL k\r\nPING\r\n")
    invalidation = [b"invalidate", [b"k"]]
    assert [tracker.read() for _ in range(9)] == [
        "OK", "QUEUED", "QUEUED", [large, MB + 1], invalidation, large + b"x", 1, invalidation, "PONG"]


def test_a_push_for_a_protocol_that_the_client_has_left_is_dropped(server):
    tracker = tracking(server)
    tracker.pipeline([("GET", "k"), ("MULTI",), ("SET", "k", 1), ("HELLO", 2), ("EXEC",)])
    assert tracker.heard() == []


def test_a_subscriber_that_would_miss_such_a_push_is_closed(server):
    listener, tracker = Listener(server).subscribe("SUBSCRIBE", INVALIDATIONS), Listener(server, 2)
    assert [tracker("CLIENT", "TRACKING", "ON", "REDIRECT", listener.id), tracker("GET", "k")] == ["OK", None]
    with pytest.raises(ConnectionError):
        listener.pipeline([("MULTI",), ("SET", "k", 1), ("HELLO", 2), ("EXEC",), ("PING",)])
    assert tracker("GET", "k") == b"1"


def test_a_push_that_is_cut_short_closes_the_client_though_a_request_follows(start):
    primary = start()
    replica, writer = start(*following(primary)), primary.client()
    catch_up(writer, replica.client())
    tracker = Listener(replica).subscribe("PSUBSCRIBE", "*")
    assert tracker("CONFIG", "SET", "maxmemory-clients", 30000, "notify-keyspace-events", "EA",
                   "client-output-buffer-limit", "pubsub 0 0 0") == "OK"
    with paused(replica):
        assert writer("SET", "k" * 40000, 1) == "OK" and writer("WAIT", 1, 50) == 0
        tracker.send("PING")
    assert b"OOM" not in tracker.stream.read()


def test_a_blocked_client_and_a_muted_one_still_hear(server, client):
    blocked, muted = tracking(server), tracking(server)
    blocked("GET", "k")
    blocked.send("BLPOP", "l", 0)
    muted.write(b"CLIENT REPLY OFF\r\nGET k\r\n")
    wait_until(lambda: client.number("tracking_total_items") == 2 and client.number("blocked_clients") == 1)
    client("SET", "k", "v")
    assert blocked.read() == muted.read() == [b"invalidate", [b"k"]]
    assert client("RPUSH", "l", "x") == 1 and blocked.read() == [b"l", b"x"]


@pytest.mark.parametrize("ending", ["free", "stuck ones fail"])
def test_an_invalidation_waits_behind_held_replies_and_is_never_lost(faulty, ending):
    server = faulty("--appendfsync", "always", "--save", "", "--appendonly", "yes").start()
    held, idle, writer = tracking(server), tracking(server), server.client()
    assert held("GET", "k") is idle("GET", "k") is None
    server.switch.write_text("stuck")
    held.send("INCR", "n")
    wait_until(lambda: "a sync is stuck" in server.log)
    writer.send("SET", "k", "v")
    assert idle.read() == [b"invalidate", [b"k"]] and not has_reply(held, 0.05)
    server.switch.write_text(ending)
    if ending == "free":
        assert [held.read(), held.read()] == [1, [b"invalidate", [b"k"]]]
    else:  # an error in place of its reply would take the invalidation with it
        assert held.stream.read() == b"" and writer.read().startswith("MISCONF")


def test_a_busy_script_keeps_its_callers_pushes_until_it_ends(start):
    server = start("--busy-reply-threshold", 10, "--tracking-table-max-keys", 1)
    runner, other = tracking(server), tracking(server)
    other("GET", "a")
    runner.send("EVAL", "for i = 1, 50 do redis.call('get', i) end while true do end", 0)
    wait_until(lambda: "busy-reply-threshold" in server.log)
    assert other("GET", "a").startswith("BUSY") and not has_reply(runner, 0.02)
    assert other("SCRIPT", "KILL") == "OK"
    assert "Script killed by user" in runner.read()
    assert len(runner.invalidated()) + len(other.invalidated()) == 50


@pytest.mark.parametrize("protocol", [2, 3])
def test_a_redirect_to_a_client_that_has_closed_is_reported(server, client, protocol):
    tracker, target = Listener(server, protocol), Listener(server)
    assert tracker("CLIENT", "TRACKING", "ON", "REDIRECT", target.id) == "OK"
    assert tracker("MGET", "a", "b") == [None, None] and client("SET", "a", 1) == "OK"
    assert target.invalidated() == [b"a"] and client("CLIENT", "KILL", "ID", target.id) == 1
    client("SET", "b", 1)
    assert tracker.heard() == ([[b"tracking-redir-broken", target.id]] if protocol == 3 else [])
    assert sorted(pairs(tracker("CLIENT", "TRACKINGINFO"))[b"flags"]) == [b"broken_redirect", b"on"]
    assert tracker("CLIENT", "TRACKING", "ON") == "OK" and tracker("CLIENT", "GETREDIR") == 0
    assert pairs(tracker("CLIENT", "TRACKINGINFO"))[b"flags"] == [b"on"]


@pytest.mark.parametrize("limit", [("--client-output-buffer-limit", "normal 1mb 0 0"), ("--maxmemory-clients", "2mb")])
def test_a_tracker_that_does_not_read_is_closed_without_harm(start, limit):
    server = start(*limit)
    slow, other, client = tracking(server, "BCAST"), tracking(server, "BCAST", "PREFIX", "last"), server.client()
    script = "for i = 1, 2000 do redis.call('set', ('k'):rep(8000) .. i, i) end return redis.call('set', 'last', 1)"
    assert client("EVAL", script, 0) == "OK"
    assert slow.is_closed() and other.invalidated() == [b"last"]
    assert client("DBSIZE") == 2001
    assert client.number("tracking_clients") == client.number("tracking_total_prefixes") == 1


# Bounds.

def read_many(tracker, count, length=8):
    keys = [b"%0*d" % (length, i) for i in range(count)]
    for start in range(0, count, 500):
        assert tracker("EXISTS", *keys[start:start + 500]) == 0
    return keys


def test_each_key_is_either_in_the_table_or_invalidated(start):
    server = start("--tracking-table-max-keys", 1000)
    tracker, client = tracking(server), server.client()
    keys = read_many(tracker, 3000)
    told = tracker.invalidated()
    assert len(told) == 2000 and client.number("tracking_total_keys") == 1000
    assert client("CONFIG", "SET", "tracking-table-max-keys", 10) == "OK"
    wait_until(lambda: client.number("tracking_total_keys") == 10)
    client("MSET", *(word for key in keys for word in (key, 1)))
    assert sorted(told + tracker.invalidated()) == keys


@pytest.mark.parametrize("setting, size", [("--maxmemory", "32mb"), ("--maxmemory-clients", "2mb")])
def test_the_table_keeps_within_its_share_of_memory(start, setting, size):
    server = start(setting, size, "--tracking-table-max-keys", 0)
    tracker, client = tracking(server), server.client()
    keys = read_many(tracker, 6000, 1000)
    kept = client.number("tracking_total_keys")
    assert MB < kept * 1000 <= 2 * MB and len(set(tracker.invalidated())) == len(keys) - kept


def test_a_key_too_long_for_the_table_is_invalidated_at_once(start):
    tracker, huge = tracking(start("--maxmemory", "32mb")), b"k" * (MB + 1)
    assert tracker("MGET", "short", huge) == [None, None] and tracker.invalidated() == [huge]


@pytest.mark.parametrize("ending", ["CLIENT TRACKING OFF", "RESET", "QUIT", "FLUSHALL"])
def test_the_tables_memory_comes_back(server, client, ending):
    tracker, before = tracking(server), client.number("used_memory")
    read_many(tracker, 6000, 1000)
    assert client.number("used_memory") > before + 5 * MB
    tracker(*ending.split())
    wait_until(lambda: client.number("used_memory") < before + 2 * MB)
    assert client.number("tracking_total_keys") == client.number("tracking_total_items") == 0


def test_pushes_that_wait_for_a_reply_are_counted(start):
    tracker = tracking(start("--appendonly", "no", "--save", ""), "BCAST")
    script = "for i = 1, 500 do local key = ('k'):rep(10000) .. i redis.call('incr', key) redis.call('del', key) end " \
             "return redis.call('info', 'memory')"
    assert int(re.search(rb"used_memory:(\d+)", tracker("EVAL", script, 0))[1]) > 5 * MB


def test_readers_that_have_gone_do_not_gather_under_a_key(server, client):
    tracker, _ = tracking(server), tracking(server)
    tracker.pipeline([("GET", "k"), ("CLIENT", "TRACKING", "OFF"), ("CLIENT", "TRACKING", "ON")] * 100)
    assert client.number("tracking_total_items") == 1


def test_prefixes_are_bounded_and_listed_as_given(server):
    prefixes = [b"%04d" % i for i in reversed(range(1000))]
    tracker = tracking(server, "BCAST", *(word for prefix in prefixes for word in ("PREFIX", prefix)))
    assert "at most 1000 prefixes" in tracker("CLIENT", "TRACKING", "ON", "BCAST", "PREFIX", "x")
    assert pairs(tracker("CLIENT", "TRACKINGINFO"))[b"prefixes"] == prefixes


# A client that cannot do without it.

def test_what_rueidis_sends_with_its_defaults(server, client):
    connection = server.client()
    hello, *others = connection.pipeline([
        ("HELLO", 3), ("CLIENT", "TRACKING", "ON", "OPTIN"), ("CLIENT", "SETINFO", "LIB-NAME", "rueidis"),
        ("CLIENT", "SETINFO", "LIB-VER", "1.0.0")])
    assert pairs(hello)[b"proto"] == 3 and others == ["OK"] * 3
    for probe in ("SLOTS", "SHARDS"):  # it takes a server for a single one if the refusal has this word
        refusal = connection("CLUSTER", probe)
        assert isinstance(refusal, Error) and "CLUSTER" in refusal.upper()

    client("SET", "k", "v")
    cached_read = [("CLIENT", "CACHING", "YES"), ("MULTI",), ("PTTL", "k"), ("GET", "k"), ("EXEC",)]
    assert connection.pipeline(cached_read) == ["OK", "OK", "QUEUED", "QUEUED", [-1, b"v"]]
    assert connection("GET", "uncached") is None
    client("MSET", "uncached", 1, "k", "w")
    connection.send("PING")
    push = connection.read()
    assert isinstance(push, Push) and push == [b"invalidate", [b"k"]] and connection.read() == "PONG"
