"""docker/shards as local processes: the same proxy script and configuration, at loopback addresses."""

import os
import subprocess
from contextlib import suppress

import yaml
from harness import ROOT, Client, Error, free_port, unpacked, wait_until

SHARDS = ROOT / "docker/shards"


def connect(port):
    with suppress(ConnectionError):
        client = Client(port)
        assert client("AUTH", "secret") == "OK"
        return client


def test_three_shards_behind_twemproxy(start, tmp_path):
    names = [name for name in yaml.safe_load((SHARDS / "compose.yaml").read_text())["services"] if name != "proxy"]
    shards = [start(env={"FIRN_PASSWORD": "secret"}) for _ in names]
    port = free_port()
    text = (SHARDS / "nutcracker.yml").read_text().replace("0.0.0.0:6379", f"127.0.0.1:{port}")
    for name, shard in zip(names, shards):
        text = text.replace(f"{name}:6379", f"127.0.0.1:{shard.port}")
    assert ":6379" not in text
    (tmp_path / "proxy.yml").write_text(text)
    env = {"FIRN_PASSWORD": "secret", "TMPDIR": str(tmp_path),
           "PATH": f"{unpacked('usr/sbin/nutcracker').parent}:{os.environ['PATH']}"}
    proxy = subprocess.Popen([SHARDS / "start-proxy", tmp_path / "proxy.yml", f"--stats-port={free_port()}"], env=env)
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
        proxy.kill()
        proxy.wait()
