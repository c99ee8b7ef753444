"""The same seeded commands, valid and invalid, go to Firn and to Redis, and the replies must be the same."""

import random

import pytest
from differential import SEEDS, canonical, compare_across_lives, is_after_7_0

# Deadlines are in the distant past or future, so the two clocks never matter.
FUTURE = 4102444800
KEYS = ["a", "b", "c", "key:1", "key:2", "", b"\x00\xff\r\n", "k" * 70]
INTEGERS = [0, 1, -1, 2, 5, -3, 100, 2**31, 2**63 - 1, -2**63, "01", "+1", " 1", "1.0", "x", "", 2**63]
VALUES = INTEGERS + ["hello", "3.14", "1e3", "-0.0", "inf", "nan", "0x10", b"\x00\r\n", "v" * 45, "w" * 5000]
SLOTS = {
    "K": KEYS, "V": VALUES, "N": INTEGERS,
    "O": [0, 1, 3, 10, 200, -1, "x", 2**29, 2**63 - 1],
    "D": [0, 1, 2, 3, 0, 1, -1, 16, "x", 2**31],
    "S": [10**6, 2 * 10**6, 0, -1, "x", 2**63 - 1, -2**63],
    "M": [10**9, 2 * 10**9, 0, -1, "x", 2**63 - 1],
    "T": [FUTURE, FUTURE + 5, 1, 0, -1, "x", 2**63 - 1],
    "U": [FUTURE * 1000 + 499, FUTURE * 1000 + 500, 2**62, 1, 0, "x"],
    "C": ["NX", "XX", "gt", "LT", "zz"],
    "P": ["*", "key:*", "?", "[a-b]", "[^a]", "k*k*", "\\a", "*[12]", "", "[", "**"],
    "H": ["news", "sport", "n*"],
    "F": ["1.5", "-0.25", "1e2", "3", "inf", "nan", "x", " 1", "1e5000"],
}
TEMPLATES = """
SET K V|SET K V|SET K N|SET K V NX|SET K V XX|SET K V GET|SET K V NX GET|SET K V KEEPTTL|SET K V EXAT T
SET K V PXAT U|SET K V XX PXAT U GET|SET K V NX XX|SET K V EX S KEEPTTL|SET K V EX S PX M|SETNX K V|GETSET K V
SET K V EX S;PEXPIREAT K U|SET K V PX M;PERSIST K|SETEX K S V;PERSIST K|PSETEX K M V;PERSIST K
GET K|GET K|GETDEL K|GETEX K|GETEX K PERSIST|GETEX K EXAT T|GETEX K PXAT U|GETEX K EX S;PERSIST K|GETEX K NX
MGET K K K|MSET K V K V|MSETNX K V K V|MSET K V K|INCR K|DECR K|INCRBY K N|DECRBY K N|INCRBYFLOAT K F
APPEND K V|STRLEN K|GETRANGE K N N|SUBSTR K N N|SETRANGE K O V|DEL K K|UNLINK K|EXISTS K K K|TYPE K|TOUCH K K
RENAME K K|RENAMENX K K|COPY K K|COPY K K REPLACE|COPY K K DB D|MOVE K D|KEYS P|SELECT D|SWAPDB D D
EXPIREAT K T|EXPIREAT K T C|PEXPIREAT K U C C|EXPIRE K S;PERSIST K|PEXPIRE K M;PERSIST K|PERSIST K
EXPIRETIME K|PEXPIRETIME K|PERSIST K;TTL K|PERSIST K;PTTL K|SCAN 0 COUNT 1000 MATCH P|SCAN 0 COUNT 99 TYPE V
SCAN x|SCAN 0 COUNT 0|OBJECT FREQ K|OBJECT NOPE K|MEMORY USAGE K SAMPLES x|RESTORE K N V|RESTORE K 0 V FREQ N
PING|PING V|ECHO V|AUTH V|AUTH V V|HELLO 4|HELLO x|CLIENT SETNAME K|CLIENT GETNAME|CLIENT KILL ID x|ROLE
MULTI|MULTI|EXEC|EXEC|EXEC|DISCARD|WATCH K K|UNWATCH|PUBLISH H V|PUBSUB NUMSUB H|PUBSUB NUMPAT|NOSUCH V K
COMMAND GETKEYS MSET K V K V|COMMAND GETKEYS PING V|CONFIG GET maxmemory-policy|CONFIG SET maxmemory x
CONFIG SET nosuch 1|SLOWLOG GET x|SCRIPT EXISTS V|SCRIPT KILL|EVALSHA V 0|EVAL L N K V|EVAL L 1 K V
EVAL L 1 K V|EVAL L 1 K V|EVAL_RO L 1 K V
""".strip().replace("\n", "|").split("|")
SLOTS["L"] = [
    "return redis.call('publish',KEYS[1],ARGV[1])",
    "return redis.call('set',KEYS[1],ARGV[1])", "return redis.call('get',KEYS[1])", "return {KEYS,ARGV}",
    "return redis.call('incrby',KEYS[1],ARGV[1])", "return redis.pcall('incr',KEYS[1])", "return nosuch",
    "return {1,2.9,'x',true,false,{ok='A'},{err='B c'},nil,3}", "return redis.error_reply('x')", "x = 1",
    "redis.setresp(3) return {redis.call('get',KEYS[1]) == nil, true}", "return {map={a={double=1.5}}}",
    "return {set={a=1}}", "return {1,2,ok='A'}", "return {1,2,3,4,5,6,err='B c'}", "return {1,2,x=3}",
    "return {big_number='123'}", "return {verbatim_string={format='md',string='a'}}",
    "return redis.sha1hex(ARGV[1])", "return cjson.encode({a=cjson.decode('[1,null]')})", "return (",
    "return bit.tohex(bit.bxor(5,3))", "error('boom')", "error({err='MY code'})", "redis.call('multi')",
    "return {pcall(redis.call,'nosuch')}", "redis.call('get')", "redis.call('get',{})", "redis.call()",
    "redis.call('select',1) return redis.call('exists',KEYS[1])", "return redis.status_reply('fine')",
    "#!lua flags=no-writes\nreturn redis.call('del',KEYS[1])", "#!lua\nreturn 1", "#!lua flags=z\n",
    "\n\nreturn redis.call('set',KEYS[1],0.1+0.2,'get')", "return redis.call('mget',KEYS[1],'none')",
    "local t = {} for i,n in ipairs{0,-0,1,-1,1.5,60000,2^53-1,2^53,1e17,2^63,1/0} do t[i] = redis.call('echo',n) end"
    " return t",
]

BIT_SLOTS = {
    "K": KEYS[:4],
    "V": [b"\xff" * 3, b"\xff" * 300, bytes(200) + b"\x10", "", 12345, random.Random(0).randbytes(4500)],
    "B": [0, 1] * 8 + [2, -1, "x"],
    "O": [0, 1, 7, 8, 9, 23, 24, 61, 64, 100, 1603, 2399, 35999] * 2 + [-1, "x", "#1", 2**32, 2**63 - 1],
    "I": [0, 1, 2, 7, 8, 13, 150, 1603, 2400, -1, -2, -8, -9, -70, -3000, -10**6, 2**63 - 1, -2**63, "x"],
    "U": ["BIT", "bit", "BIT", "BYTE", "x"],
    "P": ["AND", "or", "XOR"] * 3 + ["NOT", "x"],
    "T": ["i1", "u1", "i5", "u4", "i8", "u8", "u31", "i32", "i63", "u63", "i64"] * 5 + ["u64", "i0", "I8", "u", ""],
    "F": [0, 0, 3, 8, 61, 2390, 35990, "#0", "#1", "#3"] * 5 + [-1, "#", "#-1", 2**32, f"#{2**32}"],
    "N": [0, 1, -1, 7, 8, -16, -17, 127, 128, -128, -129, 255, 256, 2**31, 2**62, -2**62, -2**62 - 1, 2**63 - 1,
          -2**63, -2**63 + 127, -2**63 + 128] * 2 + ["x"],
    "W": ["WRAP", "sat", "SAT", "FAIL"] * 4 + ["x"],
}
BIT_TEMPLATES = """
SET K V|DEL K|SETBIT K O B|SETBIT K O B|GETBIT K O|BITCOUNT K|BITCOUNT K I I|BITCOUNT K I I U|BITCOUNT K I I U
BITPOS K B|BITPOS K B I|BITPOS K B I I|BITPOS K B I I U|BITPOS K B I I U|BITOP NOT K K|BITOP P K K|BITOP P K K K
BITOP P K K K K K|BITFIELD K|BITFIELD K|BITFIELD K|BITFIELD K|BITFIELD_RO K GET T F
""".strip().replace("\n", "|").split("|")
FIELD_STEPS = ["GET T F", "SET T F N", "INCRBY T F N", "OVERFLOW W SET T F N", "OVERFLOW W INCRBY T F N"]


def generate_for_bits(rng):
    def filled(template):
        return [rng.choice(BIT_SLOTS[word]) if word in BIT_SLOTS else word for word in template.split()]

    command = filled(rng.choice(BIT_TEMPLATES))
    if command[0].startswith("BITFIELD"):
        command += filled(" ".join(rng.choices(FIELD_STEPS, k=rng.randrange(5 if command[0] == "BITFIELD" else 2))))
    if "FAIL" in command:  # if every write fails, Redis grows the value without telling watchers or replicas
        command[2:2] = ["INCRBY", "u1", 5, 1]
    if rng.random() < 0.05:
        command[-1:] = rng.choice([[], [command[-1], "extra"], [command[-1], "OVERFLOW"]])
    return [command]


def generate(rng):
    """A list of commands. Those that give a relative deadline come with one that replaces it."""
    if rng.random() < 0.1:
        return generate_for_bits(rng)
    if rng.random() < 0.004:
        return [[rng.choice(["FLUSHDB", "FLUSHALL"]), *rng.choice([[], ["async"], ["x"]])]]
    parts = rng.choice(TEMPLATES).split(";")
    commands = [[rng.choice(SLOTS[w]) if w in SLOTS else w for w in part.split()] for part in parts]
    if len(commands) > 1:
        commands[1][1] = commands[0][1]
        return commands + [["PERSIST", commands[0][1]]]
    command = commands[0]
    if rng.random() < 0.05 and command[0] not in ("SCAN", "CONFIG", "HELLO", "SLOWLOG") and "EX" not in command:
        command[-1:] = [] if len(command) > 1 and rng.random() < 0.5 else [command[-1], "extra"]
    return [[rng.choice([str.upper, str.lower])(command[0]), *command[1:]]]


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("seed", SEEDS)
def test_random_streams_across_a_snapshot_and_a_crash(start, start_redis, protocol, seed):
    compare_across_lives(generate, random.Random(seed * 10 + protocol), start(), start_redis(), protocol, 1200)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_streams_of_bit_commands(start, start_redis, seed):
    compare_across_lives(generate_for_bits, random.Random(seed), start(), start_redis(), 2 + seed % 2, 600)


@pytest.mark.parametrize("protocol", [2, 3])
def test_subscriptions(start, start_redis, protocol):
    def transcript(server):
        listener, publisher = server.client(), server.client()
        listener("HELLO", protocol)
        listener.write(b"UNSUBSCRIBE\r\nSUBSCRIBE a b a\r\nPSUBSCRIBE a*\r\n")
        seen = [listener.read() for _ in range(5)]
        seen += publisher.pipeline([("PUBLISH", "a", "x"), ("PUBLISH", "c", "y"), ("PUBSUB", "CHANNELS", "b*"),
                                    ("PUBSUB", "NUMSUB", "a", "c"), ("PUBSUB", "NUMPAT")])
        listener.write(b"PING\r\nPING x\r\nGET k\r\nUNSUBSCRIBE a z\r\nPUNSUBSCRIBE\r\nRESET\r\nPING\r\n")
        return canonical(seen + [listener.read() for _ in range(10)], [""])

    assert transcript(start()) == transcript(start_redis())


@pytest.mark.parametrize("request_bytes", [
    b"*x\r\n", b"*1\r\n:1\r\n", b"*1\r\n$-1\r\n", b"*1\r\n$536870913\r\n", b'PING\n\r\nECHO "a\r\n',
    b"*3000000000\r\n", b"*0\r\n*-1\r\nECHO 'a b'\nECHO \"\\x41\\n\"\r\nQUIT\r\nPING\r\n", b"a" * 70000,
], ids=lambda data: repr(data[:12]))
def test_raw_input_gets_the_same_bytes_back(server, start_redis, request_bytes):
    def answer(target):
        connection = target.client()
        connection.write(request_bytes)
        return connection.stream.read()

    bystander = server.client()
    assert answer(server) == answer(start_redis())
    assert bystander("PING") == "PONG"


def test_arities_and_keys_are_those_of_redis(client, start_redis):
    redis = start_redis().client()
    is_later = is_after_7_0(redis)
    for name in client("COMMAND", "LIST"):
        (ours,), (theirs,) = client("COMMAND", "INFO", name), redis("COMMAND", "INFO", name)
        if name.startswith(b"snapshot") or (name == b"client|setinfo" and not is_later):
            assert theirs is None
        else:
            if is_later and name in (b"command|getkeys", b"command|getkeysandflags"):
                theirs[1] -= 1  # they need one argument fewer there
            if name in (b"ssubscribe", b"sunsubscribe", b"spublish"):
                theirs[3:6] = 0, 0, 0  # a cluster routes shard channels as it does keys
            assert (ours[:2], ours[3:6]) == (theirs[:2], theirs[3:6])
            for flag in ("write", "readonly", "denyoom", "fast", "no_auth"):
                assert (flag in ours[2]) == (flag in theirs[2]), name


def test_dump_and_restore_go_both_ways(client, start_redis):
    redis = start_redis().client()
    for value in VALUES + [-129, 70000, b"ab" * 50000, random.Random(1).randbytes(20000)]:
        for source, target in ((client, redis), (redis, client)):
            source("SET", "k", value)
            assert target("RESTORE", "copy", FUTURE * 1000, source("DUMP", "k"), "REPLACE", "ABSTTL") == "OK"
            assert (target("GET", "copy"), target("EXPIRETIME", "copy")) == (source("GET", "k"), FUTURE)
            assert client("OBJECT", "ENCODING", "k") == redis("OBJECT", "ENCODING", "k") or source is client
    redis("XADD", "stream", "*", "f", "v")
    assert "no stream type" in client("RESTORE", "other", 0, redis("DUMP", "stream"))
