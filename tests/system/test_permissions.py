"""The walk of the command table: no command that names a key reaches it without the right to.

Which commands name keys is taken from their syntax and from Redis, and never from the rows that the check reads.
"""

import hashlib
import re

import pytest
from differential import RELAY
from harness import Error, pairs

FUTURE = 4102444800
READ_SCRIPT = "return(redis.call('get',KEYS[2]))"
WORDS = {"SCRIPT": READ_SCRIPT, "DIGEST": hashlib.sha1(READ_SCRIPT.encode()).hexdigest()}

# Each single capital is a key: a String, a Hash, a sEt, a Zset, a List, or None yet.
EXAMPLES = """
GET S|SET S v|SET S v GET|SET S v XX get KEEPTTL|SETNX N v|SETEX S 999 v|PSETEX S 999999 v|GETSET S v|GETDEL S|GETEX S
GETEX S PERSIST|MGET S S S|MSET S v S v S v|MSETNX N v N v|STRLEN S|GETRANGE S 0 -1|SUBSTR S 0 -1|APPEND S v
SETRANGE S 1 v|INCR S|DECR S|INCRBY S 2|DECRBY S 2|INCRBYFLOAT S 0.5
SETBIT S 0 1|GETBIT S 2|BITCOUNT S|BITPOS S 1|BITOP OR S S S|BITOP NOT S S|BITFIELD S GET u8 0|BITFIELD S SET u8 0 1
BITFIELD S GET u8 0 OVERFLOW SAT INCRBY u8 0 1|BITFIELD_RO S GET u8 0
DEL S H L|UNLINK S H L|EXISTS S H L|TOUCH S H L|TYPE S|RENAME S S|RENAMENX S N|COPY S N|COPY H S REPLACE|COPY S N DB 1
MOVE S 1|DUMP S|RESTORE S 0 PAYLOAD REPLACE|EXPIRE S 999|PEXPIRE S 999999|EXPIREAT S 1|PEXPIREAT S 1|PERSIST S|TTL S
PTTL S|EXPIRETIME S|PEXPIRETIME S|OBJECT ENCODING S|OBJECT FREQ S|OBJECT IDLETIME S|OBJECT REFCOUNT S|MEMORY USAGE S
HGET H m|HMGET H m|HLEN H|HEXISTS H m|HSTRLEN H m|HGETALL H|HKEYS H|HVALS H|HRANDFIELD H 9 WITHVALUES|HSCAN H 0
HSET H f v|HMSET H f v|HSETNX H f v|HDEL H m|HINCRBY H m 1|HINCRBYFLOAT H m 0.5
SADD E v|SREM E m|SCARD E|SISMEMBER E m|SMISMEMBER E m|SMEMBERS E|SRANDMEMBER E 9|SSCAN E 0|SPOP E 9|SMOVE E E m
SUNION E E E|SINTER E E E|SDIFF E E E|SUNIONSTORE E E E|SINTERSTORE E E E|SDIFFSTORE E E E|SINTERCARD 3 E E E LIMIT 1
ZADD Z 1 v|ZADD Z INCR 1 m|ZINCRBY Z 1 m|ZREM Z m|ZCARD Z|ZSCORE Z m|ZMSCORE Z m|ZRANK Z m|ZREVRANK Z m|ZSCAN Z 0
ZRANDMEMBER Z 9|ZCOUNT Z 0 inf|ZLEXCOUNT Z - +|ZRANGE Z 0 -1|ZREVRANGE Z 0 -1|ZRANGEBYSCORE Z 0 inf
ZREVRANGEBYSCORE Z inf 0|ZRANGEBYLEX Z - +|ZREVRANGEBYLEX Z + -|ZRANGESTORE Z Z 0 -1|ZREMRANGEBYRANK Z 0 0
ZREMRANGEBYSCORE Z 0 inf|ZREMRANGEBYLEX Z - +|ZUNION 3 Z E Z|ZINTER 2 Z Z WEIGHTS 1 2|ZDIFF 2 Z Z WITHSCORES
ZUNIONSTORE Z 2 Z E|ZINTERSTORE Z 2 Z Z|ZDIFFSTORE Z 2 Z Z|ZINTERCARD 2 Z Z|ZPOPMIN Z|ZPOPMAX Z|ZMPOP 2 Z Z MIN
BZPOPMIN Z Z 1|BZPOPMAX Z Z 1|BZMPOP 1 2 Z Z MAX COUNT 2
LPUSH L v|RPUSH L v|LPUSHX L v|RPUSHX L v|LLEN L|LINDEX L 0|LRANGE L 0 -1|LPOS L m|LINSERT L AFTER m v|LSET L 0 v
LREM L 0 m|LTRIM L 0 0|LPOP L|RPOP L|LMPOP 2 L L LEFT|LMOVE L L LEFT RIGHT|RPOPLPUSH L L|BLPOP L L 1|BRPOP L L 1
BLMPOP 1 2 L L RIGHT|BLMOVE L L LEFT RIGHT 1|BRPOPLPUSH L L 1
WATCH S H L|EVAL SCRIPT 2 S S v|EVALSHA DIGEST 2 S S v|EVAL_RO SCRIPT 2 S S v|EVALSHA_RO DIGEST 2 S S v
SNAPSHOT GET past S
""".strip().replace("\n", "|").split("|")
KINDS = "SHEZLN"
PLACES = range(1, 6)
KEY_ARGUMENT = re.compile(r"\b(\w*key|source|destination)\b")

# For each place, users that have every right to the keys in the others. Their rights to its own are:
RIGHTS = {"stranger": [], "reader": ["%R~?{}"], "writer": ["%W~?{}"], "owner": ["~?{}"]}

DENIED = "NOPERM this user has no permissions to access one of the keys used as arguments"
DENIED_IN_SCRIPT = "ERR The user executing the script can't access at least one of the keys"


def secret(place):
    """What the values of the keys in that place start with, even after an increment."""
    return f"7391{place}"


def filling(key):
    kind, value = key[0], secret(key[1]) + "55"
    fill = {"S": ("SET", value), "H": ("HSET", "m", value), "E": ("SADD", "m", value), "N": ("DEL",),
            "Z": ("ZADD", value, "m", value, value), "L": ("RPUSH", value, "m", value)}[kind]
    return [("DEL", key), (fill[0], key, *fill[1:]), ("EXPIREAT", key, FUTURE)]


class Request:
    """An example, with each key named for its kind and its place."""

    def __init__(self, example, payload):
        words = example.split()
        self.keys = {place: f"{word}{place}" for place, word in enumerate(words) if len(word) == 1 and word in KINDS}
        known = {**WORDS, "PAYLOAD": payload}
        self.words = [self.keys.get(place) or known.get(word, word) for place, word in enumerate(words)]
        self.name = "|".join(words[:2 if words[0] in ("OBJECT", "MEMORY", "SNAPSHOT") else 1]).lower()
        self.for_redis = ["GET", self.words[3]] if self.name == "snapshot|get" else self.words

    def __repr__(self):
        return " ".join(map(str, self.words))


def prepare(admin):
    """Makes the users, the keys and the script, and returns the requests."""
    replies = admin.pipeline([
        *[("ACL", "SETUSER", f"{role}{place}", "on", "nopass", "+@all", f"~?[^{place}]",
           *[rule.format(place) for rule in rules]) for role, rules in RIGHTS.items() for place in PLACES],
        *[command for kind in KINDS for place in PLACES for command in filling(f"{kind}{place}")],
        ("SCRIPT", "LOAD", READ_SCRIPT), ("SET", "sample", "v"), ("DUMP", "sample")])
    assert not [reply for reply in replies if isinstance(reply, Error)]
    return [Request(example, replies[-1]) for example in EXAMPLES]


def directly(client, words):
    return client.pipeline([words, ("UNWATCH",)])[0]


def in_a_transaction(client, words):
    _, queued, executed = client.pipeline([("MULTI",), words, ("EXEC",)])
    if queued == "QUEUED":
        return executed[0]
    assert executed.startswith("EXECABORT")
    return queued


def in_a_script(client, words):
    """The script declares no key, so only the check of its own call stands in the way."""
    reply = client("EVAL", RELAY, 0, *words)
    return Error(DENIED) if isinstance(reply, Error) and reply.startswith(DENIED_IN_SCRIPT) else reply


class Walk:
    def __init__(self, server):
        self.admin = server.client()
        self.requests = prepare(self.admin)
        assert self.admin("SNAPSHOT", "CREATE", "past") == "OK"
        self.clients = {f"{role}{place}": server.client() for role in RIGHTS for place in PLACES}
        assert {client("AUTH", name, "") for name, client in self.clients.items()} == {"OK"}
        names = [request.name for request in self.requests]
        self.flags = {name: info[2] for name, info in zip(names, self.admin("COMMAND", "INFO", *names))}

    def cases(self, way):
        """Every key of every request that can be run that way."""
        for request in self.requests:
            is_barred = {in_a_script: "noscript" in self.flags[request.name],
                         in_a_transaction: request.name == "watch"}.get(way)
            yield from ((request, place) for place in request.keys if not is_barred)

    def state(self, *keys):
        return self.admin.pipeline((name, key) for key in keys for name in ("DUMP", "PEXPIRETIME"))

    def refill(self, request):
        if "write" in self.flags[request.name]:
            self.admin.pipeline([*(command for key in request.keys.values() for command in filling(key)),
                                 ("SELECT", 1), ("FLUSHDB",), ("SELECT", 0)])

    def run_as_owner(self, way, request, place):
        policy = ("CONFIG", "SET", "maxmemory-policy")
        if request.name == "object|freq":
            self.admin(*policy, "allkeys-lfu")
        reply = way(self.clients[f"owner{place}"], request.words)
        if request.name == "object|freq":
            self.admin(*policy, "noeviction")
        return reply


@pytest.fixture
def walk(start):
    return Walk(start("--appendonly", "no"))


def documented_with_keys(docs):
    for name, fields in pairs(docs).items():
        fields = pairs(fields)
        arguments = [pairs(argument) for argument in fields.get(b"arguments", [])]
        if any(KEY_ARGUMENT.search(argument[b"name"].decode()) for argument in arguments):
            yield name.decode()
        yield from documented_with_keys(fields.get(b"subcommands", []))


def test_every_command_whose_syntax_has_a_key_has_an_example(walk):
    assert set(documented_with_keys(walk.admin("COMMAND", "DOCS"))) == {request.name for request in walk.requests}


def test_the_examples_have_the_keys_and_need_the_rights_that_they_do_in_redis(walk, start_redis):
    redis = start_redis().client()
    prepare(redis)
    names = walk.admin("COMMAND", "LIST")
    with_keys = {name.decode() for name, info in zip(names, redis("COMMAND", "INFO", *names))
                 if info and any("not_key" not in pairs(spec)[b"flags"] for spec in info[8])}
    assert with_keys | {"snapshot|get"} == {request.name for request in walk.requests}
    for request in walk.requests:
        assert redis("COMMAND", "GETKEYS", *request.for_redis) == [key.encode() for key in request.keys.values()]
        users = [f"{role}{place}" for role in RIGHTS for place in request.keys]
        ours = walk.admin.pipeline(("ACL", "DRYRUN", user, *request.words) for user in users)
        theirs = redis.pipeline(("ACL", "DRYRUN", user, *request.for_redis) for user in users)
        assert [reply == "OK" for reply in ours] == [reply == "OK" for reply in theirs], request


@pytest.mark.parametrize("way", [directly, in_a_transaction, in_a_script])
def test_a_user_with_no_right_to_a_key_can_neither_read_nor_change_it(walk, way):
    before = walk.admin.contents()
    for request, place in walk.cases(way):
        assert way(walk.clients[f"stranger{place}"], request.words) == DENIED, (request, place)
    assert walk.admin.contents() == before
    for request, place in walk.cases(way):
        reply = walk.run_as_owner(way, request, place)
        assert reply is not None and not isinstance(reply, Error), (request, place)
        walk.refill(request)


@pytest.mark.parametrize("way", [directly, in_a_transaction, in_a_script])
def test_nor_can_it_read_the_key_in_a_snapshot(walk, way):
    assert walk.admin("FLUSHALL") == "OK"
    assert {client("SNAPSHOT", "USE", "past") for client in walk.clients.values()} == {"OK"}
    assert walk.clients["owner1"]("GET", "S1") == f"{secret(1)}55".encode()
    for request, place in walk.cases(way):
        assert way(walk.clients[f"stranger{place}"], request.words) == DENIED, (request, place)
        if "readonly" in walk.flags[request.name] and request.name != "object|freq":  # a snapshot has no counts
            assert secret(place) not in str(way(walk.clients[f"writer{place}"], request.words)), (request, place)
            reply = walk.run_as_owner(way, request, place)
            assert reply is not None and not isinstance(reply, Error), (request, place)


@pytest.mark.parametrize("way", [directly, in_a_script])
def test_a_user_that_may_only_read_changes_nothing(walk, way):
    allowed = set()
    for request, place in walk.cases(way):
        before = walk.state(request.keys[place])
        reply = way(walk.clients[f"reader{place}"], request.words)
        assert walk.state(request.keys[place]) == before, (request, place)
        if reply != DENIED:
            allowed.add(request.name)
            walk.refill(request)
    assert allowed >= {"get", "copy", "zunionstore", "bitfield"}


@pytest.mark.parametrize("way", [directly, in_a_script])
def test_a_user_that_may_only_write_never_sees_the_value(walk, way):
    readers = [("GET",), ("HVALS",), ("SMEMBERS",), ("ZRANGE", 0, -1, "WITHSCORES"), ("LRANGE", 0, -1)]
    allowed, shown = set(), []
    for request, place in walk.cases(way):
        client = walk.clients[f"writer{place}"]
        reply = way(client, request.words)
        if reply != DENIED:
            allowed.add(request.name)
            others = [key for at, key in request.keys.items() if at != place]
            seen = [reply, client.pipeline((name, key, *rest) for key in others for name, *rest in readers)]
            if secret(place) in str(seen):
                shown.append(str(request))
            walk.refill(request)
    assert allowed >= {"set", "del", "lmove", "strlen"}
    assert shown == ["ZADD Z1 INCR 1 m"]  # which in Redis too needs only the right to write
