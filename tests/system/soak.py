"""A long, bounded run of everything at once, checked against a model. Usage: soak.py SECONDS [SEED]

Each client owns its keys, of every type, so it knows what they hold. Keys with deadlines may be evicted or expire, and
so may be missing, but are never wrong. Beside them, a flood of scripts and of brief keys keeps the cache full and
gives upkeep no rest. The first two thirds of the run has a kill -9 or a shutdown every few seconds. The last third
is one process, whose resident memory must end no higher than it was in the middle of that third. Throughout,
replays included, resident memory stays near the limit, and dead keys and restarts do not add to the data.
"""

import random
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from statistics import median

from collection_model import MOST_PACKED, add, changes_of, keys_of, members, random_write, read_values
from harness import MB, Error, Server, encode, wait_until

CLIENTS = 4
LASTING = 6000  # keys of each client that have no deadline
CACHED = 60000  # and that have one
COLLECTIONS_OF_A_KIND = 6  # with no deadline
COLLECTIONS = [key for kind in MOST_PACKED for key in keys_of(kind, COLLECTIONS_OF_A_KIND)]
CACHED_COLLECTIONS = 40  # of each kind
COUNTS = {"hash": "HLEN", "set": "SCARD", "ints": "SCARD", "zset": "ZCARD", "list": "LLEN"}

# A client's batch. Its reads of strings are two MGETs, of so many keys.
LASTING_WRITES = 100
COLLECTION_WRITES = 20
CACHED_WRITES = 50
LASTING_READS = 50
CACHED_READS = 100
COMMANDS_PER_BATCH = LASTING_WRITES + COLLECTION_WRITES + CACHED_WRITES + 2
BATCHES_PER_ROUND = 8  # what ends a round takes several trips, and each of those waits behind the flood
BATCHES_PER_PHASE = 300  # the lasting keys grow for one phase and shrink for the next, so that tables resize

LIMIT = 32 * MB
MOST_RESIDENT = LIMIT + 24 * MB  # a snapshot's queue takes 8 MB and its builder 6, and a script may go 4 past
MOST_BRIEF_KEYS = 100000  # a few milliseconds' worth are alive
FLOOD_DB = CLIENTS
BRIEF_DB = CLIENTS + 1
FLOOD = """for i = 1, ARGV[1] do redis.call('set', KEYS[1] .. ':' .. i, string.rep('f', 1000), 'EX', 9999) end
    redis.call('setrange', KEYS[1], ARGV[2], '!') redis.call('expire', KEYS[1], 9999)
    redis.call('copy', KEYS[1], KEYS[1] .. ':copy') redis.call('rename', KEYS[1], KEYS[1] .. ':renamed')"""


def keep_connected(server, stop, begin, work):
    """Runs `work` again and again, on a new connection after each restart."""
    while not stop.is_set():
        try:
            client = server.client()
            wait_until(lambda: client("PING") == "PONG")
            begin(client)
            while not stop.is_set():
                work(client)
        except ConnectionError:
            time.sleep(0.02)


def flood(server, stop, seed):
    rng = random.Random(seed)
    brief = b"".join(encode("SET", b"@@@@@@@@%d" % i, "v", "PX", 2) for i in range(20000))

    def work(client):
        scripts = [("EVAL", FLOOD, 1, rng.randbytes(8), rng.choice([50] * 9 + [2000]), rng.choice([9, 9, MB]))
                   for _ in range(10)]
        assert client.pipeline([("SELECT", FLOOD_DB), *scripts, ("SELECT", BRIEF_DB)]) == ["OK", *[None] * 10, "OK"]
        client.write(brief.replace(b"@@@@@@@@", rng.randbytes(8)))
        assert [client.read() for _ in range(20000)] == ["OK"] * 20000
        assert client("DBSIZE") < MOST_BRIEF_KEYS, "expiry has fallen behind"

    keep_connected(server, stop, lambda client: None, work)


def watch_memory(server, stop):
    """Returns the most that it saw."""
    most = 0
    while not stop.wait(0.005):
        with suppress(OSError, StopIteration):  # between processes
            most = max(most, server.memory())
        assert most < MOST_RESIDENT, f"{most / MB:.1f} MB are resident"
    return most


def lasting_key(number):
    return b"l%d" % number


def cached_value(key):
    return key * 100


class Tenant:
    """One client, with a database to itself.

    Its lasting keys have no deadline, so nothing evicts them, and the model says exactly what each holds. Its cached
    keys have deadlines and need no model: each is missing, or holds the one value that is ever written to it.
    """

    def __init__(self, db, seed):
        self.db = db
        self.rng = random.Random(seed * 100 + db)
        self.model = {}  # the lasting keys, once every write that was sent has run; None for a deleted one
        self.undo = []  # for each write that awaits its reply, in order, what its keys held before it
        self.popping = None  # the key and count of a SPOP that awaits its reply
        self.batches = 0

    def random_lasting_key(self):
        return lasting_key(self.rng.randrange(LASTING))

    def random_value(self):
        if self.rng.random() < 0.0001:
            return self.rng.randbytes(300000)  # a slab to itself, which a snapshot pins
        return self.rng.randbytes(self.rng.choice([0, 8, 40, 40, 300, 2000]))

    def next_write(self):
        """A command, and what the keys that it changes then hold."""
        key = self.random_lasting_key()
        value = self.random_value()
        old_value = self.model.get(key) or b""
        is_growing = self.batches // BATCHES_PER_PHASE % 2 == 0
        share_of_deletes = 0.1 if is_growing else 0.9
        choice = self.rng.random()
        if choice > 1 - share_of_deletes:
            return ("DEL", key), {key: None}
        if choice < 0.02:
            return ("EVAL", "redis.call('set',KEYS[1],ARGV[1])", 1, key, value), {key: value}
        if choice < 0.08 and len(old_value) < 5000:
            return ("APPEND", key, value), {key: old_value + value}
        other_key = self.random_lasting_key()
        return ("MSET", key, value, other_key, value), {key: value, other_key: value}

    def next_collection_write(self):
        command = random_write(self.rng, self.model, COLLECTIONS_OF_A_KIND)
        return command, changes_of(self.model, command)

    def expected_values(self, keys):
        return [self.model.get(key) for key in keys]

    def check_after_restart(self, client):
        """Every acknowledged write must be there. Of the batch that was in flight, the log may hold any number of
        writes from its start, each of them whole. So those are undone in the model, last first, until it matches."""
        client("SELECT", self.db)
        keys = [lasting_key(number) for number in range(LASTING)]
        actual = client("MGET", *keys) + read_values(client, COLLECTIONS)
        if self.popping:
            key, count = self.popping
            self.note_pop(key, count, (self.model[key] - (read_values(client, [key])[0] or set())) or None)
        while actual != self.expected_values(keys + COLLECTIONS):
            assert self.undo, f"database {self.db} is in no state that the acknowledged writes allow"
            self.model.update(self.undo.pop())
        self.undo = []

    def note_pop(self, key, count, popped):
        """`popped` is None if the command never ran."""
        if popped is not None:
            assert popped <= self.model[key] and len(popped) == min(count, len(self.model[key])), f"a bad pop of {key}"
            self.model[key] = self.model[key] - popped or None
        self.popping = None

    def pop_at_random(self, client):
        """The model cannot foresee which members go, so no other write is in flight."""
        key = self.rng.choice(keys_of(self.rng.choice(["set", "ints"]), COLLECTIONS_OF_A_KIND))
        if self.model.get(key):
            self.popping = key, self.rng.choice([1, 3, 50])
            self.note_pop(*self.popping, {name.decode() for name in client("SPOP", *self.popping)})

    def cache_a_collection(self, client):
        """Each has a size of its own, packed or large. It is evicted or expires whole."""
        kind = self.rng.choice(list(MOST_PACKED))
        written, *read = (self.rng.randrange(CACHED_COLLECTIONS) for _ in range(5))

        def size_of(number):
            return 1 + 2 * MOST_PACKED[kind] * number // CACHED_COLLECTIONS

        key = f"c{kind}{written}"
        replies = client.pipeline([("MULTI",), ("DEL", key), add(kind, key, members(kind, 0, size_of(written))),
                                   ("PEXPIRE", key, self.rng.choice([50, 2000, 10**6])), ("EXEC",),
                                   *((COUNTS[kind], f"c{kind}{number}") for number in read)])
        assert replies[4][1:] == [size_of(written), 1], replies
        for number, count in zip(read, replies[5:]):
            assert count in (0, size_of(number)), f"c{kind}{number} has {count} elements"

    def run_round(self, client):
        for _ in range(BATCHES_PER_ROUND):
            self.run_batch(client)
        self.pop_at_random(client)
        self.cache_a_collection(client)
        keys = self.rng.sample(COLLECTIONS, 8)
        assert read_values(client, keys) == self.expected_values(keys), f"one of {keys} differs from its model"

    def run_batch(self, client):
        commands = []
        writers = [self.next_write] * LASTING_WRITES + [self.next_collection_write] * COLLECTION_WRITES
        self.rng.shuffle(writers)
        for writer in writers:
            command, changes = writer()
            self.undo.append({key: self.model.get(key) for key in changes})
            self.model.update(changes)
            commands.append(command)
        cached = [b"c%d" % self.rng.randrange(CACHED) for _ in range(CACHED_READS)]
        for key in cached[:CACHED_WRITES]:
            commands.append(("SET", key, cached_value(key), "PX", self.rng.choice([50, 2000, 10**6])))
        lasting = [self.random_lasting_key() for _ in range(LASTING_READS)]
        commands += [("MGET", *cached), ("MGET", *lasting)]

        *write_replies, from_cache, from_lasting = client.pipeline(commands)
        errors = [reply for reply in write_replies if isinstance(reply, Error)]
        assert not errors, errors
        for key, value in zip(cached, from_cache):
            assert value in (None, cached_value(key)), f"{key} holds a value that was never written to it"
        assert from_lasting == self.expected_values(lasting), f"database {self.db} differs from its model"
        self.undo = []  # the whole batch is acknowledged
        self.batches += 1


def check_size_of_data(client):
    """A flood's key takes a kilobyte, whether it is in memory or has been left in the file."""
    wait_until(lambda: client.number("thaw_in_progress") == 0)
    assert client.pipeline([("SELECT", FLOOD_DB), ("DBSIZE",)])[1] < LIMIT / 1000, "restarts add to the data"


def main(seconds, seed=1):
    rng = random.Random(seed)
    stop = threading.Event()
    samples = []  # of resident memory, in the last third
    restarts = 0
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(CLIENTS + 2) as pool:
        server = Server(Path(folder) / "data", "--maxmemory", LIMIT, "--maxmemory-policy", "volatile-lru",
                        "--auto-aof-rewrite-min-size", "8mb", "--loglevel", "notice").start()
        tenants = [Tenant(db, seed) for db in range(CLIENTS)]
        futures = [pool.submit(keep_connected, server, stop, t.check_after_restart, t.run_round) for t in tenants]
        futures += [pool.submit(flood, server, stop, seed), pool.submit(watch_memory, server, stop)]
        began = time.monotonic()
        try:
            while (elapsed := time.monotonic() - began) < seconds and not any(f.done() for f in futures):
                admin = server.client()
                admin.send(*rng.choice([("BGSAVE",), ("SNAPSHOT", "CREATE", "side"), ("SCAN", 0)]))
                time.sleep(rng.random() * 0.5)
                assert server.is_running(), server.log
                if elapsed > seconds * 2 / 3:
                    samples.append(server.memory())
                elif rng.random() < 0.05:
                    check_size_of_data(server.client())
                    server.stop(rng.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM]))
                    server.start()
                    restarts += 1
            totals = server.client().info()
        finally:
            stop.set()
            server.stop()
        for future in futures:
            future.result()
    quarter = len(samples) // 4
    middle = median(samples[quarter:2 * quarter])
    end = median(samples[-quarter:])
    print(f"{sum(t.batches for t in tenants) * COMMANDS_PER_BATCH:,} commands, {restarts} restarts; since the last, "
          f"{totals['evicted_keys']} keys evicted, {totals['expired_keys']} expired, {totals['rdb_saves']} saves; "
          f"resident memory {middle / 1e6:.1f} MB, then {end / 1e6:.1f} MB, "
          f"and at most {futures[-1].result() / 1e6:.1f} MB")
    has_refilled = len(samples) >= 100  # memory takes some seconds to fill again after the last restart
    assert has_refilled and restarts, "run it for longer"
    assert int(totals["evicted_keys"]) and int(totals["expired_keys"])
    assert end < middle * 1.1, "resident memory is still growing"


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
