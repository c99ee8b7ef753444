"""A Firn follows a Firn: what is copied, and when a full sync is needed."""

import os
import shutil
import signal
import time
from pathlib import Path

import pytest
from harness import MB, ROOT, Client, flip_byte, free_port, paused, tool, wait_until
from replicas import Relay, catch_up, following, has_reply, is_linked, position, rescues, syncs
from test_access import make_certificate

STORAGE = {"log": (), "snapshots": ("--appendonly", "no"), "nothing": ("--save", "")}


def write_every_type(client, tag=""):
    replies = client.pipeline([
        ("SET", f"string{tag}", "v", "EX", 9999), ("INCR", "counter"), ("HSET", f"hash{tag}", "f", "v"),
        ("SADD", f"set{tag}", *range(600)), ("SPOP", f"set{tag}", 5), ("ZADD", f"zset{tag}", 1.5, "m"),
        ("RPUSH", "list", *range(200)), ("SELECT", 3), ("SET", b"\xff\0" + tag.encode(), b"\r\n"), ("SELECT", 0)])
    assert replies[-1] == "OK"


def assert_in_step(primary, *replicas):
    catch_up(primary, *replicas)
    expected = primary.contents()
    assert expected and all(replica.contents() == expected for replica in replicas)


@pytest.mark.parametrize("on_primary, on_replica", [
    ("log", "log"), ("nothing", "nothing"), ("snapshots", "log"), ("log", "snapshots")])
def test_a_replica_copies_and_follows(start, on_primary, on_replica):
    primary = start(*STORAGE[on_primary])
    client = primary.client()
    write_every_type(client, "before")
    replica = start(*STORAGE[on_replica], *following(primary))
    copy = replica.client()
    assert_in_step(client, copy)
    write_every_type(client, "after")
    client.pipeline([("SET", "large", "x" * 3 * MB), ("SWAPDB", 0, 1), ("EVAL", "redis.call('SET', 's', 1)", 0)])
    assert_in_step(client, copy)
    assert copy("SET", "k", "v") == copy("SNAPSHOT", "RESTORE", "dump") == \
        "READONLY You can't write against a read only replica."
    assert "READONLY" in copy("EVAL", "return redis.call('SET', 'k', 1)", 0)

    assert copy("CLIENT", "KILL", "TYPE", "master") == 1
    write_every_type(client, "while away")
    assert_in_step(client, copy)
    assert syncs(client) == (1, 1)
    if on_replica == "nothing":
        assert primary.files() == replica.files() == []


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_either_side_resumes_after_a_restart(start, how):
    primary = start()
    replica = start(*following(primary))
    write_every_type(primary.client())
    catch_up(primary.client(), replica.client())

    replica.stop(how)
    write_every_type(primary.client(), "a")
    assert_in_step(primary.client(), replica.start().client())
    assert syncs(primary.client()) == (1, 1)

    replica.stop(how)
    write_every_type(primary.client(), "b")
    assert primary.client()("SAVE") == "OK"  # which replaces the segment that the replica needs
    primary.stop(how)
    write_every_type(primary.start().client(), "c")
    assert_in_step(primary.client(), replica.start().client())
    assert syncs(primary.client()) == (0, 1)


def test_a_tail_that_the_primary_lost_is_never_resumed_over(start):
    primary = start()
    replica = start(*following(primary))
    client = primary.client()
    catch_up(client, replica.client())
    assert client("SET", "kept", 1) == "OK"
    primary.kill()
    shutil.copytree(primary.dir, primary.dir.with_name("earlier"))
    assert primary.start().client()("SET", "lost", 1) == "OK"
    catch_up(primary.client(), replica.client())
    for server in (replica, primary):
        server.kill()
    shutil.rmtree(primary.dir)
    primary.dir.with_name("earlier").rename(primary.dir)

    client = primary.start().client()
    client.fill(10)  # past the replica's offset
    copy = replica.start().client()
    assert_in_step(client, copy)
    assert syncs(client) == (1, 0) and client.number("sync_partial_err") == 1
    assert copy("SNAPSHOT", "GET", *rescues(copy), "lost") == b"1"


@pytest.mark.parametrize("change", ["a built dump", "a repaired log"])
def test_data_that_changed_offline_is_another_history(start, tmp_path, change):
    primary = start()
    replica = start(*following(primary))
    client = primary.client()
    catch_up(client, replica.client())
    for value in ("first", "second", "third"):
        client("SET", value, value)
    catch_up(client, replica.client())
    primary.kill()
    (log,) = primary.dir.glob("*.log")
    if change == "a built dump":
        (tmp_path / "new.csv").write_text("built,1\n")
        log.unlink()
        tool("build", tmp_path / "new.csv", "-o", primary.dir / "dump.fks")
    else:
        flip_byte(log, log.read_bytes().index(b"second"))
        tool("repair", log, "-o", tmp_path / "repaired.log")
        (tmp_path / "repaired.log").replace(log)
    client = primary.start().client()
    assert_in_step(client, replica.client())
    assert syncs(client) == (1, 0) and replica.client()("GET", "second") is None


def test_a_promotion_needs_no_full_sync(start):
    old = start()
    new, other = start(*following(old)), start(*following(old))
    write_every_type(old.client())
    catch_up(old.client(), new.client(), other.client())
    other.kill()
    write_every_type(old.client(), "that only one has")
    catch_up(old.client(), new.client())
    history, offset = position(old.client())

    client = new.client()
    assert client("REPLICAOF", "NO", "ONE") == "OK"
    info = client.info("replication")
    assert (info["master_replid2"], int(info["second_repl_offset"])) == (history, offset + 1)
    write_every_type(client, "new")
    other.flags = following(new)
    assert old.client()("REPLICAOF", "127.0.0.1", new.port) == "OK"
    assert_in_step(client, old.client(), other.start().client())
    assert syncs(client) == (0, 2)


def test_a_start_that_has_written_nothing_is_still_in_the_old_history(start):
    old = start("--appendonly", "no")
    write_every_type(old.client())
    assert old.client()("SAVE") == "OK"
    new = start(*following(old))
    for _ in range(3):
        catch_up(old.client(), new.client())
        old.stop()
        old.start()
    catch_up(old.client(), new.client())
    assert syncs(old.client()) == (0, 1)

    old.kill()
    assert new.client().pipeline([("REPLICAOF", "NO", "ONE"), ("SET", "k", "v")]) == ["OK", "OK"]
    assert old.start().client()("REPLICAOF", "127.0.0.1", new.port) == "OK"
    assert_in_step(new.client(), old.client())
    assert syncs(new.client()) == (0, 1)


def test_a_copy_is_complete_once_it_has_all_that_a_promoted_primary_has(start):
    old = start()
    client = old.client()
    assert client("SET", "saved", 1) == client("SAVE") == "OK"
    client.fill(2000, "v" * 1000)
    with Relay(old) as relay:
        new = start(*following(old))
        catch_up(client, new.client())
        new.kill()
        client.fill(100, prefix="lost")
        relay.allow(MB)
        copy = start(*following(relay)).client()
        wait_until(lambda: copy("EXISTS", "saved"))
        old.kill()
        assert new.start().client()("REPLICAOF", "NO", "ONE") == copy("REPLICAOF", "127.0.0.1", new.port) == "OK"
        assert_in_step(new.client(), copy)


def test_a_repair_before_the_first_lineage_is_not_hidden_by_the_next_segment(start, faulty, tmp_path):
    primary = faulty().start()
    client = primary.client()
    assert client("SET", "lost", 1) == "OK"
    (log,) = primary.dir.glob("*.log")
    replica = start(*following(primary))
    catch_up(client, replica.client())
    primary.switch.write_text("renameat")  # so that the first segment stays
    assert client("SAVE").startswith("ERR")
    for server in (replica, primary):
        server.kill()
    primary.switch.unlink()
    os.truncate(log, log.read_bytes().index(b"lost"))
    tool("repair", log, "-o", tmp_path / "repaired.log")
    (tmp_path / "repaired.log").replace(log)
    client = primary.start().client()
    assert client("SET", "k", "v") == "OK"
    assert_in_step(client, replica.start().client())


def test_a_repaired_snapshot_is_not_what_a_replica_is_sent(start, tmp_path):
    primary = start()
    write_every_type(primary.client())
    primary.stop()
    tool("repair", primary.dir / "dump.fks", "-o", tmp_path / "repaired.fks")
    (tmp_path / "repaired.fks").replace(primary.dir / "dump.fks")
    client, replica = primary.start().client(), start(*following(primary))
    catch_up(client, replica.client())
    assert_in_step(client, replica.crash_and_restart())
    assert syncs(client) == (1, 1)
    wait_until(lambda: client.number("rdb_saves") == 1)
    client = primary.crash_and_restart()
    assert_in_step(client, replica.client())
    assert syncs(client) == (0, 1)


def test_a_message_does_not_go_round_two_servers_that_follow_each_other(start):
    one = start()
    other = start(*following(one))
    client, listener = one.client(), one.client()
    catch_up(client, other.client())
    assert client("REPLICAOF", "127.0.0.1", other.port) == "OK"
    wait_until(lambda: is_linked(client))
    assert listener("SUBSCRIBE", "c")[2] == 1 and client("PUBLISH", "c", "once") == 1
    assert listener.read()[2] == b"once" and not has_reply(listener)


def test_a_chain_passes_on_writes_messages_and_restores(start):
    first = start()
    second = start(*following(first))
    third = start(*following(second))
    client, middle, last, listener = first.client(), second.client(), third.client(), third.client()
    write_every_type(client)
    assert_in_step(client, middle, last)
    assert listener("SUBSCRIBE", "news") == [b"subscribe", b"news", 1]
    client.pipeline([("SET", "large", "x" * 2 * MB), ("PUBLISH", "news", "written")])
    assert listener.read() == [b"message", b"news", b"written"] and last("EXISTS", "large") == 1

    assert client("SNAPSHOT", "CREATE", "then") == "OK"
    write_every_type(client, "undone")
    assert client("SNAPSHOT", "RESTORE", "then") == "OK"
    write_every_type(client, "afterwards")
    assert_in_step(client, middle, last)
    assert last("EXISTS", "hashundone") == 0 and rescues(middle) == rescues(last) == []

    before = syncs(middle)
    assert middle("REPLICAOF", "NO", "ONE") == "OK"
    write_every_type(middle, "promoted")
    assert_in_step(middle, last)
    assert syncs(middle) == before


def test_the_old_data_is_served_until_the_switch_and_writes_do_not_restart_the_sync(start):
    primary = start("--repl-backlog-size", "16kb", "--auto-aof-rewrite-min-size", "1mb")
    client, copy = primary.client(), start().client()
    client.fill(20_000, "v" * 100)
    assert copy("SET", "k0", "old") == "OK"
    with Relay(primary) as relay:
        relay.allow(100_000)
        assert copy("REPLICAOF", "127.0.0.1", relay.port) == "OK"
        wait_until(lambda: relay.allowance == 0)
        for turn in range(4):
            client.fill(5000, str(turn) * 100)
            assert client("SAVE") == "OK"
        info = copy.info("replication")
        assert (info["master_sync_in_progress"], info["slave_priority"], copy("GET", "k0")) == ("1", "0", b"old")
        relay.allow(None)
        assert_in_step(client, copy)
    assert syncs(client) == (1, 0) and client.number("total_forks") == 0
    assert copy.info("replication")["slave_priority"] == "100"


def test_a_promotion_during_a_full_sync_keeps_the_writes_that_follow(start, faulty):
    primary, replica = start(), faulty().start()
    primary.client().fill(100)
    copy = replica.client()
    replica.switch.write_text("slow")
    assert copy("REPLICAOF", "127.0.0.1", primary.port) == "OK"
    wait_until(lambda: copy.number("snapshot_jobs") > 0)
    assert copy.pipeline([("REPLICAOF", "NO", "ONE"), ("SET", "mine", 1)]) == ["OK", "OK"]
    replica.switch.unlink()
    wait_until(lambda: copy.number("snapshot_jobs") == 0)
    expected = copy.contents()
    assert (0, b"mine") in expected and replica.crash_and_restart().contents() == expected


def test_a_replica_leaves_expiry_and_eviction_to_its_primary(start, faulty):
    primary = start()
    replica = faulty(*following(primary), "--maxmemory", "1mb", "--maxmemory-policy", "allkeys-lru").start()
    client, copy = primary.client(), replica.client()
    client.fill(3000, "v" * 1000)
    client.pipeline([("SET", "k", 1, "EX", 1000), ("RPUSH", "l", "a"), ("EXPIRE", "l", 1000)])
    catch_up(client, copy)
    replica.set_clock(2000)
    assert wait_until(lambda: copy("GET", "k") is None) and copy("LLEN", "l") == 0
    assert client("SADD", "large", *range(5000)) == 5000 and client("WAIT", 1, 0) == 1
    assert copy("SAVE") == "OK"
    copy = replica.crash_and_restart()
    client.fill(6000, "w" * 1000)
    assert client("WAIT", 1, 0) == 1 and copy("SISMEMBER", "large", 7) == 1
    client.pipeline([("INCR", "k"), ("PERSIST", "k"), ("RPUSH", "l", "b"), ("PERSIST", "l")])
    assert_in_step(client, copy)
    assert copy("GET", "k") == b"2" and copy.number("expired_keys") == copy.number("evicted_keys") == 0

    assert copy("REPLICAOF", "NO", "ONE") == "OK"
    wait_until(lambda: copy.number("evicted_keys") > 0)


def test_a_damaged_snapshot_on_the_primary_is_replaced_by_a_fresh_one(start):
    primary = start()
    client = primary.client()
    client.fill(2000, "value")
    assert client("SAVE") == "OK"
    dump = primary.dir / "dump.fks"
    flip_byte(dump, dump.read_bytes().index(b"k1000value"))
    replica = start(*following(primary))
    wait_until(lambda: syncs(client)[0] == 2)
    assert_in_step(client, replica.client())
    assert "is damaged" in replica.log


def test_a_replica_that_could_not_apply_a_write_starts_again_and_gets_a_fresh_copy(start):
    primary = start()
    client = primary.client()
    assert client("SET", "k", "needle") == client("SAVE") == "OK" and client("APPEND", "k", "!") == 7
    dump = primary.dir / "dump.fks"
    flip_byte(dump, dump.read_bytes().index(b"needle"))
    with Relay(primary) as relay:
        replica = start(*following(relay))
        wait_until(lambda: "cannot be applied" in replica.log)
        relay.allow(0)
        assert replica.client()("GET", "other").startswith("MASTERDOWN")
        copy = replica.crash_and_restart()
        assert copy("GET", "other").startswith("MASTERDOWN")
        relay.allow(None)
        assert_in_step(client, copy)


def test_a_busy_script_sends_no_part_of_its_writes_and_keeps_the_link(start):
    primary = start("--busy-reply-threshold", 10)
    replica = start(*following(primary))
    client, copy = primary.client(), replica.client()
    catch_up(client, copy)
    assert client("CONFIG", "SET", "repl-timeout", 2) == copy("CONFIG", "SET", "repl-timeout", 2) == "OK"
    client.send("EVAL", """redis.call('SET', 'first', string.rep('x', 3e6))
        local function now() local time = redis.call('TIME') return time[1] + time[2] / 1e6 end
        local began = now()
        while now() - began < 3 do end
        return redis.call('SET', 'last', 1)""", 0)
    assert wait_until(lambda: copy("EXISTS", "first", "last")) == 2 and client.read() == "OK"
    assert syncs(client) == (1, 0)


def test_a_silent_link_is_dropped_by_both_sides(start):
    primary = start("--repl-timeout", 1)
    replica = start(*following(primary), "--repl-timeout", 1, "--replica-serve-stale-data", "no")
    client, copy = primary.client(), replica.client()
    client("SET", "k", "v")
    catch_up(client, copy)
    with paused(primary):
        wait_until(lambda: not is_linked(copy))
        assert copy("GET", "k").startswith("MASTERDOWN") and copy("PUBLISH", "c", "m") == 0
        assert copy("CONFIG", "SET", "replica-serve-stale-data", "yes") == "OK" and copy("GET", "k") == b"v"
    catch_up(client, copy)
    with paused(replica):
        wait_until(lambda: client.number("connected_slaves") == 0)


def test_an_idle_pair_sleeps(start):
    def cpu_seconds(server):
        return int(Path(f"/proc/{server.process.pid}/schedstat").read_text().split()[0]) / 1e9

    primary = start()
    replica = start(*following(primary))
    catch_up(primary.client(), replica.client())
    before = cpu_seconds(primary) + cpu_seconds(replica)
    time.sleep(1)
    assert cpu_seconds(primary) + cpu_seconds(replica) - before < 0.2


def last_error(client):
    return wait_until(lambda: client.info("replication").get("replica_last_error"))


def test_a_password_and_too_few_databases(start):
    primary = start("--requirepass", "secret")
    replica = start(*following(primary))
    copy = replica.client()
    assert "set masterauth" in last_error(copy)
    assert copy("CONFIG", "SET", "masterauth", "mistaken") == "OK"
    wait_until(lambda: "WRONGPASS" in last_error(copy))
    assert copy("CONFIG", "SET", "masterauth", "secret", "masteruser", "default") == "OK"
    wait_until(lambda: is_linked(copy))
    assert "mistaken" not in replica.log and "replica_last_error" not in copy.info("replication")
    assert "16 databases" in last_error(start(*following(replica), "--databases", 4).client())


def test_tls(start, tmp_path):
    (tmp_path / "other").mkdir()
    (cert, key), (stranger, _), port = make_certificate(tmp_path), make_certificate(tmp_path / "other"), free_port()
    primary = start("--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
    client = primary.client()
    client.fill(3000, "v" * 1000)
    copy = start("--replicaof", "localhost", port, "--tls-replication", "yes", "--tls-ca-cert-file", stranger,
                 "--tls-client-cert-file", cert, "--tls-client-key-file", key).client()
    wait_until(lambda: "certificate verify failed" in last_error(copy))
    assert copy("CONFIG", "SET", "tls-ca-cert-file", cert) == "OK"
    write_every_type(client)
    assert_in_step(client, copy)


def test_a_replica_of_itself_stays_down_and_keeps_its_data(make_server):
    server = make_server()
    server.start().client()("SET", "k", "v")
    client = Client(server.port)
    assert client("REPLICAOF", "127.0.0.1", server.port) == "OK"
    assert "NOMASTERLINK" in last_error(client) and client("GET", "k") == b"v"
    assert [line for line in client("INFO").decode().splitlines() if "role" in line] == ["role:slave"]


def test_a_replica_s_files_of_format_2_still_open(make_server):
    """They are of a server that followed a Redis, saved, and followed it further."""
    server = make_server()
    shutil.copytree(ROOT / "tests/fixtures/format-2-replica", server.dir, dirs_exist_ok=True)
    for path in server.dir.iterdir():
        tool("verify", path)
    server.flags = following(server)
    client = server.start().client()
    assert client.contents() == {(0, b"copied"): (b"1", -1), (2, b"saved"): (b"2", -1), (2, b"logged"): (b"3", -1)}
    assert position(client) == ("4740e1b421f2861c8f36d8991bf7a10da1515c50", 86)
    assert client.number("slave_priority") == 100
    assert client("REPLICAOF", "NO", "ONE") == "OK" and client.number("repl_backlog_first_byte_offset") == 2
