"""A long, bounded run of everything at once, checked against a model. Usage: soak.py SECONDS [SEED]

Each client owns its keys, so it knows what they hold. Keys with deadlines may be evicted or expire, and so
may be missing, but are never wrong. Beside them, a flood of scripts and of brief keys keeps the cache full and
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

from harness import MB, Error, Server, encode, wait_until

CLIENTS, LASTING, CACHED = 4, 6000, 60000
LIMIT = 32 * MB
MOST_RESIDENT = LIMIT + 24 * MB  # a snapshot's queue takes 8 MB and its builder 6, and a script may go 4 past
MOST_BRIEF_KEYS = 100000  # a few milliseconds' worth are alive
FLOOD_DB, BRIEF_DB = CLIENTS, CLIENTS + 1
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


class Tenant:
    def __init__(self, server, number, seed):
        self.server, self.db, self.rng = server, number, random.Random(seed * 100 + number)
        self.model, self.unsure, self.batches = {}, [], 0

    def next_write(self, growing):
        """A command, and the keys that it gives new values."""
        key, other = (b"l%d" % self.rng.randrange(LASTING) for _ in range(2))
        value = self.rng.randbytes(self.rng.choice([0, 8, 40, 40, 300, 2000]) if self.rng.random() < 0.9999 else 300000)
        choice = self.rng.random()
        if choice > (0.9 if growing else 0.1):
            return ("DEL", key), {key: None}
        if choice < 0.02:
            return ("EVAL", "redis.call('set',KEYS[1],ARGV[1])", 1, key, value), {key: value}
        if choice < 0.08 and len(self.model.get(key) or b"") < 5000:
            return ("APPEND", key, value), {key: (self.model.get(key) or b"") + value}
        return ("MSET", key, value, other, value), {key: value, other: value}

    def settle(self, client):
        """After a crash, some first part of the batch in flight has happened, and all that came before."""
        client("SELECT", self.db)
        keys = [b"l%d" % i for i in range(LASTING)]
        actual = dict(zip(keys, client("MGET", *keys)))
        for changes in reversed([{}] + self.unsure):  # each holds the values to go back to
            if all(self.model.get(key) == actual[key] for key in keys):
                self.unsure = []
                return
            self.model.update(changes)
        raise AssertionError(f"database {self.db} is in no state that the acknowledged writes allow")

    def batch(self, client):
        commands = []
        for _ in range(100):
            command, changes = self.next_write(self.batches // 300 % 2 == 0)
            self.unsure.append({key: self.model.get(key) for key in changes})
            self.model.update(changes)
            commands.append(command)
        cached = [b"c%d" % self.rng.randrange(CACHED) for _ in range(100)]
        commands += [("SET", key, key * 100, "PX", self.rng.choice([50, 2000, 10**6])) for key in cached[:50]]
        lasting = [b"l%d" % self.rng.randrange(LASTING) for _ in range(50)]
        *replies, from_cache, from_lasting = client.pipeline(commands + [("MGET", *cached), ("MGET", *lasting)])
        assert not [reply for reply in replies if isinstance(reply, Error)], replies
        assert all(value in (None, key * 100) for key, value in zip(cached, from_cache))
        assert from_lasting == [self.model.get(key) for key in lasting]
        self.unsure, self.batches = [], self.batches + 1


def check_size_of_data(client):
    """A flood's key takes a kilobyte, whether it is in memory or has been left in the file."""
    wait_until(lambda: client.number("thaw_in_progress") == 0)
    assert client.pipeline([("SELECT", FLOOD_DB), ("DBSIZE",)])[1] < LIMIT / 1000, "restarts add to the data"


def main(seconds, seed=1):
    rng, stop, samples, restarts, totals = random.Random(seed), threading.Event(), [], 0, {}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(CLIENTS + 2) as pool:
        server = Server(Path(folder) / "data", "--maxmemory", LIMIT, "--maxmemory-policy", "volatile-lru",
                        "--auto-aof-rewrite-min-size", "8mb", "--loglevel", "notice").start()
        tenants = [Tenant(server, number, seed) for number in range(CLIENTS)]
        futures = [pool.submit(keep_connected, server, stop, t.settle, t.batch) for t in tenants]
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
    middle, end = median(samples[quarter:2 * quarter]), median(samples[-quarter:])
    print(f"{sum(t.batches for t in tenants) * 152:,} commands, {restarts} restarts; since the last, "
          f"{totals['evicted_keys']} keys evicted, {totals['expired_keys']} expired, {totals['rdb_saves']} saves; "
          f"resident memory {middle / 1e6:.1f} MB, then {end / 1e6:.1f} MB, "
          f"and at most {futures[-1].result() / 1e6:.1f} MB")
    has_settled = len(samples) >= 100  # memory takes some seconds to fill again after the last restart
    assert has_settled and restarts, "run it for longer"
    assert int(totals["evicted_keys"]) and int(totals["expired_keys"])
    assert end < middle * 1.1, "resident memory is still growing"


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
