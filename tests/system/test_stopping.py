"""A server exits with 0 only if the next start has what the settings promise, and no more than that."""

import shutil
import signal

import pytest
from harness import PATIENCE, Error, paused, wait_until

STORING = [(), ("--appendonly", "no"), ("--save", "", "--appendonly", "yes")]
LOG_ONLY = STORING[2]
REFUSED = "ERR Errors trying to SHUTDOWN. Check logs."


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("flags", STORING)
def test_a_shutdown_saves_into_a_directory_that_was_made_again(start, flags, saved):
    server = start(*flags)
    server.client().pipeline([("SET", "a", 1)] + [("SAVE",)] * saved)
    with paused(server):  # or it could notice a lost file, and save into what is being removed
        shutil.rmtree(server.dir)
        server.dir.mkdir()
    server.stop()
    assert "has been replaced" in server.log and server.start().client()("GET", "a") == b"1"


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("flags", STORING)
def test_a_shutdown_is_refused_while_there_is_no_directory(start, tmp_path, flags, moved):
    server = start(*flags)
    client = server.client()
    client("SET", "a", 1)
    if moved:
        server.dir.rename(tmp_path / "aside")
    else:
        with paused(server):
            shutil.rmtree(server.dir)
    assert client("SHUTDOWN") == REFUSED
    server.dir.mkdir()
    server.stop()
    assert server.start().client()("GET", "a") == b"1"


def test_other_data_that_takes_the_directorys_place_is_left_alone(start, tmp_path):
    server, other = start(), start()
    server.client()("SET", "a", "mine")
    other.client()("SET", "a", "theirs")
    other.stop()
    server.dir.rename(tmp_path / "aside")
    other.dir.rename(server.dir)
    assert server.client()("SHUTDOWN") == REFUSED and "holds other data" in server.log
    assert server.crash_and_restart()("GET", "a") == b"theirs"


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("harm", ["remove", "empty", "replace", "remove the snapshot"])
def test_a_running_server_makes_up_for_a_lost_file(start, harm, ending):
    server = start(*LOG_ONLY)
    client = server.client()
    client.pipeline([("SET", "a", "old"), ("SAVE",), ("SET", "a", "new")])
    path = server.dir / "dump.fks" if "snapshot" in harm else next(server.dir.glob("*.log"))
    header = path.read_bytes()[:48]
    if harm != "empty":
        path.unlink()
    if harm in ("empty", "replace"):
        path.write_bytes(header if harm == "replace" else b"")
    if ending == signal.SIGKILL:
        wait_until(lambda: client.number("rdb_saves") == 2)
    server.stop(ending)
    assert "has been removed" in server.log and server.start().client()("GET", "a") == b"new"


def test_a_removed_snapshot_is_saved_again_with_the_log_off(start):
    server = start("--appendonly", "no")
    client = server.client()
    client.pipeline([("SET", "a", 1), ("SAVE",)])
    (server.dir / "dump.fks").unlink()
    wait_until(lambda: client.number("rdb_saves") == 2)
    assert server.crash_and_restart()("GET", "a") == b"1"


def test_a_replaced_snapshot_is_reported_and_left_until_the_shutdown(start):
    server = start(*LOG_ONLY)
    client = server.client()
    client.pipeline([("SET", "a", "old"), ("SNAPSHOT", "CREATE", "s"), ("SET", "a", "new"), ("SAVE",)])
    (server.dir / "s.fks").replace(server.dir / "dump.fks")
    wait_until(lambda: "dump.fks is not the one that Firn saved" in server.log)
    assert client("SNAPSHOT", "GET", "dump", "a") == b"old"
    server.stop()
    assert server.start().client()("GET", "a") == b"new"


def test_a_shutdown_notices_that_an_earlier_segment_was_cut_short(start):
    server = start(*LOG_ONLY)
    client = server.client()
    client("SET", "a", 1)
    (server.dir / "dump.fks").mkdir()  # so that a save begins a segment, and then fails
    assert isinstance(client("SAVE"), Error)
    (server.dir / "dump.fks").rmdir()
    first, _ = sorted(server.dir.glob("*.log"))
    first.write_bytes(first.read_bytes()[:-5])
    server.stop()
    assert server.start().client()("GET", "a") == b"1"


@pytest.mark.parametrize("flags", [(), LOG_ONLY])
def test_a_start_says_that_the_log_is_missing(start, flags):
    server = start(*flags)
    server.client().pipeline([("SET", "a", "old"), ("SAVE",), ("SET", "a", "new")])
    server.stop()
    log = next(server.dir.glob("*.log"))
    log.unlink()
    assert f"warning: {log.name}, which followed dump.fks, is not here" in server.start().log


def test_a_signal_inside_a_transaction_loses_none_of_it(start):
    server = start("--appendonly", "no", "--busy-reply-threshold", 1)
    client = server.client()
    client("SAVE")
    client.write(b"MULTI\r\nEVAL 'while true do end' 0\r\nSET k v\r\nEXEC\r\n")
    wait_until(lambda: "busy-reply-threshold" in server.log)
    server.stop()
    assert [client.read() for _ in range(4)][-1][1] == "OK"
    assert server.start().client()("GET", "k") == b"v"


@pytest.mark.parametrize("words", [(), ("NOSAVE",)])
def test_a_sync_that_fails_during_a_shutdown_is_not_acknowledged(faulty, words):
    server = faulty(*LOG_ONLY, "--appendfsync", "always").start()
    writer, admin = server.client(), server.client()
    server.switch.write_text("stuck")
    writer.send("SET", "k", "v")
    wait_until(lambda: "a sync is stuck" in server.log)
    admin.send("SHUTDOWN", *words)
    wait_until(lambda: "shutting down" in server.log.lower())
    server.switch.write_text("stuck ones fail")
    assert writer.read().startswith("MISCONF") and server.process.wait(PATIENCE) == 0
    assert ("Saved dump.fks" in server.log) == (words == ())


def test_replies_to_writes_wait_for_a_sync_that_is_overdue(faulty):
    server = faulty(env={"UV_THREADPOOL_SIZE": "1"}).start()
    writer, reader = server.client(), server.client()
    server.switch.write_text("stuck")
    assert writer("SET", "k", 1) == "OK"
    wait_until(lambda: reader.number("aof_delayed_fsync") == 1)
    writer.send("SET", "k", 2)
    wait_until(lambda: reader.number("blocked_clients") == 1)
    assert "warning: A sync of the write log has taken over" in server.log
    assert reader("SNAPSHOT", "CREATE", "s") == "OK"  # so the sync has not taken the only worker
    server.switch.unlink()
    assert writer.read() == "OK"


def test_the_next_server_can_start_as_soon_as_the_connection_closes(start, make_server, tmp_path):
    flags = (*LOG_ONLY, "--pidfile", tmp_path / "pid", "--unixsocket", tmp_path / "socket")
    old, new = start(*flags, folder="data"), make_server(*flags, folder="data")
    client = old.client()
    assert client("SETRANGE", "a", 200 << 20, "x") == (200 << 20) + 1
    new.port, new.log_path = old.port, tmp_path / "new.out"
    client.send("SHUTDOWN")
    assert client.is_closed()
    old.process.send_signal(signal.SIGSTOP)  # as if freeing its memory took for ever
    try:
        new.start()
    finally:
        old.process.send_signal(signal.SIGCONT)
    assert old.process.wait(PATIENCE) == 0
    assert int((tmp_path / "pid").read_text()) == new.process.pid and (tmp_path / "socket").exists()


FLUSHES = [[("FLUSHALL",)], [("MULTI",), ("FLUSHALL", "ASYNC"), ("EXEC",)], [("EVAL", "redis.call('flushall')", 0)]]


@pytest.mark.parametrize("first_save", ["SAVE", "BGSAVE"])
@pytest.mark.parametrize("flush", FLUSHES)
def test_flushall_is_durable_when_it_replies(faulty, flush, first_save):
    server = faulty("--appendonly", "no").start()
    client = server.client()
    server.switch.write_text("slow" if first_save == "BGSAVE" else "")
    client.pipeline([("SET", "a", 1), (first_save,)])
    server.switch.write_text("slow")
    assert not [reply for reply in client.pipeline(flush) if isinstance(reply, Error)]
    assert client.number("rdb_changes_since_last_save") == 0 and server.crash_and_restart()("DBSIZE") == 0


@pytest.mark.parametrize("flush", FLUSHES[::2])
def test_flushall_says_when_it_cannot_be_made_durable(faulty, flush):
    server = faulty("--appendonly", "no").start()
    client = server.client()
    client.pipeline([("SET", "a", 1), ("SAVE",)])
    server.switch.write_text("full")
    before, reply, after = client.pipeline([("DBSIZE",), *flush, ("DBSIZE",)])
    assert (before, after) == (1, 0) and reply.startswith("MISCONF The keys are flushed")


@pytest.mark.parametrize("save", ["", "3600 1"])
def test_a_log_that_was_turned_off_is_replayed_once(start, save):
    server = start(*LOG_ONLY)
    client = server.client()
    client.pipeline([("SET", "a", 1), ("CONFIG", "SET", "appendonly", "no")])
    wait_until(lambda: "The write log is off" in server.log)
    client("DEL", "a")
    server.flags = ("--save", save, "--appendonly", "no")
    client = server.crash_and_restart()
    assert client("EXISTS", "a") == 1 and "warning: Replayed an old write log" in server.log
    client("FLUSHALL")
    for _ in range(2):
        assert server.crash_and_restart()("DBSIZE") == 0 and "Replayed" not in server.log


def test_starting_without_the_log_by_mistake_loses_nothing(start):
    server = start(*LOG_ONLY)
    server.client()("SET", "a", 1)
    for flags, count in [(("--save", ""), 1), (("--save", ""), 0), (LOG_ONLY, 1), (("--save", ""), 1)]:
        server.flags = flags
        assert server.crash_and_restart()("DBSIZE") == count
    assert server.client()("SAVE") == "OK" and server.files() == ["dump.fks"]


def test_a_log_that_was_passed_over_can_be_turned_on_again(start):
    server = start(*LOG_ONLY)
    server.client()("SET", "old", 1)
    server.flags = ("--save", "")
    server.crash_and_restart()
    client = server.crash_and_restart()
    assert client.pipeline([("SET", "a", 1), ("CONFIG", "SET", "appendonly", "yes"), ("SET", "b", 1)]) == ["OK"] * 3
    assert sorted(server.crash_and_restart()("KEYS", "*")) == [b"a", b"b"]


def test_flushall_takes_a_log_that_was_passed_over_with_it(start):
    server = start(*LOG_ONLY)
    server.client()("SET", "a", 1)
    server.flags = ("--save", "")
    server.crash_and_restart()
    server.flags = ("--appendonly", "no")
    assert server.crash_and_restart()("FLUSHALL") == "OK"
    server.flags = LOG_ONLY
    assert server.crash_and_restart()("DBSIZE") == 0
