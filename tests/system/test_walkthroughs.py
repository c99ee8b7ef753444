"""The manual's walk-throughs, run as written. Only the ports differ, and they are the pages' own variables."""

import os
import re
import subprocess
import threading
import time

import pytest
from harness import BUILD, PATIENCE, ROOT, Client, Error, free_port, wait_until


@pytest.fixture
def follow(tmp_path):
    """Runs a page's shell blocks in one shell, and checks each output that the page shows as `#> text`.
    Returns the lines that they print."""
    def run(page, **ports):
        script = "\n".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL))
        env = os.environ | {"PATH": f"{BUILD}:{os.environ['PATH']}"} | {k: str(v) for k, v in ports.items()}
        done = subprocess.run(["bash", "-euc", script], cwd=tmp_path, env=env, capture_output=True, text=True,
                              timeout=PATIENCE)
        assert done.returncode == 0, done.stdout + done.stderr
        shown, lines = re.findall(r"#> (.*)", script), iter(done.stdout.splitlines())
        assert shown and all(line in lines for line in shown), done.stdout
        return done.stdout.splitlines()

    return run


class Writer(threading.Thread):
    """Appends one number after another to a list, in Redis until that says READONLY, and from then on in Firn."""

    def __init__(self, key, wrap, ports):
        super().__init__(daemon=True)
        self.key, self.wrap, self.ports = key, wrap, ports
        self.acknowledged, self.refusals, self.moved_at, self.is_wanted = [], [], None, True
        self.start()

    def run(self):
        client = Client(self.ports[0])
        client("SELECT", 3)
        while self.is_wanted:
            number = b"%d" % (len(self.acknowledged) + len(self.refusals))
            replies = client.pipeline(self.wrap(self.key, number))
            errors = [reply for reply in replies if isinstance(reply, Error)]
            if not errors:
                self.acknowledged.append(number)
            else:
                self.refusals.append(errors[0])
                client, self.moved_at = Client(self.ports[1]), len(self.acknowledged)
                client("SELECT", 3)
            time.sleep(0.001)


WAYS_TO_WRITE = {
    b"plain": lambda key, number: [("RPUSH", key, number)],
    b"transaction": lambda key, number: [("MULTI",), ("RPUSH", key, number), ("EXEC",)],
    b"script": lambda key, number: [("EVAL", "return redis.call('rpush', KEYS[1], ARGV[1])", 1, key, number)],
}


def test_move_from_redis(follow, start, start_redis):
    old, port = start_redis("--repl-diskless-sync-delay", 0), free_port()  # or each transfer waits 5 seconds
    old.client().pipeline([("SET", "greeting", "hello"), ("SET", "session", "x", "EX", 9999), ("SELECT", 2),
                           ("SET", b"\xff", b"\0"), ("HSET", "h", "f", "v"), ("SADD", "s", 1), ("ZADD", "z", 0.5, "m"),
                           ("RPUSH", "l", "a", "b"), ("MEMORY", "STATS"), ("MEMORY", "USAGE", "l"), ("XLEN",)])
    expected = old.client().contents()
    writers = [Writer(key, wrap, (old.port, port)) for key, wrap in WAYS_TO_WRITE.items()]
    try:
        wait_until(lambda: all(writer.acknowledged for writer in writers))
        output = follow("move-from-redis.md", REDIS=old.port, FIRN=port)
        assert output[:output.index("OK")] == ["memory|stats"]
        wait_until(lambda: all(writer.refusals and len(writer.acknowledged) > writer.moved_at for writer in writers))
        for writer in writers:
            writer.is_wanted = False
            writer.join()
            assert ["READONLY" in refusal for refusal in writer.refusals] == [True]
        assert Client(port).contents() == expected | {(3, w.key): (w.acknowledged, -1) for w in writers}
    finally:
        for writer in writers:
            writer.is_wanted = False
        subprocess.run(["redis-cli", "-p", str(port), "SHUTDOWN", "NOSAVE"])

    # The page makes these three copies after the cut-over, each at some moment of the writing.
    for copy in (start_redis(folder="back"), old, start(folder="offline")):
        found = copy.client().contents()
        for writer in writers:
            numbers, _ = found.pop((3, writer.key))
            assert len(numbers) >= writer.moved_at and numbers == writer.acknowledged[:len(numbers)]
        assert found == expected


def test_replication(follow, server):
    port = free_port()
    try:
        follow("replication.md", PRIMARY=server.port, REPLICA=port)
    finally:
        subprocess.run(["redis-cli", "-p", str(port), "SHUTDOWN", "NOSAVE"])


def test_firn_snapshot(follow):
    follow("firn-snapshot.md")


def test_swap_in_a_nightly_data_set(follow, server):
    follow("nightly-data-set.md", FIRN=server.port)
    assert server.crash_and_restart()("GET", "price:apple") == b"0.40"
