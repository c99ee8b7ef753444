"""The check behind `make lint` that includes point one way."""

import runpy
from pathlib import Path

import pytest

find_faults = runpy.run_path(str(Path(__file__).parents[2] / "scripts/check_layers.py"))["find_faults"]


@pytest.mark.parametrize("path, included, fault", [
    ("server/execute/a.c", "server/net/network.h", None),
    ("server/net/a.c", "server/net/internal.h", None),
    ("server/net/a.c", "sys/socket.h", None),
    ("server/a.c", "server/commands/families.h", None),
    ("server/net/a.c", "server/execute/call.h", "server/net/ may not use server/execute/"),
    ("server/commands/a.c", "server/server.h", "server/commands/ may not use server/"),
    ("server/persist/a.c", "server/net/connection.h", "server/persist/ may not use server/net/"),
    ("server/commands/a.c", "server/net/connection.h", "only server/execute/ may use a connection"),
    ("storage/live/a.c", "proto/reply.h", "storage/ may not use proto/"),
    ("tools/a.c", "server/config/settings.h", "tools/ may not use server/config/"),
    ("server/commands/a.c", "server/execute/internal.h", "private to server/execute/"),
    ("server/net/a.c", "../execute/call.h", "from the project's root"),
    ("server/new/a.c", "common/slice.h", "in no layer"),
])
def test_an_include(path, included, fault):
    faults = find_faults(path, f'#include "{included}"\n')
    assert faults == [] if fault is None else len(faults) == 1 and fault in faults[0]
