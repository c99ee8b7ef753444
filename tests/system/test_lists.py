"""Lists, and pops from sorted sets: the same seeded commands go to Firn and to Redis."""

import random

import pytest
from differential import compare_across_lives
from harness import Error

NAMES = """lpush rpush lpushx rpushx linsert lpop rpop llen lindex lset lrange ltrim lpos lrem rpoplpush lmove lmpop
blpop brpop brpoplpush blmove blmpop zpopmin zpopmax zmpop bzpopmin bzpopmax bzmpop""".split()
SLOTS = {
    "K": ["a", "a", "a", "b", "b", "c", "z", "z", "text"],
    "V": ["x", "y", "", 0, 7, -300, "07", 2**63 - 1, b"\x00\r\n", "v" * 70, "w" * 300],
    "N": [0, 0, 1, 1, -1, -1, 2, 3, -2, -3, 40, -40, 1000, 2**63 - 1, 1 - 2**63, "x"],
    "I": [0, 1, 2, -2**63],
    "J": [-1, -1, -2, 2**63 - 1],
    "C": [0, 1, 1, 2, 2, 5, -1, "x"],
    "E": ["LEFT", "left", "RIGHT", "right", "right", "min"],
    "M": ["MIN", "min", "MAX", "max", "max", "left"],
    "W": ["BEFORE", "after", "after", "x"],
    "S": [0, 1, -2, "1.5", "inf", "-inf"],
    "T": [0, 0, 1, "0.5", "-0.0001", -1, "x", "inf", "1e17", ""],
}
TEMPLATES = """
LPUSH K V|RPUSH K V V V|LPUSH K V V V V|LPUSHX K V V|RPUSHX K V|LINSERT K W V V|LSET K N V|LLEN K|LINDEX K N
LRANGE K N N|LRANGE K 0 -1|LTRIM K I J|LREM K C V|LREM K N V|LPOP K|RPOP K|LPOP K C|RPOP K C|LPOP K C C|LPOS K V
LPOS K V RANK N|LPOS K V COUNT C|LPOS K V RANK N COUNT C MAXLEN N|LPOS K V MAXLEN|LPOS K V V N|RPOPLPUSH K K
LMOVE K K E E|LMPOP 2 K K E|LMPOP C K K E COUNT C|LMPOP N K E|LMPOP 1 K E COUNT C COUNT C|LMPOP 1 K E COUNT
ZADD z S V S V S V|ZADD z S V S V S V|ZPOPMIN K|ZPOPMAX K|ZPOPMIN K C|ZPOPMAX K C|ZPOPMAX K C C|ZMPOP 2 K K M
ZMPOP C K M COUNT C|BLPOP K K T|BRPOP K T|BLMOVE K K E E T|BRPOPLPUSH K K T|BLMPOP T C K K E COUNT C
BZPOPMIN K K T|BZPOPMAX K T|BZMPOP T 2 K K M COUNT C|COMMAND GETKEYS BLMPOP T C K K E|COMMAND GETKEYS BLPOP K K T
""".strip().replace("\n", "|").split("|")


def draw(rng):
    words = [rng.choice(SLOTS[word]) if word in SLOTS else word for word in rng.choice(TEMPLATES).split()]
    return [["MULTI"], words, ["EXEC"]] if words[0].startswith("B") else [words]


@pytest.mark.parametrize("protocol, size", [(2, 0), (3, 0), (2, 120), (3, 1500)])
def test_the_same_replies_as_redis(client, start_redis, protocol, size):
    rng, redis = random.Random(size + protocol), start_redis().client()
    commands = [["SET", "text", "v"]]
    for _ in range(8):
        commands += [["DEL", "a", "b", "c", "z"], ["RPUSH", "a", "x", *rng.choices(SLOTS["V"], k=size)],
                     ["ZADD", "z", *(word for i in range(size + 1) for word in (i % 9, f"m{i}"))]]
        commands += [command for _ in range(300) for command in draw(rng)]
    client("HELLO", protocol), redis("HELLO", protocol)
    for command, ours, theirs in zip(commands, client.pipeline(commands), redis.pipeline(commands)):
        assert ours == theirs, command
    for field in ("keyspace_hits", "keyspace_misses", "errorstat_WRONGTYPE"):
        assert client.info()[field] == redis.info()[field]


@pytest.mark.slow
def test_the_same_data_as_redis_through_restarts_and_restores(server, start_redis):
    def generate(rng):
        if rng.random() < 0.01:
            return [["RPUSH", rng.choice("abc"), *rng.choices(SLOTS["V"], k=300)]]
        return draw(rng)

    compare_across_lives(generate, random.Random(1), server, start_redis(), 2, 300)


def test_the_same_rows_as_redis(client, start_redis):
    for ours, theirs in zip(*(c("COMMAND", "INFO", *NAMES) for c in (client, start_redis().client()))):
        assert ours[:7] == theirs[:7]
        assert ours[8][0][2:4] == theirs[8][0][2:4]


def test_a_list_that_moves_onto_itself_keeps_its_deadline(client):
    client.pipeline([("RPUSH", "a", "x"), ("EXPIRE", "a", 1000)])
    assert client("LMOVE", "a", "a", "LEFT", "RIGHT") == b"x" and client("TTL", "a") > 0


@pytest.mark.parametrize("pop", [("LPOP", "a"), ("RPOP", "a", 5), ("LMOVE", "a", "b", "LEFT", "LEFT"),
                                 ("BLPOP", "a", 0)])
def test_a_pop_whose_reply_does_not_fit_removes_nothing(start, pop):
    server = start("--client-output-buffer-limit", "normal 64kb 0 0")
    client, popper = server.client(), server.client()
    client("RPUSH", "a", "v" * 100000)
    popper.send(*pop)
    assert popper.is_closed()
    assert (client("LLEN", "a"), client("EXISTS", "b")) == (1, 0)


def test_a_move_that_finds_no_room_loses_nothing(start):
    client = start("--maxmemory", "4mb").client()
    pushed = 0
    while not isinstance(client("RPUSH", "a", "v" * 20000), Error):
        pushed += 1
    client.pipeline(("LMOVE", "a", f"to{i}", "LEFT", "LEFT") for i in range(pushed))
    assert sum(client("LLEN", key) for key in client("KEYS", "*")) == pushed
