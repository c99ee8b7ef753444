"""What a restart may show after a crash or a power cut, as docs/durability.md promises it.

One client runs SCENARIO, a command at a time, until it ends or the server dies. The oracle keeps a list of the
states that a restart may then show, each of them the whole of the data. Two rules make that list:

1. Sending a command adds the state that it leads to. The server may have stored the change and died before it
   replied. It may also reply with an error and keep the change: "a write whose own logging failed gets MISCONF
   too, but has taken effect in memory". No state between two commands is ever added, since "a command,
   transaction or script is logged whole or not at all".
2. A reply that promises durability removes every state but that one. The promise covers the earlier commands
   too, because the log and a snapshot both hold all that came before.

So the list is the last state that was promised, and each that may have followed it.

The oracle takes it that a logged write is durable once it is acknowledged. For a crash that is so under any
`appendfsync`; a test that cuts the power must use `always`.
"""

import shutil
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from collection_model import LONG, add, after, members, read_data
from harness import Error


class Promise(Enum):
    """What a reply other than an error says of the data as the command leaves it."""

    NOTHING = auto()
    DURABLE_IF_LOGGING = auto()
    DURABLE = auto()


@dataclass(frozen=True)
class State:
    """A running server. It starts empty, and `save ""` starts it with the log off."""

    data: dict = field(default_factory=dict)
    is_logging: bool = False


@dataclass(frozen=True)
class Step:
    command: str
    promise: Promise
    # What it does to the model. The command's text plays no part in that.
    sets: dict = field(default_factory=dict)
    appends: dict = field(default_factory=dict)
    deletes: tuple = ()
    creates_snapshot: bool = False
    restores_snapshot: bool = False
    starts_log: bool = False
    stops_log: bool = False
    # Writes to collections, which are both sent and given to collection_model.py. Several go in a transaction.
    edits: tuple = ()

    def requests(self):
        if len(self.edits) > 1:
            return [("MULTI",), *self.edits, ("EXEC",)]
        return self.edits or [self.command.split()]


def editing(name, *edits):
    return Step(name, Promise.DURABLE_IF_LOGGING, edits=edits)


# The promises, in the words of docs/durability.md:
#   a write            loses "nothing acknowledged" with the log on, and "all since the last dump snapshot" without
#   appendonly yes     "takes a snapshot and replies once the log is in force"
#   SAVE               "replies once it is durable", and dump.fks is "the snapshot that a restart begins from"
#   SNAPSHOT RESTORE   "is durable under every setting"
# A restart does not read a snapshot of another name, so creating or dropping one promises nothing of the data.
#
# Each type is packed in the named snapshot, and large in dump.fks. The last step makes it large again.
GROWTH = (add("hash", "hash", ["m0", LONG], salt=7), add("set", "set", members("set", 3, 66)),
          add("ints", "ints", [LONG]), add("zset", "zset", ["m0", LONG], salt=7),
          add("list", "list", members("list", 3, 130)))
SCENARIO = [
    Step("SET a 1", Promise.DURABLE_IF_LOGGING, sets={"a": "1"}),
    Step("CONFIG SET appendonly yes", Promise.DURABLE, starts_log=True),
    Step("MSET b 1 c 1", Promise.DURABLE_IF_LOGGING, sets={"b": "1", "c": "1"}),
    editing("create", *(add(kind, kind, members(kind, 0, 3)) for kind in ("hash", "set", "ints", "zset", "list"))),
    Step("SNAPSHOT CREATE s", Promise.NOTHING, creates_snapshot=True),
    Step("APPEND a 2", Promise.DURABLE_IF_LOGGING, appends={"a": "2"}),
    editing("grow", *GROWTH),
    Step("SAVE", Promise.DURABLE),
    editing("LMOVE", ("LMOVE", "list", "taken", "LEFT", "RIGHT")),
    Step("DEL b", Promise.DURABLE_IF_LOGGING, deletes=("b",)),
    Step("SNAPSHOT RESTORE s", Promise.DURABLE, restores_snapshot=True),
    Step("APPEND c 3", Promise.DURABLE_IF_LOGGING, appends={"c": "3"}),
    editing("SMOVE", ("SMOVE", "set", "ints", "m1")),
    Step("SNAPSHOT DROP s", Promise.NOTHING),
    Step("CONFIG SET appendonly no", Promise.NOTHING, stops_log=True),
    Step("SET d 1", Promise.DURABLE_IF_LOGGING, sets={"d": "1"}),
    Step("CONFIG SET appendonly yes", Promise.DURABLE, starts_log=True),
    Step("APPEND a 4", Promise.DURABLE_IF_LOGGING, appends={"a": "4"}),
    editing("grow and pop", *GROWTH, ("HDEL", "hash", "m1", "m2"), ("SREM", "set", "m0", "m2"), ("ZPOPMIN", "zset", 2),
            ("LPOP", "list", 2)),
]


class Oracle:
    """For each step, call `note_state` and `note_sent`, and then `note_acknowledged` unless it failed."""

    def __init__(self):
        self.after_restart = [{}]  # the data that a restart may show
        self.while_running = [State()]  # what the server may hold now; two while a step's fate is unknown
        self.state = State()  # the one that it was last seen to hold
        self.snapshot = None  # the data in the scenario's one named snapshot

    def note_state(self, state):
        """Only the server can tell whether a step that failed took effect. It must have done all or nothing."""
        assert state in self.while_running, f"the server holds {state}, and not one of {self.while_running}"
        self.state = state

    def state_after(self, step):
        if step.starts_log:
            return replace(self.state, is_logging=True)
        if step.stops_log:
            return replace(self.state, is_logging=False)
        if step.restores_snapshot:
            return replace(self.state, data=self.snapshot)
        data = after(self.state.data, *step.edits) | step.sets
        for key, suffix in step.appends.items():
            data[key] = data.get(key, "") + suffix
        for key in step.deletes:
            data.pop(key, None)
        return replace(self.state, data=data)

    def note_sent(self, step):
        """Rule 1."""
        if step.creates_snapshot:  # even if it fails: the file has its name before the directory is synced
            self.snapshot = self.state.data
        outcome = self.state_after(step)
        self.while_running = [self.state, outcome]
        if outcome.data not in self.after_restart:
            self.after_restart.append(outcome.data)

    def note_acknowledged(self, step):
        """Rule 2."""
        outcome = self.state_after(step)
        self.while_running = [outcome]
        is_logged_write = step.promise is Promise.DURABLE_IF_LOGGING and self.state.is_logging
        if step.promise is Promise.DURABLE or is_logged_write:
            self.after_restart = [outcome.data]

    def allows_after_restart(self, data):
        return data in self.after_restart


def read_state(client):
    _name, appendonly = client("CONFIG", "GET", "appendonly")
    return State(read_data(client), is_logging=appendonly == b"yes")


def play(server, oracle):
    """Runs the scenario to its end, or until the server dies."""
    try:
        client = server.client()
        for step in SCENARIO:
            oracle.note_state(read_state(client))
            oracle.note_sent(step)
            reply = client.pipeline(step.requests())[-1]
            if not isinstance(reply, Error):
                oracle.note_acknowledged(step)
    except ConnectionError:
        pass


# A power cut. tests/faults/faulty_disk.c keeps a `shadow` folder of what has reached the disk: each file's bytes as
# of its last sync, under its inode's number, and in "names" the directory's entries as of its own last sync.

def synced_names(shadow):
    """{name: inode}"""
    listing = shadow / "names"
    if not listing.exists():
        return {}
    names = {}
    for line in listing.read_text().splitlines():
        inode, name = line.split()
        names[name] = inode
    return names


def latest_names(folder):
    """{name: inode}. A file system may write its directory early, ahead of the bytes of the files in it."""
    return {path.name: str(path.stat().st_ino) for path in folder.iterdir()}


def cut_power(folder, shadow, names):
    """Leaves in `folder` only these names, and under each only the bytes that were synced."""
    shutil.rmtree(folder)
    folder.mkdir()
    for name, inode in names.items():
        synced = shadow / inode
        (folder / name).write_bytes(synced.read_bytes() if synced.exists() else b"")
