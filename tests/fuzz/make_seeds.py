"""Writes the fuzzers' first inputs, with the project's own programs. Usage: make_seeds.py FOLDER"""

import random
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "system"))

from harness import ROOT, Server, encode, redis_program, tool  # noqa: E402
from primary_seeds import primary_seeds  # noqa: E402
from test_differential import generate  # noqa: E402
from test_rdb_collections import ENCODINGS, FILE_ONLY, MALFORMED, file_of, listpack, string, ziplist  # noqa: E402

SESSIONS = [
    b"SET a 1\nSNAPSHOT CREATE s\nSNAPSHOT USE s\nSCAN 0\nSNAPSHOT LEAVE\nSNAPSHOT RESTORE s\nAPPEND a 2\n",
    b"SNAPSHOT INFO s\nSNAPSHOT GET s a\nSNAPSHOT LIST\nSNAPSHOT DROP s\nREPLCONF rdb-only 1\nSYNC\n",
    b"HELLO 3 SETNAME n\nSUBSCRIBE a\nPSUBSCRIBE *\nPUBLISH a 'b c'\nUNSUBSCRIBE\nRESET\nMONITOR\nQUIT\n",
    b"INFO all\nCOMMAND DOCS get\nCOMMAND LIST FILTERBY ACLCAT read\nCLIENT LIST ID 1\nCLIENT KILL TYPE normal\n",
    b"RPUSH l a b\nBLMOVE l m LEFT RIGHT 0\nMULTI\nBZPOPMIN z 0\nEXEC\nBLMPOP 0.001 2 x y LEFT COUNT 2\nPING\n",
    b"SET a 1\nBLPOP l l m 0\nPING\n",
    b"CONFIG GET *\nSLOWLOG GET\nSCRIPT LOAD 'return 1'\nSCRIPT FLUSH\nDUMP a\nOBJECT IDLETIME a\nRANDOMKEY\n",
    b"HELLO 3\nCLIENT TRACKING ON\nMGET a b\nMULTI\nSET a 1\nGET a\nRENAME a b\nEXEC\nFLUSHALL\nCLIENT TRACKING OFF\n",
    b"HELLO 3\nCLIENT TRACKING ON BCAST PREFIX a PREFIX b\nMSET a 1 b 2\nSWAPDB 0 1\nCLIENT TRACKINGINFO\nRESET\n",
    b"CLIENT TRACKING ON OPTIN NOLOOP\nCLIENT CACHING YES\nGET a\nCLIENT GETREDIR\n",
    b"HELLO 3\nCLIENT TRACKING ON OPTOUT\nCLIENT CACHING NO\nGET a\nCLIENT TRACKING ON REDIRECT 1\nDEL a\n",
    b"HELLO 3\nPSUBSCRIBE __key*\nSET a 1 PX 1\nRPUSH l a\nMULTI\nLMOVE l m LEFT LEFT\nGET b\nEXEC\nMOVE m 1\n",
    b"CLIENT REPLY SKIP\nPING\nCLIENT REPLY OFF\nSUBSCRIBE a\nUNSUBSCRIBE\nBLPOP l 0.001\nCLIENT REPLY ON\n",
    b"HELLO 3\nSSUBSCRIBE a b\nSPUBLISH a c\nPUBSUB SHARDCHANNELS *\nPUBSUB SHARDNUMSUB a\nSUNSUBSCRIBE\n",
    b"CLIENT NO-EVICT ON\nCLIENT UNBLOCK 1 ERROR\nCLIENT UNBLOCK 2 TIMEOUT\nREADONLY\nREADWRITE\nMODULE LIST\n",
]
TEXTS = [b'key,value,db\na,"b\n""c",1\r\n', "a;b;5\né;c;\n".encode("utf-16"), b"sep=|\na|b\n",
         b'{"key":"\\ud83d\\ude00","value":[1,{"a":2}],"expires_at_ms":9}\n{"key_base64":"/w==","value":1.5}\n',
         b'{"key":"h","hash":{"f":[1]}}\n{"key":"z","zset_base64":{"/w==":"inf","":0.1}}\n{"key":"s","set":[1,"a"]}\n']
USERS = [b"user default on nopass ~* &* +@all\nuser a on >p #" + b"0" * 64 + b" %R~a* %W~b &c +@read -get +select|0\n",
         b"# two\r\nuser a off reset allkeys allchannels +config -config|set +xadd\r\nuser 'b\" %R~* %W~* ~\\\n",
         b"on\n>a b\n<a b\n%RW~*\n~a\nresetkeys\n&\xff\n+@all\n-@admin\n+client|kill\n-client\n+get|a\n"]


def encoded_collections():
    """Each as a file, and as a DUMP payload without its footer."""
    values = [row[:3] for row in ENCODINGS + FILE_ONLY if len(row[2]) < 4000] + [(17, *row[:2]) for row in MALFORMED]
    items = [1, -300, 1 << 20, 1 << 30, 1 << 40, "a", "b" * 70, "c" * 300]
    values += [(17, code, string(pack(*items))) for code, pack in ((13, ziplist), (16, listpack), (20, listpack))]
    return [seed for version, code, body in values for seed in (file_of(version, (code, body)), bytes([code]) + body)]


def saved_files(folder):
    firn = Server(folder / "firn").start()
    client = firn.client()
    client.pipeline([("MSET", *range(40)), ("SET", "", "x" * 4100, "EX", 99), ("SELECT", 1), ("SET", "a", "b"),
                     ("SAVE",), ("MULTI",), ("SET", "a", 1, "EX", 9), ("APPEND", "a", 2), ("PERSIST", "a"),
                     ("COPY", "a", "c"), ("RENAME", "a", "d"), ("SWAPDB", 0, 1), ("DEL", 0),
                     ("FLUSHDB",), ("EXEC",), ("SET", "b", 1)])
    firn.kill()
    redis = Server(folder / "redis", program=redis_program(folder)).start()
    redis.client().pipeline([("SET", "a", "ab" * 99, "EX", 99), ("RPUSH", "l", 1), ("ZADD", "z", 1, "m" * 99),
                             ("XADD", "x", "*", 1, 2), ("XGROUP", "CREATE", "x", "g", 0), ("SAVE",)])
    redis.kill()
    dump = firn.dir / "dump.fks"
    old, typed = ROOT / "tests/fixtures/format-1", ROOT / "tests/fixtures/format-2-collections"
    return {"snapshot": [dump.read_bytes(), (old / "dump.fks").read_bytes(), (typed / "dump.fks").read_bytes()],
            "log": [path.read_bytes() for path in [*firn.dir.glob("*.log"), *old.glob("*.log"), *typed.glob("*.log")]],
            "rdb": [tool("export", dump, "--format", "rdb").stdout, (redis.dir / "dump.rdb").read_bytes()]}


def main():
    rng = random.Random(1)
    streams = SESSIONS + [b"".join(encode(*command) for _ in range(6) for command in generate(rng))
                          for _ in range(150)]
    with tempfile.TemporaryDirectory() as folder:
        seeds = saved_files(Path(folder)) | {"primary": primary_seeds(Path(folder))}
    seeds["rdb"] += encoded_collections()
    lines = (ROOT / "packaging/firn.conf").read_bytes().splitlines(keepends=True)
    seeds |= {"request": streams, "dispatch": streams, "text": TEXTS, "pattern": [b"a*[^b-d\\]]?\naxyz"],
              "users": USERS, "script": [rng.randbytes(length) for length in range(1, 100)],
              "config": [line.removeprefix(b"# ") for line in lines] + [b"".join(lines) + b"replicaof no one\nhz 1"]}
    for target, inputs in seeds.items():
        corpus = Path(sys.argv[1]) / target
        corpus.mkdir(parents=True, exist_ok=True)
        for number, data in enumerate(inputs):
            (corpus / f"seed-{number}").write_bytes(data)


if __name__ == "__main__":
    main()
