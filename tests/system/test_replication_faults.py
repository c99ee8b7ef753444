"""Either side's disk fails, or it is killed, at one file operation after another. test_faults.py has the method.

It takes every fourth operation, or with FIRN_SEEDS set, each.
"""

import itertools
import os
from contextlib import suppress

import pytest
from durability_oracle import cut_power, synced_names
from harness import wait_until
from replicas import catch_up, following, is_linked, position, rescues

STRIDE = 1 if "FIRN_SEEDS" in os.environ else 4
each_fault = pytest.mark.parametrize("fault, ending", [("kill", "power"), ("fail", "crash")])


def victims(faulty, tmp_path, fault, *flags):
    """A server for each n, until one has had no nth operation."""
    for nth in itertools.count(1, STRIDE):
        (shadow := tmp_path / f"shadow{nth}").mkdir()
        server = faulty(*flags, env={"FAULT": fault, "FAULT_AT": str(nth), "FAULT_SHADOW": str(shadow)})
        if server.try_start():
            yield server, shadow
            if not server.was_struck:
                break
    assert nth > 50, "the faults have stopped reaching the server's file operations"


def end_and_restart(server, shadow, ending):
    server.process.kill()
    server.process.wait()
    server.was_struck, server.env = "fault injected" in server.log, {}
    if ending == "power":
        cut_power(server.dir, shadow, synced_names(shadow))
    return server.start().client()


def follow(primary, client, copy):
    """Each REPLICAOF cuts short any rest after a fault. Raises ConnectionError if either has been killed."""
    wait_until(lambda: copy("REPLICAOF", "127.0.0.1", primary.port) and position(copy) == position(client)
               and is_linked(copy))


@pytest.mark.slow
@each_fault
def test_a_replica_holds_its_own_data_or_a_state_of_its_primary_s(start, faulty, tmp_path, fault, ending):
    primary = start()
    client = primary.client()
    catch_up(client, start(*following(primary)).client())  # which gives it a history
    for replica, shadow in victims(faulty, tmp_path, fault, "--appendfsync", "always"):
        states, has_own = {}, False
        with suppress(ConnectionError):
            copy = replica.client()
            has_own = copy("SET", "own", 1) == "OK"
            for step in ("sync", "save", "follow"):
                client("RPUSH", "list", step)
                states[position(client)] = client.contents(1)
                follow(primary, client, copy)
                if step == "save":
                    copy("SAVE")

        replica.flags = following(replica)  # so that it shows what it has
        copy = end_and_restart(replica, shadow, ending)
        if position(copy) in states:
            assert copy.contents(1) == states[position(copy)]
        assert not has_own or copy("GET", "own") or copy("SNAPSHOT", "GET", rescues(copy)[0], "own")
        follow(primary, client, copy)
        assert copy.contents(1) == client.contents(1)
        replica.kill()


@pytest.mark.slow
@each_fault
def test_a_replica_ends_up_with_whatever_its_primary_recovers(start, faulty, tmp_path, fault, ending):
    copy = start("--replica-rescue-snapshots", 0).client()
    for primary, shadow in victims(faulty, tmp_path, fault):
        with suppress(ConnectionError):
            client = primary.client()
            for command in ["SNAPSHOT CREATE s", "SAVE", "SNAPSHOT RESTORE s", "PING"]:
                client("RPUSH", "list", command)
                if client.info("persistence")["aof_last_write_status"] == "err":
                    client("SAVE")
                follow(primary, client, copy)
                client(*command.split())

        client = end_and_restart(primary, shadow, ending)
        assert client("SET", "longer than any lost tail", "v" * 200) == "OK"
        copy("REPLICAOF", "127.0.0.1", primary.port)
        catch_up(client, copy)
        assert copy.contents(1) == client.contents(1)
        primary.kill()
