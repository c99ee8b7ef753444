"""What the tests of replication share."""

import select
import socket
import threading

from harness import free_port, wait_until


def following(primary):
    """The flags that start a server as its replica."""
    return ("--replicaof", "127.0.0.1", primary.port)


def position(client):
    info = client.info("replication")
    return info["master_replid"], int(info["master_repl_offset"])


def is_linked(replica):
    return replica.info("replication").get("master_link_status") == "up"


def catch_up(primary, *replicas):
    """Given clients. Returns once every replica stands where the primary does."""
    wait_until(lambda: all(is_linked(replica) and position(replica) == position(primary) for replica in replicas))


def syncs(client):
    """How many a server has served: (full, partial)."""
    stats = client.info("stats")
    return int(stats["sync_full"]), int(stats["sync_partial_ok"])


def rescues(client):
    return [name.decode() for name in client("SNAPSHOT", "LIST") if name.startswith(b"before-sync-")]


def has_reply(client, seconds=0.2):
    return bool(select.select([client.socket], [], [], seconds)[0])


class Relay:
    """A TCP proxy on loopback, which can cut its links, or let only so many more bytes come back from the server."""

    def __init__(self, server):
        self.server, self.port = server, free_port()
        self.allowance = None
        self.listener = socket.create_server(("127.0.0.1", self.port))
        self.peers, self.from_server = {}, set()
        self.lock, self.is_open = threading.Lock(), True
        self.thread = threading.Thread(target=self.run, daemon=True)
        self.thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.is_open = False
        self.thread.join()
        self.cut()
        self.listener.close()

    def allow(self, count):
        """None lifts the limit."""
        with self.lock:
            self.allowance = count

    def cut(self):
        with self.lock:
            for end in list(self.peers):
                self.drop(end)

    def drop(self, end):
        for one in (end, self.peers.get(end)):
            if self.peers.pop(one, None):
                self.from_server.discard(one)
                one.close()

    def accept(self):
        near, _ = self.listener.accept()
        try:
            far = socket.create_connection(("127.0.0.1", self.server.port))
        except OSError:
            near.close()
            return
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.peers.update({near: far, far: near})
        self.from_server.add(far)

    def pass_on(self, end):
        is_limited = end in self.from_server and self.allowance is not None
        try:
            data = end.recv(min(self.allowance, 1 << 16) if is_limited else 1 << 16)
            self.peers[end].sendall(data)
        except OSError:
            data = b""
        if is_limited:
            self.allowance -= len(data)
        if not data:
            self.drop(end)

    def may_read(self, end):
        return end in self.peers and (end not in self.from_server or self.allowance != 0)

    def run(self):
        while self.is_open:
            with self.lock:
                ends = [end for end in self.peers if self.may_read(end)]
            try:
                ready, _, _ = select.select([self.listener, *ends], [], [], 0.01)
            except (OSError, ValueError):  # one has just been cut
                continue
            with self.lock:
                for end in ready:
                    if end is self.listener:
                        self.accept()
                    elif self.may_read(end):
                        self.pass_on(end)
