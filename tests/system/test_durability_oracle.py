"""The oracle that test_faults.py relies on must itself reject what docs/durability.md rules out."""

import pytest
from durability_oracle import SCENARIO, Oracle, State

STRING_STEPS = [step for step in SCENARIO if not step.edits]


def oracle_at(command, is_acknowledged, steps=STRING_STEPS):
    """After a run with no faults, up to and including the first step with this command."""
    oracle = Oracle()
    for step in steps:
        oracle.note_state(oracle.while_running[0])
        oracle.note_sent(step)
        is_last = step.command == command
        if is_acknowledged or not is_last:
            oracle.note_acknowledged(step)
        if is_last:
            return oracle
    raise LookupError(command)


def test_an_acknowledged_write_may_not_be_lost_with_the_log_on():
    oracle = oracle_at("APPEND a 2", is_acknowledged=True)
    assert oracle.allows_after_restart({"a": "12", "b": "1", "c": "1"})
    assert not oracle.allows_after_restart({"a": "1", "b": "1", "c": "1"})
    assert not oracle.allows_after_restart({})


def test_a_write_may_be_lost_with_the_log_off_but_not_those_logged_before_it():
    oracle = oracle_at("SET d 1", is_acknowledged=True)
    assert oracle.after_restart == [{"a": "1", "b": "1", "c": "13"}, {"a": "1", "b": "1", "c": "13", "d": "1"}]


def test_starting_the_log_makes_earlier_writes_durable():
    assert oracle_at("CONFIG SET appendonly yes", is_acknowledged=False).after_restart == [{}, {"a": "1"}]
    assert oracle_at("CONFIG SET appendonly yes", is_acknowledged=True).after_restart == [{"a": "1"}]


def test_an_mset_in_flight_is_all_or_nothing():
    oracle = oracle_at("MSET b 1 c 1", is_acknowledged=False)
    assert oracle.allows_after_restart({"a": "1"})
    assert oracle.allows_after_restart({"a": "1", "b": "1", "c": "1"})
    assert not oracle.allows_after_restart({"a": "1", "b": "1"})
    assert not oracle.allows_after_restart({"a": "1", "c": "1"})


def test_the_data_from_before_an_acknowledged_restore_may_not_come_back():
    before, restored = {"a": "12", "c": "1"}, {"a": "1", "b": "1", "c": "1"}
    assert oracle_at("SNAPSHOT RESTORE s", is_acknowledged=False).after_restart == [before, restored]
    oracle = oracle_at("SNAPSHOT RESTORE s", is_acknowledged=True)
    assert oracle.allows_after_restart(restored)
    assert not oracle.allows_after_restart(before)


@pytest.mark.parametrize("state", [State({"a": "1"}, is_logging=True),
                                   State({"a": "1", "b": "1", "c": "1"}, is_logging=False)])
def test_a_running_server_is_not_believed_if_it_has_lost_a_write_or_stopped_logging(state):
    oracle = oracle_at("MSET b 1 c 1", is_acknowledged=True)
    with pytest.raises(AssertionError):
        oracle.note_state(state)


def test_an_acknowledged_push_may_not_be_lost():
    oracle = oracle_at("grow", is_acknowledged=True, steps=SCENARIO)
    [data] = oracle.after_restart
    assert data["list"] == [f"m{number}" for number in range(130)]
    assert not oracle.allows_after_restart(data | {"list": data["list"][:-1]})


def test_an_acknowledged_pop_may_not_return():
    oracle = oracle_at("grow and pop", is_acknowledged=True, steps=SCENARIO)
    [data] = oracle.after_restart
    assert data["list"][0] == "m2"
    assert not oracle.allows_after_restart(data | {"list": ["m1", *data["list"]]})


@pytest.mark.parametrize("name, keys", [("LMOVE", {"list", "taken"}), ("SMOVE", {"set", "ints"}),
                                        ("grow", {"hash", "set", "ints", "zset", "list"})])
def test_a_move_or_a_transaction_in_flight_is_all_or_nothing(name, keys):
    oracle = oracle_at(name, is_acknowledged=False, steps=SCENARIO)
    before, done = oracle.after_restart
    assert {key for key in done if done[key] != before.get(key)} == keys
    assert not any(oracle.allows_after_restart(before | {key: done[key]}) for key in keys)
