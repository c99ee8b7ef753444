"""Requests from many connections in one turn, through each way of making socket calls."""

import socket
import struct
import sys

import pytest
from harness import BUILD, paused

WAYS = {"io_uring": (), "aio": ("--io-uring", "no"), "plain": ("--io-uring", "no", "--linux-aio", "no")}

# A program that runs the server under a seccomp filter, which fails the given system calls with EPERM. Newer
# libuv needs io_uring_enter for itself, always with flags, so that fails only without any.
FORBIDDING = """#!{python}
import ctypes, errno, os, struct, sys
ALLOW, FAIL, EQUALS = 0x7fff0000, 0x50000 | errno.EPERM, 4
seccomp = ctypes.CDLL("libseccomp.so.2")
seccomp.seccomp_init.restype = ctypes.c_void_p
rules = ctypes.c_void_p(seccomp.seccomp_init(ALLOW))
no_flags = struct.pack("IIQQ", 3, EQUALS, 0, 0)  # a struct scmp_arg_cmp, on argument 3
for call in {calls}:
    number = seccomp.seccomp_syscall_resolve_name(call.encode())
    assert seccomp.seccomp_rule_add_array(rules, FAIL, number, int(call == "io_uring_enter"), no_flags) == 0
assert seccomp.seccomp_load(rules) == 0
os.execv({server!r}, sys.argv)
"""


def reset(client):
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    client.close()


def active_interfaces(client):
    return {name for name in ("io_uring_active", "linux_aio_active") if client.number(name)}


@pytest.mark.parametrize("way", WAYS)
def test_each_connection_gets_its_own_replies(start, way):
    server = start(*WAYS[way])
    admin, *clients = (server.client() for _ in range(151))
    active = active_interfaces(admin)
    if way != "plain" and not active:
        pytest.skip("this system allows neither interface")
    assert (way == "io_uring" or "io_uring_active" not in active) and (way != "plain" or not active)

    values = [b"%d." % i * (1 + i % 7 * 500) for i in range(len(clients))]
    assert {client("PING") for client in clients} == {"PONG"}
    with paused(server):
        for i, client in enumerate(clients):
            client.send("SET", i, values[i])
    assert {client.read() for client in clients} == {"OK"}

    # Some ask for more than their sockets hold, some vanish, and one is closed by a later request.
    doomed = clients[1]("CLIENT", "ID")
    with paused(server):
        for i, client in enumerate(clients):
            client.send("MGET", *[i] * (600 if i % 25 == 5 else 1))
        for client in clients[::10]:
            reset(client)
        admin.send("CLIENT", "KILL", "ID", doomed)
    assert admin.read() == 1
    for i, client in enumerate(clients):
        if i % 10 and i != 1:
            assert client.read() == [values[i]] * (600 if i % 25 == 5 else 1)
    assert {name for name in active if admin.number(name)} == active


@pytest.mark.parametrize("calls, way", [
    (["io_uring_enter"], "aio"), (["io_uring_enter", "io_submit"], "plain"),
    (["io_uring_setup", "io_getevents", "io_pgetevents"], "plain"),
])
def test_an_interface_that_sets_up_but_does_not_work_is_passed_over(start, tmp_path, calls, way):
    """tests/container/gvisor has a real case."""
    program = tmp_path / "forbidding"
    program.write_text(FORBIDDING.format(python=sys.executable, calls=calls, server=str(BUILD / "firn-server")))
    program.chmod(0o755)
    assert active_interfaces(start(program=program).client()) == active_interfaces(start(*WAYS[way]).client())
