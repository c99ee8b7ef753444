"""Each limit at its edge and past it, with the server's address space capped."""

import resource
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest
from harness import MB, SANITIZED, Error, encode, needs_plain_build, paused, wait_until


@pytest.fixture
def capped(start):
    def make(*flags, megabytes=400, files=None):
        limits = {} if SANITIZED else {resource.RLIMIT_AS: megabytes * MB}
        return start("--save", "", *flags, limits=limits | ({resource.RLIMIT_NOFILE: files} if files else {}))

    return make


def test_maxclients(capped):
    server = capped("--maxclients", 3)
    clients = [server.client() for _ in range(3)]
    assert [client("PING") for client in clients] == ["PONG"] * 3
    assert server.client().read() == "ERR max number of clients reached"
    assert clients[0]("QUIT") == "OK" and clients[0].is_closed()
    assert server.client()("CONFIG", "SET", "maxclients", 9) == "OK"


def test_maxclients_is_fitted_to_the_descriptor_limit(capped):
    server = capped(files=200)
    client = server.client()
    assert client.number("maxclients") == 136 and "lowered from 10000 to 136" in server.log
    assert "try with 136" in client("CONFIG", "SET", "maxclients", 137)


@needs_plain_build
def test_running_out_of_descriptors_is_an_error_for_that_request(capped):
    server = capped()
    client = server.client()
    assert client("PING") == "PONG"
    usual = resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE)
    highest = max(int(path.name) for path in Path(f"/proc/{server.process.pid}/fd").iterdir())
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (highest + 1, usual[1]))
    assert server.client().read() == "ERR max number of clients reached"
    assert "Too many open files" in client("SNAPSHOT", "CREATE", "s")
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, usual)
    assert client("SNAPSHOT", "CREATE", "s") == "OK"


def test_proto_max_bulk_len(capped):
    client = capped("--proto-max-bulk-len", "1mb").client()
    assert client("SET", "a", "x" * MB) == "OK"
    assert "exceeds maximum allowed size" in client("APPEND", "a", "x")
    client.write(b"*1\r\n$%d\r\n" % (MB + 1))
    assert client.read() == "ERR Protocol error: invalid bulk length"


@pytest.mark.slow
@needs_plain_build
def test_a_value_of_512_mb(capped):
    server = capped(megabytes=2500)
    client = server.client()
    assert client("SETRANGE", "a", 512 * MB - 1, "!") == 512 * MB
    assert "exceeds" in client("APPEND", "a", "x")
    assert client("SAVE") == "OK"
    client = server.crash_and_restart()
    wait_until(lambda: client.number("thaw_keys_remaining") == 0)
    assert client("GETRANGE", "a", -2, -1) == b"\0!"
    (server.dir / "dump.fks").unlink()


def test_announcing_a_huge_length_costs_nothing(capped):
    server = capped()
    before = server.memory()
    clients = [server.client() for _ in range(50)]
    for client in clients:
        client.write(b"*2000000000\r\n$536870912\r\nabc")
    wait_until(lambda: server.client()("CLIENT", "LIST").count(b"qbuf=28") == 50)
    assert SANITIZED or server.memory() - before < MB


@pytest.mark.parametrize("queued", [False, True])
def test_client_query_buffer_limit(capped, queued):
    server = capped("--client-query-buffer-limit", "1mb")
    client = server.client()
    assert client("SET", "a", "x" * (MB - 200)) == "OK"
    with pytest.raises(ConnectionError):
        client.pipeline([("MULTI",)] + [("SET", "a", "x" * 1000)] * 1100 if queued else [("SET", "a", "x" * MB)])
    assert "client-query-buffer-limit" in server.log


def test_a_client_that_never_reads_holds_little(capped):
    server = capped()
    client, deaf = server.client(), server.client()
    client("SET", "a", "x" * 10000)
    deaf.write(encode("GET", "a") * 100000)
    wait_until(lambda: client.number("total_net_input_bytes") > 2000000)
    assert client.number("mem_clients_normal") < 5 * MB
    assert all(len(deaf.read()) == 10000 for _ in range(3000))


def test_client_output_buffer_limit_for_a_reply(capped):
    client = capped("--client-output-buffer-limit", "normal 1mb 0 0").client()
    client("SET", "a", "x" * (MB // 2 - 100))
    assert len(client("MGET", "a", "a")) == 2
    with pytest.raises(ConnectionError):
        client("MGET", *["a"] * 100000)


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["pubsub 1mb 0 0", "pubsub 0 1mb 1"])
def test_client_output_buffer_limit_for_a_subscriber(capped, limit):
    server = capped("--client-output-buffer-limit", limit)
    publisher, subscriber = server.client(), server.client()
    subscriber("SUBSCRIBE", "c")
    assert publisher("PUBLISH", "c", "x" * (MB - 100)) == 1 and len(subscriber.read()[2]) == MB - 100
    publisher.pipeline([("PUBLISH", "c", "x" * 100000)] * 200)
    wait_until(lambda: publisher("PUBSUB", "NUMSUB", "c")[1] == 0)
    assert "client-output-buffer-limit" in server.log


def test_a_lagging_subscriber_can_unsubscribe(capped):
    server = capped()
    publisher, subscriber = server.client(), server.client()
    subscriber("SUBSCRIBE", "c")
    publisher.pipeline([("PUBLISH", "c", "x" * 70000)] * 100)
    subscriber.send("UNSUBSCRIBE")
    wait_until(lambda: publisher("PUBSUB", "NUMSUB", "c")[1] == 0)


def test_maxmemory_clients_closes_the_largest(capped):
    server = capped("--maxmemory-clients", "10mb")
    client, small, large = server.client(), server.client(), server.client()
    head = b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$%d\r\n"
    small.write(head % (2 * MB) + b"x" * MB)
    with suppress(ConnectionError):
        large.write(head % (99 * MB) + b"x" * 12 * MB)
    assert large.is_closed() and client.number("evicted_clients") == 1
    small.write(b"x" * MB + b"\r\n")
    assert small.read() == "OK"
    assert client("MGET", *["a"] * 1000).startswith("OOM")


def test_timeout_spares_subscribers_and_the_active(capped):
    server = capped("--timeout", 1)
    idle, active, subscriber = server.client(), server.client(), server.client()
    subscriber("SUBSCRIBE", "c")
    wait_until(lambda: active.number("connected_clients") == 2)
    assert idle.is_closed() and active("PUBLISH", "c", "x") == 1


@pytest.mark.parametrize("seconds", [0, 77])
@pytest.mark.parametrize("is_changed", [False, True])
def test_tcp_keepalive(capped, seconds, is_changed):
    server = capped("--tcp-keepalive", 300 if is_changed else seconds)
    assert server.client()("CONFIG", "SET", "tcp-keepalive", seconds) == "OK"
    with paused(server):  # so that both wait in the listener's backlog
        _, client = server.client(), server.client()
    client("PING")
    ends = [f"0100007F:{port:04X}" for port in (server.port, client.socket.getsockname()[1])]

    def timer():  # which one is running for the server's end, and its ticks to go
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
        return next([int(part, 16) for part in row[5].split(":")] for row in rows if row[1:3] == ends)

    wait_until(lambda: timer()[0] == (2 if seconds else 0))
    assert seconds * 20 <= timer()[1] <= seconds * 100


def test_an_endless_pipeline_starves_no_one(capped):
    server = capped()
    hog, polite = server.client(), server.client()

    def pump(action):
        with suppress(OSError, ValueError):
            while action() != b"":
                pass

    threads = [threading.Thread(target=pump, args=(action,))
               for action in (lambda: hog.write(b"INCR n\r\n" * 50000), lambda: hog.socket.recv(MB))]
    for thread in threads:
        thread.start()
    wait_until(lambda: polite("EXISTS", "n"))
    counts = [int(polite("GET", "n")) for _ in range(50)]
    hog.socket.shutdown(socket.SHUT_RDWR)
    for thread in threads:
        thread.join()
    assert counts[0] < counts[-1]


def test_a_short_pipeline_of_slow_commands_starves_no_one(capped):
    server = capped()
    hog, polite = server.client(), server.client()
    slow = hog("SCRIPT", "LOAD", "redis.call('SET', 'started', 1) if redis.call('EXISTS', 'heard') == 1 then "
                                 "return 1 end for i = 1, 3e6 do end return 0")
    hog.write(b"EVALSHA %s 0\r\n" % slow * 500)
    wait_until(lambda: polite("EXISTS", "started"))
    polite("SET", "heard", 1)
    assert [hog.read() for _ in range(500)][-1] == 1


@pytest.mark.slow
@needs_plain_build
def test_ten_thousand_idle_connections_cost_under_2_kb_each(capped):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if most < 11000:
        pytest.skip("the limit on open files is too low")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    server = capped("--maxclients", 10010)
    before, connections = server.memory(), []
    for _ in range(10000):
        connections.append(socket.create_connection(("127.0.0.1", server.port)))
        connections[-1].sendall(b"PING\r\n")
        assert connections[-1].recv(99) == b"+PONG\r\n"
    time.sleep(0.1)
    assert server.memory() - before < 2048 * len(connections)
    for connection in connections:
        connection.close()


@pytest.mark.slow
@needs_plain_build
@pytest.mark.parametrize("flags", [(), ("--appendonly", "yes")])
def test_running_out_of_memory_is_an_error_for_that_request(capped, flags):
    server = capped(*flags, megabytes=200)
    client, stored = server.client(), 0
    for size in (10 * MB, 100000, 1000):
        while (reply := client("SETRANGE", f"k{stored}", size, "x")) == size + 1:
            stored += 1
        assert isinstance(reply, Error) and reply.startswith("OOM")
    assert client("DBSIZE") == stored > 3
    assert isinstance(client("MGET", *["k0"] * 9), Error)
    assert client("DEL", "k0", "k1", "k2") == 3

    def can_store_again():  # Memory comes back in steps, and a request that there is none to read closes its client.
        with suppress(ConnectionError):
            return server.client()("SET", "again", "x" * MB) == "OK"

    wait_until(can_store_again)


@needs_plain_build
def test_json_that_the_system_has_no_memory_for_is_an_error(capped):
    client, script = capped(megabytes=300).client(), "return #cjson.encode(redis.call('get', KEYS[1]))"
    client.pipeline([("SETRANGE", "large", 30 * MB, "x"), ("SET", "small", "v" * MB)])
    assert "not enough memory for this JSON" in client("EVAL", script, 1, "large")
    assert client("EVAL", script, 1, "small") == MB + 2


def test_json_that_would_outgrow_an_int_is_an_error(start):
    script = "local t = {} for i = 1, 360 do t[i] = ARGV[1] end return #cjson.encode(t)"
    assert "too long for cjson" in start("--script-max-memory", "4gb").client()("EVAL", script, 0, bytes(MB))


@pytest.mark.slow
@needs_plain_build
def test_a_script_cannot_store_more_than_a_file_can_hold(start):
    script = "local v = ARGV[1] v = v..v..v..v..v..v..v..v v = v..v..v..v..v..v..v..v..'!' redis.call('set', 'k', v)"
    reply = start("--script-max-memory", "4gb").client()("EVAL", script, 0, bytes(8 * MB))
    assert "exceeds maximum allowed size" in reply
