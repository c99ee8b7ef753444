"""Who may write to a data directory, whose data is in it, and how it is backed up."""

import fcntl
import os
import shutil
import time
from pathlib import Path

import pytest
from harness import encode, paused, wait_until

STORES_NOTHING = ("--save", "", "--appendonly", "no")
IN_USE = "is in use by another firn-server"
WRITES = [("SAVE",), ("SNAPSHOT", "CREATE", "new"), ("SNAPSHOT", "RESTORE", "s"), ("SNAPSHOT", "DROP", "s"),
          ("CONFIG", "SET", "save", "60 1"), ("CONFIG", "SET", "appendonly", "yes")]
HEEDS_PERMISSIONS = ("setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override") if os.geteuid() == 0 else ()


@pytest.fixture
def beside(make_server, tmp_path):
    """Makes servers that share one directory."""
    def make(*flags, **options):
        server = make_server(*flags, folder="shared", **options)
        server.log_path = tmp_path / f"{server.port}.out"
        return server

    return make


def contents_of(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def save_in_redis(start_redis, path, value):
    redis = start_redis()
    redis.client().pipeline([("SET", "k", value), ("SAVE",)])
    shutil.copy(redis.dir / "dump.rdb", path)


def saved_file(client):
    return Path(*(client("CONFIG", "GET", name)[1].decode() for name in ("dir", "dbfilename")))


@pytest.mark.parametrize("has_data", [False, True])
def test_a_server_that_stores_nothing_runs_in_a_read_only_directory(beside, has_data):
    server = beside(*STORES_NOTHING, runner=HEEDS_PERMISSIONS)
    if has_data:
        writer = beside().start()
        writer.client().pipeline([("SET", "saved", 1), ("SAVE",), ("SET", "logged", 1)])
        writer.kill()
    for path in (server.dir, *server.dir.iterdir()):
        path.chmod(0o500)
    assert "cannot write to the data directory" in beside(runner=HEEDS_PERMISSIONS).refusal()
    client = server.start().client()
    assert client("DBSIZE") == 2 * has_data and client("SET", "k", "v") == "OK"
    assert "cannot write to the data directory" in client("SAVE") and client("SET", "k", "w") == "OK"
    for path in (server.dir, *server.dir.iterdir()):
        path.chmod(0o700)
    assert client("SAVE") == "OK" and server.crash_and_restart()("GET", "k") == b"w"


def test_servers_that_store_nothing_share_a_directory_until_one_writes(beside):
    first, second = beside(*STORES_NOTHING).start(), beside(*STORES_NOTHING).start()
    assert not list(first.dir.iterdir())
    assert first.client().pipeline([("SET", "k", "first"), ("SAVE",), ("SNAPSHOT", "CREATE", "s")]) == ["OK"] * 3
    before, client = contents_of(first.dir), second.client()
    assert all(IN_USE in client(*words) for words in WRITES) and "Errors trying" in client("SHUTDOWN", "SAVE")
    assert client("SET", "k", "second") == "OK" and contents_of(first.dir) == before
    first.stop()
    assert client("SAVE") == "OK" and IN_USE in beside().refusal()


def test_a_server_that_stores_nothing_leaves_a_running_one_alone(beside):
    writer = beside().start()
    writer.client().pipeline([("SET", "saved", 1), ("SAVE",), ("SET", "logged", 1)])
    with paused(writer):  # or it seals its log whenever the sync that follows a save ends
        before, reader = contents_of(writer.dir), beside(*STORES_NOTHING).start()
        assert reader.client()("KEYS", "*") == [b"saved"] and "Another firn-server stores its data here" in reader.log
        reader.stop()
        assert contents_of(writer.dir) == before
    assert writer.crash_and_restart()("DBSIZE") == 2


@pytest.mark.parametrize("starts_first", [False, True])
def test_a_late_save_spares_a_log_that_it_has_not_read(beside, starts_first):
    late, other = beside(*STORES_NOTHING), beside()
    for server in (late, other) if starts_first else (other, late):
        server.start()
    other.client()("SET", "other", 1)
    other.kill()
    client = late.client()
    assert all("a log that another firn-server wrote" in client(*words) for words in WRITES)
    assert other.start().client()("KEYS", "*") == [b"other"]
    other.kill()
    for path in other.dir.glob("firn-*"):
        path.unlink()
    assert client.pipeline([("SET", "late", 1), ("SAVE",)]) == ["OK"] * 2
    assert late.crash_and_restart()("KEYS", "*") == [b"late"]


def test_a_draft_survives_servers_that_start_beside_its_writer(beside):
    writer, visitor = beside("--appendonly", "no").start(), beside(*STORES_NOTHING)
    client = writer.client()
    for _ in range(20):
        client.write(encode("SAVE") * 10)
        visitor.start().kill()
        assert [client.read() for _ in range(10)] == ["OK"] * 10


def test_the_lock_on_the_file_is_enough_as_it_must_be_on_nfs(beside):
    server = beside().start()
    with open(server.dir / ".firn-lock", "r+") as file:
        with pytest.raises(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        server.stop()
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert IN_USE in server.refusal()


@pytest.mark.parametrize("names", [("dump.rdb", "b.rdb"), ("a.rdb", "dump.rdb"), ("a.rdb", "b.rdb")])
def test_servers_that_differ_only_in_dbfilename_keep_their_own_keys(beside, start_redis, names):
    servers = {name: beside("--dbfilename", name) for name in names}
    for name, server in servers.items():
        save_in_redis(start_redis, server.dir / name, name)
    for name, server in servers.items():
        assert server.start().client().pipeline([("GET", "k"), ("SET", name, 1)]) == [name.encode(), "OK"]
    for server in servers.values():
        server.kill()
    for name, server in reversed(servers.items()):
        assert sorted(server.start().client()("KEYS", "*")) == [name.encode(), b"k"]
    assert saved_file(servers[names[1]].client()) == server.dir / f"{names[1]}.firn" / "dump.fks"


def test_servers_that_differ_in_dbfilename_can_start_at_the_same_moment(beside):
    servers = [beside("--dbfilename", f"{i}.rdb") for i in range(6)]
    for server in servers:
        server.launch()
    wait_until(lambda: all("Ready" in server.log or not server.is_running() for server in servers))
    assert len({saved_file(server.client()) for server in servers}) == len(servers)


@pytest.mark.parametrize("starts_first", [False, True])
def test_a_server_that_stores_nothing_gets_its_folder_when_it_saves(beside, starts_first):
    late, other = beside(*STORES_NOTHING, "--dbfilename", "../b.rdb"), beside()
    if starts_first:
        late.start()
    other.start().client().pipeline([("SET", "other", 1), ("SAVE",)])
    client, folder = (late if starts_first else late.start()).client(), late.dir / ".._b.rdb.firn"
    assert client.pipeline([("DBSIZE",), ("SET", "late", 1)]) == [0, "OK"] and not folder.exists()
    assert client("SAVE") == "OK" and saved_file(client) == folder / "dump.fks"
    assert [server.crash_and_restart()("KEYS", "*") for server in (late, other)] == [[b"late"], [b"other"]]


def test_a_folder_is_made_again_along_with_the_directory(beside):
    beside().start().stop()
    server = beside("--dbfilename", "b.rdb").start()
    server.client()("SET", "k", "v")
    with paused(server):
        shutil.rmtree(server.dir)
        server.dir.mkdir()
    server.stop()
    assert server.start().client()("GET", "k") == b"v"


def test_the_dbfilename_that_config_get_gives_leads_to_the_same_data(beside):
    server = beside("--dbfilename", "a.rdb").start()
    server.client()("SET", "k", "v")
    server.flags = ("--dbfilename", saved_file(server.client()).name)
    assert server.crash_and_restart()("GET", "k") == b"v"


def test_dbfilename_can_be_changed_on_purpose(beside):
    old = beside("--dbfilename", "a.rdb").start()
    old.client()("SET", "k", "v")
    old.stop()
    (old.dir / ".firn-lock").unlink()
    new = beside("--dbfilename", "b.rdb").start()
    assert new.client()("GET", "k") == b"v" and "is taken to be that of b.rdb" in new.log


def test_a_rewritten_configuration_keeps_its_dir_and_dbfilename(beside, tmp_path):
    config = tmp_path / "b.conf"
    config.write_text("dbfilename b.rdb\n")
    beside().start()
    server = beside(config=config).start()
    assert server.client()("CONFIG", "REWRITE") == "OK"
    assert "dbfilename b.rdb" in config.read_text().replace('"', "") and ".firn" not in config.read_text()


@pytest.mark.parametrize("flags", [(), ("--appendonly", "no")])
def test_a_backup_job_written_for_redis_copies_what_was_saved(make_server, start_redis, tmp_path, flags):
    server = make_server(*flags)
    save_in_redis(start_redis, server.dir / "dump.rdb", "imported")
    client = server.start().client()
    client.pipeline([("SET", "k", "backed up"), ("BGSAVE",)])
    wait_until(lambda: client.number("rdb_saves") == 1)
    path = saved_file(client)
    shutil.copy(path, tmp_path / "copy")
    client("SET", "k", "later")
    server.stop()
    shutil.copy(tmp_path / "copy", path)
    assert server.start().client()("GET", "k") == b"backed up"


def test_a_backup_that_the_log_overrules_gets_a_warning(server, client, tmp_path):
    client.pipeline([("SET", "k", "backed up"), ("SAVE",)])
    shutil.copy(server.dir / "dump.fks", tmp_path / "copy")
    client("SET", "k", "later")
    warning = "with the firn-* files moved away"
    assert server.crash_and_restart()("GET", "k") == b"later" and warning not in server.log
    server.kill()
    log, = server.dir.glob("firn-*")
    wait_until(lambda: shutil.copy(tmp_path / "copy", server.dir / "dump.fks").stat().st_ctime > log.stat().st_ctime)
    assert server.start().client()("GET", "k") == b"later" and warning in server.log
    server.kill()
    log.unlink()
    assert server.start().client()("GET", "k") == b"backed up"


def test_a_backup_put_back_under_the_name_of_redis_is_explained(make_server, client, server):
    client("SAVE")
    other = make_server()
    shutil.copy(server.dir / "dump.fks", other.dir / "dump.rdb")
    assert f"is a Firn snapshot. To start from it, rename it to {other.dir}/dump.fks" in other.refusal()


@pytest.mark.parametrize("is_newer", [False, True])
def test_a_redis_file_that_is_newer_than_the_data_gets_a_warning(server, start_redis, is_newer):
    server.client()("SET", "k", "firn")
    server.stop()
    path = server.dir / "dump.rdb"
    save_in_redis(start_redis, path, "redis")
    os.utime(path, (0, (server.dir / "dump.fks").stat().st_mtime + (60 if is_newer else -60)))
    assert server.start().client()("GET", "k") == b"firn"
    assert (f"'firn-snapshot build {path} -o {server.dir}/redis.fks'" in server.log) == is_newer


def test_so_does_an_append_only_file(server, client, start_redis):
    client("SET", "k", "firn")
    server.stop()
    start_redis("--appendonly", "yes", folder=server.dir.name).stop()
    os.utime(next(server.dir.glob("appendonlydir/*.incr.aof")), (0, time.time() + 60))
    assert "Firn's own data is the older, and Redis's appendonlydir is not used" in server.start().log
