"""docker/shards as local processes: the same proxy script and configuration, at loopback addresses."""

import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
import yaml
from harness import PATIENCE, ROOT, Client, Error, free_port, unpacked, wait_until

SHARDS = ROOT / "docker/shards"
NAMES = [name for name in yaml.safe_load((SHARDS / "compose.yaml").read_text())["services"] if name != "proxy"]


def connect(port):
    with suppress(ConnectionError):
        client = Client(port)
        assert client("AUTH", "secret") == "OK"
        return client


def start_proxy(folder, port, shards, launcher=()):
    text = (SHARDS / "nutcracker.yml").read_text().replace("0.0.0.0:6379", f"127.0.0.1:{port}")
    for name, shard in zip(NAMES, shards):
        text = text.replace(f"{name}:6379", f"127.0.0.1:{shard.port}")
    assert ":6379" not in text
    (folder / "proxy.yml").write_text(text)
    env = {"FIRN_PASSWORD": "secret", "TMPDIR": str(folder),
           "PATH": f"{unpacked('usr/sbin/nutcracker').parent}:{os.environ['PATH']}"}
    words = [*launcher, SHARDS / "start-proxy", folder / "proxy.yml", f"--stats-port={free_port()}"]
    return subprocess.Popen(words, env=env)


@pytest.fixture
def shards(start):
    return [start(env={"FIRN_PASSWORD": "secret"}) for _ in NAMES]


def test_three_shards_behind_twemproxy(shards, tmp_path):
    port = free_port()
    proxy = start_proxy(tmp_path, port, shards)
    try:
        client = wait_until(lambda: connect(port))
        keys = [f"user:{i * 7919}" for i in range(3000)]
        values = [key.upper().encode() for key in keys]
        assert set(client.pipeline(("SET", *pair) for pair in zip(keys, values))) == {"OK"}
        sizes = [connect(shard.port)("DBSIZE") for shard in shards]
        assert sum(sizes) == 3000 and min(sizes) > 600
        assert client("MGET", *keys) == values and client("DEL", *keys[:1000]) == 1000

        shards[1].kill()
        assert 20 < sum(isinstance(client("GET", key), Error) for key in keys[-150:]) < 100
        shards[1].start()
        assert client("MGET", *keys) == [None] * 1000 + values[1000:]
        for unsupported in (["MULTI"], ["SCAN", 0], ["SNAPSHOT"], ["HELLO", 3], ["SUBSCRIBE", "c"], ["INFO"]):
            refused = connect(port)
            refused.send(*unsupported)
            assert refused.stream.read() == b""
    finally:
        proxy.terminate()
        proxy.wait(PATIENCE)
    assert not connect(port)


def test_the_proxy_stops_on_sigterm_as_process_1(shards, tmp_path):
    launcher = ["unshare", "--pid", "--kill-child", *(["--map-root-user"] if os.geteuid() else [])]
    if subprocess.run([*launcher, "true"]).returncode != 0:
        pytest.skip("this system allows no new PID namespace")
    port = free_port()
    outside = start_proxy(tmp_path, port, shards, launcher)
    try:
        wait_until(lambda: connect(port))
        os.kill(int(Path(f"/proc/{outside.pid}/task/{outside.pid}/children").read_text()), signal.SIGTERM)
        assert outside.wait(PATIENCE) == 0
    finally:
        outside.kill()
        outside.wait()
