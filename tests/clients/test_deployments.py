"""Real clients against the deployments in docker/, as local processes. Run by `make test-clients`."""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
import redis
import redis.sentinel
import test_shards
from harness import BUILD, PATIENCE, free_port, wait_until
from test_sentinel import running_group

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


def test_redis_py_and_ioredis_write_through_a_failover(make_server, tmp_path):
    with running_group(make_server, tmp_path) as group:
        ports = [sentinel.port for sentinel in group.sentinels]
        sentinels = redis.sentinel.Sentinel([("localhost", port) for port in ports], password="secret",
                                            sentinel_kwargs={"password": "secret"})
        connection = sentinels.master_for("firn")

        def both_write_to(server):
            def have_written():
                assert node.poll() is None
                with suppress(redis.ConnectionError):
                    connection.incr("redis-py")
                return all(now > then for now, then in zip(counts(), before))

            def counts():
                return [int(count or 0) for count in group.call(server, "MGET", "redis-py", "ioredis")]

            before = counts()
            return wait_until(have_written)

        env = os.environ | NODE_MODULES | {"PORTS": " ".join(map(str, ports))}
        node = subprocess.Popen(["node", Path(__file__).with_name("sentinel.js")], env=env)
        try:
            old = group.settle()
            assert both_write_to(old)
            old.kill()
            assert both_write_to(group.successor(old))
            old.start()
            group.hand_over(group.settle(), group.sentinels[0])
            assert both_write_to(group.settle())
        finally:
            node.kill()
            node.wait()
        last = connection.incr("redis-py")
        assert group.common_contents()["redis-py"] == b"%d" % last
