"""The key events that cannot be compared with Redis's command by command: expiry, eviction and a replica's."""

import pytest
from harness import MB, wait_until
from listeners import Listener, freeze, hearing_events
from replicas import catch_up, following

EVENTS = ("--notify-keyspace-events", "EAn")
FUTURE = 4102444800


def run(client, script):
    return client.pipeline(line.split() for line in script.split(";"))


def gather(listener, count):
    events = []
    wait_until(lambda: events.extend(listener.events()) or len(events) >= count)
    return events


@pytest.mark.parametrize("is_frozen", [False, True])
def test_each_key_that_nobody_reads_expires_once(faulty, is_frozen):
    server = faulty(*EVENTS).start()
    client = server.client()
    run(client, "SET text v EX 100;HSET hash f v;EXPIRE hash 100;SET stays v EX 9999;SELECT 2;SET other v EX 100")
    client.pipeline([("RPUSH", "large", *range(1000)), ("EXPIRE", "large", 100)])
    if is_frozen:
        freeze(client)
    listener = hearing_events(server)
    server.set_clock(200)
    assert sorted(gather(listener, 4)) == ["expired hash", "expired large@2", "expired other@2", "expired text"]
    assert run(client, "EXISTS other large;SELECT 0;EXISTS text hash stays") == [0, "OK", 1]
    assert listener.events() == []


OVERWRITES = {
    "SET k v": ["new k", "set k"], "SET k v KEEPTTL": ["new k", "set k"], "MSET k v": ["new k", "set k"],
    "INCR k": ["new k", "incrby k"], "APPEND k v": ["new k", "append k"], "SETBIT k 9 1": ["new k", "setbit k"],
    "RPUSH k v": ["new k", "rpush k"], "SUNIONSTORE k set": ["new k", "sunionstore k"],
    "SMOVE set k m": ["new k", "srem set", "sadd k"], "BITOP NOT k text": ["new k", "set k"],
    "COPY text k": ["new k", "copy_to k"], "COPY text k REPLACE": ["new k", "copy_to k"],
    "RENAME text k": ["new k", "rename_from text", "rename_to k"], "SINTERSTORE k none": [], "DEL k": [], "GET k": [],
    "PERSIST k": [], "EXPIRE k 100": [],
}


def test_a_key_that_is_met_before_it_is_reclaimed_expires_first(start):
    """In one transaction, so that upkeep cannot come between."""
    server = start(*EVENTS)
    client, listener = server.client(), hearing_events(server)
    for command, events in OVERWRITES.items():
        run(client, "FLUSHALL;SET text v;SADD set m n")
        run(client, f"MULTI;SET k 5 PXAT 1;PUBLISH __keyevent@0__:mark here;{command};EXEC")
        heard = listener.events()
        assert heard[heard.index("mark here") + 1:] == ["expired k", *events], command


@pytest.mark.parametrize("is_frozen", [False, True])
def test_a_step_of_the_clock_and_then_a_write_expire_the_key_once(faulty, is_frozen):
    server = faulty(*EVENTS).start()
    client, listener = server.client(), hearing_events(server)
    for step, (command, events) in enumerate(OVERWRITES.items(), 1):
        run(client, "FLUSHALL;SET text v;SADD set m n;SET k 5 EX 100")
        if is_frozen:
            freeze(client)
        listener.heard()
        server.set_clock(200 * step)
        run(client, command)
        assert gather(listener, 1) == ["expired k", *events], command


def test_each_evicted_key_is_announced(start):
    server = start("--notify-keyspace-events", "Ee", "--maxmemory", "8mb", "--maxmemory-policy", "allkeys-random")
    client, listener = server.client(), hearing_events(server)
    client.fill(200, "v" * (MB // 16))
    assert client("CONFIG", "SET", "maxmemory", 0) == "OK"
    gone = {f"k{i}" for i in range(200)} - {key.decode() for key in client("KEYS", "*")}
    assert sorted(listener.events()) == sorted(f"evicted {key}" for key in gone)
    assert len(gone) == client.number("evicted_keys") > 50


def test_restore_has_the_events_of_redis(start, start_redis):
    def transcript(server):
        client, listener = server.client(), hearing_events(server)
        run(client, "SET text v;RPUSH list a b")
        for payload in client.pipeline([("DUMP", "text"), ("DUMP", "list")]):
            for deadline, *options in map(str.split, ["0", "0", "999999 REPLACE", "1 REPLACE ABSTTL", "1 ABSTTL"]):
                client("RESTORE", "k", deadline, payload, *options)
        return listener.events()

    assert transcript(start(*EVENTS)) == transcript(start_redis(*EVENTS))


def test_reading_a_snapshot_and_restoring_it_have_no_events(start):
    server = start("--notify-keyspace-events", "EAnm")
    client = server.client()
    run(client, "SET k v;RPUSH l a;SNAPSHOT CREATE a;DEL k")
    listener = hearing_events(server)
    assert run(client, "SNAPSHOT USE a;GET none;SNAPSHOT LEAVE;SNAPSHOT RESTORE a") == ["OK", None, "OK", "OK"]
    assert run(client, "GET k;LLEN l") == [b"v", 1] and listener.events() == []


def test_a_client_hears_its_own_events_after_a_whole_reply(start):
    client = hearing_events(start(*EVENTS))
    for command in ("MULTI", "SET a 1", "INCR a", "EXEC"):
        client.send(*command.split())
    assert [client.read() for _ in range(4)] == ["OK", "QUEUED", "QUEUED", ["OK", 2]]
    assert client.events() == ["new a", "set a", "incrby a"]


def test_a_slow_listener_is_closed_in_the_middle_of_a_script_without_harm(start):
    server = start("--notify-keyspace-events", "KA", "--client-output-buffer-limit", "pubsub 1mb 0 0")
    slow, other = (Listener(server).subscribe("PSUBSCRIBE", pattern) for pattern in ("*", "*:last"))
    client = server.client()
    script = "for i = 1, 2000 do redis.call('set', ('k'):rep(8000) .. i, i) end return redis.call('set', 'last', 1)"
    assert client("EVAL", script, 0) == "OK"
    assert slow.is_closed() and [message[3] for message in other.heard()] == [b"set"]
    assert client.pipeline([("DBSIZE",), ("PUBSUB", "NUMPAT")]) == [2001, 1]


# Replicas.

PLAINEST = {
    "SET a 1": ["new a", "set a"], "INCR a": ["set a"], "SET a 1 EX 999": ["set a", "expire a"],
    "PERSIST a": ["persist a"], f"EXPIREAT a {FUTURE}": ["expire a"],
    "RENAME a b": ["new b", "rename_from a", "rename_to b"], "COPY b c": ["new c", "copy_to c"],
    "MOVE c 1": ["new c@1", "move_from c", "move_to c@1"], "DEL b": ["del b"],
    "HSET h f 1 g 2": ["new h", "hset h"], "HDEL h f": ["hdel h"], "HDEL h g": ["del h"],
    "SADD s m n": ["new s", "sadd s"], "SREM s m": ["srem s"],
    "SUNIONSTORE u s": ["new u", "sadd u"], "SUNIONSTORE u s s": ["del u", "new u", "sadd u"],
    "ZADD z 1 m 2 n": ["new z", "zadd z"], "ZREM z m": ["zrem z"],
    "RPUSH l a b c d e f": ["new l", "rpush l"], "LPUSH l z": ["lpush l"], "LPOP l": ["lpop l"], "RPOP l": ["rpop l"],
    "LSET l 0 x": ["lset l"], "LINSERT l AFTER x y": ["linsert l"], "LREM l 0 c": ["lrem l"],
    "LTRIM l 1 2": ["ltrim l"],
}


def test_a_replica_of_a_firn_names_the_plainest_command(start):
    primary = start()
    replica = start(*following(primary), *EVENTS)
    writer, reader, listener = primary.client(), replica.client(), hearing_events(replica)
    catch_up(writer, reader)
    for command, events in PLAINEST.items():
        assert run(writer, f"{command};WAIT 1 0")[1] == 1 and listener.events() == events, command
    assert writer("SET", "a", 1, "PX", 20) == "OK"
    assert gather(listener, 4) == ["new a", "set a", "expire a", "del a"]


def test_a_replica_of_a_redis_has_the_events_of_a_redis_replica(start, start_redis):
    primary = start_redis("--repl-diskless-sync-delay", 0, "--shutdown-timeout", 0)
    replicas = [starter(*following(primary), *EVENTS) for starter in (start, start_redis)]
    writer, readers = primary.client(), [replica.client() for replica in replicas]
    catch_up(writer, *readers)
    listeners = [hearing_events(replica) for replica in replicas]
    run(writer, ";".join(PLAINEST) + ";MULTI;HINCRBY h g 1;SPOP s;EXEC;ZPOPMIN z;LMOVE l m LEFT LEFT;SET a 1 PX 1")
    wait_until(lambda: writer("EXISTS", "a") == 0)
    assert writer("WAIT", 2, 0) == 2
    catch_up(writer, *readers)
    ours, theirs = (listener.events() for listener in listeners)
    assert ours == theirs and "incrby a" in ours


def test_a_full_sync_has_no_events_and_a_promoted_replica_names_its_commands(start):
    primary, replica = start(), start(*EVENTS)
    writer, reader = primary.client(), replica.client()
    assert run(writer, "SET a 1;RPUSH l a") == ["OK", 1] and reader("SET", "old", 1) == "OK"
    listener = hearing_events(replica)
    assert reader("REPLICAOF", "127.0.0.1", primary.port) == "OK"
    catch_up(writer, reader)
    assert run(reader, "REPLICAOF NO ONE;INCR a") == ["OK", 2] and listener.events() == ["incrby a"]
