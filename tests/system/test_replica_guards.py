"""What keeps data safe around replicas: rescues, confirmed writes, and bounds on what a replica can cost."""

import shutil
import time
from contextlib import suppress

import pytest
from harness import MB, needs_plain_build, paused, wait_until
from replicas import Relay, catch_up, following, has_reply, is_linked, position, rescues, syncs


def come_back_empty(primary):
    primary.kill()
    shutil.rmtree(primary.dir)
    primary.dir.mkdir()
    return primary.start().client()


def test_a_primary_that_comes_back_empty_does_not_destroy_the_last_copy(start):
    primary = start()
    replica = start(*following(primary))
    client, copy = primary.client(), replica.client()
    assert copy("SNAPSHOT", "CREATE", "before-sync-mine") == "OK"
    client.fill(1000)
    for life in range(5):
        client("SET", "life", life)
        catch_up(client, copy)
        client = come_back_empty(primary)
        catch_up(client, copy)
        assert copy("DBSIZE") == 0
    largest = rescues(copy)[0]
    assert [copy("SNAPSHOT", "GET", name, "life") for name in rescues(copy)] == [b"0", b"3", b"4", None]
    assert f"SNAPSHOT RESTORE {largest}" in replica.log and replica.log.count("Removed before-sync-") == 2
    shutil.copy(replica.dir / f"{largest}.fks", primary.dir)
    assert client("SNAPSHOT", "RESTORE", largest) == "OK"
    catch_up(client, copy)
    assert copy("DBSIZE") == 1001


def test_restarts_during_a_full_sync_keep_one_rescue_of_the_same_data(start):
    primary = start()
    client = primary.client()
    with Relay(primary) as relay:
        replica = start(*following(relay), "--replica-rescue-snapshots", 2)
        copy = replica.client()
        for life in ("first", "second"):
            client("SET", "life", life)
            catch_up(client, copy)
            with paused(replica):
                client = come_back_empty(primary)
                client.fill(100, "v" * 10000)
                relay.allow(MB // 2 if life == "second" else None)
            wait_until(lambda: replica.log.count("its data is kept") == 1 + (life == "second"))
        for _ in range(2):
            replica.kill()
            relay.cut()
            relay.allow(MB // 2)
            copy = replica.start().client()
            wait_until(lambda: "its data is kept" in replica.log)
        assert [copy("SNAPSHOT", "GET", name, "life") for name in rescues(copy)] == [b"first", b"second"]


def test_data_is_not_replaced_until_it_has_been_rescued(start, faulty):
    primary, replica = start(), faulty().start()
    copy = replica.client()
    copy("SET", "mine", 1)
    replica.switch.write_text("renameat")
    copy("REPLICAOF", "127.0.0.1", primary.port)
    wait_until(lambda: "replica-rescue-snapshots 0" in copy.info("replication").get("replica_last_error", ""))
    assert copy("GET", "mine") == b"1"
    replica.switch.unlink()
    copy("REPLICAOF", "127.0.0.1", primary.port)
    catch_up(primary.client(), copy)
    assert copy("SNAPSHOT", "GET", *rescues(copy), "mine") == b"1"


def test_a_copy_is_incomplete_until_it_has_caught_up_even_across_a_crash(start):
    primary = start()
    client = primary.client()
    assert client("SET", "saved", 1) == client("SAVE") == "OK"
    client.fill(3000, "v" * 1000)
    with Relay(primary) as relay:
        relay.allow(MB)
        replica = start(*following(relay))
        wait_until(lambda: replica.client()("EXISTS", "saved", "k0") == 2)
        copy = replica.crash_and_restart()
        assert copy("EXISTS", "saved", "k2999") == 1 and copy.info("replication")["slave_priority"] == "0"
        relay.cut()
        relay.allow(None)
        catch_up(client, copy)
    assert syncs(client)[0] == 1 and replica.crash_and_restart().info("replication")["slave_priority"] == "100"


def test_min_replicas_to_write(start):
    primary = start("--min-replicas-to-write", 1, "--min-replicas-max-lag", 1)
    client, refusal = primary.client(), "NOREPLICAS Not enough good replicas to write."
    assert client("SET", "k", 1) == refusal and client("GET", "k") is None
    assert refusal in client("EVAL", "return redis.call('SET', 'k', 1)", 0)
    replica = start(*following(primary))
    wait_until(lambda: client("SET", "k", 1) == "OK")
    with paused(replica):
        wait_until(lambda: client("SET", "k", 1) == refusal)
        assert client.number("min_slaves_good_slaves") == 0


@pytest.fixture
def confirming(start):
    """A primary that needs both of its replicas."""
    def make(*flags):
        primary = start("--min-sync-replicas", 2, *flags)
        replicas = [start(*following(primary)) for _ in range(2)]
        wait_until(lambda: primary.client().number("min_sync_good_replicas") == 2)
        return primary, *replicas

    return make


@pytest.mark.parametrize("flags", [(), ("--appendfsync", "always"), ("--save", ""), ("--appendonly", "no")], ids=str)
def test_a_reply_waits_for_every_replica_that_is_needed(confirming, flags):
    primary, _, slow = confirming(*flags)
    reader, popper = primary.client(), primary.client()
    popper.send("BLPOP", "list", 0)
    wait_until(lambda: reader.number("blocked_clients") == 1)
    in_transaction = primary.client()
    assert in_transaction.pipeline([("MULTI",), ("INCR", "m")]) == ["OK", "QUEUED"]
    writes = [(primary.client(), "INCR", "k"), (in_transaction, "EXEC"), (primary.client(), "RPUSH", "list", "a"),
              (primary.client(), "EVAL", "return redis.call('INCR', 's')", 0), (primary.client(), "FLUSHALL")]
    waiting = [popper, *(writer for writer, *_ in writes)]
    with paused(slow):
        for writer, *command in writes:
            before = position(reader)
            writer.send(*command)
            wait_until(lambda: position(reader) != before)
        assert not has_reply(waiting[-1]) and not any(has_reply(client, 0) for client in waiting)
    assert [client.read() for client in waiting] == [[b"list", b"a"], 1, [1], 1, 1, "OK"]


def test_replicas_that_announce_one_address_count_once_and_are_reported(start):
    primary = start("--min-sync-replicas", 2)
    client = primary.client()
    catch_up(client, *(start(*following(primary), "--replica-announce-port", 6379).client() for _ in range(2)))
    wait_until(lambda: client.number("min_sync_good_replicas") == 1)
    assert client("SET", "k", 1).startswith("NOREPLICAS") and "its own replica-announce-ip" in primary.log


def test_a_new_log_removes_the_backlog_of_the_last(start):
    primary = start()
    client = primary.client()
    catch_up(client, start(*following(primary)).client())
    assert client("SET", "k", 1) == client("SAVE") == "OK"
    wait_until(lambda: list(primary.dir.glob("*.backlog")))
    primary.kill()
    for log in primary.dir.glob("*.log"):
        log.unlink()
    assert primary.start().client()("GET", "k") == b"1" and not list(primary.dir.glob("*.backlog"))


def test_an_acknowledged_write_is_in_the_replicas_logs(confirming):
    primary, *replicas = confirming()
    primary.client().fill(2000)
    for server in (*replicas, primary):
        server.kill()
    assert [replica.start().client()("DBSIZE") for replica in replicas] == [2000, 2000]


@pytest.mark.parametrize("event", ["a replica dies", "it is demoted", "it shuts down"])
def test_a_write_whose_fate_is_unknown_gets_no_reply(confirming, event):
    primary, other, slow = confirming()
    writer, admin = primary.client(), primary.client()
    with paused(slow):
        writer.send("SET", "k", "v")
        wait_until(lambda: admin("GET", "k"))
        if event == "a replica dies":
            slow.process.kill()
        else:
            admin.send(*(["SHUTDOWN", "NOW"] if event == "it shuts down" else ["REPLICAOF", "127.0.0.1", other.port]))
        with pytest.raises(ConnectionError):
            writer.read()
    if event == "a replica dies":
        assert admin("SET", "k", "w").startswith("NOREPLICAS") and admin("GET", "k") == b"v"
        slow.process.wait()
        slow.start()
        wait_until(lambda: admin("SET", "k", "w") == "OK")
    if event == "it shuts down":
        assert primary.process.wait() == 0


def test_a_retry_that_would_change_nothing_is_not_answered_before_the_first_try_is_safe(start):
    primary = start("--min-sync-replicas", 1)
    client, writer = primary.client(), primary.client()
    with Relay(primary) as relay:
        start(*following(relay))
        wait_until(lambda: client("SET", "k", "v") == "OK")
        relay.allow(0)
        writer.send("SADD", "set", "m" * 100_000)
        wait_until(lambda: client("EXISTS", "set"))
        relay.cut()
        assert writer.is_closed()
        relay.allow(10_000)
        wait_until(lambda: client.number("min_sync_good_replicas") == 1)
        assert client("SADD", "set", "m" * 100_000).startswith("NOREPLICAS")
        relay.allow(None)
        wait_until(lambda: client("SADD", "set", "m" * 100_000) == 0)


def test_a_write_that_no_file_takes_is_not_confirmed(start, faulty):
    primary = faulty("--save", "", "--appendonly", "yes", "--min-sync-replicas", 1).start()
    start(*following(primary))
    client = primary.client()
    wait_until(lambda: client("SET", "k", "v") == "OK")
    primary.switch.write_text("full")
    assert client("CONFIG", "SET", "appendonly", "no") == "OK"
    wait_until(lambda: "No backlog can be kept" in primary.log)
    with pytest.raises(ConnectionError):
        client("SET", "k", "w")


def test_a_restore_is_confirmed_too(confirming):
    primary, *replicas = confirming()
    client = primary.client()
    assert client("SET", "k", "old") == client("SNAPSHOT", "CREATE", "s") == client("SET", "k", "new") == "OK"
    assert client("SNAPSHOT", "RESTORE", "s") == "OK"
    assert [replica.client()("GET", "k") for replica in replicas] == [b"old", b"old"]
    assert client("CONFIG", "SET", "repl-timeout", 1) == "OK"
    with paused(replicas[0]), pytest.raises(ConnectionError):
        client("SNAPSHOT", "RESTORE", "s")


def test_a_replica_that_keeps_no_log_confirms_nothing(start):
    primary = start("--min-sync-replicas", 1)
    client, copy = primary.client(), start(*following(primary), "--appendonly", "no").client()
    assert client("WAIT", 1, 0) == 1 and client("SET", "k", "v").startswith("NOREPLICAS")
    assert "keeps no log" in primary.log
    assert copy("CONFIG", "SET", "appendonly", "yes") == "OK"
    wait_until(lambda: client("SET", "k", "v") == "OK")


def test_a_replica_confirms_only_what_its_fsync_policy_has_made_safe(start, faulty):
    primary = start("--min-sync-replicas", 1)
    replica = faulty(*following(primary), "--appendfsync", "always").start()
    client, writer = primary.client(), primary.client()
    wait_until(lambda: client("SET", "k", 1) == "OK")
    replica.switch.write_text("stuck")
    writer.send("SET", "k", 2)
    wait_until(lambda: replica.client()("GET", "k") == b"2")
    assert client("CONFIG", "SET", "min-replicas-max-lag", 1) == "OK"  # only now, since a real sync can take as long
    with pytest.raises(ConnectionError):
        writer.read()
    assert client("SET", "k", 3).startswith("NOREPLICAS")
    assert client("CONFIG", "SET", "min-replicas-max-lag", 10) == "OK"
    replica.switch.unlink()
    wait_until(lambda: client("SET", "k", 3) == "OK")


def disk_bytes(server):
    """Of every file that it has, with a name or without."""
    files = {}
    for path in [*server.dir.iterdir(), *(server.dir / f"/proc/{server.process.pid}/fd").iterdir()]:
        with suppress(FileNotFoundError):
            if str(path.resolve()).startswith(str(server.dir)) and path.is_file():
                files[path.stat().st_ino] = path.stat().st_size
    return sum(files.values())


@needs_plain_build
@pytest.mark.parametrize("flags", [("--auto-aof-rewrite-min-size", "1mb"), ("--save", "")], ids=str)
def test_a_stopped_replica_costs_bounded_memory_and_disk(start, flags):
    primary = start(*flags, "--repl-backlog-size", "1mb", "--client-output-buffer-limit", "replica 4mb 0 0")
    replica = start(*following(primary))
    client = primary.client()
    catch_up(client, replica.client())

    def write_and_see_it_dropped():
        wait_until(lambda: client.number("snapshot_jobs") == 0)  # or a slow disk would let the log itself grow
        client.fill(20, "v" * 100_000)
        assert client.number("mem_total_replication_buffers") < 2 * MB and primary.memory() < 48 * MB
        assert disk_bytes(primary) < 64 * MB
        return client.number("connected_slaves") == 0

    with paused(replica):
        wait_until(write_and_see_it_dropped)
    assert "the backlog no longer has what it needs" in primary.log
    catch_up(client, replica.client())
    assert syncs(client)[0] == 2 and rescues(replica.client()) == []


@needs_plain_build
def test_messages_for_a_stopped_replica_are_capped(start):
    primary = start()
    replica = start(*following(primary))
    client = primary.client()
    catch_up(client, replica.client())
    with paused(replica):
        client.pipeline([("PUBLISH", "channel", "m" * MB)] * 60)
        assert client.number("repl_lost_messages") > 0 and client.number("mem_total_replication_buffers") < 40 * MB
    assert client("SET", "k", "v") == "OK" and client("WAIT", 1, 0) == 1 and syncs(client) == (1, 0)


def test_the_backlog_goes_when_no_replica_has_come_for_long(start):
    primary = start()
    client = primary.client()
    replica = start(*following(primary))
    catch_up(client, replica.client())
    replica.kill()
    assert client("SET", "k", "v") == client("SAVE") == "OK"
    assert list(primary.dir.glob("*.backlog")) and client("CONFIG", "SET", "repl-backlog-ttl", 1) == "OK"
    wait_until(lambda: not list(primary.dir.glob("*.backlog")))
    catch_up(client, replica.start().client())
    assert syncs(client) == (2, 0)


def test_a_replica_that_talks_nonsense_is_dropped(start):
    primary = start()
    for nonsense in (b"*2\r\n$3\r\nack\r\n$4\r\n9999\r\n", b"*1\r\n$99999\r\n" + b"x" * 9999, b"FLUSHALL\r\n"):
        impostor = primary.client()
        assert impostor("PSYNC", "?", -1, "VERSION", 1, "DATABASES", 16).startswith("FULLRESYNC")
        impostor.write(nonsense)
        assert impostor.is_closed()
    assert primary.log.count("what no replica should") == 3


def test_a_replica_with_a_full_disk_says_so_and_misses_nothing(start, faulty):
    primary = start()
    replica = faulty(*following(primary)).start()
    client, copy = primary.client(), replica.client()
    assert client("SET", "k", "v") == "OK" and client("WAIT", 1, 0) == 1
    replica.switch.write_text("fallocate")

    def push_until_it_lets_go():
        assert client("RPUSH", "list", "v" * 5000) > 0
        return client("WAIT", 1, 50) == 0 and not is_linked(copy)

    wait_until(push_until_it_lets_go)
    assert "own log takes no writes" in copy.info("replication")["replica_last_error"]
    assert copy.number("slave_priority") == 0
    replica.switch.unlink()
    catch_up(client, copy)
    assert syncs(client) == (1, 1)
    assert copy.contents() == replica.crash_and_restart().contents() == client.contents()


@pytest.mark.parametrize("log", ["yes", "no"])
def test_the_backlog_gives_way_before_the_disk_is_full(start, faulty, log):
    primary = faulty("--appendonly", log, "--repl-backlog-size", "1gb").start()
    stopped, healthy = start(*following(primary)), start(*following(primary))
    client = primary.client()
    catch_up(client, stopped.client(), healthy.client())
    with paused(stopped):
        client.pipeline([("SET", "k", "v" * MB)] * 50 + [("SAVE",)])
        assert client("WAIT", 1, 0) == 1 and client.number("connected_slaves") == 2
        primary.switch.write_text("tight")
        wait_until(lambda: client.number("connected_slaves") == 1 and disk_bytes(primary) < 20 * MB)
        assert client("SET", "k", "v") == client("SAVE") == "OK" and client("WAIT", 1, 0) == 1
        assert syncs(client) == (2, 0) and "short of space" in primary.log


def test_a_primary_that_stepped_down_with_a_full_disk_counts_once_it_has_room(start, faulty):
    old = faulty().start()
    new = start(*following(old), "--min-sync-replicas", 1)
    client = old.client()
    catch_up(client, new.client())
    old.switch.write_text("full")
    assert client("SET", "k", "v" * 8 * MB).startswith("MISCONF") and client("FAILOVER") == "OK"
    wait_until(lambda: is_linked(client))
    old.switch.unlink()
    wait_until(lambda: new.client()("SET", "k", "v") == "OK")


def test_a_copy_that_a_full_sync_is_to_replace_is_incomplete_until_it_resumes(start):
    first, other = start(), start()
    other.client().fill(1000, "v" * 1000)
    replica = start(*following(first))
    first.client()("SET", "k", "v")
    catch_up(first.client(), replica.client())
    with Relay(other) as relay:
        relay.allow(10_000)
        replica.client()("REPLICAOF", "127.0.0.1", relay.port)
        wait_until(lambda: replica.client().number("master_sync_in_progress"))
        replica.flags = following(relay)
        copy = replica.crash_and_restart()
        assert copy.number("slave_priority") == 0
        copy("REPLICAOF", "127.0.0.1", first.port)
        catch_up(first.client(), copy)
    assert copy.number("slave_priority") == 100 and syncs(first.client()) == (1, 1)


def test_one_failed_save_does_not_cost_the_backlog(start, faulty):
    primary = faulty("--save", "", "--repl-backlog-size", "4mb").start()
    replica = start(*following(primary))
    client = primary.client()
    catch_up(client, replica.client())
    primary.switch.write_text("renameat")
    assert client("SAVE").startswith("ERR")
    primary.switch.unlink()
    replica.kill()
    client.fill(15, "v" * 100_000)
    time.sleep(0.3)  # for a tick to begin the next file
    catch_up(client, replica.start().client())
    assert syncs(client) == (1, 1)


def test_a_shutdown_waits_for_replicas_but_not_for_ever(start):
    primary = start()
    replica = start(*following(primary))
    client, admin, copy = primary.client(), primary.client(), replica.client()
    catch_up(client, copy)
    with paused(replica):
        client.fill(20, "v" * MB)
        admin.send("SHUTDOWN")
        wait_until(lambda: "Waiting for replicas" in primary.log)
        assert client("SHUTDOWN", "ABORT") == "OK" and admin.read().startswith("ERR Errors trying to SHUTDOWN")
        assert client("SET", "last", 1) == "OK"
        primary.process.terminate()
        wait_until(lambda: primary.log.count("Waiting for replicas") == 2)
    assert primary.process.wait() == 0 and copy("GET", "last") == b"1"

    client = primary.start().client()
    wait_until(lambda: is_linked(copy))
    with paused(replica):
        assert client("CONFIG", "SET", "shutdown-timeout", 1) == client("SET", "k", "v") == "OK"
        primary.stop()
    assert "not caught up within shutdown-timeout" in primary.log
