"""The server on a disk that fails, with tests/faults/faulty_disk.c standing in for it."""

import errno
import itertools
import resource
import signal
import threading
from pathlib import Path

import pytest
from collection_model import read_data
from durability_oracle import Oracle, cut_power, latest_names, play, synced_names
from harness import SANITIZED, wait_until

# Exit statuses.
KILLED = -signal.SIGKILL
REFUSED_TO_START = 1

STRIDE = 5  # the operations are dealt out to this many tests, which can run side by side


@pytest.mark.slow
@pytest.mark.parametrize("first", [1] if SANITIZED else range(1, STRIDE + 1))
@pytest.mark.parametrize("fault, ending", [("kill", "crash"), ("kill", "power"), ("kill", "names"),
                                           ("fail", "crash"), ("fail", "power")])
def test_a_fault_at_each_file_operation(faulty, tmp_path, fault, ending, first):
    """The nth file operation fails, or the server is killed in it, for each n until the scenario has no nth.

    A "crash" then leaves the files as they are. "power" leaves only the bytes and the names that were synced, and
    "names" leaves those bytes under the latest names.
    """
    appendfsync = "everysec" if ending == "crash" else "always"
    for nth in itertools.count(first, STRIDE):
        shadow = tmp_path / f"shadow{nth}"
        shadow.mkdir()
        server = faulty("--save", "", "--appendfsync", appendfsync,
                        env={"FAULT": fault, "FAULT_AT": str(nth), "FAULT_SHADOW": str(shadow)})
        oracle = Oracle()
        if server.try_start():
            play(server, oracle)
        server.process.kill()
        assert server.process.wait() in (KILLED, REFUSED_TO_START), server.log
        first_run = server.log
        if ending == "power":
            cut_power(server.dir, shadow, synced_names(shadow))
        elif ending == "names":
            cut_power(server.dir, shadow, latest_names(server.dir))
        drafts = {name for name in server.files() if name.startswith(".")}

        server.env = {}  # a sound disk
        assert server.try_start(), first_run + server.log
        data = read_data(server.client())
        assert oracle.allows_after_restart(data), \
            f"operation {nth} left {data}, and not one of {oracle.after_restart}\n{first_run}{server.log}"
        server.kill()
        assert drafts.isdisjoint(server.files()), "a start removes the drafts that a crash has left"
        if "fault injected" not in first_run:
            break
    assert nth > 60, "the faults have stopped reaching the server's file operations"


def test_a_full_disk_refuses_writes_serves_reads_and_recovers(faulty):
    server = faulty().start()
    client = server.client()
    assert client("SET", "a", 1) == client("SAVE") == "OK"
    good = (server.dir / "dump.fks").read_bytes()
    server.switch.write_text("full")
    assert client("SET", "b", 2).startswith("MISCONF") and "No space left" in client("SAVE")
    assert client("MGET", "a", "b") == [b"1", None] and (server.dir / "dump.fks").read_bytes() == good
    assert (client.info()["rdb_last_bgsave_status"], client.info()["aof_last_write_status"]) == ("err", "err")
    server.switch.unlink()
    wait_until(lambda: client("SET", "b", 2) == "OK")
    assert server.crash_and_restart()("MGET", "a", "b") == [b"1", b"2"]


@pytest.mark.parametrize("call, policy", [("fsync", "always"), ("fsync", "everysec"), ("pwrite", "everysec")])
def test_a_failed_log_is_never_acknowledged_and_recovers(faulty, call, policy):
    server = faulty("--appendfsync", policy).start()
    client = server.client()
    assert client("SET", "a", 1) == "OK"
    server.switch.write_text(call)
    if (call, policy) == ("fsync", "everysec"):
        wait_until(lambda: client("SET", "b", 0) != "OK")
    assert [reply[:7] for reply in client.pipeline([("SET", "b", 2), ("SET", "c", 2)])] == ["MISCONF"] * 2
    assert client("GET", "a") == b"1" and "CONFIG SET appendonly no" in client("SET", "b", 2)
    server.switch.unlink()
    wait_until(lambda: client("SET", "b", 3) == "OK")
    assert server.crash_and_restart()("MGET", "a", "b") == [b"1", b"3"]


@pytest.mark.parametrize("fault", ["full", "pwrite"])
def test_turning_the_log_off_lifts_its_refusal(faulty, fault):
    server = faulty("--save", "", "--appendonly", "yes").start()
    client = server.client()
    server.switch.write_text(fault)
    assert client("SET", "a", 1).endswith("CONFIG SET appendonly no")
    assert client("CONFIG", "SET", "appendonly", "no") == client("SET", "a", 1) == "OK"


@pytest.mark.parametrize("code", [errno.EINVAL, errno.EBADF])
def test_a_file_system_that_cannot_sync_a_directory_is_used(faulty, code):
    server = faulty(env={"FAULT_DIRECTORY_SYNC": str(code)}).start()
    writes = [("SET", "a", 1), ("SAVE",), ("SNAPSHOT", "RESTORE", "dump"), ("SET", "b", 2)]
    assert server.client().pipeline(writes) == ["OK"] * 4 and server.crash_and_restart()("DBSIZE") == 2


def test_a_session_that_moved_on_is_closed_rather_than_misled(faulty):
    server = faulty().start()
    client = server.client()
    client("SET", "a", 1)
    server.switch.write_text("pwrite")
    client.write(b"SET a 2\r\nSELECT 3\r\n")
    assert client.stream.read() == b""


@pytest.mark.parametrize("flags, fault", [(("--appendonly", "no"), "full"),
                                          (("--save", "", "--appendonly", "yes", "--appendfsync", "no"), "fsync")])
def test_a_shutdown_that_would_lose_data_is_refused(faulty, flags, fault):
    server = faulty(*flags).start()
    client = server.client()
    client("SET", "a", 1)
    server.switch.write_text(fault)
    assert client("SHUTDOWN") == "ERR Errors trying to SHUTDOWN. Check logs."
    server.switch.unlink()
    server.stop()
    assert server.start().client()("GET", "a") == b"1"


def test_a_crash_while_the_log_is_being_turned_on_still_restarts(faulty):
    server = faulty("--save", "").start()
    first, second, writer = server.client(), server.client(), server.client()
    assert first("SET", "saved", 1) == first("SAVE") == "OK"
    server.switch.write_text("slow")
    first.send("CONFIG", "SET", "appendonly", "yes")
    wait_until(lambda: writer("INCR", "n") and any(f.stat().st_size > 48 for f in server.dir.glob("*.log")))
    second.send("CONFIG", "SET", "appendonly", "yes")
    wait_until(lambda: writer.number("blocked_clients") == 2)
    assert server.crash_and_restart()("GET", "saved") == b"1"


def test_a_slow_disk_slows_the_snapshot_and_memory_stays_bounded(faulty):
    count, size = 1600, 20000
    server = faulty("--save", "").start()
    client, reader = server.client(), server.client()
    client.fill(count, "a" * size)
    before = server.memory()
    server.switch.write_text("slow")
    assert client("BGSAVE") == "Background saving started"
    writer = threading.Thread(target=client.fill, args=(count, "b" * size))
    writer.start()
    wait_until(lambda: reader.number("blocked_clients") == 1)
    assert reader("STRLEN", "k0") == size
    assert SANITIZED or server.memory() - before < count * size * 0.6
    server.switch.unlink()
    writer.join()
    wait_until(lambda: reader.number("rdb_bgsave_in_progress") == 0)
    assert reader("SNAPSHOT", "USE", "dump") == "OK"
    assert set(reader.pipeline(("GETRANGE", f"k{i}", -1, -1) for i in range(count))) == {b"a"}


def test_a_save_that_interrupts_the_copy_of_a_restored_file_does_not_end_it(faulty):
    server = faulty("--thaw", "no").start()
    client = server.client()
    client.fill(5000, "v" * 1000)
    assert client("SNAPSHOT", "CREATE", "s") == "OK"
    server.switch.write_text("slow")
    assert client.pipeline([("SNAPSHOT", "RESTORE", "s"), ("SAVE",)]) == ["OK"] * 2
    server.switch.unlink()
    maps, inode = Path(f"/proc/{server.process.pid}/maps"), (server.dir / "s.fks").stat().st_ino
    wait_until(lambda: f" {inode} " not in maps.read_text())
    (server.dir / "s.fks").write_bytes(b"written over")
    assert client.pipeline([("GET", "k7"), ("SAVE",)]) == [b"v" * 1000, "OK"]


def test_a_copy_that_the_disk_lost_does_not_replace_the_base(faulty):
    server = faulty().start()
    client = server.client()
    client.pipeline([("SET", "a", "v" * (12 << 20)), ("SNAPSHOT", "CREATE", "s")])
    server.switch.write_text("sync_file_range")
    assert client("SNAPSHOT", "RESTORE", "s") == "OK"
    snapshot = server.dir / "s.fks"
    wait_until(lambda: "no copy of its own" in server.log or snapshot.stat().st_nlink == 1)
    assert next(server.dir.glob("*.base")).samefile(snapshot) and "Input/output error" in server.log


@pytest.mark.slow
def test_keys_that_have_thawed_outlive_an_overwritten_base(faulty):
    server = faulty("--save", "", "--appendonly", "yes").start()
    client, *others = (server.client() for _ in range(4))
    client.pipeline([("SET", "a", 1), ("SNAPSHOT", "CREATE", "s")])
    server.switch.write_text("slow")
    for other in others:  # the copy waits while any other job does
        other.write(b"SNAPSHOT CREATE delay\r\n" * 1000)
    wait_until(lambda: client.number("snapshot_jobs") == 3)
    assert client("SNAPSHOT", "RESTORE", "s") == "OK"
    wait_until(lambda: client.number("thaw_keys_remaining") == 0)
    (server.dir / "s.fks").write_bytes(b"written over")
    client("CLIENT", "KILL", "TYPE", "normal")
    server.switch.unlink()
    wait_until(lambda: client.number("rdb_saves") == 1)
    assert "overwritten" in server.log and server.crash_and_restart()("GET", "a") == b"1"


def test_appendonly_yes_says_ok_only_if_the_log_is_on(start):
    server = start("--save", "", limits={resource.RLIMIT_FSIZE: 4 << 20})
    first, second = server.client(), server.client()
    first.fill(10000, "v" * 1000)
    first.write(b"CONFIG SET appendonly yes\r\nFLUSHALL\r\n")
    acknowledged = second("CONFIG", "SET", "appendonly", "yes") == "OK"
    assert acknowledged == (second.number("aof_enabled") == 1)


def test_a_restore_copies_where_it_cannot_link(faulty):
    server = faulty().start()
    client = server.client()
    server.switch.write_text("linkat")
    assert client.pipeline([("SET", "a", 1), ("SNAPSHOT", "CREATE", "s"), ("SET", "a", 2),
                            ("SNAPSHOT", "RESTORE", "s"), ("SNAPSHOT", "DROP", "s")]) == ["OK"] * 5
    assert server.crash_and_restart()("GET", "a") == b"1"
