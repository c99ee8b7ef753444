"""The manual's walk-throughs, run as written. Only the ports differ, and they are the pages' own variables."""

import os
import re
import subprocess

import pytest
from harness import BUILD, ROOT, Client, free_port


@pytest.fixture
def follow(tmp_path):
    """Runs a page's shell blocks in one shell, and checks each output that the page shows as `#> text`."""
    def run(page, **ports):
        script = "\n".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL))
        env = os.environ | {"PATH": f"{BUILD}:{os.environ['PATH']}"} | {k: str(v) for k, v in ports.items()}
        done = subprocess.run(["bash", "-euc", script], cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        shown, lines = re.findall(r"#> (.*)", script), iter(done.stdout.splitlines())
        assert shown and all(line in lines for line in shown), done.stdout

    return run


def test_move_from_redis(follow, start_redis, tmp_path):
    old, port = start_redis("--repl-diskless-sync-delay", 0), free_port()  # or --rdb waits 5 seconds
    old.client().pipeline([("SET", "greeting", "hello"), ("SET", "session", "x", "EX", 9999), ("SELECT", 2),
                           ("SET", b"\xff", b"\0"), ("HSET", "h", "f", "v"), ("SADD", "s", 1), ("ZADD", "z", 0.5, "m"),
                           ("RPUSH", "l", "a", "b")])
    expected = old.client().contents()
    try:
        follow("move-from-redis.md", REDIS=old.port, FIRN=port)
        assert Client(port).contents() == expected
    finally:
        subprocess.run(["redis-cli", "-p", str(port), "SHUTDOWN", "NOSAVE"])
    assert start_redis(folder="back").client().contents() == expected


def test_swap_in_a_nightly_data_set(follow, server):
    follow("nightly-data-set.md", FIRN=server.port)
    assert server.crash_and_restart()("GET", "price:apple") == b"0.40"
