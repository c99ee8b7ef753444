"""docker/sentinel as local processes: the same scripts, flags and files, with `localhost` for every name.

FIRN_FAILOVERS is how many failovers the test of acknowledged writes goes through.
"""

import itertools
import os
import re
import shutil
import subprocess
import threading
from contextlib import ExitStack, closing, contextmanager, suppress

import pytest
import yaml
from harness import BUILD, ROOT, Client, Error, free_port, pairs, redis_program, wait_until

FILES = ROOT / "docker/sentinel"
COMPOSE = yaml.safe_load((FILES / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]
FAILOVERS = int(os.environ.get("FIRN_FAILOVERS", 2))

# In milliseconds. During a failover Sentinel reads INFO once a second, whatever these say. That second must fit
# in the failover's timeout, in five ping periods and in four publish periods, or failovers are abandoned or undone.
TIMEOUTS = ["down-after-milliseconds", 700, "failover-timeout", 2000]
PERIODS = ["info-period", 100, "ping-period", 300, "ask-period", 100, "publish-period", 350, "tilt-period", 500]


def port_of(service):
    return re.search(r"--port (\d+)", service["command"])[1]


def connect(port, password="secret"):
    client = Client(port)
    try:
        assert client("AUTH", password) == "OK"
    except BaseException:
        client.close()
        raise
    return client


class Group:
    """The six services. Sentinel closes a server's clients when it changes its role, so none is kept."""

    def __init__(self, make_server, folder, **variables):
        self.variables = {"FIRN_PASSWORD": "secret", **variables}
        self.ports = {}
        for service in SERVICES.values():
            self.ports[port_of(service)] = free_port()
        program = redis_program(folder)
        if b" v=6." in subprocess.check_output([program, "--version"]):  # as in Ubuntu 22.04
            pytest.skip("this needs Sentinel 7.0 or later")
        (folder / "redis-sentinel").symlink_to(program)
        initial = folder / "initial-sentinel.conf"
        initial.write_text(self.localise((FILES / "sentinel.conf").read_text()))

        self.servers, self.sentinels = [], []
        for name, service in SERVICES.items():
            is_server = "entrypoint" in service
            script, *words = service["entrypoint"] if is_server else ["sentinel/start-sentinel", "/data/sentinel.conf"]
            file, *flags = [self.localise(word) for word in words + service["command"].split()]
            env = {key: self.localise(value) for key, value in service["environment"].items()}
            env["PATH"] = f"{BUILD}:{folder}:{os.environ['PATH']}"
            *runner, program = [ROOT / "docker" / script, *([] if is_server else [initial])]
            member = make_server(*flags, "--bind", "127.0.0.1", "-::1", folder=name, runner=runner, program=program,
                                 config=file.replace("/data", str(folder / name), 1), env=env)
            member.port = self.ports[port_of(service)]
            (self.servers if is_server else self.sentinels).append(member)

    def localise(self, text):
        text = re.sub(rf"\b({'|'.join(SERVICES)})\b", "localhost", text)
        text = re.sub(rf"\b({'|'.join(self.ports)})\b", lambda port: str(self.ports[port[0]]), text)
        return re.sub(r"\$\{(\w+):(?:-(.*)|\?.*)}", lambda use: self.variables.get(use[1], use[2]), text)

    def ask(self, member, question):
        """Calls `question` with a client, and again if the connection is lost."""
        def attempt():
            assert member.is_running(), member.log
            with suppress(ConnectionError), closing(connect(member.port, member.env["FIRN_PASSWORD"])) as client:
                return [question(client)]

        return wait_until(attempt)[0]

    def call(self, member, *words):
        return self.ask(member, lambda client: client(*words))

    def start_servers(self):
        for server in self.servers:
            server.start()

    def start_sentinels(self):
        for sentinel in self.sentinels:
            sentinel.launch()
        for sentinel in self.sentinels:
            assert self.call(sentinel, "SENTINEL", "DEBUG", *PERIODS) == "OK"
            assert self.call(sentinel, "SENTINEL", "SET", "firn", *TIMEOUTS) == "OK"

    def kill(self):
        for member in self.sentinels + self.servers:
            if member.is_running():
                member.kill()

    def replication(self, server):
        return self.ask(server, lambda client: client.info("replication"))

    def seen_by(self, sentinel, kind):
        """{port: fields} of the MASTERS, REPLICAS or SENTINELS that it knows."""
        reply = self.call(sentinel, "SENTINEL", kind, *([] if kind == "MASTERS" else ["firn"]))
        return {int(one["port"]): one for one in (pairs([word.decode() for word in flat]) for flat in reply)}

    def primary(self):
        """The server that every Sentinel names, if they agree."""
        ports = {port for sentinel in self.sentinels for port in self.seen_by(sentinel, "MASTERS")}
        return next((server for server in self.servers if ports == {server.port}), None)

    def replicas_of(self, primary):
        return [server for server in self.servers if server is not primary]

    def follows(self, server, primary):
        info = self.replication(server)
        return info.get("master_port") == str(primary.port) and info["master_link_status"] == "up"

    def is_content(self, sentinel, primary):
        replicas = [(one["flags"], one["master-port"], one["master-link-status"], one["slave-priority"] != "0")
                    for one in self.seen_by(sentinel, "REPLICAS").values()]
        return (replicas == [("slave", str(primary.port), "ok", True)] * 2
                and [one["flags"] for one in self.seen_by(sentinel, "SENTINELS").values()] == ["sentinel"] * 2
                and [one["flags"] for one in self.seen_by(sentinel, "MASTERS").values()] == ["master"])

    def settle(self):
        """Waits for a primary with two replicas, all known to every Sentinel, and returns it."""
        def settled():
            primary = self.primary()
            return (primary and all(self.is_content(sentinel, primary) for sentinel in self.sentinels)
                    and all(self.follows(replica, primary) for replica in self.replicas_of(primary)) and primary)

        return wait_until(settled)

    def successor(self, old):
        return wait_until(lambda: (new := self.primary()) is not old and new)

    def hand_over(self, old, sentinel):
        """A planned failover. It is asked for again if Sentinel gives up on it."""
        def is_done():
            if self.settle() is not old:
                return True
            self.call(sentinel, "SENTINEL", "FAILOVER", "firn")

        wait_until(is_done)

    def copy_everywhere(self, *commands):
        """Returns once both replicas have these commands, which may run twice, and all that came before them."""
        wait_until(lambda: self.ask(self.settle(), lambda client: (
            not any(isinstance(reply, Error) for reply in client.pipeline(commands)) and client("WAIT", 2, 1000) == 2)))

    def common_contents(self):
        """Database 0, which must be the same on all three servers."""
        self.copy_everywhere(("SET", "barrier", 1), ("DEL", "barrier"))
        first, *others = [self.ask(server, lambda client: client.contents(1)) for server in self.servers]
        assert others == [first, first]
        return {key.decode(): value for (_, key), (value, _) in first.items()}


@contextmanager
def running_group(make_server, folder, **variables):
    group = Group(make_server, folder, **variables)
    try:
        group.start_servers()
        group.start_sentinels()
        group.settle()
        yield group
    except BaseException:
        for member in group.servers + group.sentinels:
            if member.process:
                print(f"{member.dir.name}, on port {member.port}:\n{member.log[-6000:]}")
        group.kill()
        raise
    for member in group.sentinels + group.servers:
        member.stop()


class Writer(threading.Thread):
    """Appends 0, 1, 2... to a list, each once. It stays with a server until that fails it, as most clients do."""

    def __init__(self, group, key, sentinel, depth):
        super().__init__()
        self.group, self.key, self.sentinel, self.depth = group, key, sentinel, depth
        self.numbers, self.acknowledged, self.refused, self.errors = itertools.count(), [], [], set()
        self.stopping, self.failure = threading.Event(), None

    def write_until_refused(self, client):
        while not self.stopping.wait(0.002):
            batch = list(itertools.islice(self.numbers, self.depth))
            for number in batch:
                client.send("RPUSH", self.key, number)
            for number in batch:
                reply = client.read()
                if isinstance(reply, Error):
                    self.errors.add(reply.split()[0])
                (self.refused if isinstance(reply, Error) else self.acknowledged).append(number)
            if isinstance(reply, Error):
                return

    def run(self):
        try:
            while not self.stopping.wait(0.02):
                _, port = self.group.call(self.sentinel, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "firn")
                with suppress(ConnectionError), closing(connect(int(port))) as client:
                    self.write_until_refused(client)
        except BaseException as failure:
            self.failure = failure

    def progress(self):
        """Waits until a write that is sent after this call is acknowledged, and returns its number."""
        goal = len(self.acknowledged) + self.depth
        wait_until(lambda: self.failure or len(self.acknowledged) > goal)
        assert not self.failure
        return self.acknowledged[goal]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stopping.set()
        self.join()

    def stored(self, contents):
        """Its numbers, which must be in order, with none twice and none that was refused."""
        numbers = list(map(int, contents[self.key]))
        assert not self.failure and self.errors <= {"READONLY", "NOREPLICAS"}
        assert numbers == sorted(set(numbers) - set(self.refused))
        return set(numbers)


def test_each_service_has_its_own_name_address_port_and_volume():
    hosts = {name: service["networks"]["default"]["ipv4_address"] for name, service in SERVICES.items()}
    assert len(set(hosts.values())) == len(set(map(port_of, SERVICES.values()))) == 6
    for name, service in SERVICES.items():
        assert service["extra_hosts"] == hosts and service["command"].endswith(f"announce-ip {name}")
        assert service["ports"] == [f"127.0.0.1:{port_of(service)}:{port_of(service)}"]
        assert service["volumes"] == [f"{name}:/data"] and name in COMPOSE["volumes"]


@pytest.mark.slow
def test_a_killed_primary_is_replaced_and_rejoins(make_server, tmp_path):
    with running_group(make_server, tmp_path) as group:
        with Writer(group, "numbers", group.sentinels[0], depth=1) as writer:
            before = writer.progress()
            group.copy_everywhere(("HSET", "hash", "a", 1), ("SET", "expiring", 1, "EX", 9999))
            old = group.settle()
            old.kill()
            group.successor(old)
            after = writer.progress()
            old.start()
            group.copy_everywhere(("SADD", "set", "a"))
        contents = group.common_contents()
        assert {before, after} <= writer.stored(contents) and len(contents) == 4

        # The roles are in the volumes and outlive a restart of everything. The password comes from outside.
        primary = group.settle()
        group.kill()
        for member in group.servers + group.sentinels:
            member.env["FIRN_PASSWORD"] = password = "--a \"b\" \\n 'c' $d #"
            member.flags = [password if flag == "secret" else flag for flag in member.flags]
        group.start_servers()
        assert wait_until(lambda: all(group.follows(replica, primary) for replica in group.replicas_of(primary)))
        group.start_sentinels()
        assert group.common_contents() == contents
        for sentinel in group.sentinels:
            assert sentinel.client()("AUTH", "secret").startswith("WRONGPASS")
            assert f"+monitor master firn localhost {primary.port} " in sentinel.log
            known = [one for kind in ("REPLICAS", "SENTINELS") for one in group.seen_by(sentinel, kind).values()]
            assert [one["ip"] for one in known] == ["localhost"] * 4


@pytest.mark.slow
def test_no_acknowledged_write_is_lost_when_both_replicas_must_have_it(make_server, tmp_path):
    with running_group(make_server, tmp_path, FIRN_MIN_SYNC_REPLICAS="2") as group:
        with ExitStack() as stack:
            writers = [stack.enter_context(Writer(group, f"depth {depth}", sentinel, depth))
                       for sentinel, depth in zip(group.sentinels, (1, 4, 16))]
            for turn in range(FAILOVERS):
                old = group.settle()
                for writer in writers:
                    writer.progress()
                if turn % 2 == 0:
                    old.kill()
                    new = group.successor(old)
                    assert group.call(new, "SET", "refused", 1).startswith(("NOREPLICAS", "READONLY"))
                    old.start()
                else:
                    group.hand_over(old, group.sentinels[turn % 3])
            group.settle()
            for writer in writers:
                writer.progress()
        contents = group.common_contents()
        for writer in writers:
            assert set(writer.acknowledged) - writer.stored(contents) == set()
        assert len(contents) == len(writers)
        print(f"\n{FAILOVERS} failovers lost none of {sum(len(one.acknowledged) for one in writers)} acknowledged "
              f"writes; {sum(len(one.refused) for one in writers)} others were refused")


@pytest.mark.slow
def test_a_replica_with_an_incomplete_copy_is_not_promoted(make_server, tmp_path):
    with running_group(make_server, tmp_path) as group:
        group.copy_everywhere(*(("SET", f"k{i}", i) for i in range(100)))
        old = group.settle()
        empty, whole = group.replicas_of(old)
        empty.kill()
        config = (empty.dir / "firn.conf").read_text()
        shutil.rmtree(empty.dir)
        empty.dir.mkdir()
        (empty.dir / "firn.conf").write_text(config + "replica-priority 1\n")  # the first choice, but for its copy
        empty.flags = (*empty.flags, "--masterauth", "wrong")  # so that it stays empty
        empty.start()
        wait_until(lambda: all(group.seen_by(sentinel, "REPLICAS")[empty.port]["slave-priority"] == "0"
                               for sentinel in group.sentinels))
        for server in (whole, old):
            server.kill()
        assert group.call(empty, "CONFIG", "SET", "masterauth", "secret") == "OK"

        def has_passed_it_over(sentinel):
            replicas = group.seen_by(sentinel, "REPLICAS")
            return (replicas[empty.port]["flags"] == "slave" and "s_down" in replicas[whole.port]["flags"]
                    and group.call(sentinel, "SENTINEL", "FAILOVER", "firn").startswith("NOGOODSLAVE"))

        wait_until(lambda: any(map(has_passed_it_over, group.sentinels)))
        whole.start()
        assert group.successor(old) is whole
        old.start()
        assert group.common_contents() == {f"k{i}": b"%d" % i for i in range(100)}
        assert group.replication(empty).get("slave_priority", "1") == "1"
