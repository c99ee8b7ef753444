"""The commands that show and change a role, beside Redis's where they can be compared."""

import re

import pytest
from harness import Error, paused, wait_until
from replicas import catch_up, following, has_reply, is_linked, position, rescues, syncs


@pytest.fixture
def pairs_of_both(start, start_redis):
    """(primary, replica) of Firn's, and of Redis's."""
    made = []
    for begin in (start, start_redis):
        primary = begin("--repl-diskless-sync-delay", 0)
        made.append((primary, begin(*following(primary))))
    for primary, replica in made:
        wait_until(lambda: is_linked(replica.client()) and "state=online" in primary.client().info()["slave0"])
    return made


ON_EITHER = """
    REPLICAOF a b; REPLICAOF a 65536; REPLICAOF a -1; SLAVEOF no; WAIT a 0; WAIT 0 a; WAIT 0 -1; WAIT 0 0;
    WAIT -1 0; WAIT 2 1; FAILOVER ABORT; FAILOVER x; FAILOVER TO a; FAILOVER TO a b; FAILOVER TO a 1;
    FAILOVER TIMEOUT 0; FAILOVER TIMEOUT a; FAILOVER FORCE; FAILOVER TIMEOUT 1 FORCE; FAILOVER ABORT FORCE;
    CLIENT PAUSE a; CLIENT PAUSE -1; CLIENT PAUSE 0; CLIENT PAUSE 0 x; CLIENT PAUSE 0 WRITE x; CLIENT UNPAUSE;
    CLIENT UNPAUSE x; REPLCONF a; REPLCONF a b; REPLCONF listening-port a; SHUTDOWN ABORT; CONFIG SET replicaof x;
    CONFIG SET replica-priority -1; MULTI; SET k v; EXEC; GETEX k; PUBLISH c m; FLUSHALL; BLPOP l 0.001;
    EVAL return 0"""
WHILE_STALE = """
    CONFIG SET replica-serve-stale-data no; REPLICAOF 127.0.0.1 {port}; GET k; SET k v; DBSIZE; PING; ECHO a; TIME;
    SELECT 0; PUBLISH c m; MULTI; GET k; EXEC; CLIENT GETNAME; LASTSAVE; SCRIPT EXISTS a; EVAL return 0; WATCH k;
    REPLICAOF NO ONE; REPLICAOF NO ONE; GET k; FAILOVER"""


def answers(server, script):
    client = server.client()
    return [(line, client(*line.split())) for line in script.split(";")]


def test_replies_are_redis_s(pairs_of_both):
    firn, redis = pairs_of_both
    for ours, theirs in zip(firn, redis):
        for script in ("#!lua\nreturn 1", "#!lua flags=no-writes\nreturn 1"):
            assert ours.client()("EVAL", script, 0) == theirs.client()("EVAL", script, 0)
        assert answers(ours, ON_EITHER) == answers(theirs, ON_EITHER)
    ours, theirs = (answers(replica, WHILE_STALE.format(port=replica.port)) for _, replica in pairs_of_both)
    for (line, reply), (_, expected) in zip(ours, theirs):
        assert reply == expected or not isinstance(reply, Error) and line.strip() in ("TIME", "LASTSAVE"), line


def test_info_and_role_have_redis_s_shape(pairs_of_both):
    def shape(reply):
        return re.sub(r"\d+", "0", str(reply))

    for ours, theirs in zip(*pairs_of_both):
        fields, expected = ours.client().info("replication"), theirs.client().info("replication")
        expected.pop("slave_read_repl_offset", None)
        assert [name for name in fields if name in expected] == list(expected)
        assert shape(fields.get("slave0")) == shape(expected.get("slave0"))
        assert shape(ours.client()("ROLE")) == shape(theirs.client()("ROLE"))
        assert ours.client()("HELLO")[11] == theirs.client()("HELLO")[11]


def test_a_replica_is_listed_as_it_announces_itself(start):
    primary = start()
    copy = start(*following(primary), "--replica-announce-ip", "replica.test", "--replica-announce-port", 7,
                 "--replica-announced", "no", "--replica-priority", 5).client()
    client = primary.client()
    assert client("WAIT", 1, 0) == 1 and client("ROLE")[2] == [[b"replica.test", b"7", b"0"]]
    catch_up(client, copy)
    assert (copy.number("replica_announced"), copy.number("slave_priority")) == (0, 5)


def test_links_are_clients_of_their_own_types(start):
    primary = start()
    copy = start(*following(primary)).client()
    client = primary.client()
    catch_up(client, copy)
    assert b"flags=S" in client("CLIENT", "LIST", "TYPE", "replica") and b"flags=M" in copy("CLIENT", "LIST")
    assert client("CLIENT", "KILL", "TYPE", "normal") == copy("CLIENT", "KILL", "TYPE", "normal") == 0
    assert client("CONFIG", "SET", "timeout", 1) == "OK" and client.is_closed()  # for being idle
    client = primary.client()
    assert syncs(client) == (1, 0) and client("CLIENT", "KILL", "TYPE", "slave") == 1
    wait_until(lambda: syncs(client) == (1, 1))


def test_a_change_of_role_acts_inside_a_transaction_and_is_rewritten(start, tmp_path):
    primary, config = start(), tmp_path / "firn.conf"
    config.write_text("")
    server = start(config=config)
    waiter, client = server.client(), server.client()
    waiter.send("BLPOP", "list", 0)
    wait_until(lambda: client.number("blocked_clients") == 1)
    replies = client.pipeline([("MULTI",), ("SET", "a", 1), ("SLAVEOF", "127.0.0.1", primary.port), ("SET", "b", 1),
                               ("CONFIG", "REWRITE"), ("EXEC",)])[-1]
    assert replies == ["OK"] * 4 and waiter.read().startswith("UNBLOCKED")
    catch_up(primary.client(), client)
    assert client("DBSIZE") == 0 and client("SNAPSHOT", "GET", *rescues(client), "b") == b"1"
    client = server.crash_and_restart()
    catch_up(primary.client(), client)
    assert client.pipeline([("REPLICAOF", "NO", "ONE"), ("CONFIG", "REWRITE")]) == ["OK", "OK"]
    assert server.crash_and_restart()("ROLE")[0] == b"master"


def test_wait(start):
    primary = start()
    quick, slow = start(*following(primary)), start(*following(primary))
    client = primary.client()
    assert client("WAIT", 2, 0) == 2
    with paused(slow):
        assert client.pipeline([("SET", "k", "v"), ("WAIT", 1, 0)]) == ["OK", 1] and quick.client()("GET", "k") == b"v"
        assert client("WAIT", 2, 20) == 1 and client.pipeline([("MULTI",), ("WAIT", 2, 0), ("EXEC",)])[2] == [1]
        client.send("WAIT", 2, 0)
        assert not has_reply(client)
    assert client.read() == 2


def test_a_pause_holds_writes_and_expiry(start):
    server = start()
    admin, writer, publisher = server.client(), server.client(), server.client()
    assert admin.pipeline([("MULTI",), ("SET", "brief", 1, "PX", 1), ("CLIENT", "PAUSE", 10**6, "WRITE"), ("EXEC",)])
    writer.send("SET", "k", "v")
    publisher.send("PUBLISH", "c", "m")
    assert not has_reply(writer) and not has_reply(publisher, 0)
    assert admin("MGET", "k", "brief") == [None, None] and admin("DBSIZE") == 1
    assert admin("CLIENT", "UNPAUSE") == writer.read() == "OK" and publisher.read() == 0
    wait_until(lambda: admin.number("expired_keys") == 1)

    seconds, micros = admin("TIME")
    assert admin("CLIENT", "PAUSE", 200) == "OK"
    later = writer("TIME")
    assert (int(later[0]) - int(seconds)) * 10**6 + int(later[1]) - int(micros) >= 200_000


def test_failover_changes_places_and_loses_nothing(start):
    old = start()
    new, other = start(*following(old)), start(*following(old))
    client, writer = old.client(), old.client()
    assert client("WAIT", 2, 0) == 2
    with paused(new):
        client.fill(1000)
        assert client("FAILOVER", "TO", "127.0.0.1", new.port, "TIMEOUT", 50) == "OK"
        assert writer("SET", "after the timeout", 1) == "OK"
        assert client("FAILOVER", "TO", "127.0.0.1", new.port) == "OK"
        writer.send("SET", "after the abort", 1)
        assert client.info()["master_failover_state"] == "waiting-for-sync" and not has_reply(writer)
        assert client.pipeline([("CLIENT", "PAUSE", 20), ("DBSIZE",)]) == ["OK", 1001]
        assert client("REPLICAOF", "NO", "ONE") == "ERR REPLICAOF not allowed while failing over."
        assert client("FAILOVER", "ABORT") == writer.read() == "OK"
        assert client("FAILOVER", "TO", "127.0.0.1", new.port) == "OK"
        writer.send("SET", "too late", 1)
    assert writer.read().startswith("READONLY")
    assert new.client()("INCR", "written") == 1 and new.client()("DBSIZE") == 1003
    catch_up(new.client(), client, other.client())
    assert syncs(new.client()) == (0, 1) and client.info()["master_failover_state"] == "no-failover"


def test_a_failover_that_the_target_refuses_leaves_the_primary_as_it_was(start):
    old = start()
    new = start(*following(old), "--requirepass", "secret")
    client = old.client()
    assert client("SET", "k", "v") == "OK" and client("WAIT", 1, 0) == 1
    assert client.pipeline([("FAILOVER",), ("SET", "k", "w"), ("WAIT", 1, 0)]) == ["OK", "OK", 1]
    assert "FAILOVER has been aborted: it needs a password" in old.log and new.is_running()


def test_a_forced_failover_rescues_what_the_target_never_got(start):
    old = start()
    new = start(*following(old))
    client, copy = old.client(), new.client()
    catch_up(client, copy)
    with paused(new):
        client.fill(30, "v" * 1_000_000)
        assert client("FAILOVER", "TO", "127.0.0.1", new.port, "FORCE", "TIMEOUT", 1) == "OK"
        wait_until(lambda: client("ROLE")[0] == b"slave")
    wait_until(lambda: copy("ROLE")[0] == b"master" and is_linked(client) and position(client) == position(copy))
    assert copy("EXISTS", "k29") == 0 and client("SNAPSHOT", "GET", *rescues(client), "k29")
