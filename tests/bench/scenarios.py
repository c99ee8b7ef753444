"""Each scenario yields samples, of which lower is better. A row that comes again gets a median and a spread."""

import itertools
import os
import random
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from applications import commands, crash
from contender import LOAD_CORE, SERVER_CORE, Contender
from elements import collections
from harness import BUILD, encode
from replication import replication

Samples = Iterator[tuple[str, str, str, float]]  # table, row, contender's name, value
Plan = dict[str, int]  # bench-load's arguments

KEYS, RUN_MS = 5_000_000, 400
ROUNDS, LONG_ROUNDS = 7, 3  # the second is for what takes a fresh server, or many seconds
GET: Plan = {}
SET, MIXED = {"write_percent": 100}, {"write_percent": 10, "connections": 50}
UNPIPELINED = MIXED | {"pipeline": 1}


def key(number: int) -> str:
    return f"key:{number:012d}"


def interleave(servers: list[Contender], table: str, row: str, **plan: int) -> Samples:
    """The servers' runs alternate, so that a slow spell of the machine falls on all of them."""
    for _, server in itertools.product(range(ROUNDS), servers):
        run = server.load(milliseconds=RUN_MS, **plan)
        yield table, row, server.name, run["ns"]
        if table == "headline" and plan.get("pipeline") == 1:
            yield table, row + ", CPU time", server.name, run["cpu_ns"]


def filled(stack: ExitStack, contenders: list[Contender], keys: int, **plan: int) -> list[Contender]:
    servers = [stack.enter_context(contender) for contender in contenders]
    for server in servers:
        server.fill(keys, **plan)
    return servers


def with_other_socket_calls() -> dict[str, Contender]:
    return {way: Contender("Firn", f"{BUILD}/firn-server --io-uring no --linux-aio {aio}")
            for way, aio in (("through AIO", "yes"), ("with plain calls", "no"))}


def frozen(servers: list[Contender]) -> Samples:
    """A file that was just written is cached on huge pages, and one that is read back from the disk is not."""
    firn = servers[0]
    for words in (["CONFIG", "SET", "thaw", "no"], ["SAVE"], ["SNAPSHOT", "RESTORE", "dump"]):
        firn.must(*words)
    firn.wait_for_quiet()
    firn.load(keys=KEYS, milliseconds=1000)
    yield from interleave(servers, "headline", "GET, pipeline 64, Firn frozen", keys=KEYS)
    firn.kill()
    firn.drop_cached_pages()
    firn.start(flags="--thaw no")
    firn.load(keys=KEYS, requests=KEYS // 2)
    yield from interleave(servers, "traffic", "GET, Firn frozen and read back from the disk", keys=KEYS)
    firn.must("CONFIG", "SET", "thaw", "yes")


def serving(contenders: list[Contender]) -> Samples:
    with ExitStack() as stack:
        servers = filled(stack, contenders, KEYS)
        for row, plan in [("GET, pipeline 64", GET), ("SET, pipeline 64", SET),
                          ("mixed, pipeline 16", MIXED | {"pipeline": 16}), ("mixed, no pipeline", UNPIPELINED)]:
            yield from interleave(servers, "headline", row, keys=KEYS, **plan)
        for row, plan in [("no pipeline, 1 connection", UNPIPELINED | {"connections": 1}),
                          ("no pipeline, 1,000 connections", UNPIPELINED | {"connections": 1000}),
                          ("pipeline 64, 1 connection", MIXED | {"connections": 1}),
                          ("Zipf keys", MIXED | {"zipf": 1}), ("GET, all misses", {"absent": 1})]:
            yield from interleave(servers, "traffic", row, keys=KEYS, **plan)

        for way, contender in with_other_socket_calls().items():
            with contender as firn:
                firn.fill(KEYS)
                yield from interleave([firn, *servers[1:]], "traffic", f"no pipeline, Firn {way}", keys=KEYS,
                                      **UNPIPELINED)
        yield from frozen(servers)
        logging = [server for server in servers if server.is_like_redis]
        for server in logging:
            server.must("CONFIG", "SET", "auto-aof-rewrite-percentage", 0, "appendonly", "yes")
            server.wait_for_quiet()
        yield from interleave(logging, "headline", "SET, pipeline 64, log on", keys=KEYS, **SET)


def sizes(contenders: list[Contender]) -> Samples:
    shapes: list[tuple[str, int, Plan, dict[str, Plan]]] = [
        ("10K keys", 10_000, {}, {"": MIXED}),
        ("20M keys", 20_000_000, {}, {"": MIXED}),
        ("1M keys with deadlines", 1_000_000, {"deadlines": 1}, {"": MIXED}),
        ("8 B values, 1M keys", 1_000_000, {"value_bytes": 8}, {"": MIXED}),
        ("1 KB values, pipeline 16", 200_000, {"value_bytes": 1000, "pipeline": 16}, {"": MIXED}),
        ("100 KB values, no pipeline", 2_000, {"value_bytes": 100_000, "pipeline": 1}, {"GET, ": GET, "SET, ": SET}),
    ]
    for row, keys, plan, loads in shapes:
        with ExitStack() as stack:
            servers = filled(stack, contenders, keys, **plan)
            for prefix, load in loads.items():
                yield from interleave(servers, "sizes", prefix + row, keys=keys, **plan, **load)


def restart(server: Contender, keys: int) -> float:
    value = server.must("GET", key(keys - 1))
    server.kill()
    milliseconds, answer = server.start("GET", key(keys - 1))
    assert answer == value is not None
    return milliseconds


def saving(server: Contender) -> Iterator[tuple[str, float]]:
    before = peak = server.memory()
    with ThreadPoolExecutor() as pool:
        writes = pool.submit(server.load, keys=KEYS, milliseconds=6000, **SET)
        time.sleep(0.1)
        server.must("BGSAVE")
        while server.ask.info("persistence")["rdb_bgsave_in_progress"] != "0":
            peak = max(peak, server.memory())
            time.sleep(0.2)
    yield "peak memory while saving under writes, %", 100 * peak / before
    yield "99th percentile round trip while saving, ms", writes.result()["p99_ms"]
    yield "worst round trip while saving, ms", writes.result()["max_ms"]
    began = time.perf_counter()
    server.must("SAVE")
    yield "idle save, ms", (time.perf_counter() - began) * 1e3
    yield "restart to first correct GET, ms", restart(server, KEYS)
    yield "GET straight after restart, ns", server.load(keys=KEYS, requests=KEYS // 5)["ns"]
    server.wait_for_quiet()


def life_cycle(contenders: list[Contender]) -> Samples:
    for _, contender in itertools.product(range(LONG_ROUNDS), contenders):
        with contender as server:
            growth = server.fill(KEYS)
            server.load(keys=KEYS, milliseconds=1500)
            full = server.memory()
            rows = [("bytes per key", full / KEYS), ("filling the empty table, ns a key", growth["ns"]),
                    ("99th percentile round trip while growing, ms", growth["p99_ms"]),
                    ("worst round trip while growing, ms", growth["max_ms"])]
            if server.is_like_redis:
                rows += saving(server)
            shrinkage = server.load(keys=KEYS, requests=KEYS * 9 // 10, deletes=1, in_order=1000003)
            time.sleep(10)
            rows += [("worst round trip while shrinking, ms", shrinkage["max_ms"]),
                     ("memory held 10 s after deleting 90%, %", 100 * server.memory() / full)]
        yield from (("life", row, contender.name, value) for row, value in rows)


def one_blocking_read_ns(path: Path) -> float:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        pages = random.sample(range(path.stat().st_size // 4096), 2000)
        began = time.perf_counter_ns()
        for page in pages:
            os.pread(file.fileno(), 4096, page * 4096)
        return (time.perf_counter_ns() - began) / len(pages)


def gets_beside_pings(server: Contender, plan: Plan) -> tuple[float, float]:
    """Nanoseconds a GET, and the 90th percentile of another client's round trips in microseconds."""
    pings = []
    with ThreadPoolExecutor() as pool:
        gets = pool.submit(server.load, **plan)
        while not gets.done():
            began = time.perf_counter()
            server.must("PING")
            pings.append((time.perf_counter() - began) * 1e6)
            time.sleep(0.001)
    return gets.result()["ns"], sorted(pings)[len(pings) * 9 // 10]


def cold_start(server: Contender, keys: int) -> Iterator[tuple[str, float]]:
    plan = {"keys": keys, "value_bytes": 1000, "requests": 20_000, "connections": 16, "pipeline": 16}
    server.kill()
    server.drop_cached_pages()
    yield "one blocking reader, ns a page", one_blocking_read_ns(server.dir / "dump.fks")
    server.drop_cached_pages()
    server.start(flags="--thaw no")
    get_ns, ping_us = gets_beside_pings(server, plan)
    counters = dict(line.split(": ") for line in Path(f"/proc/{server.process.pid}/io").read_text().splitlines())
    yield "GET, ns", get_ns
    yield "read for each GET, KB", int(counters["read_bytes"]) / plan["requests"] / 1024
    yield "another client's PING, 90th percentile, us", ping_us
    subprocess.run(["cat", server.dir / "dump.fks"], stdout=subprocess.DEVNULL, check=True)
    yield "the same once the file is cached, us", gets_beside_pings(server, plan | {"requests": 200_000})[1]
    server.kill()
    server.drop_cached_pages()
    began = time.perf_counter()
    server.start()
    server.wait_for_quiet()
    yield "with `thaw yes`, a start until the thaw ends, ms", (time.perf_counter() - began) * 1e3


def cold(contenders: list[Contender]) -> Samples:
    keys = 1_000_000
    with contenders[0] as firn:
        firn.fill(keys, value_bytes=1000)
        firn.must("SAVE")
        for _ in range(ROUNDS):
            yield from (("cold", row, firn.name, value) for row, value in cold_start(firn, keys))


def hit_ratio(contenders: list[Contender]) -> Samples:
    """A look-aside cache over a million keys, asked for by Zipf's law."""
    rng = random.Random(1)
    weights = list(itertools.accumulate(1 / rank for rank in range(1, 1_000_001)))
    stream = rng.choices(range(1_000_000), cum_weights=weights, k=600_000)
    for policy, contender in itertools.product(["allkeys-lru", "allkeys-lfu"], contenders[:2]):
        with contender as server:
            server.must("CONFIG", "SET", "maxmemory", "16mb", "maxmemory-policy", policy)
            misses = []
            for start in range(0, len(stream), 500):
                asked = [key(number) for number in stream[start:start + 500]]
                missed = [name for name, value in zip(asked, server.must("MGET", *asked)) if value is None]
                server.ask.pipeline(("SET", name, "v" * 200) for name in missed)
                misses.append(len(missed) / 5)
            steady = misses[len(misses) // 2:]
        yield "cache", f"misses under {policy}, %", contender.name, sum(steady) / len(steady)


def plain_benchmark(contenders: list[Contender]) -> Samples:
    with ExitStack() as stack:
        servers = [stack.enter_context(contender) for contender in contenders if contender.is_like_redis]
        for pipeline, requests in ((64, 1_000_000), (1, 40_000)):
            for _, server in itertools.product(range(ROUNDS), servers):
                flags = f"-p {server.port} -t set,get -r {KEYS} -d 32 -P {pipeline} -n {requests} --csv"
                before = server.cpu_ns()
                output = subprocess.check_output([*LOAD_CORE, "redis-benchmark", *flags.split()], text=True)
                for test, rate in re.findall(r'"(\w+)","([\d.]+)"', output):
                    yield "plain", f"{test}, -P {pipeline}", server.name, 1e9 / float(rate)
                yield "plain", f"both, -P {pipeline}, CPU time", server.name, (server.cpu_ns() - before) / requests / 2


def system_calls(contenders: list[Contender]) -> Samples:
    for row, contender in [("as configured", c) for c in contenders] + [*with_other_socket_calls().items()]:
        with contender as server, tempfile.NamedTemporaryFile("r") as counts:
            server.fill(1000)
            tracer = subprocess.Popen(["strace", "-qfc", "-o", counts.name, "-p", str(server.process.pid)])
            time.sleep(0.3)
            requests = server.load(keys=1000, milliseconds=1000, **UNPIPELINED)["requests"]
            tracer.terminate()
            tracer.wait()
            yield "calls", row, contender.name, int(counts.read().splitlines()[-1].split()[3]) / requests


def run_timed(words: list[str], stdin: IO[bytes] | None = None) -> tuple[float, int]:
    """Seconds and peak resident bytes."""
    began = time.perf_counter()
    process = subprocess.Popen(words, stdout=subprocess.DEVNULL, stdin=stdin)
    peak = 0
    while process.poll() is None:
        found = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        peak = int(found[1]) * 1024 if found else peak
        time.sleep(0.01)
    assert process.returncode == 0
    return time.perf_counter() - began, peak


def build_and_restore(server: Contender, keys: int) -> Iterator[tuple[str, float]]:
    label, text = f"{keys // 10**6}M keys", server.dir / "input.csv"
    with text.open("w") as file:
        subprocess.run(["awk", f'BEGIN {{ for (i = 0; i < {keys}; i++) printf "key:%012d,%032d\\n", i, i }}'],
                       stdout=file, check=True)
    for _ in range(LONG_ROUNDS):
        os.sync()
        seconds, peak = run_timed([*SERVER_CORE, f"{BUILD}/firn-snapshot", "build", str(text),
                                   "-o", f"{server.dir}/s.fks"])
        yield f"load {label}, ns a key", seconds * 1e9 / keys
        yield f"peak memory for {label}, MB", peak / 1e6
        began = time.perf_counter()
        server.must("SNAPSHOT", "RESTORE", "s")
        yield f"SNAPSHOT RESTORE of {label}, ms", (time.perf_counter() - began) * 1e3
        server.wait_for_quiet()
        yield f"restart with {label}, ms", restart(server, keys)
        server.wait_for_quiet()


def importing(contenders: list[Contender]) -> Samples:
    firn, redis = contenders[:2]
    for keys in (2_000_000, 20_000_000):
        with firn as server:
            yield from (("import", row, firn.name, value) for row, value in build_and_restore(server, keys))
    with tempfile.TemporaryFile() as requests:
        requests.writelines(encode("SET", key(i), f"{i:032d}") for i in range(2_000_000))
        for _ in range(LONG_ROUNDS):
            with redis as server:
                requests.seek(0)
                seconds = run_timed([*LOAD_CORE, "redis-cli", "-p", str(server.port), "--pipe"], stdin=requests)[0]
                assert server.must("DBSIZE") == 2_000_000
            yield "import", "load 2M keys, ns a key", redis.name, seconds * 1e9 / 2_000_000


SCENARIOS = {f.__name__: f for f in (serving, sizes, commands, collections, life_cycle, crash, replication, cold,
                                     hit_ratio, plain_benchmark, system_calls, importing)}
