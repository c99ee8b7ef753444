"""Clients that hear key events and invalidations, for the tests of those."""

import re

import test_differential
import test_differential_collections
from harness import Client, Push, pairs

EVERYTHING = None  # what an invalidation has in place of keys after a flush
INVALIDATIONS = "__redis__:invalidate"
GENERATORS = {"strings": test_differential.generate, "bits": test_differential.generate_for_bits,
              "collections": test_differential_collections.generate}
BARRIER = b"barrier"


class Listener(Client):
    """Sets pushes aside while it waits for a reply."""

    def __init__(self, server, protocol=3):
        super().__init__(server.port)
        self.pushes = []
        self.id = pairs(self("HELLO", protocol))[b"id"]

    def reply(self):
        while isinstance(reply := self.read(), Push):
            self.pushes.append(reply)
        return reply

    def __call__(self, *words):
        self.send(*words)
        return self.reply()

    def subscribe(self, command, name):
        self.send(command, name)
        assert self.read()[:2] == [command.lower().encode(), name.encode()]
        return self

    def heard(self):
        """All that it has been sent since it was last asked, up to the answer to a PING."""
        self.send("PING", BARRIER)
        while (message := self.read()) not in (BARRIER, [b"pong", BARRIER]):
            self.pushes.append(message)
        heard, self.pushes = self.pushes, []
        return heard

    def invalidated(self):
        """The keys, in order, whichever protocol brought them."""
        keys = []
        for *heading, names in self.heard():
            assert heading in ([b"invalidate"], [b"message", INVALIDATIONS.encode()])
            keys += [EVERYTHING] if names is None else names
        return keys

    def events(self):
        """As "name key" for database 0, and "name key@db" for the others. For one made by `hearing_events`."""
        found = []
        for _, _, channel, key in self.heard():
            db, name = re.fullmatch(r"__keyevent@(\d+)__:(.*)", channel.decode()).groups()
            found.append(f"{name} {key.decode()}" + (f"@{db}" if db != "0" else ""))
        return found


def hearing_events(server):
    return Listener(server).subscribe("PSUBSCRIBE", "__keyevent@*")


def tracking(server, *options):
    client = Listener(server)
    assert client("CLIENT", "TRACKING", "ON", *options) == "OK"
    return client


def redirecting(server, *options):
    """A tracking client and the one that hears for it, both in RESP2."""
    client, target = Listener(server, 2), Listener(server, 2).subscribe("SUBSCRIBE", INVALIDATIONS)
    assert client("CLIENT", "TRACKING", "ON", "REDIRECT", target.id, *options) == "OK"
    return client, target


def freeze(client):
    """Leaves every key in a snapshot's file, until it is written."""
    assert client("CONFIG", "SET", "thaw", "no") == client("SNAPSHOT") == client("SNAPSHOT", "RESTORE", "dump") == "OK"
