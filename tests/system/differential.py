"""Sends the same commands to Firn and to Redis, and compares the replies."""

import os

from harness import Error, Map, Set, pairs, scored

SEEDS = range(int(os.environ.get("FIRN_SEEDS", 1)))
RELAY = "return redis.call(unpack(ARGV))"  # a script that runs one command
UNORDERED = {"KEYS", "HKEYS", "HVALS", "SMEMBERS", "SUNION", "SINTER", "SDIFF", "SPOP", "SRANDMEMBER", "HRANDFIELD",
             "ZRANDMEMBER"}


def without_negative_zero(reply):
    """Redis keeps the sign of a zero score only in a large sorted set, and Firn never does."""
    if isinstance(reply, (list, tuple)):
        return type(reply)(map(without_negative_zero, reply))
    return b"0" if reply == b"-0" else reply


def canonical(reply, command):
    """With types spelt out, and without the orders that neither server promises."""
    if command[1:3] == [RELAY, 0]:
        command = command[3:]
    name = str(command[0]).upper()
    if name.startswith(("Z", "BZ")):
        reply = without_negative_zero(reply)
    if not isinstance(reply, list):
        return (type(reply).__name__, reply)
    if name in ("SCAN", "SSCAN"):
        return canonical(reply[1], ["KEYS"])
    if name == "HSCAN":
        return canonical(reply[1], ["HGETALL"])
    if name == "ZSCAN":  # Redis spells a score of 1e17 or more in two ways there
        return sorted(scored(reply[1]))
    items = [canonical(item, [""]) for item in reply]
    has_flat_pairs = name in UNORDERED and str(command[-1]).startswith("WITH") and reply and type(reply[0]) is bytes
    if isinstance(reply, Map) or name == "HGETALL" or has_flat_pairs:
        return (type(reply).__name__, sorted(zip(items[::2], items[1::2])))
    return (type(reply).__name__, sorted(items) if name in UNORDERED or isinstance(reply, Set) else items)


def is_after_7_0(redis):
    return not redis.info("server")["redis_version"].startswith("7.0.")


def has_changed_since_7_0(command):
    """Firn answers as Redis 7.0 does, so these are not compared with a later one."""
    name, *rest = command
    return {
        "AUTH": len(rest) == 2,  # a refusal is left out of EXEC's reply, which then never ends
        "BITCOUNT": len(rest) > 1,  # a range is checked even if the key is missing
        "BITPOS": len(rest) > 2,  # the same
        "CLIENT": rest == ["SETNAME", b"\x00\xff\r\n"],  # the name is checked only up to a zero byte
        "COMMAND": rest == ["GETKEYS", "PING"],  # GETKEYS needs one argument fewer
    }.get(name.upper(), False)


def run_stream(generate, rng, ours, theirs, count):
    """Each of `ours` and `theirs` is two connections, so that one can trip the other's WATCH."""
    queued, is_later = [None, None], is_after_7_0(theirs[0])
    for _ in range(count):
        side = int(rng.random() < 0.2)
        for command in generate(rng):
            if is_later and has_changed_since_7_0(command):
                continue
            mine, redis = ours[side](*command), theirs[side](*command)
            name = str(command[0]).upper()
            if name == "EXEC" and isinstance(redis, list):
                assert len(mine) == len(redis)
                for sent, a, b in zip(queued[side], mine, redis):
                    assert canonical(a, sent) == canonical(b, sent), sent
            else:
                assert canonical(mine, command) == canonical(redis, command), command
            if name == "MULTI" and redis == "OK":
                queued[side] = []
            elif redis == "QUEUED" and not isinstance(redis, Error):
                queued[side].append(command)
    for connection in ours + theirs:
        connection("DISCARD")


def compare_across_lives(generate, rng, firn, redis, protocol, count):
    """Runs streams of `count` steps over live tables, a thawing snapshot and one that stays frozen."""
    def connect(server):
        connections = [server.client(), server.client()]
        for connection in connections:
            assert pairs(connection("HELLO", protocol))[b"proto"] == protocol
        return connections

    for life in range(4):
        ours, theirs = connect(firn), connect(redis)
        if life == 2:
            assert ours[0]("CONFIG", "SET", "thaw", "no") == ours[0]("SNAPSHOT", "RESTORE", "dump") == "OK"
        run_stream(generate, rng, ours, theirs, count)
        assert ours[0]("SNAPSHOT") == "OK"
        if life != 1:
            run_stream(generate, rng, ours, theirs, count)
        expected = theirs[0].contents()
        assert ours[0].contents() == expected
        assert firn.crash_and_restart().contents() == expected
        assert theirs[0]("SCRIPT", "FLUSH") == "OK"
