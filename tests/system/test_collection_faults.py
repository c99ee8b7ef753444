"""Collections through crashes, torn logs, failing disks and steps of the clock, whether packed or large."""

import random
from contextlib import suppress

import pytest
from collection_model import LONG, MOST_PACKED, add, after, keys_of, member, members, random_write, read_data
from durability_oracle import cut_power, synced_names
from harness import Error, wait_until

# One of each kind that is as full as a packed one can be, and one that is small.
FULL = [add(kind, kind, members(kind, 0, most)) for kind, most in MOST_PACKED.items()]
SMALL = [add(kind, f"small {kind}", members(kind, 0, 3)) for kind in MOST_PACKED]
# Each of these makes one of those large.
OVERFLOWS = [add(kind, kind, members(kind, most - 1, most + 2), salt=9) for kind, most in MOST_PACKED.items()]
LONG_MEMBERS = [add(kind, f"small {kind}", [member(kind, 3), LONG]) for kind in MOST_PACKED]
# Each of these changes several elements, or two keys.
COMPOUND = [("LMOVE", "list", "taken", "LEFT", "RIGHT"), ("LMOVE", "taken", "list", "LEFT", "RIGHT"),
            ("SMOVE", "set", "ints", "m1"), ("LPOP", "list", 3), ("LTRIM", "list", 2, -3), ("ZPOPMAX", "zset", 3),
            ("HDEL", "hash", "m1", "m2"), ("SREM", "set", "m2", "m3"), ("SUNIONSTORE", "small set", "set", "ints"),
            ("ZRANGESTORE", "small zset", "zset", 0, -1), ("RENAME", "hash", "small hash")]


def run(client, data, commands):
    """Returns the data as they leave it."""
    errors = [reply for reply in client.pipeline(commands) if isinstance(reply, Error)]
    assert not errors
    return after(data, *commands)


def random_writes(rng, data, count):
    """Yields each command with the data that it leaves."""
    for _ in range(count):
        command = random_write(rng, data, keys_of_a_kind=2)
        data = after(data, command)
        yield command, data


def differing_keys(client, data):
    """Names and not values, since those are too large to print."""
    actual = read_data(client)
    return sorted(key for key in actual.keys() | data.keys() if actual.get(key) != data.get(key))


@pytest.mark.slow
@pytest.mark.parametrize("seed, thaw", [(1, "yes"), (2, "no")])
def test_random_writes_outlive_crashes_among_snapshots_and_restores(faulty, seed, thaw):
    rng, data = random.Random(seed), {}
    server = faulty("--thaw", thaw)
    client = server.start().client()
    for between in [("PING",), ("SAVE",), ("BGSAVE",), ("SNAPSHOT", "CREATE", "s"), ("SNAPSHOT", "RESTORE", "s")] * 2:
        data = run(client, data, [command for command, _ in random_writes(rng, data, 60)])
        assert not isinstance(client(*between), Error)
        if "CREATE" in between:
            named = data
        elif "RESTORE" in between:
            data = named
        data = run(client, data, [command for command, _ in random_writes(rng, data, 60)])
        client = server.crash_and_restart()
        if rng.random() < 0.5:  # otherwise the next writes find them frozen
            assert differing_keys(client, data) == []
    assert differing_keys(client, data) == []


def test_a_torn_log_keeps_all_of_a_command_or_none(server, client):
    data = run(client, {}, FULL + SMALL)
    log = server.dir / "firn-00000001.log"
    cuts = []
    for command in [*OVERFLOWS, *LONG_MEMBERS, *COMPOUND, ("RPUSH", "list", *[LONG] * 400)]:
        start, before = log.stat().st_size, data
        data = run(client, data, [command])
        assert data != before
        end = log.stat().st_size
        cuts.append((command[:2], random.Random(start).choice([(start + end) // 2, end - 1]), before))
    server.kill()
    whole = log.read_bytes()
    for name, length, expected in [*cuts, ("nothing", len(whole), data)]:
        log.write_bytes(whole[:length])
        assert differing_keys(server.start().client(), expected) == [], f"with {name} cut short"
        assert ("torn tail" in server.log) == (length < len(whole))
        server.kill()


@pytest.mark.parametrize("fault", ["full", "pwrite", "fsync"])
def test_a_failing_disk_refuses_whole_commands_and_recovers(faulty, fault):
    server = faulty("--appendfsync", "always").start()
    client = server.client()
    data = run(client, {}, [*FULL, *SMALL, *OVERFLOWS[::2]])
    assert client("SAVE") == "OK"
    if fault != "full":  # the new segment gets its seal now, which could otherwise be the write that fails
        assert [client("SET", "k", 1), client("DEL", "k")] == ["OK", 1]
    server.switch.write_text(fault)
    assert client(*COMPOUND[0]).startswith("MISCONF")
    if fault != "full":  # its own logging failed, so it has taken effect in memory
        data = after(data, COMPOUND[0])
    for command in [*OVERFLOWS, *LONG_MEMBERS, *COMPOUND, ("SPOP", "set"), ("BLPOP", "list", 0)]:
        assert str(client(*command)).startswith("MISCONF"), command[:2]
    assert differing_keys(client, data) == []
    server.switch.unlink()
    assert client("SAVE") == "OK"
    wait_until(lambda: client("DEL", "none") == 0)
    data = run(client, data, [*OVERFLOWS, *LONG_MEMBERS, *COMPOUND])
    assert differing_keys(server.crash_and_restart(), data) == []


@pytest.mark.parametrize("frozen", [False, True])
def test_the_members_that_spop_chose_stay_gone(start, frozen):
    server = start("--thaw", "no")
    client = server.client()
    sizes = [("set", 20), ("set", 300), ("ints", 20), ("ints", 600)]
    data = run(client, {}, [add(kind, f"{kind}{size}", members(kind, 0, size)) for kind, size in sizes])
    if frozen:
        server.stop()
        client = server.start().client()
    for key, names in data.items():
        popped = [client("SPOP", key), *client("SPOP", key, 2), *client("SPOP", key, len(names) - 8)]
        data[key] = names - {name.decode() for name in popped}
        assert len(data[key]) == 5
    assert differing_keys(server.crash_and_restart(), data) == []


# A command that waits, a push that ends the wait, and the data once both have run.
WAITS = [(("BLPOP", "q", 0), ("RPUSH", "q", "job", "next"), {"q": ["next"]}),
         (("BLMOVE", "q", "taken", "LEFT", "LEFT", 0), ("RPUSH", "q", "job"), {"taken": ["job"]}),
         (("BZPOPMIN", "q", 0), ("ZADD", "q", 1, "job", 2, "next"), {"q": {"next": 2}})]


def waiting_client(server, command):
    waiter, observer = server.client(), server.client()
    waiter.send(*command)
    wait_until(lambda: observer.number("blocked_clients") == 1)
    return waiter


@pytest.mark.parametrize("wait, push, data", WAITS)
def test_what_a_waiting_client_was_given_does_not_return_after_a_power_cut(faulty, tmp_path, wait, push, data):
    shadow = tmp_path / "shadow"
    shadow.mkdir()
    server = faulty("--appendfsync", "always", env={"FAULT_SHADOW": str(shadow)}).start()
    waiter, pusher = waiting_client(server, wait), server.client()
    pusher.send(*push)
    assert b"job" in waiter.read()
    server.kill()
    cut_power(server.dir, shadow, synced_names(shadow))
    assert read_data(server.start().client()) == data


@pytest.mark.parametrize("fault", ["pwrite", "fsync"])
@pytest.mark.parametrize("wait, push, data", WAITS)
def test_a_waiting_client_is_given_nothing_that_the_log_refused(faulty, wait, push, data, fault):
    server = faulty("--appendfsync", "always").start()
    waiter, pusher = waiting_client(server, wait), server.client()
    server.switch.write_text(fault)
    assert pusher(*push).startswith("MISCONF")
    pusher("PING")  # a further turn, in which a reply to the waiter would have left
    server.kill()
    with suppress(ConnectionError):
        assert str(waiter.read()).startswith("MISCONF")
    server.switch.unlink()
    assert read_data(server.start().client()) in ({}, after({}, push), data)


@pytest.mark.slow
@pytest.mark.parametrize("is_finished", [False, True])
def test_a_crash_in_or_after_a_checkpoint_of_collections_that_are_being_written(faulty, is_finished):
    """They are more than a snapshot's queue holds, so on a slow disk its walk stops partway through them."""
    server = faulty("--auto-aof-rewrite-percentage", 0).start()
    client = server.client()
    bulk = [f"{number:01000}" for number in range(2000)]
    states = [run(client, {}, [add(kind, key, members(kind, 0, most) + (bulk if kind != "ints" else []))
                               for kind, most in MOST_PACKED.items() for key in keys_of(kind, 2)])]
    server.switch.write_text("slow")
    assert client("BGSAVE") == "Background saving started"
    wait_until(lambda: any(name.startswith(".firn-tmp") for name in server.files()))
    for command, data in random_writes(random.Random(3), states[0], 100):
        assert not isinstance(client(*command), Error)
        states.append(data)
    if is_finished:
        server.switch.unlink()
        wait_until(lambda: client.number("rdb_saves") == 1)
        assert client("SNAPSHOT", "USE", "dump") == "OK"
        is_one_instant = read_data(client) in states
        assert is_one_instant
    server.kill()
    server.switch.unlink(missing_ok=True)
    assert differing_keys(server.start().client(), states[-1]) == []


def with_deadlines(server, frozen):
    """Packed and large collections, which have 1,000 seconds to live."""
    client = server.start().client()
    data = run(client, {}, FULL + SMALL + OVERFLOWS)
    assert set(client.pipeline(("EXPIRE", key, 1000) for key in data)) == {1}
    if frozen:
        server.stop()
        client = server.start().client()
    return client, data


@pytest.mark.parametrize("frozen", [False, True])
def test_a_write_to_an_expired_collection_starts_afresh_though_the_clock_goes_back(faulty, frozen):
    server = faulty("--thaw", "no")
    client, old = with_deadlines(server, frozen)
    server.set_clock(2000)
    data = run(client, {}, [add(key.split()[-1], key, ["7"]) for key in old])
    server.kill()
    server.set_clock(0)
    client = server.start().client()
    assert differing_keys(client, data) == []
    assert set(client.pipeline(("TTL", key) for key in data)) == {-1}


@pytest.mark.parametrize("frozen", [False, True])
def test_a_replay_after_the_deadline_leaves_no_part_of_a_collection(faulty, frozen):
    """Had the replay let them expire before their last edits, those would have made them anew with no deadline."""
    server = faulty("--thaw", "no")
    client, data = with_deadlines(server, frozen)
    data = run(client, data, [*LONG_MEMBERS, *(add(kind, kind, ["7"]) for kind in MOST_PACKED), COMPOUND[0]])
    assert client("PERSIST", "zset") == 1
    server.kill()
    server.set_clock(2000)
    assert differing_keys(server.start().client(), {"taken": ["m0"], "zset": data["zset"]}) == []


def test_a_blocking_timeout_ignores_the_wall_clock(faulty):
    server = faulty().start()
    patient, hasty, client = waiting_client(server, ("BLPOP", "q", 1000)), server.client(), server.client()
    server.set_clock(2000)
    hasty.send("BLPOP", "other", 0.2)
    client("PING")
    server.set_clock(-2000)
    assert hasty.read() is None
    server.set_clock(2000)
    assert hasty("BLPOP", "other", 0.01) is None
    assert client("RPUSH", "q", "job") == 1 and patient.read() == [b"q", b"job"]
