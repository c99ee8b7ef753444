"""A long, bounded run of everything at once, checked against a model. Usage: soak.py SECONDS [SEED]

Each client owns its keys, so it knows what they hold. Keys with deadlines may be evicted or expire, and so
may be missing, but are never wrong. The first two thirds of the run has a kill -9 every few seconds. The last
third is one process, whose resident memory must end no higher than it was in the middle of that third.
"""

import random
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from harness import Error, Server

CLIENTS, LASTING, CACHED = 4, 6000, 60000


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

    def run(self, stop):
        while not stop.is_set():
            try:
                client = self.server.client()
                client("SELECT", self.db)
                self.settle(client)
                while not stop.is_set():
                    self.batch(client)
            except ConnectionError:
                time.sleep(0.02)


def main(seconds, seed=1):
    rng, stop, samples, kills, totals = random.Random(seed), threading.Event(), [], 0, {}
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(CLIENTS) as pool:
        server = Server(Path(folder) / "data", "--maxmemory", "32mb", "--maxmemory-policy", "volatile-lru",
                        "--auto-aof-rewrite-min-size", "8mb", "--loglevel", "notice").start()
        tenants = [Tenant(server, number, seed) for number in range(CLIENTS)]
        futures = [pool.submit(tenant.run, stop) for tenant in tenants]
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
                    server.crash_and_restart()
                    kills += 1
            totals = server.client().info()
        finally:
            stop.set()
            server.stop()
        for future in futures:
            future.result()
    quarter = len(samples) // 4
    middle, end = median(samples[quarter:2 * quarter]), median(samples[-quarter:])
    print(f"{sum(t.batches for t in tenants) * 152:,} commands, {kills} kills; since the last, "
          f"{totals['evicted_keys']} keys evicted, {totals['expired_keys']} expired, {totals['rdb_saves']} saves; "
          f"resident memory {middle / 1e6:.1f} MB, then {end / 1e6:.1f} MB")
    has_settled = len(samples) >= 100  # memory takes some seconds to fill again after the last kill
    assert has_settled and kills and int(totals["evicted_keys"]) and int(totals["expired_keys"]), "run it for longer"
    assert end < middle * 1.1, "resident memory is still growing"


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
