import subprocess
import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parent / "system"))

from harness import BUILD, Client, Server, redis_program  # noqa: E402


@pytest.fixture
def make_server(tmp_path):
    """Makes servers, and at the end shuts each down in good order, so that a sanitizer has its say."""
    servers = []

    def make(*flags, folder=None, **options):
        servers.append(Server(tmp_path / (folder or f"data{len(servers)}"), *flags, **options))
        return servers[-1]

    yield make
    running = [server for server in servers if server.is_running()]
    try:
        for server in running:
            client = Client(server.port)
            client("AUTH", "secret")
            client.send("SHUTDOWN", "NOSAVE")
            assert server.process.wait(60) == 0, server.log
    finally:
        for server in running:
            server.process.kill()
    assert not [s.log for s in servers if s.process and ("Sanitizer" in s.log or "runtime error" in s.log)]


@pytest.fixture
def start(make_server):
    return lambda *flags, **options: make_server(*flags, **options).start()


@pytest.fixture
def server(start):
    return start()


@pytest.fixture
def client(server):
    return server.client()


@pytest.fixture
def start_redis(start, tmp_path):
    program = redis_program(tmp_path)
    if b" v=6." in subprocess.check_output([program, "--version"]):  # as in Ubuntu 22.04
        pytest.skip("this needs Redis 7.0 or later")
    return lambda *flags, **options: start("--save", "", *flags, program=program, **options)


@pytest.fixture
def faulty(make_server, tmp_path):
    """A server whose disk is as `server.switch` says, and whose clock can be set; see tests/faults."""
    def make(*flags, env=None, **options):
        switch, clock = tmp_path / "switch", tmp_path / "clock"
        made = make_server(*flags, program=BUILD / "firn-server-faulty",
                           env={"FAULT_SWITCH": str(switch), "FAULT_CLOCK": str(clock), **(env or {})}, **options)

        def set_clock(seconds_ahead):
            clock.with_suffix(".new").write_text(str(seconds_ahead))
            clock.with_suffix(".new").replace(clock)

        made.switch, made.set_clock = switch, set_clock
        return made

    return make
