"""Measures Firn beside Debian's redis-server and any other peers. Needs two idle cores and 16 GB."""

import argparse
import json
import resource
import subprocess
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "system"))

import report  # noqa: E402
from contender import SERVER_CORE, Contender  # noqa: E402
from harness import BUILD, ROOT, redis_program  # noqa: E402
from scenarios import SCENARIOS  # noqa: E402


def theory() -> dict[str, str]:
    output = subprocess.check_output([*SERVER_CORE, BUILD / "bench-theory"], text=True)
    blocks = (block.strip().partition("\n") for block in output.split("@")[1:])
    return {name: table for name, _, table in blocks}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", action="append", default=[], metavar="NAME=COMMAND",
                        help="a command that takes redis-server's flags, or one that holds {port}")
    parser.add_argument("--only", nargs="+", choices=[*SCENARIOS, "theory"], default=[*SCENARIOS, "theory"])
    parser.add_argument("--publish", action="store_true", help="write the tables and charts into docs/")
    options = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    contenders = [Contender("Firn", f"{BUILD}/firn-server"), Contender("Redis", str(redis_program(BUILD)))]
    contenders += [Contender(*peer.split("=", 1)) for peer in options.peer]

    for scenario in options.only:
        results: dict[str, report.Rows] = {}
        for table, row, name, sample in SCENARIOS[scenario](contenders) if scenario != "theory" else []:
            results.setdefault(table, {}).setdefault(row, {}).setdefault(name, []).append(sample)
        blocks = {table: report.table(rows) for table, rows in results.items()} or theory()
        print(*(f"{name}\n\n{block}\n" for name, block in blocks.items()), sep="\n", flush=True)
        (BUILD / f"bench-{scenario}.json").write_text(json.dumps(results))
        if options.publish:
            report.publish(blocks, ROOT / "docs")
            for table in results.keys() & {"headline", "sizes"}:
                (ROOT / f"docs/{table}.svg").write_text(report.chart(results[table]))


if __name__ == "__main__":
    main()
