"""A server under measurement: on the first core, with its load on the second."""

import json
import os
import shlex
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from harness import BUILD, Client, Error, free_port, wait_until

SERVER_CORE, LOAD_CORE = (["taskset", "-c", str(core)] for core in sorted(os.sched_getaffinity(0))[:2])


class Contender:
    """`command` takes redis-server's flags, or else holds {port} and is then only given loads."""

    def __init__(self, name: str, command: str) -> None:
        self.name, self.is_like_redis = name, "{port}" not in command
        self.command = command + (' --bind 127.0.0.1 --port {port} --dir {dir} --save ""' * self.is_like_redis)

    def __enter__(self) -> "Contender":
        self.dir = Path(tempfile.mkdtemp())
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        shutil.rmtree(self.dir)

    def start(self, *probe: str, flags: str = "") -> tuple[float, Any]:
        """Returns the milliseconds until the probe had a true answer, and that answer."""
        self.port = free_port()
        words = shlex.split(self.command.format(port=self.port, dir=self.dir) + " " + flags)
        began = time.perf_counter()
        self.process = subprocess.Popen(SERVER_CORE + words, stdout=subprocess.DEVNULL)
        while self.process.poll() is None:
            try:
                self.ask = Client(self.port)
                answer = self.ask(*(probe or ["PING"]))
                if not isinstance(answer, Error):
                    return (time.perf_counter() - began) * 1e3, answer
            except ConnectionError:
                pass
            time.sleep(0.001)
        raise RuntimeError(f"{self.name} did not start")

    def kill(self) -> None:
        for pid in self.pids()[1:]:
            os.kill(pid, 9)
        self.process.kill()
        self.process.wait()

    def drop_cached_pages(self) -> None:
        """Of the server's files, which must not be mapped."""
        for path in self.dir.iterdir():
            with path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def pids(self) -> list[int]:
        pid = self.process.pid
        return [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]

    def cpu_ns(self) -> int:
        threads = Path(f"/proc/{self.process.pid}").glob("task/*/schedstat")
        return sum(int(path.read_text().split()[0]) for path in threads)

    def memory(self) -> int:
        """Anonymous memory of the server and any fork, with shared pages counted once."""
        total = 0
        for pid in self.pids():
            try:
                rows = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
            except OSError:
                rows = []
            total += sum(int(row.split()[1]) * 1024 for row in rows if row.startswith("Pss_Anon"))
        return total

    def load(self, **plan: int) -> dict[str, float]:
        before = self.cpu_ns()
        words = [f"{name}={int(value)}" for name, value in {"port": self.port, **plan}.items()]
        output = subprocess.check_output([*LOAD_CORE, BUILD / "bench-load", *words])
        result: dict[str, float] = json.loads(output)
        return result | {"cpu_ns": (self.cpu_ns() - before) / result["requests"]}

    def fill(self, keys: int, **plan: int) -> dict[str, float]:
        return self.load(**{"keys": keys, "requests": keys, "write_percent": 100, "in_order": 1, **plan})

    def must(self, *words: object) -> Any:
        answer = self.ask(*words)
        assert not isinstance(answer, Error), answer
        return answer

    def wait_for_quiet(self) -> None:
        fields = ("rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled", "snapshot_jobs",
                  "thaw_in_progress")
        wait_until(lambda: all(self.ask.info("persistence").get(field, "0") == "0" for field in fields))
