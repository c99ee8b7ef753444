"""Firn as the replica of a Redis; and of a mock, for what only other versions send."""

import random
import re
import socket
import struct
import time

import pytest
import test_differential
import test_differential_collections
from differential import SEEDS, has_changed_since_7_0
from harness import MB, PATIENCE, Client, Error, encode, flip_byte, free_port, paused, wait_until
from replicas import Relay, following, is_linked, position, rescues, syncs

FUTURE = 4102444800000
both_transfer_forms = pytest.mark.parametrize("diskless", ["yes", "no"])


@pytest.fixture
def start_primary(start_redis):
    return lambda *flags: start_redis("--repl-diskless-sync-delay", 0, "--repl-backlog-size", "16mb", *flags)


@pytest.fixture
def primary(start_primary):
    return start_primary()


def standing(replica):
    return replica.info("replication")


def catch_up(primary, *replicas):
    """Like its namesake in replicas.py, but a halt fails it at once."""
    def is_there(replica):
        info = standing(replica)
        assert info.get("replica_halted") != "1", info["replica_last_error"]
        return is_linked(replica) and position(replica) == position(primary)

    wait_until(lambda: all(map(is_there, replicas)))


def follow(start, primary, *flags):
    """A Firn that is in step with it, a client of that Firn, and one of the primary."""
    firn = start(*following(primary), *flags)
    ours, theirs = firn.client(), primary.client()
    catch_up(theirs, ours)
    return firn, ours, theirs


def assert_same(theirs, *replicas):
    """Leaves database 0 selected."""
    catch_up(theirs, *replicas)
    expected = theirs.contents()
    for replica in replicas:
        assert replica.contents() == expected


def halt_of(firn):
    """Waits for one, and gives the reason, which INFO and the log must both have."""
    client = firn.client()
    wait_until(lambda: standing(client)["replica_halted"] == "1")
    info = standing(client)
    assert (info["slave_priority"], info["master_link_status"]) == ("0", "down")
    assert f": {info['replica_last_error']}. REPLICAOF tries again" in firn.log
    return info["replica_last_error"]


# Streams of writes.

def differs_by_version(command):
    """Firn halts at these: later versions take an LSET's index that overflows, and a negative offset."""
    if "LSET" in command:
        return 2**63 - 1 in command or -2**63 in command
    return "ZRANGESTORE" in command and "LIMIT -1" in " ".join(map(str, command)) or has_changed_since_7_0(command)


def random_writes(rng, count):
    """The commands of the differential tests, valid and not. Redis passes on those that change something."""
    commands = []
    for _ in range(count):
        commands += rng.choice([test_differential.generate, test_differential_collections.generate])(rng)
        if rng.random() < 0.03:
            commands += [["SPOP", "s1"], ["SPOP", "s2", 3], ["EXPIRE", rng.choice(["h1", "z1", "l1", "a"]), 10**6]]
    return [command for command in commands if not differs_by_version(command)] + [["MULTI"], ["EXEC"]]


def serve_blocked_pops(rng, writer, waiter):
    db = rng.randrange(4)
    push, *pops = rng.choice([
        [("RPUSH", "awaited", "a", "b", "c"), ("BLPOP", "awaited", 0), ("BRPOPLPUSH", "awaited", "taken", 0),
         ("BLMOVE", "awaited", "taken", "LEFT", "RIGHT", 0), ("BLMPOP", 0, 1, "awaited", "RIGHT", "COUNT", 2)],
        [("ZADD", "awaited", 1, "a", 2, "b", 3, "c"), ("BZPOPMIN", "awaited", 0), ("BZPOPMAX", "awaited", 0),
         ("BZMPOP", 0, 1, "awaited", "MIN", "COUNT", 2)]])
    writer.pipeline([("SELECT", db), ("DEL", "awaited")])
    waiter("SELECT", db)
    waiter.send(*rng.choice(pops))
    wait_until(lambda: writer.info("clients")["blocked_clients"] == "1")
    writer(*push)
    assert not isinstance(waiter.read(), Error)


@pytest.mark.slow
@both_transfer_forms
@pytest.mark.parametrize("seed", SEEDS)
def test_random_writes_across_snapshots_and_crashes(start, start_primary, diskless, seed):
    rng, primary = random.Random(f"{seed}{diskless}"), start_primary("--repl-diskless-sync", diskless)
    writer, waiter = primary.client(), primary.client()
    writer.pipeline(random_writes(rng, 600))
    firn, ours, theirs = follow(start, primary, "--thaw", diskless)
    assert ("replicas sockets" in primary.log) == (diskless == "yes")
    assert_same(theirs, ours)
    for turn in range(24):
        writer.pipeline(random_writes(rng, 200))
        serve_blocked_pops(rng, writer, waiter)
        for key in writer("KEYS", "[hszl]1"):
            assert writer("RESTORE", b"restored " + key, 10**9, writer("DUMP", key), "REPLACE") == "OK"
        if turn % 6 == 2:
            assert ours("SAVE") == "OK"
        if turn % 8 == 2:
            ours = firn.crash_and_restart()
        assert_same(theirs, ours)
    assert syncs(theirs) == (1, 3)


@both_transfer_forms
def test_writes_during_the_full_sync_come_after_it(faulty, start_primary, diskless):
    primary, firn = start_primary("--repl-diskless-sync", diskless), faulty().start()
    ours, theirs = firn.client(), primary.client()
    theirs.fill(2000)
    ours("SET", "old", "still served")
    with Relay(primary) as relay:
        relay.allow(1000)
        ours("REPLICAOF", "127.0.0.1", relay.port)
        wait_until(lambda: int(standing(ours).get("master_sync_read_bytes", 0)) > 0)
        # More than the spool keeps in memory, of writes that must each be run just once.
        theirs.pipeline(command for i in range(600) for command in [
            ("SELECT", i % 3), ("APPEND", f"k{i % 50}", f"{i:10000}"), ("INCR", "count"), ("DEL", f"k{1000 + i}")])
        assert (ours("GET", "old"), standing(ours)["slave_priority"]) == (b"still served", "0")
        assert theirs("WAIT", 1, 1) == 0
        wait_until(lambda: "state=online" in standing(theirs)["slave0"])

        firn.switch.write_text("slow")
        relay.allow(None)
        wait_until(lambda: int(standing(ours).get("master_sync_read_bytes", MB)) > 1000)
        wait_until(lambda: int(re.search(rb" omem=(\d+)", theirs("CLIENT", "LIST", "TYPE", "replica"))[1]) < MB)
        firn.switch.unlink()
        assert theirs("WAIT", 1, 0) == 1
        assert_same(theirs, ours)
    assert syncs(theirs) == (1, 0) and standing(ours)["slave_priority"] == "100"
    assert len(rescues(ours)) == 1


def test_a_killed_replica_runs_no_command_twice_and_misses_none(start, primary):
    firn, ours, theirs = follow(start, primary)
    writer, batches, lives = primary.client(), 400, 5
    batch = encode("INCR", "alone") * 20 + b"".join(encode(*words) for words in [
        ["MULTI"], ["INCR", "a"], ["INCR", "b"], ["EXEC"]])
    writer("SELECT", 2)  # which the stream then says only once
    for life in range(lives):
        ours("SELECT", 2)
        writer.write(batch * (batches // 2))
        wait_until(lambda: int(ours("GET", "a") or 0) > life * batches)
        if life % 2:
            assert ours("SAVE") == "OK"
        writer.write(batch * (batches // 2))
        firn.kill()
        for _ in range(24 * batches):
            writer.read()
        ours = firn.start().client()
        _, (a, b) = ours.pipeline([("SELECT", 2), ("MGET", "a", "b")])
        assert a == b
    catch_up(theirs, ours)
    assert list(map(int, ours("MGET", "alone", "a", "b"))) == [20 * batches * lives, batches * lives, batches * lives]
    assert syncs(theirs) == (1, lives)


def test_only_the_primary_expires_and_evicts(start, primary):
    _, ours, theirs = follow(start, primary, "--maxmemory", "8mb", "--maxmemory-policy", "allkeys-random")
    theirs.fill(100, "v" * 100000)
    theirs("SET", "brief", "v", "PX", 1)
    wait_until(lambda: theirs("DBSIZE") == 100)
    catch_up(theirs, ours)
    assert ours("DBSIZE") == 100
    theirs("CONFIG", "SET", "maxmemory-policy", "allkeys-random")
    theirs("CONFIG", "SET", "maxmemory", theirs.number("used_memory") - 2 * MB)
    wait_until(lambda: 0 < theirs("DBSIZE") < 100)
    theirs("CONFIG", "SET", "maxmemory", 0)
    catch_up(theirs, ours)
    assert sorted(ours("KEYS", "*")) == sorted(theirs("KEYS", "*"))


def test_published_messages_come_in_order_with_the_writes(start, primary):
    firn, ours, theirs = follow(start, primary)
    listener = firn.client()
    listener("PSUBSCRIBE", "*")
    theirs.pipeline([("SET", "k", 1), ("PUBLISH", "news", "plain"), ("SPUBLISH", "shard", "unheard"),
                     ("EVAL", "redis.call('incr', 'k') redis.call('publish', 'news', 'scripted')", 0)])
    assert [listener.read()[2:] for _ in range(2)] == [[b"news", b"plain"], [b"news", b"scripted"]]
    assert ours("GET", "k") == b"2"


def test_commands_that_are_hidden_or_renamed_here_are_still_applied(start, primary):
    _, ours, theirs = follow(start, primary, "--rename-command", "FLUSHDB", "", "--rename-command", "SET", "put",
                             "--rename-command", "DEL", "", "--rename-command", "ECHO", "del")
    theirs.pipeline([("SET", "a", 1), ("FLUSHDB",), ("SET", "b", 1, "EX", 999), ("SET", "c", 1), ("DEL", "c")])
    assert_same(theirs, ours)
    assert ours("KEYS", "*") == [b"b"]


def test_damage_here_is_mended_by_a_full_sync_and_drops_no_key(start, primary):
    primary.client()("SET", "n", 123456789012345)
    firn, ours, theirs = follow(start, primary, "--thaw", "no", "--replica-skip-unsupported", "yes")
    firn.kill()
    (file,) = [path for path in firn.dir.iterdir() if b"123456789012345" in path.read_bytes()]
    flip_byte(file, file.read_bytes().index(b"123456789012345"))
    ours = firn.start().client()
    theirs("INCR", "n")
    catch_up(theirs, ours)
    assert (ours("GET", "n"), syncs(theirs)[0]) == (b"123456789012346", 2)


# Other arrangements.

@pytest.mark.parametrize("firn_is_ahead", [False, True])
def test_a_promoted_redis_is_resumed_unless_it_lacks_writes(start, start_primary, firn_is_ahead):
    primary = start_primary("--repl-ping-replica-period", 3600)  # a PING would put Firn ahead
    heir = start_primary(*following(primary))
    firn, ours, theirs = follow(start, primary)
    heirs = heir.client()
    theirs.pipeline([("SELECT", 1), ("INCR", "n")])
    catch_up(theirs, ours, heirs)
    heirs("REPLICAOF", "NO", "ONE")
    if firn_is_ahead:
        theirs("INCR", "lost")
        catch_up(theirs, ours)
    heirs.pipeline([("SELECT", 1), ("INCR", "n"), ("SET", "longer than what was lost", 1)])
    ours("REPLICAOF", "127.0.0.1", heir.port)
    assert_same(heirs, ours)
    assert (syncs(heirs), len(rescues(ours))) == (((1, 0), 1) if firn_is_ahead else ((0, 1), 0))

    firn.flags = following(heir)  # by now only the new ID will do
    ours = firn.crash_and_restart()
    heirs("INCR", "n")
    assert_same(heirs, ours)
    assert syncs(heirs)[0] == firn_is_ahead


def test_a_redis_that_is_a_replica_says_which_database_its_stream_is_in(start, start_primary, primary):
    middle, writer = start_primary(*following(primary)), primary.client()
    catch_up(writer, middle.client())
    writer.pipeline([("SELECT", 3), ("INCR", "n")])
    catch_up(writer, middle.client())
    _, ours, _ = follow(start, middle)
    writer("INCR", "n")
    catch_up(writer, ours)
    assert ours.contents() == {(3, b"n"): (b"2", -1)}


def test_a_replica_further_down_rescues_what_a_redis_has_lost(start, primary):
    middle, _, theirs = follow(start, primary, "--save", "")
    last = start(*following(middle)).client()
    theirs("SET", "k", "lost")
    wait_until(lambda: last("GET", "k"))
    primary.kill()
    for saved in primary.dir.iterdir():
        saved.unlink()
    primary.start()
    wait_until(lambda: last("DBSIZE") == 0)
    assert last("SNAPSHOT", "GET", *rescues(last), "k") == b"lost"


def test_a_backlog_that_has_been_outrun_costs_a_full_sync_and_no_rescue(start, start_primary):
    primary = start_primary("--repl-backlog-size", "16kb")
    primary.client().fill(10)
    firn, ours, theirs = follow(start, primary)
    with paused(firn):
        assert theirs("CLIENT", "KILL", "TYPE", "replica") == 1
        theirs.fill(100, "v" * 2000)
    assert_same(theirs, ours)
    assert (syncs(theirs), rescues(ours)) == ((2, 0), [])


def test_a_password_and_a_user(start, start_primary):
    primary = start_primary("--requirepass", "secret")
    theirs, firn = primary.client(), start(*following(primary))
    ours = firn.client()
    theirs.pipeline([("AUTH", "secret"), ("SET", "k", 1),
                     ("ACL", "SETUSER", "firn", "on", ">its own", "+psync", "+replconf")])
    wait_until(lambda: "set masterauth" in standing(ours).get("replica_last_error", ""))
    ours("CONFIG", "SET", "masterauth", "mistaken")
    wait_until(lambda: "WRONGPASS" in standing(ours)["replica_last_error"])
    ours("CONFIG", "SET", "masterauth", "secret")
    assert_same(theirs, ours)

    ours("CONFIG", "SET", "masteruser", "firn", "masterauth", "its own")
    theirs.pipeline([("CLIENT", "KILL", "TYPE", "replica"), ("INCR", "k")])
    assert_same(theirs, ours)
    assert b" user=firn " in theirs("CLIENT", "LIST", "TYPE", "replica")
    assert not [word for word in ("mistaken", "secret", "its own") if word in firn.log]


def test_a_promoted_firn_goes_its_own_way(start, primary):
    firn, ours, theirs = follow(start, primary)
    theirs.pipeline([("SET", "n", 1), ("SET", "timed", 1, "PXAT", FUTURE)])
    catch_up(theirs, ours)
    assert ours("INCR", "n").startswith("READONLY")
    assert ours("REPLICAOF", "NO", "ONE") == "OK"
    wait_until(lambda: standing(theirs)["connected_slaves"] == "0")
    theirs("SET", "n", 100)
    assert ours("INCR", "n") == 2 and position(ours)[0] != position(theirs)[0]
    firn.flags = ()
    ours = firn.crash_and_restart()
    assert ours.contents() == {(0, b"n"): (b"2", -1), (0, b"timed"): (b"1", FUTURE)}

    ours("REPLICAOF", "127.0.0.1", primary.port)
    assert_same(theirs, ours)
    (rescue,) = rescues(ours)
    assert (syncs(theirs), ours("SNAPSHOT", "GET", rescue, "n")) == ((2, 0), b"2")


def test_firn_replicas_behind_it(start, primary):
    rng, writer = random.Random(1), primary.client()
    writer.pipeline(random_writes(rng, 300))
    middle, middles, theirs = follow(start, primary)
    leaf = start(*following(middle))
    leaves, listener = leaf.client(), leaf.client()

    def write_and_compare():
        mark = rng.random()
        writer.pipeline(random_writes(rng, 500) + [("SELECT", 9), ("SET", "mark", mark), ("SELECT", 0)])
        leaves("SELECT", 9)
        wait_until(lambda: leaves("GET", "mark") == str(mark).encode())
        assert leaves.contents() == theirs.contents()

    write_and_compare()
    listener("SUBSCRIBE", "relayed")
    writer("PUBLISH", "relayed", "twice")
    assert listener.read() == [b"message", b"relayed", b"twice"]
    middles = middle.crash_and_restart()
    write_and_compare()
    assert syncs(middles)[0] == 0

    # The place in Redis's stream travels with the effects, so either Firn can take it up.
    middle.kill()
    leaves("REPLICAOF", "127.0.0.1", primary.port)
    write_and_compare()
    assert syncs(theirs) == (1, 2)


def test_a_redis_that_asks_to_be_a_replica_is_told_why_not(server, start_redis):
    redis = start_redis()
    theirs = redis.client()
    theirs.pipeline([("SET", "its own", 1), ("REPLICAOF", "127.0.0.1", server.port)])
    wait_until(lambda: "only a Firn can be a Firn's replica. To copy its data to a Redis, use" in redis.log)
    assert "should be in the future" in redis.log  # so it waits a second between attempts
    assert not is_linked(theirs) and theirs("GET", "its own") == b"1"
    assert standing(server.client())["connected_slaves"] == "0"


# Halting and skipping.

def assert_left_alone(theirs):
    """For some of Firn's ticks, at any of which it might try again."""
    wait_until(lambda: standing(theirs)["connected_slaves"] == "0")
    before = theirs.number("total_connections_received")
    time.sleep(0.3)
    assert theirs.number("total_connections_received") == before


def test_a_type_in_the_copy_halts_it_until_it_may_skip(start, primary):
    theirs, firn = primary.client(), start()
    ours = firn.client()
    theirs.pipeline([("SET", "k", 1), ("XADD", "one", "*", "f", "v"), ("XADD", "two", "*", "f", "v")])
    ours.pipeline([("SET", "old", 1), ("REPLICAOF", "127.0.0.1", primary.port)])
    assert "(2 stream); replica-skip-unsupported" in halt_of(firn)
    assert_left_alone(theirs)
    assert ours("KEYS", "*") == [b"old"]

    ours("CONFIG", "SET", "replica-skip-unsupported", "yes")
    catch_up(theirs, ours)
    assert (ours("KEYS", "*"), standing(ours)["replica_skipped_keys"], syncs(theirs)) == ([b"k"], "2", (2, 0))
    theirs("XADD", "one", "*", "f", "v")
    catch_up(theirs, ours)
    assert "Leaving out what Firn lacks: 2 stream" in firn.log and 'Skipping "XADD"' in firn.log


def test_a_command_halts_it_before_its_transaction(start, primary):
    firn, ours, theirs = follow(start, primary)
    theirs.pipeline([("MSET", "n", 1, "sorted", "a"), ("MULTI",), ("INCR", "n"), ("SORT", "none", "STORE", "sorted"),
                     ("EXEC",), ("INCR", "n")])
    assert '"SORT", a command that Firn lacks; replica-skip-unsupported' in halt_of(firn)
    assert_left_alone(theirs)
    assert ours("MGET", "n", "sorted") == [b"1", b"a"]

    ours = firn.crash_and_restart()
    assert "SORT" in halt_of(firn)
    ours("CONFIG", "SET", "replica-skip-unsupported", "yes")
    catch_up(theirs, ours)
    assert (ours("MGET", "n", "sorted"), standing(ours)["replica_skipped_keys"]) == ([b"3", None], "1")
    assert (syncs(theirs), standing(ours)["slave_priority"]) == ((1, 2), "100")

    ours("CONFIG", "SET", "replica-skip-unsupported", "no")
    theirs("PFADD", "visitors", "a")
    assert "PFADD" in halt_of(firn)
    ours("CONFIG", "SET", "replica-skip-unsupported", "yes")
    catch_up(theirs, ours)


def test_a_halt_outlasts_a_restart_and_takes_its_replicas_down(start, primary):
    firn, ours, theirs = follow(start, primary)
    second = start(*following(firn)).client()
    wait_until(lambda: is_linked(second))
    theirs("PFADD", "visitors", "a")
    assert halt_of(firn) and wait_until(lambda: not is_linked(second))
    primary.kill()
    ours = firn.crash_and_restart()
    assert standing(ours)["slave_priority"] == "0"
    assert ours("REPLICAOF", "NO", "ONE") == "OK" and "is incomplete" in firn.log


def test_too_few_databases_halt_it_and_leave_the_data_sound(start, primary):
    firn, ours, theirs = follow(start, primary, "--databases", 2, "--replica-skip-unsupported", "yes")
    theirs.pipeline([("SET", "n", 1), ("MULTI",), ("INCR", "n"), ("SELECT", 3), ("INCR", "n"), ("EXEC",)])
    assert halt_of(firn) == "it uses database \"3\", but 'databases' is 2"
    assert ours("GET", "n") == b"1"
    assert halt_of(start(*following(primary), "--databases", 2)) == "it uses database 3, but 'databases' is 2"
    firn.flags = following(primary)
    assert_same(theirs, firn.crash_and_restart())
    assert syncs(theirs) == (2, 1)


def test_half_a_transaction_is_never_served(start, primary):
    firn, ours, theirs = follow(start, primary, "--proto-max-bulk-len", "1mb")
    second = start(*following(firn)).client()
    wait_until(lambda: is_linked(second))
    theirs.pipeline([("MULTI",), ("INCR", "n"), ("SETRANGE", "long", 2 * MB, "x"), ("EXEC",)])
    assert halt_of(firn).startswith('its "SETRANGE" fails here: ERR string exceeds')
    assert ours("GET", "n").startswith("MASTERDOWN")
    assert wait_until(lambda: not is_linked(second)) and second("GET", "n") is None
    flags, firn.flags = firn.flags, following(firn)
    assert firn.crash_and_restart()("GET", "n").startswith("MASTERDOWN")
    ours, firn.flags = firn.client(), flags
    ours.pipeline([("CONFIG", "SET", "proto-max-bulk-len", "4mb"), ("REPLICAOF", "127.0.0.1", primary.port)])
    assert_same(theirs, ours)
    assert syncs(theirs) == (2, 0)


def test_skipping_drops_just_the_keys_that_would_be_wrong(start, primary):
    firn, ours, theirs = follow(start, primary, "--replica-skip-unsupported", "yes")
    doomed = ["store", "near", "copied", "renamed", "restored"]
    theirs.pipeline([("MSET", *(word for key in [*doomed, "ALPHA", "AND", "LOAD"] for word in (key, "old"))),
                     ("SET", "visitors", b"HYLL\1" + bytes(11) + b"\x7f\xff"),  # an empty HyperLogLog
                     ("RPUSH", "list", "b", "a"), ("RPUSH", "moved", "x"), ("GEOADD", "places", 1, 1, "store"),
                     ("COPY", "AND", "AND", "DB", 1), ("XADD", "stream", "*", "f", "v")])
    replies = theirs.pipeline([
        ("PFADD", "visitors", "a"), ("PFADD", "visitors", "b"),
        ("SORT", "list", "STORE", "store", "ALPHA"), ("LMOVE", "store", "moved", "LEFT", "LEFT"),
        ("GEORADIUSBYMEMBER", "places", "store", 1, "km", "STORE", "near"),
        ("COPY", "stream", "copied", "REPLACE"), ("COPY", "stream", "AND", "DB", 1, "REPLACE"),
        ("RESTORE", "restored", 0, theirs("DUMP", "stream"), "REPLACE"), ("RENAME", "stream", "renamed"),
        ("FUNCTION", "LOAD", "#!lua name=library\nredis.register_function('f', function() return 1 end)")])
    assert not [reply for reply in replies if isinstance(reply, Error)]
    catch_up(theirs, ours)
    assert sorted(ours.contents()) == [(0, key) for key in (b"ALPHA", b"AND", b"LOAD", b"list", b"places")]
    assert standing(ours)["replica_skipped_keys"] == str(1 + len(replies))
    assert firn.log.count('Skipping "PFADD"') == firn.log.count('Skipping "SORT"') == 1

    theirs("APPEND", "visitors", "more")  # which makes part of it again
    theirs("BITOP", "OR", "LOAD", "visitors")  # and what is computed from that is as wrong
    catch_up(theirs, ours)
    assert ours("MGET", "visitors", "LOAD") == [b"more", b"more"]


def test_bit_commands_are_applied(start, primary):
    _, ours, theirs = follow(start, primary)
    rng = random.Random(0)
    for _ in range(10):
        theirs.pipeline(command for _ in range(100) for command in test_differential.generate_for_bits(rng))
        assert_same(theirs, ours)


# What only other versions send.

class Mock(Client):
    """The primary's end of a link to a Firn that it starts."""
    ID = "5" * 40

    def __init__(self, start, *flags):
        self.port, self.offset = free_port(), 1000
        with socket.create_server(("127.0.0.1", self.port)) as listener:
            listener.settimeout(PATIENCE)
            self.firn = start(*following(self), *flags)
            self.socket, _ = listener.accept()
        self.socket.settimeout(PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.stream, self.replica = self.socket.makefile("rb"), self.firn.client()
        while self.read() != [b"PSYNC", b"?", b"-1"]:
            self.write(b"+OK\r\n")
        self.write(f"\n+FULLRESYNC {self.ID} {self.offset}\r\n\n\n".encode())

    def send_copy(self, entries=b""):
        self.write(b"$%d\r\n%s" % (len(rdb(entries)), rdb(entries)))
        return self

    def feed(self, *commands):
        stream = b"".join(encode(*command.split()) for command in commands)
        self.write(stream)
        self.offset += len(stream)

    def contents_after(self, *commands):
        """Once Firn has acknowledged them."""
        self.feed(*commands, "REPLCONF GETACK *")
        while self.read() != [b"REPLCONF", b"ACK", b"%d" % self.offset]:
            pass
        assert position(self.replica) == (self.ID, self.offset)
        return {key.decode(): found for (_, key), found in self.replica.contents().items()}


def rdb(entries):
    return b"REDIS0009" + entries + b"\xff" + bytes(8)


def test_commands_of_newer_servers(start):
    assert Mock(start).send_copy().contents_after(
        f"MSETEX 2 a 1 b 2 NX PXAT {FUTURE}", "msetex 2 b 3 nx 4 keepttl", "MSETEX 1 plain 5",
        f"SET c 1 IFNE nx PXAT {FUTURE}", "set c 2 ifeq get keepttl", "SET d 1 IFDEQ 0123456789abcdef GET",
        f"SET e 1 PXAT 1 PXAT 2 PXAT 3 IFDNE px PXAT {FUTURE}",
        "MSET f 1 g 1", "DELEX f IFEQ 1", "DELIFEQ g 1",
        "HSET h kept 1 gone 1", f"PEXPIREAT h {FUTURE}", "HSETEX h KEEPTTL FIELDS 1 float 1.5",
        "hsetex h fnx fields 2 fields 2 also 3", "HGETDEL h FIELDS 2 gone also", "FUNCTION FLUSH",
    ) == {"a": (b"1", FUTURE), "b": (b"3", FUTURE), "nx": (b"4", -1), "plain": (b"5", -1), "c": (b"2", FUTURE),
          "d": (b"1", -1), "e": (b"1", FUTURE), "h": ({b"kept": b"1", b"float": b"1.5", b"fields": b"2"}, FUTURE)}


def test_skipping_a_newer_bit_operation_drops_its_destination(start):
    mock = Mock(start, "--replica-skip-unsupported", "yes").send_copy()
    assert list(mock.contents_after("MSET DIFF 1 result 2 source 3", "BITOP DIFF result source DIFF",
                                    "DEL source")) == ["DIFF"]


def test_redis_6_sends_relative_deadlines_and_scripts_for_the_cache(start):
    mock, began = Mock(start).send_copy(), time.time()
    found = mock.contents_after("SCRIPT LOAD return", "SET a 1 PX 5000000", "SETEX b 5000 1", "MSET c 1 d 1",
                                "EXPIRE c 5000", "PEXPIRE d 5000000", "SCRIPT FLUSH")
    assert sorted(found) == list("abcd")
    assert all(began - 0.001 <= deadline / 1000 - 5000 <= time.time() for _, deadline in found.values())


def test_a_key_outlives_its_deadline_until_the_primary_deletes_it(start):
    mock = Mock(start).send_copy(b"\xfc" + struct.pack("<q", 1000) + b"\x00\x06copied\x015")
    assert mock.contents_after("SET set 5 PXAT 1000", "RPUSH list a", "PEXPIREAT list 1000") == {}
    assert mock.replica("SAVE") == "OK"
    assert mock.contents_after("INCR copied", "INCR set", "RPUSH list b", "PERSIST copied", "PERSIST set",
                               "PERSIST list") == {"copied": (b"6", -1), "set": (b"6", -1), "list": ([b"a", b"b"], -1)}


def test_an_end_mark_and_a_transaction_that_come_in_pieces(start):
    mock, mark = Mock(start), b"0123456789" * 4
    mock.write(b"$EOF:" + mark + b"\r\n" + rdb(b"\x00\x01k\x27" + mark[:39]) + mark[:25])
    wait_until(lambda: int(standing(mock.replica).get("master_sync_read_bytes", 0)) > 0)
    mock.write(mark[25:])
    assert mock.contents_after() == {"k": (mark[:39], -1)}
    mock.feed("INCR before", "MULTI", "DEL k")
    wait_until(lambda: mock.replica("EXISTS", "before"))
    assert mock.replica("EXISTS", "k") == 1
    assert mock.contents_after("EXEC") == {"before": (b"1", -1)}


@pytest.mark.parametrize("skips, command, reason", [
    ("no", f"HSETEX 0 PXAT {FUTURE} FIELDS 1 f v", '"HSETEX", a command that Firn lacks; replica-skip'),
    ("no", "SET 0 v UNHEARD-OF", '"SET" fails here: ERR syntax error; replica-skip'),
    ("no", "COPY absent 0 REPLACE", '"COPY" fails here'),
    ("no", "ZRANGESTORE 0 z 1 2 BYSCORE LIMIT -1 2", "versions differ in what a negative offset stores"),
    ("yes", "EVAL return 0", "give it lua-replicate-commands yes"),
    ("yes", "SWAPDB 0 99", '"SWAPDB" fails here: ERR DB index is out of range'),
    ("yes", "MSETEX 0 k v", '"MSETEX" fails here'),
])
def test_what_cannot_be_applied_halts_it(start, skips, command, reason):
    mock = Mock(start, "--replica-skip-unsupported", skips).send_copy()
    mock.feed("SET 0 kept", command, "DEL 0")
    assert reason in halt_of(mock.firn)
    assert mock.replica("GET", "0") == b"kept"
