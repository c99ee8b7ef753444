"""CLIENT REPLY, UNBLOCK and NO-EVICT, and shard channels, where they meet waits, limits and replicas."""

import pytest
from harness import MB, Error, encode, wait_until
from listeners import Listener, tracking
from replicas import catch_up, following, is_linked

UNBLOCKED = "UNBLOCKED client unblocked via CLIENT UNBLOCK"


def wait_for_blocked(client, count=1):
    wait_until(lambda: int(client.info("clients")["blocked_clients"]) == count)


@pytest.mark.parametrize("protocol", [2, 3])
def test_each_wait_is_unblocked_as_in_redis(start, start_redis, protocol):
    def transcript(server):
        waiter, client, seen = Listener(server, protocol), server.client(), []
        for wait in ("BLPOP l 0", "BLMOVE l m LEFT LEFT 0", "BZPOPMIN z 999", "BLMPOP 0 1 l LEFT", "WAIT 1 0"):
            for reason in ([], ["timeout"], ["ERROR"]):
                waiter.write(encode(*wait.split()) + encode("ECHO", "next"))
                wait_for_blocked(client)
                seen += client.pipeline([("CLIENT", "UNBLOCK", waiter.id, *reason)] * 2)
                seen += [waiter.stream.readline(), waiter.read()]
        return seen + client.pipeline([("RPUSH", "l", "stays"), ("LLEN", "l")])

    assert transcript(start()) == transcript(start_redis())


def test_a_pause_is_not_unblocked(server, client):
    writer = Listener(server)
    assert client("CLIENT", "PAUSE", 10**6, "WRITE") == "OK"
    writer.send("INCR", "n")
    wait_for_blocked(client)
    assert client.pipeline([("CLIENT", "UNBLOCK", writer.id), ("CLIENT", "UNPAUSE")]) == [0, "OK"]
    assert writer.read() == 1


def test_a_client_may_be_unblocked_from_within_a_transaction(server, client):
    waiter = Listener(server)
    waiter.send("BLPOP", "l", 0)
    wait_for_blocked(client)
    replies = client.pipeline([("MULTI",), ("RPUSH", "l", "x"), ("CLIENT", "UNBLOCK", waiter.id, "ERROR"), ("EXEC",)])
    assert replies[-1] == [1, 1] and waiter.read() == UNBLOCKED and client("LLEN", "l") == 1


@pytest.mark.parametrize("mode", ["OFF", "SKIP"])
def test_a_muted_wait_ends_in_silence(server, client, mode):
    waiter = Listener(server)
    endings = [("BLPOP l 0", "RPUSH l x"), ("BLPOP l 0", f"CLIENT UNBLOCK {waiter.id} ERROR"),
               ("WAIT 1 0", f"CLIENT UNBLOCK {waiter.id}"), ("BLPOP l 0.01", None), ("SNAPSHOT", None)]
    for wait, ending in endings:
        waiter.write(f"CLIENT REPLY {mode}\r\n{wait}\r\nCLIENT REPLY ON\r\nECHO end\r\n".encode())
        if ending:
            wait_for_blocked(client)
            assert client(*ending.split()) == 1
        assert [waiter.read(), waiter.read()] == ["OK", b"end"], wait
    assert client("EXISTS", "l") == 0


def test_a_skip_holds_for_a_write_that_was_postponed(server, client):
    writer = server.client()
    assert client("CLIENT", "PAUSE", 10**6, "WRITE") == "OK"
    writer.write(b"CLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\n")
    wait_for_blocked(client)
    assert client("CLIENT", "UNPAUSE") == "OK" and writer.read() == 2


def test_a_skip_and_a_choice_to_cache_outlast_a_wait_for_the_disk(faulty):
    server = faulty("--thaw", "no", env={"FAULT_CACHE": "honest"}).start()
    client = server.client()
    client.fill(2000, "v" * 1000)
    assert client("SAVE") == "OK"
    client, tracker = server.crash_and_restart(), tracking(server, "OPTIN")
    for mode, key, replies in [("REPLY SKIP", "k5", []), ("CACHING YES", "k1500", ["OK", b"v" * 1000])]:
        server.switch.write_text("held")
        tracker.write(f"CLIENT {mode}\r\nGET {key}\r\nGET none\r\n".encode())
        wait_until(lambda: client.number("clients_waiting_for_disk") == 1)
        server.switch.unlink()
        assert [tracker.read() for _ in range(len(replies) + 1)] == [*replies, None]
    assert client("MSET", "k5", 1, "k1500", 1, "none", 1) == "OK" and tracker.invalidated() == [b"k1500"]


def test_muted_writes_are_logged_and_their_replies_are_not_kept(start):
    server = start("--appendonly", "yes", "--appendfsync", "always", "--maxmemory-clients", "8mb")
    client = server.client()
    assert client("SET", "large", "v" * MB) == "OK"
    client.write(b"CLIENT REPLY OFF\r\n" + b"INCR n\r\nGET large\r\nNOSUCH\r\nMULTI\r\nINCR n\r\nEXEC\r\n" * 50)
    assert client("CLIENT", "REPLY", "ON") == "OK"
    assert server.crash_and_restart()("GET", "n") == b"100"


def test_a_muted_client_whose_writes_are_lost_is_closed(faulty):
    server = faulty("--appendfsync", "always", "--save", "", "--appendonly", "yes").start()
    client = server.client()
    server.switch.write_text("stuck")
    client.write(b"CLIENT REPLY OFF\r\nINCR n\r\nCLIENT REPLY ON\r\n")
    wait_until(lambda: "a sync is stuck" in server.log)
    server.switch.write_text("stuck ones fail")
    assert client.stream.read() == b""


def test_muting_is_refused_in_a_transaction(client):
    _, refusal, outcome = client.pipeline([("MULTI",), ("CLIENT", "REPLY", "OFF"), ("EXEC",)])
    assert isinstance(refusal, Error) and outcome.startswith("EXECABORT")


def test_a_spared_client_is_neither_closed_nor_counted(start):
    server = start("--maxmemory-clients", "4mb", "--client-output-buffer-limit", "pubsub 0 0 0")
    spared, ordinary, client = Listener(server), Listener(server), server.client()
    assert spared("CLIENT", "NO-EVICT", "ON") == "OK"
    for listener in (spared, ordinary):
        listener.subscribe("SSUBSCRIBE", "news")
    reached = [client("SPUBLISH", "news", "v" * (MB // 16)) for _ in range(320)]  # so it is never the largest
    assert reached[0] == 2 and reached[-1] == 1 and ordinary.is_closed()
    assert len(spared.heard()) == 320 and client.number("evicted_clients") == 1


def test_no_evict_holds_for_the_events_of_one_large_command(start):
    server = start("--maxmemory-clients", "4mb", "--notify-keyspace-events", "KA")
    spared, keys = Listener(server), [b"%01000d" % i for i in range(1000)]
    assert spared("CLIENT", "NO-EVICT", "ON") == "OK"
    for stars in range(1, 7):
        spared.subscribe("PSUBSCRIBE", "*" * stars)
    assert server.client()("MSET", *(word for key in keys for word in (key, 1))) == "OK"
    assert len(spared.heard()) == 6000


def test_skipping_the_reply_to_monitor_or_sync_leaves_what_follows_whole(server, client):
    monitor, copier = server.client(), server.client()
    monitor.write(b"CLIENT REPLY SKIP\r\nMONITOR\r\n")
    wait_until(lambda: b"flags=O" in client("CLIENT", "LIST"))
    assert client("ECHO", "seen") == b"seen" and monitor.read().endswith('"ECHO" "seen"')
    copier.write(b"REPLCONF rdb-only 1\r\nCLIENT REPLY SKIP\r\nSYNC\r\n")
    assert copier.read() == "OK" and copier.stream.readline().startswith(b"$")


@pytest.mark.parametrize("kind", ["firn", "redis"])
def test_shard_messages_reach_replicas_apart_from_other_messages(request, start, kind):
    primary = start() if kind == "firn" else request.getfixturevalue("start_redis")("--repl-diskless-sync-delay", 0)
    replica, writer = start(*following(primary)), primary.client()
    catch_up(writer, replica.client())
    second = start(*following(replica))
    watcher = second.client()
    wait_until(lambda: is_linked(watcher))
    listeners = [Listener(server).subscribe("SSUBSCRIBE", "news").subscribe("SUBSCRIBE", "news")
                 for server in (replica, second)]
    assert writer.pipeline([("SPUBLISH", "news", "a"), ("PUBLISH", "news", "b")]) == [0, 0]
    for listener in listeners:
        assert [listener.read(), listener.read()] == [[b"smessage", b"news", b"a"], [b"message", b"news", b"b"]]
        assert listener.heard() == []
