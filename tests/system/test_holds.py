"""A client whose replies wait for the disk goes on running its pipeline, within a bound."""

import re
import select
import threading
import time

import pytest
from harness import MB, SANITIZED, encode, wait_until


@pytest.fixture
def server(faulty):
    return faulty("--appendfsync", "always", "--save", "", "--appendonly", "yes").start()


def stick_with_first_write(server, writer):
    server.switch.write_text("stuck")
    writer.send("INCR", "n")
    wait_until(lambda: "a sync is stuck" in server.log)


def send_one_at_a_time(writer, reader, counts):
    """Each is logged by a flush of its own, so there are more than the server keeps separate holds for."""
    for count in counts:
        writer.write(encode("INCR", "n") + encode("GET", "n"))
        wait_until(lambda: reader("GET", "n") == b"%d" % count)


def has_nothing_to_read(client):
    return not select.select([client.socket], [], [], 0.1)[0]


def test_the_pipeline_runs_on_and_its_replies_come_in_order(server):
    writer, reader = server.client(), server.client()
    stick_with_first_write(server, writer)
    send_one_at_a_time(writer, reader, range(2, 12))
    assert has_nothing_to_read(writer) and reader.number("blocked_clients") == 1
    server.switch.unlink()
    expected = [1] + [reply for count in range(2, 12) for reply in (count, b"%d" % count)]
    assert [writer.read() for _ in expected] == expected
    assert reader.number("blocked_clients") == 0


def test_replies_from_before_the_write_are_not_held(server):
    client = server.client()
    server.switch.write_text("stuck")
    client.write(encode("PING") + encode("SET", "k", "v") + encode("PING"))
    assert client.socket.recv(100) == b"+PONG\r\n" and has_nothing_to_read(client)
    server.switch.unlink()
    assert [client.read(), client.read()] == ["OK", "PONG"]


def test_a_failed_sync_turns_each_held_reply_into_one_error(server):
    writer, reader = server.client(), server.client()
    stick_with_first_write(server, writer)
    send_one_at_a_time(writer, reader, range(2, 12))
    server.switch.write_text("stuck ones fail")
    assert [writer.read()[:7] for _ in range(21)] == ["MISCONF"] * 21
    assert writer("ECHO", "in step") == b"in step"


@pytest.mark.parametrize("ending, first_reply", [("free", "1"), ("stuck ones fail", "MISCONF")])
def test_an_administrative_command_waits_until_no_reply_is_held(server, ending, first_reply):
    writer, reader = server.client(), server.client()
    stick_with_first_write(server, writer)
    writer.send("SNAPSHOT", "CREATE", "a")
    wait_until(lambda: b"cmd=snapshot" in reader("CLIENT", "LIST"))
    assert reader("SNAPSHOT", "LIST") == [] and reader.number("snapshot_jobs") == 0
    server.switch.write_text(ending)
    assert [str(writer.read())[:7], writer.read()] == [first_reply, "OK"]


def test_the_soft_limit_does_not_count_held_replies(server):
    writer, reader = server.client(), server.client()
    reader.pipeline([("CONFIG", "SET", "client-output-buffer-limit", "normal 0 1mb 0"), ("SET", "k", "v" * 2 * MB)])
    stick_with_first_write(server, writer)
    writer.send("GET", "k")
    time.sleep(0.3)
    reader("CONFIG", "SET", "client-output-buffer-limit", "normal 0 0 0")
    server.switch.unlink()
    assert [writer.read(), len(writer.read())] == [1, 2 * MB]


def test_a_shutdown_that_has_yet_to_reply_when_the_sync_fails_gets_no_extra_error(server):
    writer, reader = server.client(), server.client()
    stick_with_first_write(server, writer)
    assert [reader("SAVE") for _ in range(8)] == ["OK"] * 8  # no job starts while so many segments wait for a sync
    writer.send("SHUTDOWN", "NOSAVE")
    wait_until(lambda: reader.number("snapshot_jobs") == 1)
    server.switch.write_text("stuck ones fail")
    assert re.fullmatch(rb"-MISCONF[^\n]*\n", writer.stream.read())
    assert server.process.wait() == 0


def test_a_session_that_has_changed_since_a_refused_write_is_closed(server):
    writer, reader = server.client(), server.client()
    stick_with_first_write(server, writer)
    writer.send("SELECT", 1)
    wait_until(lambda: b"db=1" in reader("CLIENT", "LIST"))
    server.switch.write_text("stuck ones fail")
    assert writer.stream.read() == b""


def test_held_replies_are_bounded_and_the_loop_sleeps_meanwhile(server):
    writer, reader = server.client(), server.client()
    count = 50000
    stick_with_first_write(server, writer)
    sender = threading.Thread(target=writer.write, args=(encode("INCR", "n") * count,))
    sender.start()
    wait_until(lambda: int(reader("GET", "n")) >= 4096)

    def has_stopped():
        before = reader("GET", "n")
        time.sleep(0.1)
        return reader("GET", "n") == before

    wait_until(has_stopped)
    assert int(reader("GET", "n")) < 4096 + 64  # the limit is looked at between batches
    with open(f"/proc/{server.process.pid}/stat") as stat:
        wait_until(lambda: stat.seek(0) == 0 and stat.read().split()[2] == "S")
    server.switch.unlink()
    assert [writer.read() for _ in range(count + 1)] == list(range(1, count + 2))
    sender.join()


def test_a_client_that_is_not_reading_runs_on_after_a_release(server):
    writer, reader = server.client(), server.client()
    reader("SET", "large", "v" * MB)
    for _ in range(8):  # more than the socket holds
        writer.send("MGET", "large")
    wait_until(lambda: b"events=rw" in reader("CLIENT", "LIST"))
    server.switch.write_text("stuck")
    sender = threading.Thread(target=writer.write, args=(encode("SET", "k", "v" * 1000) * 20000 + encode("INCR", "n"),))
    sender.start()
    wait_until(lambda: "a sync is stuck" in server.log)
    time.sleep(0.2)
    server.switch.unlink()
    wait_until(lambda: reader("GET", "n") == b"1")
    sender.join()


@pytest.mark.parametrize("setting, limit", [("client-output-buffer-limit", "normal 64kb 0 0"),
                                            ("maxmemory-clients", "6mb")])
def test_held_replies_get_no_client_closed(server, setting, limit):
    reader, writers = server.client(), [server.client() for _ in range(20)]
    reader.pipeline([("CONFIG", "SET", setting, limit), ("SET", "k", "v" * 100)])
    requests = (encode("INCR", "n") + encode("GET", "k")) * 2500
    server.switch.write_text("stuck")
    senders = [threading.Thread(target=writer.write, args=(requests,)) for writer in writers]
    for sender in senders:
        sender.start()
    wait_until(lambda: reader.number("blocked_clients") == 20)
    time.sleep(0.2)
    assert reader.number("connected_clients") == 21
    server.switch.unlink()
    for writer, sender in zip(writers, senders):
        assert [writer.read() for _ in range(5000)][1::2] == [b"v" * 100] * 2500
        sender.join()


def test_a_lagging_subscriber_that_keeps_writing_gets_everything_in_order(server):
    """Its backlog is cut into pieces while the end of it is held."""
    subscriber, publisher = server.client(), server.client()
    publisher("CONFIG", "SET", "client-output-buffer-limit", "pubsub 0 0 0")
    subscriber.pipeline([("HELLO", 3), ("SUBSCRIBE", "c")])
    message, rounds = b"m" * 200000, 80
    for count in range(1, rounds + 1):
        server.switch.write_text("stuck")
        subscriber.send("INCR", "n")
        wait_until(lambda: publisher("GET", "n") == b"%d" % count)
        assert publisher("PUBLISH", "c", message) == 1
        server.switch.unlink()
        wait_until(lambda: publisher.number("blocked_clients") == 0)
    assert SANITIZED or publisher.number("mem_clients_normal") < rounds * len(message) + 5 * MB
    for count in range(1, rounds + 1):
        assert (subscriber.read(), subscriber.read()) == (count, [b"message", b"c", message])
