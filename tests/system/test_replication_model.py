"""Four servers with different clocks go through seeded writes and mishaps. Equal positions must mean equal data.

The seed decides what is done, though not how far each server has got by then. FIRN_SEEDS runs more of them.
"""

import os
import random
import re
from contextlib import ExitStack, suppress

import pytest
from collection_model import after, random_write, read_data
from harness import BUILD, Error
from replicas import Relay, catch_up, following, position, syncs

SEEDS, STEPS, DATABASES = int(os.environ.get("FIRN_SEEDS", 2)), 60, 3
SKEWS = (0, 1, -1, 3600)  # seconds
LONG_AGO = -100_000  # by this clock no key has expired, so that a replica shows all that it holds
LOG_HEADER_BYTES = 48


class Node:
    def __init__(self, make_server, folder, number, stack):
        self.clock = folder / f"clock{number}"
        self.skew = SKEWS[number]
        self.set_clock(self.skew)
        self.storage = ("--appendonly", "no") if number == 3 else ("--auto-aof-rewrite-min-size", "200kb")
        self.server = make_server(program=BUILD / "firn-server-faulty", env={"FAULT_CLOCK": str(self.clock)})
        self.door = stack.enter_context(Relay(self.server))  # which its replicas come through
        self.primary = None
        self.start()

    def set_clock(self, seconds_ahead):
        self.clock.with_suffix(".new").write_text(str(seconds_ahead))
        self.clock.with_suffix(".new").replace(self.clock)

    def start(self):
        role = following(self.primary.door) if self.primary else ()
        self.server.flags = (*self.storage, "--repl-backlog-size", "100kb", "--shutdown-timeout", 0, *role)
        self.client = self.server.start().client()

    def follow(self, primary):
        self.primary = primary
        where = ("127.0.0.1", primary.door.port) if primary else ("NO", "ONE")
        assert self.client("REPLICAOF", *where).startswith("OK")

    def lose_tail(self, rng):
        """As a power cut could. Earlier segments were synced before the last was begun."""
        logs = sorted(self.server.dir.glob("*.log"))
        if logs and (size := len(logs[-1].read_bytes().rstrip(b"\0"))) > LOG_HEADER_BYTES:
            os.truncate(logs[-1], rng.randint(max(LOG_HEADER_BYTES, size - 20_000), size))

    def state(self):
        """(position, contents), or None if it moved meanwhile or has no history."""
        assert self.client("CLIENT", "PAUSE", 10**6, "WRITE") == "OK"
        self.set_clock(LONG_AGO)
        before, contents = position(self.client), None
        with suppress(KeyError, TypeError, ValueError):  # a key changed as it was read
            contents = self.client.contents(DATABASES)
        is_still = position(self.client) == before and before[0].strip("0")
        assert contents is not None or not is_still
        self.set_clock(self.skew)
        assert self.client("CLIENT", "UNPAUSE") == "OK"
        return (before, contents) if is_still else None


class Model:
    def __init__(self, make_server, folder, seed, stack):
        self.rng = random.Random(seed)
        self.nodes = [Node(make_server, folder, number, stack) for number in range(len(SKEWS))]
        self.seen, self.comparisons, self.resumes = {}, 0, 0
        self.promote(self.nodes[0])

    def replicas(self):
        return [node for node in self.nodes if node is not self.leader]

    def promote(self, node):
        """Each of the others follows the new leader or one that already does."""
        self.leader = node
        node.follow(None)
        placed = [node]
        for other in self.rng.sample(self.replicas(), len(self.nodes) - 1):
            other.follow(self.rng.choice([node, *placed]))
            placed.append(other)

    def brief_write(self):
        """Of a key in database 1 or 2, whose outcome may depend on whether it has expired."""
        rng = self.rng
        key, other, ms = f"k{rng.randrange(12)}", f"k{rng.randrange(12)}", rng.choice([1, 5, 30, 200, 10**7])
        return rng.choice([
            ("SET", key, 1, "PX", ms), ("SET", key, 2, "NX"), ("SET", key, 3, "KEEPTTL"), ("INCR", key),
            ("APPEND", key, "7"), ("SETRANGE", key, 2, "8"), ("INCRBYFLOAT", key, 0.1), ("GETEX", key, "PX", ms),
            ("PEXPIRE", key, ms), ("PEXPIRE", key, ms), ("PERSIST", key), ("RPUSH", key, *range(rng.choice([1, 200]))),
            ("HINCRBY", key, "f", 1), ("SADD", key, *range(rng.choice([3, 600]))), ("SPOP", key, 2),
            ("ZINCRBY", key, 1, other), ("RENAME", key, other), ("COPY", key, other, "REPLACE"), ("DEL", key),
            ("SETBIT", key, rng.randrange(100), 1), ("BITFIELD", key, "INCRBY", "u7", 3, 5),
            ("BITOP", "XOR", key, key, other), ("MSET", key, 4, other, 5),
            ("MOVE", key, rng.choice([1, 2])), ("SELECT", rng.choice([1, 2])),
            ("EVAL", "redis.call('SET', KEYS[1], redis.call('TIME')[2], 'PX', 20)", 1, key),
            rng.choice([("SWAPDB", 1, 2), ("FLUSHDB",), ("GET", key), ("GET", key), ("GET", key)])])

    def write(self):
        client = self.leader.client
        data = read_data(client)
        commands = []
        for _ in range(self.rng.randrange(1, 12)):
            commands.append(random_write(self.rng, data, 2))
            data = after(data, commands[-1])
        assert not [reply for reply in client.pipeline(commands) if isinstance(reply, Error)]
        brief = [self.brief_write() for _ in range(self.rng.randrange(40))]
        client.pipeline([("SELECT", 1), *brief[:20], ("MULTI",), *brief[20:], ("EXEC",), ("SELECT", 0)])

    def restart(self, node, loses_tail):
        self.resumes += syncs(node.client)[1]
        if loses_tail or self.rng.random() < 0.7:
            node.server.kill()
        else:
            node.server.stop()
        if loses_tail:
            node.lose_tail(self.rng)
        node.start()
        self.compare(node)

    def restore(self):
        client = self.leader.client
        assert client("SNAPSHOT", "CREATE", "point") == "OK"
        self.write()
        assert client("SNAPSHOT", "RESTORE", "point") == "OK"

    def compare(self, node):
        if state := node.state():
            self.comparisons += state[0] in self.seen
            assert self.seen.setdefault(*state) == state[1], f"at {state[0]}"

    def settle(self):
        for node in self.nodes:
            node.door.allow(None)
        catch_up(self.leader.client, *(node.client for node in self.replicas()))
        for node in self.nodes:
            self.compare(node)

    def step(self):
        rng = self.rng
        node = rng.choice(self.nodes)
        self.write()
        self.compare(self.leader)
        rng.choice([
            lambda: self.compare(node), lambda: self.compare(node), self.settle, node.door.cut,
            lambda: node.door.allow(rng.choice([0, 100, 10_000])), lambda: node.door.allow(None),
            lambda: self.restart(node, False), lambda: self.restart(node, True), lambda: self.promote(node),
            lambda: node.client("BGSAVE"), rng.choice([self.restore, self.settle]),
        ])()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(SEEDS))
def test_equal_positions_hold_equal_data(make_server, tmp_path, seed):
    with ExitStack() as stack:
        model = Model(make_server, tmp_path, seed, stack)
        for _ in range(STEPS):
            model.step()
            for node in model.nodes:
                assert not re.search("damaged|no primary should|no replica should|cannot be applied", node.server.log)
        model.settle()
        assert model.comparisons > 10 and model.resumes + sum(syncs(node.client)[1] for node in model.nodes) > 3
