"""Fails on an include that points upward, or into another layer's private header.

Usage: check_layers.py FILE..., with paths from the project's root.
"""

import re
import sys
from pathlib import Path
from typing import Dict, List, Optional

ROOT = Path(__file__).resolve().parent.parent
INCLUDE = re.compile(r'^\s*#\s*include\s*[<"]([^">]+)[">]', re.MULTILINE)
PRIVATE_HEADER = "internal.h"

# Only sessions meet connections. So persist/ knows no client, and no command reaches a socket.
CONNECTION_HEADER, CONNECTION_USER = "server/net/connection.h", "server/execute"


def server_layers() -> List[str]:
    listed = re.search(r"^set\(layers (.*)\)$", (ROOT / "server/CMakeLists.txt").read_text(), re.MULTILINE)
    if not listed:
        sys.exit("server/CMakeLists.txt does not list the layers")
    return [f"server/{name}" for name in listed.group(1).split()]


def allowed_uses() -> Dict[str, List[str]]:
    """For each layer, the others that it may include."""
    shared = ["common", "proto", "storage"]
    uses: Dict[str, List[str]] = {"common": [], "proto": ["common"], "storage": ["common"], "tools": shared}
    below = list(shared)
    for layer in [*server_layers(), "server"]:
        uses[layer] = list(below)
        below.append(layer)
    uses["server/persist"].remove("server/net")  # they stand side by side
    return uses


def layer_of(path: str) -> str:
    """Each folder under server/ is a layer of its own. Elsewhere the top folder is."""
    parts = path.split("/")
    return "/".join(parts[:2]) if parts[0] == "server" and len(parts) > 2 else parts[0]


def find_fault(path: str, included: str, uses: Dict[str, List[str]]) -> Optional[str]:
    source, target = layer_of(path), layer_of(included)
    if ".." in included.split("/"):
        return "give its path from the project's root"
    if target == source or not (ROOT / included).exists():  # the second is a system header
        return None
    if target not in uses[source]:
        return f"{source}/ may not use {target}/"
    if Path(included).name == PRIVATE_HEADER:
        return f"it is private to {target}/"
    if included == CONNECTION_HEADER and source != CONNECTION_USER:
        return f"only {CONNECTION_USER}/ may use a connection"
    return None


def find_faults(path: str, text: str) -> List[str]:
    uses = allowed_uses()
    if layer_of(path) not in uses:
        return [f"{path} is in no layer; see server/CMakeLists.txt"]
    faults = ((included, find_fault(path, included, uses)) for included in INCLUDE.findall(text))
    return [f"{path} includes {included}: {fault}" for included, fault in faults if fault]


def main() -> None:
    faults = [fault for path in sys.argv[1:] for fault in find_faults(path, (ROOT / path).read_text())]
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
