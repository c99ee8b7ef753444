"""Random elements and scans of collections, whose replies a comparison with Redis cannot check."""

import random
from collections import Counter

import pytest
from differential import SEEDS
from harness import MB, Error, scored


class Kind:
    def __init__(self, add, remove, draw, scan, option=None):
        self.add, self.remove, self.draw, self.scan, self.option = add, remove, draw, scan, option

    def fill(self, client, numbers):
        """Each member is m<number>, and its value or score is the number."""
        words = {"HSET": lambda n: (f"m{n}", n), "SADD": lambda n: (f"m{n}",), "ZADD": lambda n: (n, f"m{n}")}[self.add]
        assert not isinstance(client(self.add, "k", *(word for n in numbers for word in words(n))), Error)

    def numbers(self, items, are_paired=False):
        if are_paired:
            assert all(member == b"m%d" % payload for member, payload in scored(items))
        return [int(member[1:]) for member in (items[::2] if are_paired else items)]


KINDS = {"hash": Kind("HSET", "HDEL", "HRANDFIELD", "HSCAN", "WITHVALUES"),
         "set": Kind("SADD", "SREM", "SRANDMEMBER", "SSCAN"),
         "zset": Kind("ZADD", "ZREM", "ZRANDMEMBER", "ZSCAN", "WITHSCORES")}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def assert_even(drawn, size):
    """The server seeds itself, so the bound is one that chance passes less than once in 10^10 runs."""
    counts, expected = Counter(drawn), len(drawn) / size
    assert set(counts) == set(range(size))
    assert sum((count - expected) ** 2 / expected for count in counts.values()) < size + 10 * size ** 0.5 + 50


@every_kind
def test_samples_are_the_right_size_and_even(client, kind):
    options = [kind.option] if kind.option else []
    for size in (20, 600):
        kind.fill(client, range(size))
        for count in (size // 10, size // 2, -size * 2):
            replies = client.pipeline([(kind.draw, "k", count, *options)] * (40 * size // abs(count)))
            samples = [kind.numbers(reply, bool(options)) for reply in replies]
            assert {len(sample if count < 0 else set(sample)) for sample in samples} == {abs(count)}
            assert_even([number for sample in samples for number in sample], size)
        if size == 20:
            assert_even(kind.numbers(client.pipeline([(kind.draw, "k")] * 800)), size)


@pytest.mark.parametrize("spell", ["%d", "m%d"])
def test_pops_return_each_member_once_and_outlive_a_crash(server, client, spell):
    left = {spell.encode() % n for n in range(3000)}
    client("SADD", "k", *left)
    for count in (None, 1, 0, 30, 1500, 1420, None, 2, 20, 24, 5):
        popped = [client("SPOP", "k")] if count is None else client("SPOP", "k", count)
        assert len(set(popped) & left) == len(popped) == min(1 if count is None else count, len(left))
        left -= set(popped)
        if count in (30, 20):
            client = server.crash_and_restart()
        assert set(client("SMEMBERS", "k")) == left
    assert client("EXISTS", "k") == 0


def test_pops_from_a_small_set_are_even(client):
    members = [f"m{n}" for n in range(20)]
    replies = client.pipeline([("SADD", "k", *members), ("SPOP", "k"), ("SADD", "k", *members), ("SPOP", "k", 3)] * 700)
    assert_even(KINDS["set"].numbers(replies[1::4]), 20)
    assert_even(KINDS["set"].numbers(sum(replies[3::4], [])), 20)


@every_kind
def test_a_count_too_large_to_reply_with_is_refused(server, client, kind):
    kind.fill(client, range(3))
    before = server.memory("VmHWM")
    assert client(kind.draw, "k", -2**62).startswith("OOM")
    assert client("EVAL", "return redis.call(ARGV[1], 'k', ARGV[2])", 0, kind.draw, -2**62).startswith("OOM")
    assert server.memory("VmHWM") - before < 16 * MB
    assert sorted(kind.numbers(client(kind.draw, "k", 2**62))) == [0, 1, 2]


@every_kind
@pytest.mark.parametrize("seed", SEEDS)
def test_a_scan_returns_every_member_that_stays_while_others_come_and_go(client, kind, seed):
    rng = random.Random(seed)
    for lasting in (10, 400):
        client("DEL", "k")
        present = rng.sample(range(2000), 2000)
        kind.fill(client, present)
        passing, seen, cursor, next_number = present[:], set(), 0, 2000
        stays = {passing.pop(rng.randrange(len(passing))) for _ in range(lasting)}
        for step in range(10000):
            cursor, items = client(kind.scan, "k", cursor, "COUNT", 25)
            seen.update(kind.numbers(items, bool(kind.option)))
            if cursor == b"0":
                break
            if step % 24 < 6:
                arrivals = range(next_number, next_number + 400)
                kind.fill(client, arrivals)
                passing += arrivals
                next_number += 400
            elif passing:
                rng.shuffle(passing)
                client(kind.remove, "k", *(f"m{n}" for n in passing[:400]))
                del passing[:400]
        assert cursor == b"0" and step > 6 and stays <= seen


def test_a_pop_whose_reply_does_not_fit_removes_nothing(start):
    server = start("--client-output-buffer-limit", "normal 100kb 0 0")
    assert server.client()("SADD", "k", *(f"{n:01000}" for n in range(1000))) == 1000
    for count in (200, 900, 1000):
        popper = server.client()
        popper.send("SPOP", "k", count)
        popper.send("QUIT")
        assert popper.is_closed() and server.client()("SCARD", "k") == 1000
