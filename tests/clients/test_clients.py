"""Real clients, as Debian and npm ship them. Run by `make test-clients`."""

import os
import subprocess
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
import redis
from harness import BUILD, cli, encode, free_port, unpacked, wait_until


def output(server, *words, **options):
    done = cli(server.port, *words, **options)
    assert done.returncode == 0 and done.stderr == b"", done
    return done.stdout.decode()


def test_redis_cli_modes(server, client):
    requests = b"".join(encode("SET", f"k{i}", "v" * i) for i in range(1000))
    assert "errors: 0, replies: 1000" in output(server, "--pipe", stdin=requests)
    assert len(output(server, "--scan", "--pattern", "k1*").split()) == 111
    assert "Biggest string found '\"k999\"' has 999 bytes" in output(server, "--bigkeys")
    assert "1000 strings with" in output(server, "--memkeys")
    assert '1# "port" =>' in output(server, "-3", "--no-raw", "CONFIG", "GET", "port")
    assert len(output(server, "--latency", "--raw", "-i", "0.2").split()) == 4


@pytest.fixture
def terminal(tmp_path):
    def tmux(*words):
        return subprocess.check_output(["tmux", "-S", tmp_path / "tmux", *words], text=True)

    tmux.shows = lambda text: wait_until(lambda: text in " ".join(tmux("capture-pane", "-p").split()))
    yield tmux
    tmux("kill-server")


def test_redis_cli_at_a_terminal_hints_snapshot(server, terminal):
    terminal("new-session", "-d", "-x", "150", f"REDISCLI_HISTFILE=/dev/null redis-cli -h 127.0.0.1 -p {server.port}")
    assert terminal.shows(f"{server.port}>")
    terminal("send-keys", "snapshot", "Enter")
    assert terminal.shows("OK")
    terminal("send-keys", "snapshot get ")
    assert terminal.shows("snapshot get name key")


def test_redis_cli_stat(server, client, terminal):
    client.fill(123)
    terminal("new-session", "-d", f"redis-cli -h 127.0.0.1 -p {server.port} --stat -i 0.1")
    assert terminal.shows("connections 123 1.")


def test_redis_benchmark_has_no_warning(server):
    done = subprocess.run(f"redis-benchmark -h 127.0.0.1 -p {server.port} -n 5000 -q -t ping,set,get,incr,mset".split(),
                          capture_output=True, text=True, check=True)
    assert done.stdout.count("requests per second") == 6 and done.stderr == "" and "WARNING" not in done.stdout


def test_redis_py_with_its_lock(start):
    connection = redis.Redis(port=start("--requirepass", "secret").port, host="127.0.0.1", password="secret", db=2,
                             client_name="py")
    with connection.lock("job", timeout=50) as lock:
        assert not connection.lock("job").acquire(blocking=False)
        assert lock.extend(50) and connection.ttl("job") > 60
    assert connection.pipeline().incr("n").expire("n", 9).exists("job").execute() == [1, True, 0]
    listener = connection.pubsub(ignore_subscribe_messages=True)
    listener.psubscribe("c*")
    wait_until(lambda: connection.publish("channel", "x"))
    assert wait_until(listener.get_message)["data"] == b"x"
    assert connection.info()["db2"]["keys"] == 1 and connection.client_list()[0]["name"] == "py"
    assert connection.command()["get"]["arity"] == 2 and connection.slowlog_get() is not None


def test_django_redis(server):
    from django.conf import settings
    settings.configure(CACHES={"default": {"BACKEND": "django_redis.cache.RedisCache",
                                           "LOCATION": f"redis://127.0.0.1:{server.port}/1"}})
    from django.core.cache import cache
    cache.set_many({"a:1": {"x": [1]}, "a:2": 5, "b": 0}, timeout=100)
    assert cache.get_many(["a:1", "c"]) == {"a:1": {"x": [1]}} and not cache.add("b", 1)
    assert cache.incr("a:2", 3) == 8 and cache.touch("b", 500) and cache.ttl("b") > 100
    with cache.lock("l"):
        assert cache.delete_pattern("a:*") == 2
    cache.clear()
    assert cache.get("b") is None


def test_node_clients(start):
    server = start("--requirepass", "secret")
    env = os.environ | {"NODE_PATH": str(BUILD / "node/node_modules"), "PORT": str(server.port)}
    subprocess.run(["node", Path(__file__).with_name("clients.js")], env=env, check=True, timeout=60)
    client = server.client()
    client("AUTH", "secret")
    assert client("GET", "finished") == b"yes"


def test_node_redis_client_side_cache(server, client):
    env = os.environ | {"NODE_PATH": str(BUILD / "node/node_modules"), "PORT": str(server.port)}
    subprocess.run(["node", Path(__file__).with_name("caching.js")], env=env, check=True, timeout=60)
    assert client("GET", "finished") == b"yes"


def test_prometheus_exporter(server, client, tmp_path):
    client.pipeline([("SET", "a", 1, "EX", 999), ("GET", "a"), ("SAVE",)])
    address = f"127.0.0.1:{free_port()}"

    def scrape():
        with suppress(OSError):
            return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{address}/metrics").read()

    with (tmp_path / "exporter").open("w") as log:
        exporter = subprocess.Popen([unpacked("usr/bin/prometheus-redis-exporter"), "-web.listen-address", address,
                                     "-redis.addr", f"redis://127.0.0.1:{server.port}"], stderr=log)
    try:
        metrics = wait_until(scrape).decode().splitlines()
    finally:
        exporter.kill()
        exporter.wait()
    for line in ["redis_up 1", 'redis_db_keys_expiring{db="db0"} 1', 'redis_commands_total{cmd="get"} 1',
                 "redis_keyspace_hits_total 1", "redis_rdb_last_bgsave_status 1", "redis_config_maxclients 10000",
                 'redis_exporter_last_scrape_error{err=""} 0']:
        assert line in metrics
    assert "level=error" not in (tmp_path / "exporter").read_text()
