"""Real clients against the deployments in docker/, as local processes. Run by `make test-clients`."""

import os
import subprocess
from pathlib import Path

import pytest
import redis
import test_shards
from harness import BUILD, PATIENCE, free_port, wait_until

NODE_MODULES = {"NODE_PATH": str(BUILD / "node/node_modules")}


@pytest.fixture
def proxy(start, tmp_path):
    shards, port = [start(env={"FIRN_PASSWORD": "secret"}) for _ in test_shards.NAMES], free_port()
    process = test_shards.start_proxy(tmp_path, port, shards)
    process.port = port
    process.sizes = lambda: [test_shards.connect(shard.port)("DBSIZE") for shard in shards]
    try:
        wait_until(lambda: test_shards.connect(port))
        yield process
    finally:
        process.terminate()
        process.wait(PATIENCE)


def test_node_clients_through_twemproxy(proxy):
    env = os.environ | NODE_MODULES | {"PORT": str(proxy.port)}
    subprocess.run(["node", Path(__file__).with_name("twemproxy.js")], env=env, check=True, timeout=PATIENCE)
    assert sum(proxy.sizes()) == 200 and all(proxy.sizes())


def test_redis_py_through_twemproxy(proxy):
    options = {"protocol": 2, "lib_name": None, "lib_version": None} if redis.VERSION >= (5,) else {}
    connection = redis.Redis(host="127.0.0.1", port=proxy.port, password="secret", **options)
    keys = [b"py:%d" % (i * 7919) for i in range(100)]
    pipeline = connection.pipeline(transaction=False)
    for key in keys:
        pipeline.set(key, key)
    assert all(pipeline.execute()) and connection.mget(keys) == keys
    assert sum(proxy.sizes()) == 100 and all(proxy.sizes())
