"""A primary and its replica, both with the log on. They share the server's core."""

import itertools
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import copy

from contender import Contender

KEYS, ROUNDS = 5_000_000, 3
SET = {"keys": KEYS, "write_percent": 100}
FLAGS = " --appendonly yes --repl-diskless-sync-delay 0"

Rows = Iterator[tuple[str, float]]


def ms_until_in_step(primary: Contender, replica: Contender, began: float) -> float:
    primary.must("SET", "marker", began)
    while replica.ask("GET", "marker") != str(began).encode():
        time.sleep(0.005)
    return (time.perf_counter() - began) * 1e3


def follow(primary: Contender, replica: Contender) -> None:
    replica.must("REPLICAOF", "127.0.0.1", primary.port)


def following(primary: Contender, replica: Contender) -> Rows:
    began = time.perf_counter()
    follow(primary, replica)
    yield "a new replica's first correct GET, ms", ms_until_in_step(primary, replica, began)
    replica.wait_for_quiet()
    yield "the primary's CPU time for a SET, ns", primary.load(requests=KEYS // 5, **SET)["cpu_ns"]
    ms_until_in_step(primary, replica, time.perf_counter())
    replica.kill()
    began = time.perf_counter()
    replica.start(flags=f"--replicaof 127.0.0.1 {primary.port}")
    yield "a killed replica back in step, ms", ms_until_in_step(primary, replica, began)


def confirming(primary: Contender, replica: Contender) -> Rows:
    """Each run starts with the replica in step, since only one of the two settings lets it fall behind."""
    for _, needed in itertools.product(range(ROUNDS), (0, 1)):
        ms_until_in_step(primary, replica, time.perf_counter())
        for server in (primary, replica):
            server.wait_for_quiet()
        primary.must("CONFIG", "SET", "min-sync-replicas", needed)
        yield f"a SET with `min-sync-replicas {needed}`, ns", primary.load(milliseconds=1000, **SET)["ns"]
    primary.must("CONFIG", "SET", "min-sync-replicas", 0)


def syncing_under_writes(primary: Contender, replica: Contender) -> Rows:
    """The replica has a key of its own, so a Firn must take a new snapshot for it, as a Redis always does."""
    replica.must("SET", "other", "data")
    primary.wait_for_quiet()
    before = peak = primary.memory()
    with ThreadPoolExecutor() as pool:
        writes = pool.submit(primary.load, milliseconds=12_000, **SET)
        follow(primary, replica)
        while not writes.done():
            peak = max(peak, primary.memory())
            time.sleep(0.2)
    writes.result()
    yield "the primary's peak memory in a full sync under writes, %", 100 * peak / before


def measure(contender: Contender) -> Rows:
    logging = copy(contender)
    logging.command += FLAGS
    with copy(logging) as primary:
        primary.fill(KEYS)
        primary.wait_for_quiet()
        with copy(logging) as replica:
            yield from following(primary, replica)
            if contender.name == "Firn":
                yield from confirming(primary, replica)
        with copy(logging) as replica:
            yield from syncing_under_writes(primary, replica)


def replication(contenders: list[Contender]) -> Iterator[tuple[str, str, str, float]]:
    for _, contender in itertools.product(range(ROUNDS), contenders[:2]):
        yield from (("replica", row, contender.name, value) for row, value in measure(contender))
