"""Collections of each type, at the sizes around which Firn and Redis change their encodings."""

import itertools
import random
from collections.abc import Iterator
from contextlib import ExitStack

from contender import Contender
from harness import encode

ELEMENTS, REQUESTS, PIPELINE, ROUNDS = 1_000_000, 64_000, 64, 5
SIZES = (5, 50, 500, 5_000, ELEMENTS)

# In Lua, with k for the key, m for a member of 16 bytes and i for its number.
ADDERS = {"hash": "'hset', k, m, m", "set": "'sadd', k, m", "sorted set": "'zadd', k, i * 7919 % 1000003, m",
          "list": "'rpush', k, m"}
# A write and a read, or for a list two writes. Each pair leaves the collection its size.
PAIRS = {"hash": ("HSET K M M", "HGET K N"), "set": ("SADD K M", "SISMEMBER K N"),
         "sorted set": ("ZADD K S M", "ZSCORE K N"), "list": ("LPUSH K M", "RPOP K")}


def fill(server: Contender, kind: str, size: int) -> None:
    script = (f"for i = ARGV[1], ARGV[2] do local k = string.format('key:%012d', i / {size}) "
              f"local m = string.format('key:%012d', i % {size}) redis.call({ADDERS[kind]}) end")
    for first in range(0, ELEMENTS, 10_000):
        server.must("EVAL", script, 0, first, first + 9_999)


def requests(templates: tuple[str, ...], size: int, rng: random.Random) -> Iterator[bytes]:
    while True:
        words = {name: f"key:{rng.randrange(limit):012d}"
                 for name, limit in (("K", ELEMENTS // size), ("M", size), ("N", size))}
        words["S"] = str(rng.randrange(ELEMENTS))
        yield from (encode(*(words.get(word, word) for word in template.split())) for template in templates)


def cpu_ns_for_each(server: Contender, pipelines: list[bytes]) -> float:
    before = server.cpu_ns()
    for pipeline in pipelines:
        server.ask.write(pipeline)
        assert all(server.ask.read() is not None for _ in range(PIPELINE))
    return (server.cpu_ns() - before) / REQUESTS


def collections(contenders: list[Contender]) -> Iterator[tuple[str, str, str, float]]:
    for kind, size in itertools.product(ADDERS, SIZES):
        row = f"{kind} of {size:,}"
        with ExitStack() as stack:
            servers = [stack.enter_context(contender) for contender in contenders if contender.is_like_redis]
            for server in servers:
                empty = server.memory()
                fill(server, kind, size)
                yield "element_bytes", row, server.name, (server.memory() - empty) / ELEMENTS
            row += ": " + ", ".join(template.split()[0] for template in PAIRS[kind])
            stream = requests(PAIRS[kind], size, random.Random(size))
            for _ in range(ROUNDS):
                pipelines = [b"".join(itertools.islice(stream, PIPELINE)) for _ in range(REQUESTS // PIPELINE)]
                for server in servers:
                    yield "element_time", row, server.name, cpu_ns_for_each(server, pipelines)
