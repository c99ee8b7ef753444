"""Whole requests that have arrived are run, and none waits in silence for a slow start."""

import select
import signal

import pytest
from harness import MB, PATIENCE, SANITIZED, encode, wait_until

LOADING = "LOADING Redis is loading the dataset in memory"


@pytest.mark.parametrize("flags", [(), ("--io-uring", "no"), ("--io-uring", "no", "--linux-aio", "no")])
@pytest.mark.parametrize("count", [1, 2000])
def test_requests_sent_just_before_a_reset_are_run(start, flags, count):
    server = start("--requirepass", "secret", *flags)
    senders = [server.client() for _ in range(20)]
    for sender in senders:
        sender.send("AUTH", "secret")
        assert select.select([sender.socket], [], [], PATIENCE)[0]
    server.process.send_signal(signal.SIGSTOP)
    for sender in senders:
        sender.write(encode("INCR", "n") * count + b"*2\r\n$4\r\nINCR")
        sender.close()  # with a reply unread, which makes it a reset
    server.process.send_signal(signal.SIGCONT)
    client = server.client()
    client("AUTH", "secret")
    wait_until(lambda: client.number("connected_clients") == 1)
    assert int(client("GET", "n")) == count * len(senders)


def test_a_paused_client_that_leaves_has_its_requests_run(server, client):
    client("SET", "big", "v" * MB)
    deaf = server.client()
    requests = encode("GET", "big") * 200 + encode("SET", "last", 1)
    deaf.write(requests)
    wait_until(lambda: client.number("total_net_input_bytes") > MB + len(requests))
    assert client("EXISTS", "last") == 0
    deaf.close()
    wait_until(lambda: client("EXISTS", "last"))
    assert client.number("keyspace_hits") < 100  # the reads were not worth running


def test_a_long_pipeline_is_paused_before_its_replies_would_close_it(start):
    server = start("--save", "", "--client-output-buffer-limit", "normal 1mb 0 0")
    client, count, value = server.client(), 100000, b"v" * 200
    client.write(encode("SET", "k", value) + encode("SET", "k", value, "GET") * count)
    expected = b"+OK\r\n" + b"$200\r\n%s\r\n" % value * count
    assert client.stream.read(len(expected)) == expected


def test_a_client_that_never_reads_is_served_while_its_replies_are_small(start):
    server = start("--save", "")
    client, deaf, count = server.client(), server.client(), 1500000 // (2 if SANITIZED else 1)
    deaf.write(encode("INCR", "n") * count)
    wait_until(lambda: client("GET", "n") == b"%d" % count)
    expected = b"".join(b":%d\r\n" % i for i in range(1, count + 1))
    assert deaf.stream.read(len(expected)) == expected


@pytest.mark.slow
def test_a_long_pipeline_is_not_held_to_save_a_few_replies(start):
    server = start("--save", "", "--client-query-buffer-limit", "40mb")
    client, size, count = server.client(), 8 * MB, 200000
    client("SET", "big", "v" * size)
    client.write(encode("GET", "big") + encode("SET", "k", "v" * 500) * count)
    assert len(client.read()) == size and client.stream.read(5 * count) == b"+OK\r\n" * count


@pytest.fixture
def loading(faulty):
    """A server whose replay is stuck partway until its switch is removed."""
    server = faulty("--save", "", "--appendonly", "yes").start()
    server.client().fill(2000, "v" * 1000)
    server.kill()
    server.switch.write_text("stuck")
    server.launch()
    wait_until(lambda: "a read is stuck" in server.log)
    yield server
    server.switch.unlink(missing_ok=True)


def test_a_slow_start_answers_loading_and_shows_its_progress(loading):
    client = loading.client()
    assert client.pipeline([("INCR", "n"), ("PING",), ("DBSIZE",), ("SAVE",), ("SELECT", 0)]) == [LOADING] * 4 + ["OK"]
    info = client.info()
    assert info["loading"] == "1" and 0 < float(info["loading_loaded_perc"]) < 100
    assert int(info["loading_total_bytes"]) == next(loading.dir.glob("*.log")).stat().st_size
    assert client("CONFIG", "SET", "maxmemory-policy", "allkeys-lfu") == "OK" and "Ready" not in loading.log
    loading.switch.unlink()
    wait_until(lambda: client.number("loading") == 0)
    assert client.pipeline([("DBSIZE",), ("INCR", "n"), ("OBJECT", "FREQ", "n")]) == [2000, 1, 5]


def test_a_health_check_needs_no_password_to_see_that_it_is_loading(loading):
    assert loading.client()("CONFIG", "SET", "requirepass", "secret") == "OK"
    assert loading.client()("PING") == LOADING


@pytest.mark.parametrize("by_signal", [False, True])
def test_a_server_can_be_stopped_while_it_loads(loading, by_signal):
    client, other = loading.client(), loading.client()
    if by_signal:
        loading.process.terminate()
    else:
        client.send("SHUTDOWN")
    wait_until(lambda: other.number("snapshot_jobs") == 1)
    loading.switch.unlink()
    assert loading.process.wait(PATIENCE) == 0 and "Ready" not in loading.log
    assert loading.start().client()("DBSIZE") == 2000


def test_the_commands_that_run_while_loading_are_those_of_redis(client, start_redis):
    redis, names = start_redis().client(), client("COMMAND", "LIST")
    rows = zip(names, client("COMMAND", "INFO", *names), redis("COMMAND", "INFO", *names))
    assert not [name for name, ours, theirs in rows if theirs and ("loading" in ours[2]) != ("loading" in theirs[2])]
