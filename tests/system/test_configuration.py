import grp
import os
import re
import resource
import signal
import socket
import subprocess
from pathlib import Path

import pytest
from harness import BUILD, ROOT, SANITIZED, Client, pairs, redis_program, unpacked, wait_until


def run(*words):
    return subprocess.run([BUILD / "firn-server", *map(str, words)], capture_output=True, text=True, timeout=60)


def setting(client, name):
    return pairs(client("CONFIG", "GET", name))[name.encode()].decode()


def test_misplaced_words_are_explained():
    assert run("--port", "1", "--help").stdout.startswith("Usage")
    assert "path of a Unix socket" in run("--ping").stderr
    assert "configuration file comes first" in run("--save", "1", "1", "a.conf").stderr


def test_help_and_version():
    assert "--maxmemory-policy noeviction" in run("--help").stdout
    assert re.match(r"firn-server \d+\.\d+\.\d+", run("--version").stdout)


@pytest.mark.parametrize("flags, words", [
    (("--prot", 1), 'unknown setting "prot"'), (("--port", "x"), "port: argument couldn't be parsed"),
    (("--port",), "port needs a value"), (("--port", 65536), "between 0 and 65535"),
    (("--dir", "/nonexistent"), "/nonexistent: No such file"), (("--dir", "/proc"), "cannot write to the data"),
    (("--replicaof", "127.0.0.1", -1), "master port"), (("--cluster-enabled", "yes"), "no cluster mode"),
    (("--aclfile", "a"), "cannot open a"), (("--user", "a", "on", "(+get)"), "--user: Firn has no selectors"),
    (("--rename-command", "a", ""), "there is no command a"),
    (("--rename-command", "get", "SET"), "new name for get is taken"), (("--save 1 '2",), "unbalanced quotes"),
    (("--unixsocket", "s", "--unixsocketgroup", "no such"), "there is no group"),
    (("--tls-port", 1), "needs tls-cert-file"), (("--port", 0), "nothing to listen on"),
])
def test_a_bad_start_gives_one_line(make_server, flags, words):
    (line,) = make_server("--maxclients", 100, *flags).refusal().splitlines()  # whatever ulimit -n is
    assert line.startswith("firn-server: ") and words in line


def test_a_busy_port_gives_one_line(server, make_server):
    too_few_files = {resource.RLIMIT_NOFILE: 200}  # of which a server that starts would warn
    (line,) = make_server("--port", server.port, limits=too_few_files).refusal().splitlines()
    assert f"port {server.port}: Address already in use" in line


def test_the_default_is_loopback():
    assert "--bind 127.0.0.1 -::1\n" in run("--help").stdout and "--port 6379\n" in run("--help").stdout


def test_file_syntax(start, tmp_path):
    (tmp_path / "more.conf").write_text("maxmemory-samples 7\rsave 5 6")
    config = tmp_path / "firn.conf"
    config.write_bytes(b"\xef\xbb\xbf# it's a comment\r\n\r\n  MaxMemory 2GB\r\nrequirepass \"sec\\x72et\"\r\n"
                       b"save 1 2\r\ntimeout 9\r\nhz 10\r\nHZ 20\r\ninclude '%s/mo*.conf'" % bytes(tmp_path))
    server = start("--timeout", 99, config=config)
    client = server.client()
    assert client("AUTH", "secret") == "OK"
    assert [setting(client, name) for name in ("maxmemory", "maxmemory-samples", "save", "timeout")] == [
        str(2 << 30), "7", "1 2 5 6", "99"]
    assert "make no difference here: hz\n" in server.log


@pytest.mark.parametrize("text, words", [
    ("port 1\n\nmaxmemroy 1gb\n", 'line 3: unknown setting "maxmemroy"'), ("dir 'a\n", "line 1: unbalanced quotes"),
    ("timeout 1 # why\n", "line 1: timeout takes one value"), ("include SELF\n", "include itself"),
    ("port 1".encode("utf-16").decode("latin-1"), "save it as UTF-8"),
])
def test_a_bad_file_is_refused_with_its_line(make_server, tmp_path, text, words):
    config = tmp_path / "c"
    config.write_text(text.replace("SELF", str(config)), "latin-1")
    assert words in make_server(config=config).refusal()


def test_every_bad_line_is_reported_at_once(make_server, tmp_path):
    config, other = tmp_path / "c", tmp_path / "other"
    config.write_text(f"prot 1\nport 2\ninclude {other}\ncluster-enabled yes\n")
    other.write_text("timeout x\n")
    places = [line.split(": ")[1] for line in make_server(config=config).refusal().splitlines()]
    assert places == [f"{config}, line 1", f"{other}, line 1", f"{config}, line 4"]


@pytest.mark.parametrize("flags", [
    ("--maxmemory 256mb", "--save 1 2", "3", "4", "--loglevel 'notice'"), ("--save", '""'), ('--save ""',),
    ("--save", "'1' \"2\""), ("--client-output-buffer-limit", "'normal' 1mb 0 0"), ("--maxmemory-policy  allkeys-lru",),
])
def test_flags_are_split_as_redis_splits_them(start, tmp_path, flags):
    names = ("maxmemory", "maxmemory-policy", "save", "client-output-buffer-limit")
    firn, redis = start(*flags).client(), start(*flags, program=redis_program(tmp_path)).client()
    assert [setting(firn, name) for name in names] == [setting(redis, name) for name in names]


def test_a_password_in_one_argument_works_and_is_never_shown(start, make_server, tmp_path):
    server = start("--requirepass secret", "--rename-command CONFIG hidden")
    assert server.client()("AUTH", "secret") == "OK"
    assert not re.search("secret|hidden", Path(f"/proc/{server.process.pid}/cmdline").read_text())
    for flag in ("--requirepass hunter2 more", "--requirepass 'hunter2", "--requirepass=hunter2",
                 "--requirpass hunter2", "--timeout --requirepass hunter2"):
        assert "hunter2" not in make_server(flag).refusal()
    assert "flag after --dir as an argument of its own" in make_server("--dir --requirepass hunter2").refusal()
    for first in (" --requirepass hunter2", "requirepass hunter2"):
        assert "hunter2" not in make_server(config=first).refusal()
    for text in ("requirepass=hunter2", "requirepass:hunter2", "requirepass\nhunter2"):
        (tmp_path / "bad.conf").write_text(text)
        assert "hunter2" not in make_server(config=tmp_path / "bad.conf").refusal()


def test_what_an_unset_variable_leaves_is_taken_as_redis_takes_it(start):
    assert setting(start("--maxmemory", "1gb", "--maxmemory", "", config="").client(), "maxmemory") == "0"


def test_the_directives_of_later_releases_start_it(start, tmp_path):
    config = tmp_path / "c"
    config.write_text("""locale-collate ""
        set-max-listpack-entries 128
        hide-user-data-from-log yes
        commandlog-execution-slower-than 77
        commandlog-slow-execution-max-len 9
        commandlog-reply-larger-than 1048576
        dual-channel-replication-enabled no
        stream-idmp-duration 100
        import-mode no""")
    client = start(config=config).client()
    assert [setting(client, name) for name in ("slowlog-log-slower-than", "slowlog-max-len")] == ["77", "9"]


def test_loglevel_nothing(server, client):
    assert client("CONFIG", "SET", "loglevel", "nothing") == "OK"
    before = server.log
    client.pipeline([("LPUSH", "l", 1), ("SAVE",)])
    assert server.log == before and "* Ready to accept connections" in before


def test_rename_command_hides_and_renames(start, tmp_path):
    config = tmp_path / "c"
    config.write_text('rename-command FLUSHALL ""\nrename-command CONFIG "b840-C"\nrename-command DEBUG ""\n'
                      'rename-command GET g\nrename-command ECHO get\nslowlog-log-slower-than 0\n')
    client = start(config=config).client()
    for words in [("FLUSHALL",), ("CONFIG", "GET", "dir"), ("ECHO", "a"), ("",)]:
        assert client(*words).startswith("ERR unknown command")
        assert "Unknown Redis command" in client("EVAL", "return redis.call(unpack(ARGV))", 0, *words)
    assert client.pipeline([("SET", "k", 1), ("G", "k"), ("GET", "k")]) == ["OK", b"1", b"k"]
    assert client("EVAL", "return redis.call('g', 'k')", 0) == b"1"
    assert b"flushall" not in client("COMMAND", "LIST") and len(client("COMMAND")) == client("COMMAND", "COUNT")
    assert client.pipeline([("B840-c", "SET", "requirepass", "secret"), ("b840-c", "REWRITE")]) == ["OK", "OK"]
    assert "secret" not in str(client("SLOWLOG", "GET")) and "b840" not in str(client("b840-c", "GET", "*"))
    assert "rename-command FLUSHALL" in config.read_text()


@pytest.mark.parametrize("config", [unpacked("etc/redis/redis.conf"), ROOT / "packaging/firn.conf"])
def test_stock_configurations_start_it(start, config):
    server = start("--daemonize", "no", "--logfile", "", "--pidfile", "", config=config)
    assert server.client()("SET", "a", 1) == "OK"


@pytest.mark.parametrize("password", ["", "secret"])
def test_a_file_that_redis_has_rewritten_starts_it(start, start_redis, make_server, tmp_path, password):
    config = tmp_path / "redis.conf"
    config.touch()
    start_redis(config=config).client().pipeline([("CONFIG", "SET", "requirepass", password), ("CONFIG", "REWRITE")])
    assert "user default on" in config.read_text()
    assert start(config=config).client()("PING").startswith("NOAUTH" if password else "PONG")


def test_config_set_is_all_or_nothing_and_never_changes_where_files_are_written(client):
    assert "memory value" in client("CONFIG", "SET", "timeout", 5, "maxmemory", "lots")
    assert setting(client, "timeout") == "0"
    for name in ("dir", "dbfilename", "logfile", "pidfile", "unixsocket", "appenddirname"):
        assert "immutable" in client("CONFIG", "SET", name, "x")
    assert "not supported: Firn logs to" in client("CONFIG", "SET", "syslog-enabled", "yes")


def test_config_rewrite_keeps_comments_and_survives_a_restart(start, tmp_path):
    config = tmp_path / "firn.conf"
    config.write_text("# mine\nmaxmemory 1gb\ntimeout 50\nhz 10\n")
    server = start(config=config)
    changes = {"maxmemory": "5000000", "save": "", "client-output-buffer-limit":
               "normal 1048576 0 0 slave 0 0 0 pubsub 0 0 0", "requirepass": "secret"}
    client = server.client()
    assert client("CONFIG", "SET", *sum(changes.items(), ())) == client("CONFIG", "REWRITE") == "OK"
    assert config.read_text().startswith("# mine\ntimeout 50\nhz 10\n")
    client = server.crash_and_restart()
    assert client("AUTH", "secret") == "OK"
    assert {name: setting(client, name) for name in changes} == changes and setting(client, "appendonly") == "yes"


def test_unix_socket_ping_and_readiness(start, tmp_path):
    path, group = tmp_path / "s", grp.getgrgid(1 if os.geteuid() == 0 else os.getegid())
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as supervisor:
        supervisor.bind(str(tmp_path / "n"))
        supervisor.settimeout(60)
        server = start("--unixsocket", path, "--unixsocketperm", 770, "--requirepass", "secret",
                       "--unixsocketgroup", group.gr_name, "--daemonize", "yes",  # which a supervisor overrules
                       env={"NOTIFY_SOCKET": str(tmp_path / "n")})
        assert supervisor.recv(99) == b"READY=1"
    assert Client(path)("AUTH", "secret") == "OK" and path.stat().st_mode & 0o777 == 0o770
    assert path.stat().st_gid == group.gr_gid and run("--ping", path).returncode == 0
    assert Client(path).pipeline([("AUTH", "secret"), "ACL SETUSER default nopass -@all".split()]) == ["OK", "OK"]
    assert run("--ping", path).returncode == 0
    server.crash_and_restart()
    server.stop(signal.SIGINT)
    assert not path.exists() and run("--ping", path).returncode == 1


def test_daemonize_pidfile_and_logfile(make_server):
    server = make_server("--daemonize", "yes", "--pidfile", "pid", "--logfile", "messages", "--save", "")
    server.launch()
    assert server.process.wait(60) == 0
    pid = int((server.dir / "pid").read_text())
    try:
        assert server.client().number("process_id") == pid
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not (server.dir / "pid").exists())
    messages = (server.dir / "messages").read_text()
    assert all(re.match(r"\d{4}-\d\d-\d\dT[\d:.]+Z (notice|warning): ", line) for line in messages.splitlines())
    assert f"Data lives in {server.dir}" in messages and "a crash or a shutdown loses" in messages


@pytest.mark.skipif(SANITIZED, reason="only the release build is fortified")
def test_the_build_is_hardened():
    def readelf(flag):
        return subprocess.check_output(["readelf", "-W", flag, BUILD / "firn-server"], text=True)

    assert "PIE" in readelf("-d") and "NOW" in readelf("-d") and "GNU_RELRO" in readelf("-l")
    assert "__stack_chk_fail" in readelf("--dyn-syms") and "printf_chk" in readelf("--dyn-syms")
