"""Clients that block until a list or a sorted set has elements."""

import random
import select
import signal
import socket
import struct
import time

import pytest
from harness import MB, Error, encode, wait_until


def wait_for_blocked(client, count):
    wait_until(lambda: int(client.info("clients")["blocked_clients"]) == count)


def block(server, *words, first=()):
    """A new client, once it has run the `first` commands and is blocked in this one."""
    waiter, observer = server.client(), server.client()
    identity = waiter.pipeline([*first, ("CLIENT", "ID")])[-1]
    waiter.send(*words)
    wait_until(lambda: b" flags=b " in observer("CLIENT", "LIST", "ID", identity))
    observer.close()
    return waiter


@pytest.fixture(params=["firn", "redis"])
def either(request, start):
    """For a test whose expectations are Redis's behaviour, which this proves."""
    return start() if request.param == "firn" else request.getfixturevalue("start_redis")()


def test_first_come_is_first_served_before_any_other_request(either):
    client = either.client()
    first, second, third = (block(either, *words) for words in [
        ("BLPOP", "other", "q", "q", 0), ("BLMPOP", 0, 1, "q", "RIGHT", "COUNT", 2), ("BRPOP", "q", 0)])
    first.send("PING")
    assert client.pipeline([("RPUSH", "q", "a", "b", "c"), ("LPOP", "q")]) == [3, None]
    assert (first.read(), first.read(), second.read()) == ([b"q", b"a"], "PONG", [b"q", [b"c", b"b"]])
    assert client.pipeline([("RPUSH", "other", "x"), ("RPUSH", "q", "d", "e"), ("LLEN", "other")]) == [1, 2, 1]
    assert third.read() == [b"q", b"e"]


@pytest.mark.parametrize("unit", ["transaction", "script"])
def test_waiters_are_served_after_the_unit_from_the_key_that_was_ready_first(either, unit):
    client, waiter = either.client(), block(either, "BLPOP", "gone", "text", "late", "early", 0)
    steps = [("RPUSH", "gone", 1), ("DEL", "gone"), ("RPUSH", "text", 1), ("SET", "text", 1), ("RPUSH", "early", 1),
             ("RPUSH", "late", 1), ("LPUSH", "early", 2), ("LLEN", "early")]
    if unit == "transaction":
        assert client.pipeline([("MULTI",), *steps, ("EXEC",)])[-1][-1] == 2
    else:
        calls = ",".join(f"redis.call{step}" for step in steps)
        assert client("EVAL", f"return {{{calls}}}", 0)[-1] == 2
    assert waiter.read() == [b"early", b"2"]


def test_another_type_or_database_wakes_no_one(either):
    client = either.client()
    for_list, elsewhere = block(either, "BLPOP", "k", 0), block(either, "BZPOPMIN", "k", 0, first=[("SELECT", 1)])
    for_scores = block(either, "BZPOPMAX", "k", 0, first=[("HELLO", 3)])
    client.pipeline([("SET", "k", 1), ("DEL", "k"), ("SADD", "k", 1), ("DEL", "k"), ("ZADD", "k", 1, "a", 2, "b")])
    assert for_scores.read() == [b"k", b"b", (b",", b"2")]
    wait_for_blocked(client, 2)
    client.pipeline([("MOVE", "k", 1), ("RPUSH", "k", "x")])
    assert (for_list.read(), elsewhere.read()) == ([b"k", b"x"], [b"k", b"a", b"1"])


@pytest.mark.parametrize("steps", [
    "ZADD k 1 m", "ZINCRBY k 1 m", "RENAME from k", "RENAMENX from k", "COPY from k", "ZUNIONSTORE k 1 from",
    "ZRANGESTORE k from 0 -1", "RESTORE k 0 DUMPED", "SELECT 1;ZADD k 1 m;MOVE k 0",
    "SELECT 1;ZADD k 1 m;COPY k k DB 0", "SELECT 1;ZADD k 1 m;SWAPDB 0 1", "SELECT 1;ZADD k 1 m;SWAPDB 1 0"])
def test_what_wakes_a_waiter(server, client, steps):
    client("ZADD", "from", 1, "m")
    waiter = block(server, "BZPOPMIN", "k", 0)
    for step in steps.split(";"):
        reply = client(*(client("DUMP", "from") if word == "DUMPED" else word for word in step.split()))
        assert not isinstance(reply, Error), reply
    assert waiter.read() == [b"k", b"m", b"1"]


@pytest.mark.parametrize("size", [2, 20000])
def test_a_restored_snapshot_wakes_waiters(start, size):
    server = start("--thaw", "no")
    client = server.client()
    client.pipeline([("RPUSH", "q", *range(size)), ("SNAPSHOT", "CREATE", "s"), ("DEL", "q")])
    popper, mover = block(server, "BLPOP", "q", 0), block(server, "BLMOVE", "q", "to", "LEFT", "LEFT", 0)
    assert client.pipeline([("SNAPSHOT", "RESTORE", "s"), ("LLEN", "q")]) == ["OK", size - 2]
    assert (popper.read(), mover.read()) == ([b"q", b"0"], b"1")
    assert server.crash_and_restart().pipeline([("LLEN", "q"), ("LPOP", "to")]) == [size - 2, b"1"]


@pytest.mark.parametrize("size", [2, 200000])
def test_a_move_onto_a_list_that_is_not_cached(faulty, size):
    server = faulty("--thaw", "no", env={"FAULT_CACHE": "honest"}).start()
    server.client().pipeline([*(("SET", i, "v" * 1000) for i in range(500)), ("RPUSH", "to", *range(size)), ("SAVE",)])
    client, mover = server.crash_and_restart(), block(server, "BLMOVE", "q", "to", "LEFT", "LEFT", 0)
    client("RPUSH", "q", "x")
    assert mover.read() == b"x" and client.pipeline([("LLEN", "to"), ("LLEN", "q")]) == [size + 1, 0]
    assert client.number("disk_reads_on_loop") < 8


def test_a_chain_of_moves(server, client):
    movers = [server.client() for _ in range(300)]
    for i, mover in enumerate(movers):
        mover.send("BLMOVE", i, (i + 1) % len(movers), "LEFT", "RIGHT", 0)
    wait_for_blocked(client, len(movers))
    assert client.pipeline([("RPUSH", 0, "token"), ("KEYS", "*")]) == [1, [b"0"]]
    assert {mover.read() for mover in movers} == {b"token"}


def test_a_move_to_the_wrong_type_leaves_the_element_for_the_next(either):
    client = either.client()
    mover, popper = block(either, "BRPOPLPUSH", "q", "text", 0), block(either, "BLPOP", "q", 0)
    client.pipeline([("SET", "text", 1), ("RPUSH", "q", "x")])
    assert mover.read().startswith("WRONGTYPE") and popper.read() == [b"q", b"x"]
    assert client.info()["cmdstat_brpoplpush"].endswith("failed_calls=1")


def test_nothing_blocks_in_a_transaction_or_a_script(either):
    client = either.client()
    client.write(encode("MULTI") + encode("BLPOP", "q", 0) + encode("BRPOPLPUSH", "q", "r", 0) + encode("EXEC"))
    expected = b"+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n*-1\r\n$-1\r\n"
    assert client.stream.read(len(expected)) == expected
    assert "not allowed from script" in client("EVAL", "return redis.call('blpop','q',0)", 0)
    assert client("EVAL", "return redis.call('blmpop',0,1,'q','left')", 0) is None


def test_a_served_pop_trips_a_watch(either):
    client, waiter = either.client(), block(either, "BLMOVE", "q", "to", "LEFT", "LEFT", 0)
    client("WATCH", "to")
    either.client()("RPUSH", "q", "x")
    assert waiter.read() == b"x" and client.pipeline([("MULTI",), ("EXEC",)]) == ["OK", None]


def test_a_blocked_request_is_counted_and_shown_once(either):
    client, monitor = either.client(), either.client()
    assert monitor("MONITOR") == client("CONFIG", "SET", "slowlog-log-slower-than", 0) == "OK"

    def logged():
        return [entry[3][0] for entry in client("SLOWLOG", "GET", -1) if entry[3][0] in (b"BLPOP", b"RPUSH")]

    waiter = block(either, "BLPOP", "q", 0)
    assert logged() == [] and client.info()["cmdstat_blpop"].startswith("calls=1,")
    client("RPUSH", "q", "x")
    assert waiter.read() == [b"q", b"x"]
    assert logged() == [b"BLPOP", b"RPUSH"] and client.info()["cmdstat_blpop"].startswith("calls=1,")
    client("ECHO", "end")
    shown = []
    while "ECHO" not in shown:
        shown.append(monitor.read().split('"')[1])
    assert [name for name in shown if "PO" in name or "PUSH" in name] == ["BLPOP", "RPUSH"]


# Time.

def test_a_timeout_gives_a_null_array_and_lets_the_pipeline_go_on(either):
    client = either.client()
    client.write(encode("BLPOP", "q", 0.01) + encode("BLMOVE", "q", "r", "LEFT", "LEFT", 0.0001) + encode("PING"))
    assert client.stream.read(17) == b"*-1\r\n*-1\r\n+PONG\r\n"
    assert client.pipeline([("RPUSH", "q", "x"), ("LLEN", "q")]) == [1, 1]


def test_timeouts_are_never_early_and_are_independent(server, client):
    rng = random.Random(1)
    timeouts = [rng.choice([rng.uniform(0.001, 0.2), rng.uniform(1000, 2000), 0, 9e15]) for _ in range(120)]
    waiters, began = [server.client() for _ in timeouts], time.monotonic()
    for i, waiter in enumerate(waiters):
        waiter.send("BLPOP", i, timeouts[i])
    lasting = [i for i, timeout in enumerate(timeouts) if not 0 < timeout < 1]
    client.pipeline(("RPUSH", i, "x") for i in lasting[::2])
    for i in sorted(set(range(len(waiters))) - set(lasting), key=timeouts.__getitem__):
        assert waiters[i].read() is None and time.monotonic() - began >= timeouts[i]
    assert [waiters[i].read()[1] for i in lasting[::2]] == [b"x"] * len(lasting[::2])
    wait_for_blocked(client, len(lasting[1::2]))


def test_neither_the_wall_clock_nor_the_idle_timeout_ends_a_wait(faulty):
    server = faulty("--timeout", 1).start()
    waiter = block(server, "BLPOP", "q", 1000)
    server.set_clock(5000)
    assert server.client().is_closed()
    server.client()("RPUSH", "q", "x")
    assert waiter.read() == [b"q", b"x"]


# Clients that go.

def leave(waiter, how):
    if how == "half":
        waiter.socket.shutdown(socket.SHUT_WR)
        return
    if how == "reset":
        waiter.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    waiter.close()


@pytest.mark.parametrize("how", ["close", "half", "reset"])
@pytest.mark.parametrize("backlog", [0, 16 * MB])
def test_a_client_that_goes_is_noticed_and_runs_no_more(server, client, how, backlog):
    waiter = block(server, "BLPOP", "q", 0)
    waiter.write(encode("SET", "behind", "v" * 1000) * (backlog // 1000))
    leave(waiter, how)
    wait_for_blocked(client, 0)
    assert client.pipeline([("RPUSH", "q", "x"), ("LLEN", "q"), ("EXISTS", "behind")]) == [1, 1, 0]


@pytest.mark.parametrize("how", ["close", "half", "reset"])
def test_a_client_that_went_in_the_same_turn_as_the_push_is_passed_over(server, client, how):
    gone, staying = block(server, "BLPOP", "q", 0), block(server, "BLPOP", "q", 0)
    client("PING")
    server.process.send_signal(signal.SIGSTOP)
    client.send("RPUSH", "q", "x")
    leave(gone, how)
    server.process.send_signal(signal.SIGCONT)
    assert staying.read() == [b"q", b"x"]


def test_a_half_closed_client_gets_the_replies_before_its_block(client):
    client.write(encode("SET", "a", 1) + encode("BLPOP", "q", 0) + encode("PING"))
    leave(client, "half")
    assert client.stream.read() == b"+OK\r\n"


def test_a_killed_client_gets_nothing(either):
    client, waiter = either.client(), block(either, "BLPOP", "q", 1000, first=[("CLIENT", "SETNAME", "w")])
    line = next(line for line in client("CLIENT", "LIST").split(b"\n") if b" name=w " in line)
    kill = ("CLIENT", "KILL", "ID", line.split()[0].removeprefix(b"id="))
    assert client.pipeline([("MULTI",), ("RPUSH", "q", "x"), kill, ("EXEC",), ("LLEN", "q")])[-2:] == [[1, 1], 1]
    assert waiter.is_closed()


def test_a_blocked_request_counts_as_its_clients_memory(server, client):
    key = "k" * MB
    waiter = block(server, "BLPOP", key, 0)
    assert max(int(word[8:]) for word in client("CLIENT", "LIST").split() if word.startswith(b"tot-mem=")) > 3 * MB
    client("RPUSH", key, "x")
    assert waiter.read()[1] == b"x"


# Durability.

@pytest.mark.parametrize("appendfsync", ["always", "everysec"])
def test_a_crash_loses_no_pushed_job_and_returns_no_popped_one(start, appendfsync):
    server = start("--appendfsync", appendfsync)
    client, taken = server.client(), []
    for round_number in range(3):
        client("DEL", "q")
        popper, mover = block(server, "BLPOP", "q", 0), block(server, "BLMOVE", "q", "taken", "LEFT", "RIGHT", 0)
        jobs = [b"%d:%d" % (round_number, i) for i in range(3 + 500 * round_number)]
        client.send("RPUSH", "q", *jobs)
        assert (popper.read()[1], mover.read()) == (jobs[0], jobs[1])
        taken.append(jobs[1])
        client = server.crash_and_restart()
        assert client.pipeline([("LRANGE", "q", 0, -1), ("LRANGE", "taken", 0, -1)]) == [jobs[2:], taken]


@pytest.mark.parametrize("ending", ["synced", "failed"])
def test_a_served_pop_is_held_until_the_log_has_it(faulty, ending):
    server = faulty("--appendfsync", "always", "--save", "", "--appendonly", "yes").start()
    client, observer, waiter = server.client(), server.client(), block(server, "BLPOP", "q", 0)
    waiter.send("PING")
    server.switch.write_text("stuck")
    client.send("RPUSH", "q", "x")
    wait_until(lambda: b"cmd=ping" in observer("CLIENT", "LIST"))
    assert not select.select([waiter.socket], [], [], 0)[0]
    wait_until(lambda: "a sync is stuck" in server.log)
    if ending == "synced":
        server.switch.unlink()
        assert (client.read(), waiter.read(), waiter.read()) == (1, [b"q", b"x"], "PONG")
    else:
        server.switch.write_text("stuck ones fail")
        assert [reply[:7] for reply in (client.read(), waiter.read(), waiter.read())] == ["MISCONF"] * 3
        server.switch.unlink()
    assert waiter("ECHO", "in step") == b"in step"


def test_a_log_that_fails_behind_a_blocked_request_refuses_only_the_earlier_ones(faulty):
    server = faulty("--appendfsync", "always", "--save", "", "--appendonly", "yes").start()
    client, waiter = server.client(), server.client()
    server.switch.write_text("stuck")
    waiter.write(encode("SET", "a", 1) + encode("BLPOP", "q", 0))
    wait_until(lambda: b"cmd=blpop" in client("CLIENT", "LIST"))
    wait_until(lambda: "a sync is stuck" in server.log)
    server.switch.write_text("stuck ones fail")
    assert waiter.read().startswith("MISCONF")
    server.switch.unlink()
    wait_until(lambda: client("RPUSH", "q", "x") == 1)
    assert waiter.read() == [b"q", b"x"] and waiter("PING") == "PONG"


def test_a_move_that_is_refused_leaves_the_element(server, client):
    client("RPUSH", "from", "x")
    mover, popper = block(server, "BLMOVE", "q", "to", "LEFT", "LEFT", 0), block(server, "BLPOP", "q", 0)
    assert client.pipeline([("CONFIG", "SET", "maxmemory", 1), ("RENAME", "from", "q")]) == ["OK"] * 2
    assert mover.read().startswith("OOM") and popper.read() == [b"q", b"x"]


def test_a_shutdown_closes_blocked_clients(server):
    waiter = block(server, "BLPOP", "q", 1000)
    server.stop()
    assert waiter.stream.read() == b""
