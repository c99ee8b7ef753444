"""A small RESP client, and servers as child processes on loopback."""

import itertools
import os
import resource
import shutil
import signal
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / os.environ.get("FIRN_BUILD", "build")
UNPACKED = ROOT / "build" / "unpacked"
SANITIZED = bool(os.environ.get("FIRN_SANITIZED"))
PATIENCE = 60  # seconds; only a hang should ever use it up
MB = 1 << 20
OVER_MAXMEMORY = "OOM command not allowed when used memory > 'maxmemory'."
WRONG_TYPE = "WRONGTYPE Operation against a key holding the wrong kind of value"
needs_plain_build = pytest.mark.skipif(SANITIZED, reason="a sanitizer needs memory of its own")


class Error(str):
    """An error reply, which is returned and not raised."""


class Map(list):
    """RESP3's aggregates, as flat lists."""


class Push(list):
    pass


class Set(list):
    pass


def as_bytes(word):
    return word if isinstance(word, bytes) else str(word).encode()


def encode(*words):
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in map(as_bytes, words))


def pairs(flat):
    return dict(zip(flat[::2], flat[1::2]))


def scored(reply):
    """[(member, score)] from a reply WITHSCORES, in either protocol."""
    if reply and isinstance(reply[0], list):
        return [(member, float(score)) for member, (_, score) in reply]
    return [(member, float(score)) for member, score in zip(reply[::2], reply[1::2])]


COLLECTION_READERS = {
    "hash": (["HGETALL"], pairs),
    "set": (["SMEMBERS"], set),
    "zset": (["ZRANGE", 0, -1, "WITHSCORES"], scored),
    "list": (["LRANGE", 0, -1], list),
}


class Client:
    def __init__(self, address, wrap=None):
        if isinstance(address, int):
            self.socket = socket.create_connection(("127.0.0.1", address), PATIENCE)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        else:
            self.socket = socket.socket(socket.AF_UNIX)
            self.socket.settimeout(PATIENCE)
            self.socket.connect(str(address))
        if wrap:
            self.socket = wrap(self.socket)
        self.stream = self.socket.makefile("rb")

    def close(self):
        self.stream.close()
        self.socket.close()

    def write(self, data):
        self.socket.sendall(data)

    def send(self, *words):
        self.write(encode(*words))

    def read(self):
        line = self.stream.readline()
        if not line.endswith(b"\r\n"):
            raise ConnectionError("closed")
        kind, body = line[:1], line[1:-2]
        if kind in b"+-":
            return (str if kind == b"+" else Error)(body.decode("latin-1"))
        if kind in b",#(":
            return (kind, body)
        if kind == b"_":
            return None
        number = int(body)
        if kind == b":":
            return number
        if number < 0:
            return None
        if kind in b"$=":
            data = self.stream.read(number + 2)
            if len(data) < number + 2:
                raise ConnectionError("closed")
            return data[:-2]
        container = {b"*": list, b"%": Map, b">": Push, b"~": Set}[kind]
        return container(self.read() for _ in range(number * (2 if kind == b"%" else 1)))

    def __call__(self, *words):
        self.send(*words)
        return self.read()

    def pipeline(self, commands):
        commands, replies = list(commands), []
        for start in range(0, len(commands), 5000):
            batch = commands[start:start + 5000]
            self.write(b"".join(encode(*command) for command in batch))
            replies += [self.read() for _ in batch]
        return replies

    def fill(self, count, value="v", prefix="k", options=()):
        assert set(self.pipeline(("SET", f"{prefix}{i}", value, *options) for i in range(count))) == {"OK"}

    def info(self, section="everything"):
        lines = self("INFO", section).decode().splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def number(self, field):
        return int(self.info()[field])

    def collections(self, keys):
        """A hash as a dict, a set as a set, a list as a list, and a sorted set as a list of (member, score)."""
        readers = [COLLECTION_READERS[kind] for kind in self.pipeline(("TYPE", key) for key in keys)]
        replies = self.pipeline((name, key, *options) for key, ((name, *options), _) in zip(keys, readers))
        return [reply if isinstance(reply, Error) else convert(reply) for reply, (_, convert) in zip(replies, readers)]

    def contents(self, databases=4):
        """{(db, key): (value, deadline)}, with a string as bytes. Leaves database 0 selected."""
        found = {}
        for db in reversed(range(databases)):
            assert self("SELECT", db) == "OK"
            keys = self("KEYS", "*")
            replies = self.pipeline((command, key) for key in keys for command in ("GET", "PEXPIRETIME"))
            values = dict(zip(keys, replies[::2]))
            others = [key for key in keys if values[key] == WRONG_TYPE]
            values.update(zip(others, self.collections(others)))
            found.update({(db, key): (values[key], deadline) for key, deadline in zip(keys, replies[1::2])})
        return found

    def is_closed(self):
        """Reads and drops whatever is left first."""
        try:
            while self.stream.read(1 << 20):
                pass
        except ConnectionError:
            pass
        return True


# A port may be bound long after it was chosen, and again after a restart. So they are handed out in turn, and none
# comes round again within a test. The first is random, since another run may be using the same range.
port_numbers = itertools.count(int.from_bytes(os.urandom(2), "big"))


def free_port():
    """Below the range that the kernel hands out, and apart for each worker, so nothing can take it first."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    while True:
        port = 12000 + worker % 16 * 1000 + next(port_numbers) % 1000
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
                return port
            except OSError:
                continue


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result


def redis_program(folder):
    """Debian's redis-tools ships the server under another name."""
    link = Path(folder) / "redis-server"
    if not link.exists():
        link.symlink_to(shutil.which("redis-server") or shutil.which("redis-check-rdb"))
    return link


def unpacked(path):
    """A file of a package that scripts/setup unpacks, or of the same package installed."""
    return UNPACKED / path if (UNPACKED / path).exists() else Path("/") / path


class Server:
    def __init__(self, folder, *flags, program=None, config=None, env=None, limits=None, runner=()):
        self.dir = Path(folder)
        self.dir.mkdir(exist_ok=True)
        self.runner, self.program = runner, program or BUILD / "firn-server"
        self.flags, self.config, self.env, self.limits = flags, config, env or {}, limits or {}
        self.log_path = self.dir.with_suffix(".out")
        self.port, self.process = free_port(), None

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def launch(self):
        def set_limits():
            for kind, value in self.limits.items():
                resource.setrlimit(kind, (value, value))

        words = [*self.runner, self.program, *([] if self.config is None else [self.config])]
        words += ["--bind", "127.0.0.1", "--port", self.port, "--dir", self.dir, *self.flags]
        with self.log_path.open("w") as log:
            self.process = subprocess.Popen(
                list(map(str, words)), stdout=log, stderr=log, env=os.environ | self.env,
                preexec_fn=set_limits if self.limits else None)

    def try_start(self):
        self.launch()
        wait_until(lambda: self.process.poll() is not None or "Ready to accept" in self.log)
        return self.process.poll() is None

    def start(self):
        assert self.try_start(), self.log
        return self

    def refusal(self):
        """What a server that will not start says."""
        assert not self.try_start()
        assert self.process.returncode == 1, self.log
        return self.log

    def client(self):
        return Client(self.port)

    def is_running(self):
        return self.process is not None and self.process.poll() is None

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        status = self.process.wait(PATIENCE)
        assert status == (-signal.SIGKILL if how == signal.SIGKILL else 0), self.log

    def kill(self):
        self.stop(signal.SIGKILL)

    def crash_and_restart(self):
        self.kill()
        return self.start().client()

    def files(self):
        return sorted(path.name for path in self.dir.iterdir() if path.name != ".firn-lock")

    def memory(self, field="RssAnon"):
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))


@contextmanager
def paused(server):
    """The server finds all that was done meanwhile at once: what was sent is ready in the same turn."""
    server.process.send_signal(signal.SIGSTOP)
    wait_until(lambda: Path(f"/proc/{server.process.pid}/stat").read_text().split()[2] == "T")
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def tool(*words, status=0, stdin=None):
    done = subprocess.run(list(map(str, [BUILD / "firn-snapshot", *words])), input=stdin, capture_output=True)
    assert done.returncode == status, done.stderr
    return done


def cli(port, *words, stdin=None):
    command = ["redis-cli", "-h", "127.0.0.1", "-p", *map(str, [port, *words])]
    return subprocess.run(command, input=stdin, capture_output=True, timeout=PATIENCE)


def flip_byte(path, offset):
    with open(path, "r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 0x10]))
