"""What applications send besides GET and SET, and a restart after a crash."""

import itertools
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack
from copy import copy

from contender import LOAD_CORE, Contender

KEYS, ROUNDS, CRASHES = 5_000_000, 7, 3
ANY = "__rand_int__"  # redis-benchmark puts a number of 12 digits in its place
KEY, VALUE = f"key:{ANY}", "v" * 32
LIMITER = """
local count = redis.call('INCR', KEYS[1])
if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
return {count, redis.call('PTTL', KEYS[1])}
"""

# For each row: how many requests, the depth of the pipeline, and redis-benchmark's last words.
REQUESTS = {
    "MGET of 10, pipeline 16": (40_000, 16, ["MGET", *[KEY] * 10]),
    "MSET of 50": (5_000, 1, ["MSET", *[KEY, VALUE] * 50]),
    "INCR, pipeline 64": (400_000, 64, ["INCR", f"visits:{ANY}"]),
    "SET with EX, pipeline 64": (400_000, 64, ["SET", KEY, VALUE, "EX", "1000"]),
    "a rate limiter's script, pipeline 64": (80_000, 64, ["EVAL", LIMITER, "1", f"limit:{ANY}", "60000"]),
    "connect and GET": (3_000, 1, ["-k", "0", "GET", KEY]),
}

Samples = Iterator[tuple[str, str, str, float]]


def cpu_ns(server: Contender, requests: int, pipeline: int, words: list[str]) -> float:
    flags = f"-p {server.port} -r {KEYS} -n {requests} -P {pipeline} -q"
    before = server.cpu_ns()
    subprocess.run([*LOAD_CORE, "redis-benchmark", *flags.split(), *words], capture_output=True, check=True)
    return (server.cpu_ns() - before) / requests


def commands(contenders: list[Contender]) -> Samples:
    with ExitStack() as stack:
        servers = [stack.enter_context(contender) for contender in contenders if contender.is_like_redis]
        for server in servers:
            server.fill(KEYS)
        for (row, request), _, server in itertools.product(REQUESTS.items(), range(ROUNDS), servers):
            yield "commands", row, server.name, cpu_ns(server, *request)


def crash(contenders: list[Contender]) -> Samples:
    """The log is rewritten only when asked, so that each server has the same writes to replay."""
    for contender in (copy(contender) for contender in contenders if contender.is_like_redis):
        contender.command += " --appendonly yes --auto-aof-rewrite-percentage 0"
        with contender as server:
            server.fill(KEYS)
            server.must("BGREWRITEAOF")
            server.wait_for_quiet()
            server.load(keys=KEYS, requests=KEYS, write_percent=100)
            server.must("SET", "last", "write")
            time.sleep(2)  # for the log's last sync
            for _ in range(CRASHES):
                server.kill()
                milliseconds, answer = server.start("GET", "last")
                assert answer == b"write"
                yield "crash", "kill -9 to the first correct GET, ms", server.name, milliseconds
