"""The comparison with Redis for what clients do not ask for: key events, invalidations and shard messages."""

import random
import re
from collections import Counter
from itertools import pairwise, product

import pytest
import test_differential
import test_differential_collections as collections
from differential import SEEDS, canonical, is_after_7_0
from harness import Error, encode, wait_until
from listeners import EVERYTHING, GENERATORS, Listener, freeze, redirecting, tracking

ALL_EVENTS = ("--notify-keyspace-events", "KEAnm")
ALL_KEYS = test_differential.KEYS + collections.KEYS + [collections.LEVEL]
families = pytest.mark.parametrize("family, steps", [("strings", 240), ("bits", 60), ("collections", 160)])


@pytest.fixture
def start_both(start, start_redis):
    def start_both(*flags):
        redis = start_redis(*flags)
        if is_after_7_0(redis.client()):
            pytest.skip("later versions have more events, and order them differently")
        return start(*flags), redis

    return start_both


def lives(firn):
    """Over live tables, and then twice over keys that have just been frozen."""
    yield
    for _ in range(2):
        freeze(firn.client())
        yield


def hearing_all_events(server, protocol):
    return Listener(server, protocol).subscribe("PSUBSCRIBE", "__key*")


def ask_both(clients, command):
    for client in clients:
        client.send(*command)
    return [client.reply() for client in clients]


def commands_of(family, rng):
    """Without a SET whose deadline has passed, since each server takes its own time to notice that."""
    def is_born_expired(command):
        return command[0].upper() == "SET" and any(a in ("EXAT", "PXAT") and b == 1 for a, b in pairwise(command))

    return [command for command in GENERATORS[family](rng) if not is_born_expired(command)]


# Key events.

def in_order(messages):
    """The order of all but "new", and that of each key's own events. MSET and SMOVE announce their new keys first."""
    events = [(channel, text) for _, _, channel, text in messages]
    named = [(text, channel) for channel, text in events if channel.startswith(b"__keyevent")]
    others = [(channel, text) for channel, text in events if text != b"new" and not channel.endswith(b":new")]
    return others, sorted(named, key=lambda event: event[0]), sorted(events)


@families
@pytest.mark.parametrize("seed", SEEDS)
def test_each_command_has_the_same_events(start_both, family, steps, seed):
    rng, servers, total = random.Random(seed), start_both(*ALL_EVENTS), 0
    listeners = [hearing_all_events(server, 2 + seed % 2) for server in servers]
    for _ in lives(servers[0]):
        writers, recent = [Listener(server) for server in servers], []
        for command in (command for _ in range(steps) for command in commands_of(family, rng)):
            _, reply = ask_both(writers, command)
            recent = [*recent, command] if reply == "QUEUED" or command[0].upper() == "EXEC" else [command]
            ours, theirs = (listener.heard() for listener in listeners)
            assert in_order(ours) == in_order(theirs), recent
            total += len(ours)
    assert total > steps


# Commands that wait for k, and those that then fill it.
LIST_WAITS = (["BLPOP k l 0", "BRPOP k 0", "BRPOPLPUSH k l 0", "BLMOVE k k LEFT RIGHT 0", "BLMOVE k text LEFT LEFT 0",
               "BLMPOP 0 2 l k RIGHT COUNT 2"],
              ["RPUSH k a", "RPUSH k a b c", "RPUSH spare a b;RENAME spare k", "MULTI;RPUSH k a;RPUSH k b;EXEC"])
SORTED_WAITS = (["BZPOPMIN k 0", "BZPOPMAX z k 0", "BZMPOP 0 1 k MAX COUNT 2"],
                ["ZADD k 1 a", "ZADD k 1 a 2 b 3 c", "ZADD spare 1 a 2 b;ZUNIONSTORE k 1 spare"])


@pytest.mark.parametrize("seed", SEEDS)
def test_serving_blocked_clients_has_the_same_events_and_invalidations(start_both, seed):
    def transcript(server):
        rng, seen = random.Random(seed), []
        listener, tracker, writer = hearing_all_events(server, 3), tracking(server, "BCAST"), server.client()
        waiters = [Listener(server), Listener(server)]
        for choices, arrivals in [LIST_WAITS, LIST_WAITS, SORTED_WAITS] * 10:
            writer.pipeline([("FLUSHALL",), ("SET", "text", "v")])
            waits, arrival = rng.choices(choices, k=2), rng.choice(arrivals)
            for count, (waiter, words) in enumerate(zip(waiters, waits), 1):
                waiter.send(*words.split())
                wait_until(lambda: int(writer.info("clients")["blocked_clients"]) == count)
            writer.pipeline(command.split() for command in arrival.split(";"))
            unblocked = [writer("CLIENT", "UNBLOCK", waiter.id) for waiter in waiters]
            seen.append((waits, arrival, unblocked, [waiter.reply() for waiter in waiters],
                         listener.heard(), set(tracker.invalidated())))
        return seen

    for ours, theirs in zip(*map(transcript, start_both(*ALL_EVENTS))):
        assert ours == theirs


def test_commands_that_the_generators_leave_out_have_the_same_events_and_invalidations(start_both):
    commands = ["DUMP k", "OBJECT ENCODING k", "OBJECT IDLETIME k", "OBJECT REFCOUNT k", "MEMORY USAGE k", "TTL k",
                "SPOP k", "SPOP k 1", "SPOP k 2", "SRANDMEMBER k", "RANDOMKEY", "WATCH k", "EXPIRE k 999", "COPY k c"]

    def transcript(server):
        listener, tracker, writer = hearing_all_events(server, 3), tracking(server), server.client()
        for command, members in product(commands, ["", "a", "a b c"]):
            writer.pipeline([("FLUSHALL",), ("SADD", "k", *members.split())])
            tracker(*command.split())
            writer("SET", "k", 1)
            yield command, members, listener.heard(), tracker.invalidated()

    for ours, theirs in zip(*map(transcript, start_both(*ALL_EVENTS))):
        assert ours == theirs


def test_each_class_selects_the_same_events(start_both):
    script = "SET s 1;GET none;HSET h f v;SADD t m;ZADD z 1 m;RPUSH l m;EXPIRE s 999;MOVE h 1;DEL s t z l;FLUSHALL"
    commands = [line.split() for line in script.split(";")]

    def transcript(server):
        client, listener = server.client(), hearing_all_events(server, 2)
        for classes in ["", "K", "A", "KA", "EA", "AKE", "Kg$lshzxetd", "KEq", "k", *(f"E{c}" for c in "g$lshzxetdmn")]:
            replies = client.pipeline([("CONFIG", "SET", "notify-keyspace-events", classes),
                                       ("CONFIG", "GET", "notify-keyspace-events"), *commands])
            yield classes, replies, listener.heard()

    for ours, theirs in zip(*map(transcript, start_both())):
        assert ours == theirs


# Invalidations.

class Trackers:
    """One server's clients in each mode. Any of `actors` may be given commands."""

    def __init__(self, server):
        self.plain = Listener(server)
        redirected, target = redirecting(server)
        broadcast, broadcast_target = redirecting(server, "BCAST", "PREFIX", "k", "PREFIX", "s", "PREFIX", "z1")
        self.actors = {"default": tracking(server), "noloop": tracking(server, "NOLOOP"),
                       "optin": tracking(server, "OPTIN"), "optout": tracking(server, "OPTOUT"),
                       "bcast": tracking(server, "BCAST", "NOLOOP"), "redirect": redirected, "prefixes": broadcast}
        self.hearers = self.actors | {"redirect": target, "prefixes": broadcast_target}

    def run(self, mode, commands):
        actor = self.actors.get(mode, self.plain)
        for command in commands:
            actor(*command)

    def invalidated(self):
        """Redis sends a prefix's keys once each and in their own order, even those that a flush has covered."""
        def as_broadcast(keys):
            return {EVERYTHING} if EVERYTHING in keys else set(keys)

        return {mode: (as_broadcast if mode in ("bcast", "prefixes") else Counter)(hearer.invalidated())
                for mode, hearer in self.hearers.items()}


def is_transactional(command):
    return command[0].upper() in ("MULTI", "EXEC", "DISCARD", "WATCH")


def tracked_step(rng, family, modes):
    """Who is to send what. Scripts come from a client that does not track, since Redis tracks their declared keys."""
    commands = [command for _ in range(rng.choice([1, 1, 3])) for command in commands_of(family, rng)]
    commands = [command for command in commands if not is_transactional(command) and command[0].upper() != "SWAPDB"]
    has_blocking = any(command[0].startswith(("BL", "BR", "BZ")) for command in commands)
    if has_blocking or rng.random() < 0.2:
        commands = [["MULTI"], *commands, ["EXEC"]]
    mode = "plain" if any("EVAL" in command[0].upper() for command in commands) else rng.choice(modes)
    if rng.random() < 0.4:
        commands.insert(0, ["EXISTS", *rng.sample(ALL_KEYS, 12)])
    if mode in ("optin", "optout") and rng.random() < 0.5:
        commands.insert(0, ["CLIENT", "CACHING", "YES" if mode == "optin" else "NO"])
    return mode, commands


@families
@pytest.mark.parametrize("seed", SEEDS)
def test_each_mode_has_the_same_invalidations(start_both, family, steps, seed):
    rng, servers, modes_told = random.Random(seed), start_both(), set()
    for _ in lives(servers[0]):
        sides = [Trackers(server) for server in servers]
        for _ in range(steps // 4):
            mode, commands = tracked_step(rng, family, list(sides[0].actors))
            for side in sides:
                side.run(mode, commands)
            ours, theirs = (side.invalidated() for side in sides)
            assert ours == theirs, (mode, commands)
            modes_told |= {mode for mode, keys in ours.items() if set(keys) - {EVERYTHING}}
    assert len(modes_told) >= 4


# The commands that set a connection's modes.

MODE_SLOTS = {
    "K": ["a", "ab", "b"], "H": ["news", "sport"], "P": ["a", "ab", "b", "c", ""], "Y": ["yes", "NO", "x"],
    "S": ["on", "OFF", "x"], "I": ["OTHER", "OTHER", "SELF", 0, -1, 10**9, "x"], "W": ["TIMEOUT", "error", "x"],
    "O": ["BCAST", "optin", "OPTOUT", "NOLOOP"] * 3 + ["PREFIX", "REDIRECT", "x"],
    "R": ["ON", "on", "OFF", "skip", "x"],
}
MODE_TEMPLATES = """
CLIENT TRACKING S|CLIENT TRACKING ON O|CLIENT TRACKING ON O|CLIENT TRACKING S O O|CLIENT TRACKING ON REDIRECT I O
CLIENT TRACKING ON REDIRECT I|CLIENT TRACKING ON REDIRECT I REDIRECT I|CLIENT TRACKING ON BCAST PREFIX P
CLIENT TRACKING ON PREFIX P PREFIX P O|CLIENT TRACKING|CLIENT CACHING Y|CLIENT CACHING Y|CLIENT CACHING Y Y
CLIENT TRACKING OFF|CLIENT GETREDIR
CLIENT TRACKINGINFO|CLIENT TRACKINGINFO|CLIENT TRACKINGINFO x|CLIENT INFO|CLIENT INFO|CLIENT NO-EVICT S|CLIENT NO-EVICT
CLIENT UNBLOCK I|CLIENT UNBLOCK I W|CLIENT UNBLOCK I W W|CLIENT REPLY R|CLIENT REPLY R|CLIENT REPLY R R
SSUBSCRIBE H|SSUBSCRIBE H H|SSUBSCRIBE|SUNSUBSCRIBE H|SUNSUBSCRIBE H H|SPUBLISH H K|SPUBLISH H K|SPUBLISH H|SUBSCRIBE H
UNSUBSCRIBE H H|PUBLISH H K|PUBSUB SHARDCHANNELS n*|PUBSUB SHARDCHANNELS H H|PUBSUB SHARDNUMSUB H H|PUBSUB SHARDNUMSUB
PUBSUB NUMSUB H|PUBSUB CHANNELS s*|READONLY|READWRITE|READONLY x|MODULE LIST|MODULE LIST x|MODULE|PING|ECHO K|RESET
""".strip().replace("\n", "|").split("|")
SHOWN_FIELDS = (b"flags=", b"sub=", b"psub=", b"ssub=", b"redir=", b"resp=")


def without_ids(reply, names):
    """And without the order of a client's prefixes, which Redis sorts."""
    if isinstance(reply, Error):
        return Error(re.sub(r"an existing prefix '\w*'", "an existing prefix", reply))
    if isinstance(reply, list):
        is_prefixes = reply[-2:-1] == [b"prefixes"]
        reply = [*reply[:-1], sorted(reply[-1])] if is_prefixes else reply
        return type(reply)(without_ids(item, names) for item in reply)
    if isinstance(reply, bytes) and b" laddr=" in reply:
        fields = [field.split(b"=") for field in reply.split() if field.startswith(SHOWN_FIELDS)]
        return [without_ids(int(value), names) if name == b"redir" else value for name, value in fields]
    return names.get(reply, reply) if isinstance(reply, int) else reply


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("seed", SEEDS)
def test_random_changes_of_mode_get_the_same_output(start_both, protocol, seed):
    """A muted client cannot tell which commands are answered, so each run of them ends in a RESET and a marker."""
    def transcript(server):
        for _ in range(20):  # so that no count in a reply can be taken for an id
            server.client().close()
        rng, client, other = random.Random(seed), Listener(server), Listener(server, protocol)
        other.subscribe("SSUBSCRIBE", "news")
        ids = {"SELF": client.id, "OTHER": other.id}
        for _ in range(60):
            commands = [[rng.choice(MODE_SLOTS.get(word, [word])) for word in template.split()]
                        for template in rng.choices(MODE_TEMPLATES, k=12)]
            client("HELLO", protocol)
            ending = [["PING"], ["RESET"], ["CLIENT", "REPLY", "ON"], ["CLIENT", "NO-EVICT", "OFF"], ["ECHO", "end"]]
            client.write(b"".join(encode(*(ids.get(word, word) for word in command)) for command in commands + ending))
            output = without_ids(list(iter(client.read, b"end")), {number: name for name, number in ids.items()})
            yield commands, [canonical(item, [""]) for item in output], other.heard()

    for ours, theirs in zip(*map(transcript, start_both())):
        assert ours == theirs
