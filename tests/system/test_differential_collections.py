"""The comparison with Redis for hashes, sets, sorted sets and lists, both packed and large."""

import random

import pytest
from differential import RELAY, SEEDS, canonical, compare_across_lives, is_after_7_0

FUTURE = 4102444800
HASHES, SETS, SORTED_SETS, LISTS = ["h1", "h2"], ["s1", "s2", "s3"], ["z1", "z2", "z3"], ["l1", "l2"]
KEYS = HASHES + SETS + SORTED_SETS + LISTS + ["text", "spare"]
LEVEL = "level"  # a sorted set whose scores are all equal, as ranges of members require

COMMON_MEMBERS = ["m0", "m1", "m2", "m3", 0, 1, 2, 3]
ODD_MEMBERS = ["", b"\x00\r\n", -1, "01", "+1", "1.0", 127, 128, -32769, 2**31, 2**63 - 1, -2**63, 2**63, "m",
               "x" * 64, "x" * 65, "y" * 239, "y" * 240, "z" * 9000]
SIZES = [2, 5, 20, 63, 65, 127, 129, 200, 511, 513, 700]  # around the limits of the packed forms
INDEXES = [0, 0, 1, 2, 5, 60, 127, 128, 400, -1, -1, -2, -7, -130, -600]
SCORES = [0, 1, 1, 2, 3, -1, 50, 300, "007", 1.5, -0.25, 0.1, 1700000000.123, 2**53 + 1, "1e17", "1e300", "inf", "-inf"]


def mostly(usual, unusual, chance=0.08):
    return lambda rng: [rng.choice(unusual if rng.random() < chance else usual)]


def one_of(*choices):
    return lambda rng: rng.choice(choices).split()


def member(rng):
    if rng.random() < 0.3:
        return [rng.choice([str, "m{}".format])(rng.randrange(700))]
    return mostly(COMMON_MEMBERS, ODD_MEMBERS, 0.15)(rng)


def many(each):
    """Distinct members, all integers or all not, with the words that `each` puts around them."""
    def expand(rng):
        spell, size = rng.choice([str, "m{}".format]), rng.choice(SIZES)
        numbers = rng.sample(range(rng.choice([size, 700])), size)
        return [word for number in numbers for word in each(rng, spell(number))]
    return expand


def score_bound(rng):
    return [rng.choice(["", "("]) + str(mostly(SCORES + ["-inf", "+inf"], ["", " 1", "1e999", "x", "nan"])(rng)[0])]


SLOTS = {
    "K": mostly(KEYS, KEYS), "H": mostly(HASHES, KEYS), "S": mostly(SETS, KEYS), "Z": mostly(SORTED_SETS, KEYS),
    "L": mostly(LISTS, KEYS), "X": lambda rng: [LEVEL], "U": mostly(SORTED_SETS * 2 + SETS + [LEVEL], KEYS),
    "M": member,
    "V": mostly([0, 5, -3, "1.5", "v", "value"], ODD_MEMBERS, 0.3),
    "I": mostly(INDEXES, ["x", "", "1.0", 2**63 - 1, -2**63]),
    "N": mostly([0, 1, 1, 2, 3, 10, 150], [-1, -2, "x", 2**63 - 1, -2**63], 0.2),
    "Q": mostly([1, 2, -1, -2, 5], [0, "x", 2**63 - 1, 1 - 2**63]),  # Redis overflows as it negates -2**63
    "A": mostly([1, -1, 7, 1000], ["x", "1.5", 2**63 - 1, -2**63]),
    "F": mostly(SCORES, ["-0", "0x10", "1e-320", "1e999", "nan", "x", "", " 1", "nx"]),
    "W": mostly([1, 2, -1, 0, 0.5, "inf"], ["x", "nan"]),
    "B": score_bound,
    "R": mostly(["-", "+", "-", "+", "[m1", "(m1", "[m3", "(m50", "[1", "(2", "[", "(", "[z"], ["m", "", "+x"]),
    "P": mostly(["*", "m*", "m1?", "[0-4]", "*0"], ["", "**"]),
    "T": mostly([0, 1, 0.5], [-1, "x"]),
    "WHOLE": mostly([0, 99999], ["x", -2**63]),  # counts that leave nothing to chance
    "KEYCOUNT": mostly([2], [0, 1, 3, -1, "x"], 0.2),
    "MEMBERS": many(lambda rng, name: [name]),
    "FIELDS": many(lambda rng, name: [name, rng.choice([rng.randrange(100), "v"])]),
    "SCORED": many(lambda rng, name: [rng.choice([rng.randrange(400), rng.randrange(40) / 8]), name]),
    "ZEROED": many(lambda rng, name: [0, name]),
    "IF": one_of("", "", "NX", "XX", "GT", "lt", "CH", "CH", "INCR"),
    "WITH": one_of("", "WITHSCORES"),
    "WAY": one_of("", "REV"),
    "BY": one_of("", "AGGREGATE SUM", "AGGREGATE min", "AGGREGATE MAX", "AGGREGATE MAX", "AGGREGATE x"),
    "PAGE": one_of("", "", "LIMIT 0 3", "LIMIT 2 -1", "LIMIT 100 50", "LIMIT 1 0", "LIMIT -1 2", "LIMIT x 1"),
    "END": mostly(["LEFT", "right"], ["x"]), "EXTREME": mostly(["MIN", "max"], ["x"]),
    "SIDE": mostly(["BEFORE", "after"], ["x"]),
}


def templates(text):
    return text.strip().replace("\n", "|").split("|")


FILLS = templates("HSET H FIELDS|SADD S MEMBERS|ZADD Z SCORED|ZADD X ZEROED|RPUSH L MEMBERS|LPUSH L MEMBERS")
FAMILIES = templates("""
HSET H M V|HSET H M V M V|HMSET H M V|HSETNX H M V|HGET H M|HMGET H M M M|HDEL H M M|HDEL H MEMBERS|HLEN H|HEXISTS H M
HSTRLEN H M|HGETALL H|HKEYS H|HVALS H|HINCRBY H M A|HINCRBYFLOAT H M F
SADD S M|SADD S M M M|SREM S M M|SREM S MEMBERS|SCARD S|SISMEMBER S M|SMISMEMBER S M M|SMEMBERS S|SMOVE S S M
SUNION S S|SINTER S S|SINTER S S S|SDIFF S S|SDIFF S S S S spare|SUNIONSTORE S S S|SINTERSTORE S S S
SDIFFSTORE S S S S|SINTERCARD KEYCOUNT S S|SINTERCARD 2 S S LIMIT N
ZADD Z F M|ZADD Z IF F M|ZADD Z IF IF F M|ZADD Z IF IF F M F M|ZADD Z IF SCORED|ZINCRBY Z F M|ZREM Z M M|ZREM Z MEMBERS
ZCARD Z|ZSCORE Z M|ZMSCORE Z M M|ZRANK Z M|ZREVRANK Z M|ZCOUNT Z B B|ZRANGE Z I I WAY WITH|ZRANGE Z I I WAY WAY PAGE
ZRANGE Z B B BYSCORE WAY PAGE WITH|ZREVRANGE Z I I WITH|ZRANGEBYSCORE Z B B WITH PAGE|ZREVRANGEBYSCORE Z B B PAGE WITH
ZRANGESTORE Z Z I I WAY|ZRANGESTORE Z Z B B BYSCORE WAY PAGE|ZRANGESTORE Z Z 0 -1 WITH|ZREMRANGEBYRANK Z I I
ZREMRANGEBYSCORE Z B B|ZADD X 0 M|ZLEXCOUNT X R R|ZRANGE X R R BYLEX WAY PAGE|ZRANGEBYLEX X R R PAGE WITH
ZREVRANGEBYLEX X R R PAGE|ZRANGESTORE Z X R R BYLEX WAY PAGE|ZREMRANGEBYLEX X R R|ZRANK X M
ZUNION KEYCOUNT U U WITH|ZUNION 3 U U U WEIGHTS W W W BY WITHSCORES|ZINTER KEYCOUNT U U BY WITH
ZINTER 2 U U WEIGHTS W W BY WITHSCORES|ZDIFF KEYCOUNT U U WITH|ZDIFF 4 U U U spare WITHSCORES|ZDIFF 1 U BY
ZUNIONSTORE Z 2 U U WEIGHTS W W BY|ZINTERSTORE Z KEYCOUNT U U BY|ZDIFFSTORE Z 2 U U WITH|ZINTERCARD KEYCOUNT U U
ZINTERCARD 2 U U LIMIT N|ZPOPMIN Z|ZPOPMIN Z N|ZPOPMAX Z|ZPOPMAX Z N|ZMPOP KEYCOUNT Z Z EXTREME
ZMPOP 2 Z Z EXTREME COUNT N
LPUSH L M|RPUSH L M M|LPUSHX L M M|RPUSHX L M|LPOP L|RPOP L|LPOP L N|RPOP L N|LLEN L|LINDEX L I|LRANGE L I I|LSET L I M
LINSERT L SIDE M M|LREM L I M|LTRIM L I I|LPOS L M|LPOS L M RANK Q COUNT N|LPOS L M RANK Q MAXLEN N|RPOPLPUSH L L
LMOVE L L END END|LMPOP KEYCOUNT L L END|LMPOP 2 L L END COUNT N
""")
# With a word fewer, the replies to these would be a matter of chance.
EXACT = templates("""
HRANDFIELD H WHOLE|HRANDFIELD H WHOLE WITHVALUES|SRANDMEMBER S WHOLE|SRANDMEMBER S 1 1|ZRANDMEMBER Z WHOLE WITH
ZRANDMEMBER Z 1 WITHVALUES|SPOP S WHOLE|SPOP none|HRANDFIELD none|ZRANDMEMBER none -3|HSCAN H 0 COUNT 99999 MATCH P
SSCAN S 0 MATCH P COUNT 99999|ZSCAN Z 0 COUNT 99999 MATCH P|HSCAN K x|SSCAN K 0 COUNT 0|ZSCAN K 0 TYPE zset
""")
# A transaction keeps these from waiting.
BLOCKING = templates("""
BLPOP L L T|BRPOP L L T|BRPOPLPUSH L L T|BLMOVE L L END END T|BLMPOP T KEYCOUNT L L END COUNT N|BZPOPMIN Z Z T
BZPOPMAX Z Z T|BZMPOP T KEYCOUNT Z Z EXTREME COUNT N
""")
GENERIC = templates(f"""
DEL K|TYPE K|EXISTS K K|RENAME K spare|COPY H H REPLACE|COPY S S REPLACE|COPY Z Z REPLACE|COPY L L REPLACE|DEL spare
SET text V|SET spare V GET|GET K|MGET K K|STRLEN K|APPEND text V|INCR K|GETRANGE K 0 1|GETDEL K|SETNX spare V
EXPIREAT K {FUTURE}|PERSIST K|EXPIRETIME K|SCAN 0 COUNT 99 TYPE hash|SCAN 0 COUNT 99 TYPE ZSET|MOVE K 1
MULTI|MULTI|EXEC|EXEC|EXEC|EXEC|WATCH K K
""")


def expand(rng, template):
    return [word for slot in template.split() for word in (SLOTS[slot](rng) if slot in SLOTS else [slot])]


def family_command(rng):
    kind = rng.choices([FILLS, FAMILIES, EXACT], [6, 86, 8])[0]
    command = expand(rng, rng.choice(kind))
    if kind is FAMILIES and rng.random() < 0.05:
        command[-1:] = rng.choice([[], [command[-1], "extra"]])
    return command


def generate(rng):
    chance = rng.random()
    if chance < 0.1:
        return [expand(rng, rng.choice(GENERIC))]
    if chance < 0.14:
        return [["MULTI"], expand(rng, rng.choice(BLOCKING)), ["EXEC"]]
    command = family_command(rng)
    commands = [["EVAL", RELAY, 0, *command] if chance < 0.22 else command]
    if command[0] == "LTRIM":  # in Redis it trips a watch even if it trims nothing, so make sure that both do
        commands.append(["RPUSHX", command[1], "m0"])
    return commands


@pytest.fixture
def redis(start_redis):
    server = start_redis()
    if is_after_7_0(server.client()):
        pytest.skip("later versions write scores differently, and take more options")
    return server


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("seed", SEEDS)
def test_random_streams_across_a_snapshot_and_a_crash(server, redis, protocol, seed):
    compare_across_lives(generate, random.Random(seed * 10 + protocol), server, redis, protocol, 500)


@pytest.mark.parametrize("seed", SEEDS)
def test_each_command_counts_lookups_and_trips_watches_as_in_redis(client, redis, seed):
    def observe(connection, command):
        _, _, reply, stats, _, executed = connection.pipeline([
            ("WATCH", *KEYS, LEVEL), ("CONFIG", "RESETSTAT"), command, ("INFO", "stats"), ("MULTI",), ("EXEC",)])
        lookups = sorted(line for line in stats.split() if line.startswith(b"keyspace_"))
        if command[0] == "SPOP":  # Redis counts a hit when it pops a whole set, and only then
            lookups = None
        if command[0] == "LTRIM":  # see generate
            executed = None
        return canonical(reply, command), lookups, executed

    rng, theirs = random.Random(seed), redis.client()
    assert client("SET", "text", "v") == theirs("SET", "text", "v")
    for _ in range(1500):
        command = family_command(rng)
        assert observe(client, command) == observe(theirs, command), command
