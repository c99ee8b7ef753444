"""firn-snapshot, and data coming from and going to Redis."""

import ctypes
import json
import math
import os
import random
import shutil
import signal
import struct
import subprocess

import pytest
from harness import BUILD, MB, SANITIZED, cli, flip_byte, needs_plain_build, tool, wait_until

CLEAN = 'key,value\nzip,007\ncafé,"a, ""b"";"\nbig,12345678901234567890\nnote,"two\nlines"\nspace, x \n'
EXPECTED = {"zip": "007", "café": 'a, "b";', "big": "12345678901234567890", "note": "two\nlines", "space": " x "}


@pytest.fixture
def build(tmp_path):
    def run(data, *flags, status=0):
        data = data if isinstance(data, bytes) else data.encode()
        done = tool("build", "-", "-o", tmp_path / "out.fks", *flags, stdin=data, status=status)
        return (done.stdout + done.stderr).decode()

    run.out = tmp_path / "out.fks"
    run.rows = lambda: [json.loads(row) for row in tool("export", run.out, "--format", "jsonl").stdout.splitlines()]
    run.pairs = lambda: {row["key"]: row["value"] for row in run.rows()}
    return run


def with_line_ends(end):
    return CLEAN.replace("two\n", "two@").replace("\n", end).replace("@", "\n")


@pytest.mark.parametrize("data", [
    CLEAN, CLEAN[:-1], CLEAN.encode("utf-8-sig"), CLEAN.encode("utf-16"), CLEAN.encode("utf-16-be"),
    CLEAN.encode("utf-32"), with_line_ends("\r\n"), with_line_ends("\r"), with_line_ends("\n\n,\n \n"),
    CLEAN.replace("key,value", "KEY,Value"), CLEAN[len("key,value\n"):],
    CLEAN.replace(",", ";").replace("a;", "a,"), CLEAN.replace(",", "\t").replace("a\t", "a,"),
    "sep=|\n" + CLEAN.replace(",", "|").replace("a|", "a,"),
    "".join(json.dumps({"key": k, "value": int(v) if k == "big" else v}) + "\r\n" for k, v in EXPECTED.items()),
], ids=range(15))
def test_files_as_people_save_them(build, data):
    assert "5 keys" in build(data)
    assert build.pairs() == EXPECTED


@pytest.mark.parametrize("data, words, flags, expected", [
    ("a,1\né,2\n".encode("cp1252"), "line 2 is not UTF-8", ["--encoding", "cp1252"], {"a": "1", "é": "2"}),
    ("Prices\nkey,value\na,1\n", "line 1 has 1 of the 2", ["--skip-lines", 1], {"a": "1"}),
    ("Prices,\n\nkey,value\na,1\n", "line 3 looks like the header", ["--skip-lines", 2], {"a": "1"}),
    ("Our prices,\na,1\n", "line 1 has words and no value", ["--skip-lines", 1], {"a": "1"}),
    ('a,"1\n"\nb,2,3\n', "line 3 has 3 columns", ["--ragged"], {"a": "1\n", "b": "2"}),
    ("a;1,5\nb;2,5\n", "both commas and semicolons", ["--delimiter", ";"], {"a": "1,5", "b": "2,5"}),
    ('a,"1" x\n', "line 1 has text straight after", ["--no-quotes"], {"a": '"1" x'}),
    ('a,1\nb,"2\n', "line 2 opens a quotation", ["--no-quotes"], {"a": "1", "b": '"2'}),
    ("key,value\na,1\nkey,value\n", "line 3 repeats the header", ["--skip-lines", 1, "--no-header"],
     {"a": "1", "key": "value"}),
    ("a\nb\n", "line 1 has 1 of the 2", ["--value", 1], {"a": "a", "b": "b"}),
    ("key, value\na, 1\n", "line 1 has a space", ["--header"], {"a": " 1"}),
    ("a,1\nb,2\na,3\n", 'duplicate key "a"', ["--on-duplicate", "first"], {"a": "1", "b": "2"}),
    ("a,1\nb,2\na,3\n", 'duplicate key "a"', ["--on-duplicate", "last"], {"a": "3", "b": "2"}),
    ('{"key":"a","v":{"n": [1.50]}}', "line 1 has no member value", ["--value", "v"], {"a": '{"n": [1.50]}'}),
])
def test_what_is_ambiguous_names_its_line_and_its_flag(build, data, words, flags, expected):
    build("old,1")
    message = build(data, status=2)
    assert words in message and flags[0] in message
    assert build.pairs() == {"old": "1"} and os.listdir(build.out.parent) == ["out.fks"]
    build(data, *flags)
    assert build.pairs() == expected


@pytest.mark.parametrize("line, words", [
    ('{"key":"a","value":null}', "null"), ('{"key":"a","value":"\\ud800"}', "surrogate"), ("{", "one whole"),
    ('{"key":"a","key":"b","value":1}', "twice"), ('{"key":"a","value_base64":"a"}', "not base64"), ("{]", "not JSON"),
])
def test_bad_json_names_its_line(build, line, words):
    message = build('{"key":"x","value":1}\n' + line, status=2)
    assert "line 2" in message and words in message


def test_columns_prefix_database_and_ttl(build):
    assert "taken as a header" in build("n,Price,sku,life\n1,9.90,A,1000\n2,5,B,\n", "--key", "sku", "--value", 2,
                                        "--ttl", "life", "--prefix", "p:", "--db", 3)
    first, second = build.rows()
    taken = json.loads(tool("info", build.out, "--json").stdout)["taken_at_ms"]
    assert first == {"key": "p:A", "value": "9.90", "db": 3, "expires_at_ms": taken + 1000000}
    assert second == {"key": "p:B", "value": "5", "db": 3}
    assert "no header" in build("key,value\n", "--no-header") and build.pairs() == {"key": "value"}
    assert "line 1: the --ttl" in build("a,b,soon", "--ttl", 3, status=2)


def test_columns_are_never_guessed(build):
    assert "choose those with --value" in build("price,sku\n1,a\n", "--key", "sku", status=2)
    assert "choose those with --value" in build("sku,ttl,price\na,60,1\n", "--ttl", "ttl", status=2)
    assert "choose those with --key" in build("ttl,price,sku\n60,1,a\n", "--ttl", "ttl", status=2)
    build("a,60\n", "--ttl", 2, "--value", 2)
    assert "two columns named p" in build("sku,p,p\na,1,2\n", "--value", "p", status=2)
    build("sku,2024,2025\na,1,2\n", "--value", 2025)
    assert build.pairs() == {"a": "2"}
    assert "the input has no keys" in build("")


@pytest.mark.parametrize("ttl, seconds", [("3600.0", 3600), ("3600.000", 3600), (" +3600 ", 3600), ("03600", 3600),
                                          ("3.6E+03", 3600), ("3.6e3", 3600), ("1e+05", 100000), ("-1.0", None)])
def test_whole_numbers_may_be_written_as_floats(build, ttl, seconds):
    build(f"a,1,{ttl}", "--ttl", 3)
    taken = json.loads(tool("info", build.out, "--json").stdout)["taken_at_ms"]
    assert build.rows()[0].get("expires_at_ms") == (seconds and taken + seconds * 1000)


def test_floats_in_every_numeric_field(build):
    for data in ("key,value,db,expires_at_ms\na,1.0,2.0,4102444800001.0",
                 '{"key":"a","value":1.0,"db":2.0,"expires_at_ms":4102444800001.0}'):
        build(data)
        assert build.rows() == [{"key": "a", "value": "1.0", "db": 2, "expires_at_ms": 4102444800001}]
    build('{"key":"a","value":1,"ttl":3600.0}', "--ttl", "ttl")
    assert "expires_at_ms" in build.rows()[0]
    assert "may have rounded" in build("key,value,expires_at_ms\na,1,4.10244E+12", status=2)
    assert "thousands separator" in build("a,1,3.000", "--ttl", 3, status=2)
    for ttl in ("1.5", "0.0", "-2.0", "0x10", "inf", "nan", "1e30", "1e", ".", '"3,600"'):
        assert "line 1: the --ttl" in build(f"a,1,{ttl}", "--ttl", 3, status=2)


@pytest.mark.parametrize("member", ["key", "value"])
def test_base64_is_strict(build, member):
    def line(digits):
        return json.dumps({f"{member}_base64": digits, "value" if member == "key" else "key": "x"})

    for digits, text in (("", ""), ("QUJD", "ABC"), ("QUI=", "AB"), ("QQ==", "A"), ("Pz8/Pj4+", "???>>>")):
        build(line(digits))
        assert build.rows()[0][member] == text
    for digits in ("QUJD----", "QUJD-", "Pz8_Pj4-", "QUJD\n", "    QUJD", "QQ", "Q===", "====", "QQ==QQ==", "QUé", 1234,
                   True):
        assert f"line 1 has a {member}_base64 that is not base64" in build(line(digits), status=2)


@pytest.mark.parametrize("data, flags, unread, warned", [
    ("key,value,ttl\na,1,60\n", [], 'column "ttl"', "ttl"),
    ("key,value,ttl\na,1,60\n", ["--ttl", "ttl"], None, None),
    ("key,value,db,expires_at_ms\na,1,0,\n", [], None, None),
    ("key,value,bottle,,value\na,1,2,3,4\n", [], 'columns "bottle", 4, "value"', None),
    ("a,1,60\n", [], "column 3", None),
    ("sku,n,expires_at_ms\na,1,5\n", ["--header"], 'column "expires_at_ms"', "expires_at_ms"),
    ("key,value" + ",,x" * 8 + ",cacheTTL\na,1" + "," * 17, [], 'columns 3, "x", 5, 7, 9, 11, 13, 15 and more',
     "cacheTTL"),
    ('{"key":"a","value":1,"n":{"x":1}}\n{"key":"b","value":1,"n":2,"ttl":60}', [], 'members "n", "ttl"', "ttl"),
    ('{"key":"a","value":1,"ttl":60}', ["--ttl", 3], None, None),
    ('{"key":"a","value":1,"value_base64":"QQ=="}', [], 'member "value_base64"', None),
    ('{"key":"a","value_base64":"QQ=="}', ["--value", "value_base64"], None, None),
    ('["a",1,60]', [], "member 3", None),
], ids=range(12))
def test_nothing_is_dropped_without_a_word(tmp_path, data, flags, unread, warned):
    done = tool("build", "-", "-o", tmp_path / "out.fks", *flags, stdin=data.encode())
    assert done.stdout.decode().splitlines()[1:-1] == ([f"Did not read {unread}."] if unread else [])
    assert f'"{warned}". If it holds seconds to live' in done.stderr.decode() if warned else not done.stderr


def test_an_rdb_is_imported_once_and_otherwise_named(server, build):
    server.stop()
    build("a,1")
    tool("export", build.out, "-o", server.dir / "dump.rdb")
    client = server.start().client()
    assert (client("GET", "a"), client("FLUSHALL")) == (b"1", "OK") and "last saved here" not in server.log
    server.stop()
    (server.dir / "dump.rdb").touch()
    client = server.start().client()
    assert client("DBSIZE") == 0
    tool(*server.log.split("run 'firn-snapshot ")[1].split("'")[0].split())
    assert client.pipeline([("SNAPSHOT", "RESTORE", "redis"), ("GET", "a")]) == ["OK", b"1"]


def test_a_log_is_not_mistaken_for_a_damaged_snapshot(server):
    assert b"is a write log" in tool("info", next(server.dir.glob("*.log")), status=2).stderr


def test_records_that_straddle_reads(build):
    rng = random.Random(2)
    table = {f"k{i}": "".join(rng.choices('ab"\r\n,é', k=rng.choice([1, 50, 9000]))) for i in range(600)}
    text = "".join('{},"{}"\r\n'.format(key, value.replace('"', '""')) for key, value in table.items())
    for encoding in ("utf-8", "utf-16"):
        build(text.encode(encoding))
        assert build.pairs() == table


def test_get_info_diff_and_their_exit_codes(build, tmp_path):
    build("a,1\nb,2\nc,3\n")
    old = build.out.rename(tmp_path / "old.fks")
    build("a,1\nb,9\nd,4\n")
    assert tool("get", old, "a").stdout == b"1" and tool("get", old, "z", status=1).stdout == b""
    assert b"cannot open" in tool("get", tmp_path / "none", "a", status=2).stderr
    info = json.loads(tool("info", old, "--json").stdout)
    assert sum(size * count for size, count in enumerate(info["buckets_by_size"])) == info["keys"] == 3
    assert b"#" in tool("info", old).stdout
    assert tool("diff", old, build.out, status=1).stdout.decode().splitlines() == [
        '~ db0 "b" (value)', '- db0 "c"', '+ db0 "d"', "1 added, 1 removed, 1 changed"]
    assert tool("diff", old, old).stdout == b"0 added, 0 removed, 0 changed\n"


def test_csv_export_defuses_formulas(build):
    build("key,value\n=a,+1\n-b,@c\nplain,x\n")
    done = tool("export", build.out, "--format", "csv")
    assert done.stdout == b"key,value\n'=a,'+1\n'-b,'@c\nplain,x\n" and b"4 cells" in done.stderr
    done = tool("export", build.out, "--format", "csv", "--raw")
    assert (done.stdout, done.stderr) == (b"key,value\n=a,+1\n-b,@c\nplain,x\n", b"")


def test_csv_export_leaves_negative_numbers_alone(build):
    numbers, others = ["-5", "-0.25", "-.5", "-1.5E-7"], ["-", "-5+1", "-1e", "-e1", "--5", "-1.2.3", "-inf", "-5\0"]
    build("".join(json.dumps({"key": cell, "value": cell}) + "\n" for cell in numbers + others))
    done = tool("export", build.out, "--format", "csv")
    assert done.stdout.decode().split()[1:] == [f"{n},{n}" for n in numbers] + [f"'{o},'{o}" for o in others]
    assert b"16 cells" in done.stderr


@pytest.mark.parametrize("flags", [(), ("--raw",)])
def test_csv_export_warns_of_bytes_that_are_not_text(build, flags):
    data = b"key,value\n\xff,caf\xc3\xa9\nb,caf\xe9\n"
    build(data, "--encoding", "bytes")
    done = tool("export", build.out, "--format", "csv", *flags)
    assert done.stdout == data and b"not UTF-8 are in 2 cells" in done.stderr and b"jsonl" in done.stderr


@pytest.mark.slow
def test_verify_notices_any_changed_byte_and_repair_saves_the_rest(build, tmp_path):
    build("".join(f"key{i},value{i}\n" for i in range(30)))
    tool("verify", build.out)
    original, fixed = build.out.read_bytes(), tmp_path / "fixed.fks"
    for offset in range(0, len(original), 211 if SANITIZED else 37):
        flip_byte(build.out, offset)
        damaged = build.out.read_bytes()
        tool("verify", build.out, status=1)
        report = tool("repair", build.out, "-o", fixed).stdout
        assert b"30 keys saved, none lost" in report or b"29 keys saved, 1 lost" in report
        assert build.out.read_bytes() == damaged
        build.out.write_bytes(original)
    os.truncate(build.out, original.index(b"key20") + 2)
    assert b"20 keys saved, an unknown number lost" in tool("repair", build.out, "-o", fixed).stdout
    assert b"is the input" in tool("repair", build.out, "-o", build.out, status=2).stderr


def test_an_interrupted_build_leaves_the_old_output(build):
    build("old,1")
    process = subprocess.Popen([BUILD / "firn-snapshot", "build", "-", "-o", build.out], stdin=subprocess.PIPE)
    process.stdin.write(b"".join(b"%d,v\n" % i for i in range(100000)))
    process.stdin.flush()
    process.terminate()
    assert process.wait() == -signal.SIGTERM
    assert os.listdir(build.out.parent) == ["out.fks"] and build.pairs() == {"old": "1"}


def lines(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


EVERY_TYPE = [{"key": "h", "hash": {"f": "v"}}, {"key": "s", "set": ["a"], "db": 2}, {"key": "v", "value": "1"},
              {"key": "z", "zset": {"low": "-inf", "a": 0.1, "b": 1 / 3, "c": 7}, "expires_at_ms": 4102444800000},
              {"key": "l", "list": ["b", "a", "b"]}, {"key_base64": "/w==", "hash_base64": {"": "/w=="}},
              {"key": "z2", "zset_base64": {"/w==": "inf"}}]


def test_collections_in_json_lines(build):
    assert "Did not read" not in build(lines(*EVERY_TYPE)) and build.rows() == EVERY_TYPE
    build('{"list": [1.50, true, {"a": [null]}, [], "x"], "id": 5}\n{"id":6,"zset":{"a":"2.5"}}', "--key", "id",
          "--prefix", "p:")
    assert build.rows() == [{"key": "p:5", "list": ["1.50", "true", '{"a": [null]}', "[]", "x"]},
                            {"key": "p:6", "zset": {"a": 2.5}}]


def test_a_score_of_minus_zero_keeps_its_sign(build):
    build('{"key":"z","zset":{"a":-0}}')
    assert b"\r\n-0\r\n" in tool("export", build.out, "--format", "resp").stdout
    build(tool("export", build.out, "--format", "rdb").stdout)
    assert math.copysign(1, build.rows()[0]["zset"]["a"]) == -1


def test_a_line_with_a_value_is_a_string_whatever_else_it_has(build):
    assert 'members "type", "set"' in build('{"key":"a","type":"hash","set":[1],"value":{"f":"v"}}')
    assert build.pairs() == {"a": '{"f":"v"}'}
    build('{"key":"a","hash":{},"hash":[null],"list":1,"value_base64":"QQ=="}')
    assert build.pairs() == {"a": "A"}
    build('{"key":"a","list":[1]}', "--value", "list")
    assert build.pairs() == {"a": "[1]"}
    assert "has no member v;" in build('{"key":"a","list":[1]}', "--value", "v", status=2)


@pytest.mark.parametrize("members, words", [
    ('"hash":"c0ffee"', "no member value"), ('"hash":["f","v"]', "not an object"), ('"set":{"a":1}', "not an array"),
    ('"list":[]', "is empty"), ('"list":[null]', "a null"), ('"set":[1,"1"]', '"1" twice'),
    ('"hash":{"f":1,"f":2}', '"f" twice'), ('"zset":{"a":"nan"}', "not a number"), ('"zset":{"a":1e999}', "in range"),
    ('"zset":{"a":[1]}', "not a number"), ('"set_base64":["a"]', "not base64"), ('"list_base64":[1234]', "not base64"),
    ('"set":[1],"list":[1]', "more than one"), ('"list":["\\ud800"]', "surrogate"),
], ids=range(14))
def test_a_bad_collection_names_its_line(build, members, words):
    message = build('{"key":"x","list":[1]}\n{"key":"a",%s}' % members, status=2)
    assert "line 2" in message and words in message


def test_get_info_and_csv_know_the_types(build):
    build(lines(*EVERY_TYPE))
    done = tool("get", build.out, "h", status=2)
    assert not done.stdout and b'"h" is a hash, not a string; --json' in done.stderr
    for row in EVERY_TYPE[:5]:
        assert json.loads(tool("get", build.out, row["key"], "--db", row.get("db", 0), "--json").stdout) == row
    assert json.loads(tool("info", build.out, "--json").stdout)["keys_by_type"] == {
        "string": 1, "hash": 2, "set": 1, "zset": 2, "list": 1}
    counts = b"2 hash, 1 set, 2 zset, 1 list"
    assert b"types      1 string, " + counts in tool("info", build.out).stdout

    done = tool("export", build.out, "--format", "csv", status=2)
    assert not done.stdout and counts in done.stderr and b"--skip-collections" in done.stderr
    done = tool("export", build.out, "--format", "csv", "--skip-collections")
    assert done.stdout.splitlines()[1:] == [b"v,1,0,"] and counts in done.stderr

    flip_byte(build.out, 130)
    done = tool("info", build.out, "--json")
    assert json.loads(done.stdout)["keys"] == 7 and b"cannot count the keys by type" in done.stderr


@pytest.mark.parametrize("size", [3, 3000])
def test_diff_compares_what_collections_hold(build, tmp_path, size):
    def rows(members, last="x", score=0.0):
        return [{"key": "h", "hash": dict.fromkeys(members, "v") | {"last": last}},
                {"key": "s", "set": [*members, last]},
                {"key": "z", "zset": dict.fromkeys(members, 1) | {"last": score}},
                {"key": "l", "list": [*sorted(members), last]}]

    members = [f"m{number}" for number in range(size)]
    build(lines(*rows(members)))
    old = build.out.rename(tmp_path / "old.fks")
    build(lines(*rows(members[::-1])))
    tool("diff", old, build.out)
    for new in (rows(members, "y", -0.0), rows(members[1:])):
        build(lines(*new))
        assert tool("diff", old, build.out, status=1).stdout.count(b"(value)") == 4
    build(lines({"key": "s", "list": [*members, "x"]}, {"key": "h", "value": "", "expires_at_ms": 4102444800000},
                {"key": "l", "list": ["x", *sorted(members)]}, rows(members[::-1])[2] | {"expires_at_ms": 1 << 42}))
    assert tool("diff", old, build.out, status=1).stdout.decode().splitlines()[:-1] == [
        '~ db0 "h" (type and deadline: hash to string)', '~ db0 "s" (type: set to list)', '~ db0 "z" (deadline)',
        '~ db0 "l" (value)']


def test_resp_export_sends_a_large_collection_in_small_commands(build):
    build(lines({"key": "k", "list": ["x"] * 5000 + ["y" * 10000] * 50}))
    commands = tool("export", build.out, "--format", "resp").stdout.split(b"*")[1:]
    assert len(commands) > 10 and max(map(len, commands)) < 80000
    assert max(int(command.split()[0]) for command in commands) == 1026


def test_repair_saves_the_collections_that_are_intact(build, tmp_path):
    build(lines(*EVERY_TYPE, *({"key": name, "list": [f"{name}{i}" for i in range(30000)]} for name in ("big", "bad"))))
    old, fixed = shutil.copy(build.out, tmp_path / "old.fks"), tmp_path / "fixed.fks"
    flip_byte(build.out, build.out.read_bytes().index(b"bad20000"))
    tool("verify", build.out, status=1)
    for kind in ("jsonl", "resp", "rdb"):
        assert b"is damaged" in tool("export", build.out, "--format", kind, status=2).stderr
    assert b'the value of "bad"' in tool("repair", build.out, "-o", fixed).stdout
    assert tool("diff", old, fixed, status=1).stdout == b'- db0 "bad"\n0 added, 1 removed, 0 changed\n'


def change_only_record(path, old, new):
    """Its checksum is made right again, as if a faulty server had written it."""
    data, start = bytearray(path.read_bytes().replace(old, new)), 128
    salt, end = struct.unpack_from("<Q16xQ", data, 24)
    checksum = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
    checksum.argtypes, checksum.restype = [ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64], ctypes.c_uint32
    struct.pack_into("<I", data, start, checksum(bytes(data[start + 4:end]), end - start - 4, salt + start))
    path.write_bytes(data)


@pytest.mark.parametrize("value, old, new, words, mended", [
    ({"set": ["first", "other"]}, b"other", b"first", b"has a member twice", {"set": ["first"]}),
    ({"zset": {"first": 1, "other": 1}}, b"first", b"third", b"is out of order", {"zset": {"other": 1, "third": 1}}),
    ({"set": [0x41414141, 0x42424242]}, b"AAAA", b"CCCC", b"is out of order", {"set": ["1111638594", "1128481603"]}),
], ids=range(3))
def test_verify_and_repair_look_inside_a_collection(build, tmp_path, value, old, new, words, mended):
    build(lines({"key": "k"} | value))
    change_only_record(build.out, old, new)
    flawed = build.out.rename(tmp_path / "flawed.fks")
    assert words in tool("verify", flawed, status=1).stderr
    tool("repair", flawed, "-o", build.out)
    tool("verify", build.out)
    assert build.rows() == [{"key": "k"} | mended]


@needs_plain_build
def test_a_server_exports_a_large_collection_in_little_memory(start, tmp_path):
    server = start("--save", "", "--appendonly", "no")
    client = server.client()
    for _ in range(64):
        client("RPUSH", "k", *["x" * 1000] * 1000)
    before = server.memory("VmHWM")
    assert cli(server.port, "--rdb", tmp_path / "fetched.rdb").returncode == 0
    assert (tmp_path / "fetched.rdb").stat().st_size > 60 * MB and server.memory("VmHWM") - before < 32 * MB


def load_awkward_strings(client):
    rng = random.Random(3)
    values = [b"", b"007", b"-128", b"40000", b"2147483648", b"\xff\x00\r\n", "é\"\\".encode(), b"ab" * 40000,
              rng.randbytes(70), rng.randbytes(20000), bytes(range(128))]
    for db in (3, 1, 0):
        client("SELECT", db)
        client.pipeline(("SET", key, value, *(("PXAT", 4102444800000 + db) if len(key) % 2 else ()))
                        for key, value in zip(values, reversed(values)))
    return client.contents()


def load_awkward_collections(client):
    rng = random.Random(5)
    text = [b"", b"007", b"-0", b"-128", b"%d" % -2 ** 63, 'é"\\\0\r\n😀'.encode()]
    kinds = {"text": text, "bytes": [*text, b"\xff"], "long": [b"ab" * 40000, rng.randbytes(300)], "few": range(9),
             "wide": [1 << 20, -1 << 40], "numbers": range(1500), "many": [b"m%d" % i for i in range(1500)]}
    scores = ["inf", "-inf", 0.1, 1 / 3, 5e-324, 1.7976931348623157e308, 2 ** 53 + 2, -7, 0.5]
    for number, (name, members) in enumerate(kinds.items()):
        keys = [f"{kind}:{name}" for kind in "hszl"]
        client.pipeline([
            ("SELECT", number % 3), ("SADD", keys[1], *members), ("RPUSH", keys[3], *members, *members),
            ("HSET", keys[0], *(word for pair in zip(members, reversed(members)) for word in pair)),
            ("ZADD", keys[2], *(word for pair in zip(scores * 200, members) for word in pair)),
            ("PEXPIREAT", keys[number % 4], 4102444800000 + number)])
    return client.contents()


def test_round_trips_are_exact(server, client, start_redis, build, tmp_path):
    load_awkward_strings(client)
    client("SNAPSHOT", "CREATE", "strings")
    build(tool("export", server.dir / "strings.fks", "--format", "csv", "--raw").stdout, "--encoding", "bytes")
    tool("diff", server.dir / "strings.fks", build.out)

    expected = load_awkward_collections(client)
    client("SNAPSHOT")
    dump = server.dir / "dump.fks"
    tool("verify", dump)
    for kind in ("jsonl", "rdb"):
        build(tool("export", dump, "--format", kind).stdout)
        tool("diff", dump, build.out)

    piped = start_redis()
    piped.client().pipeline([("SET", "h:text", "old"), ("RPUSH", "l:text", "old")])
    assert b"errors: 0" in cli(piped.port, "--pipe", stdin=tool("export", dump, "--format", "resp").stdout).stdout
    assert piped.client().contents() == expected
    for folder in ("exported", "fetched"):
        (tmp_path / folder).mkdir()
    tool("export", dump, "-o", tmp_path / "exported/dump.rdb")
    assert cli(server.port, "--rdb", tmp_path / "fetched/dump.rdb").returncode == 0
    for folder in ("exported", "fetched"):
        assert start_redis(folder=folder).client().contents() == expected


def packing_limits(most):
    names = ["set-max-intset-entries", *(f"{kind}-max-listpack-{what}" for kind in ("hash", "zset")
                                         for what in ("entries", "value"))]
    return [word for name in names for word in (f"--{name}", most)]


NEVER_PACKED = (*packing_limits(0), "--list-max-listpack-size", 1, "--list-compress-depth", 1)
ALWAYS_PACKED = (*packing_limits(100000), "--list-max-listpack-size", -5)


@pytest.mark.parametrize("flags", [(), ("--rdbchecksum", "no", "--rdbcompression", "no"),
                                   ("--maxmemory-policy", "allkeys-lfu"), ("--maxmemory-policy", "allkeys-lru"),
                                   NEVER_PACKED, ALWAYS_PACKED], ids=range(6))
def test_a_first_start_imports_what_redis_saved(start_redis, start, make_server, flags):
    redis = start_redis(*flags, "--enable-debug-command", "local", folder="shared")
    if flags == NEVER_PACKED:
        assert redis.client()("DEBUG", "QUICKLIST-PACKED-THRESHOLD", 100) == "OK"
    load_awkward_strings(redis.client())
    expected = load_awkward_collections(redis.client())
    redis.client()("SAVE")
    redis.stop()
    original = (redis.dir / "dump.rdb").read_bytes()
    assert "firn-snapshot build" in make_server("--save", "", folder="shared").refusal()
    firn = start(folder="shared")
    assert firn.client().contents() == expected and (redis.dir / "dump.rdb").read_bytes() == original
    firn.client()("FLUSHALL")
    assert firn.crash_and_restart()("DBSIZE") == 0


def test_other_types_are_counted_and_skipped_only_on_request(start_redis, make_server, build):
    redis = start_redis(folder="shared")
    redis.client().pipeline([
        ("SET", "s", "kept"), ("RPUSH", "l", "a"), ("XADD", "x", "*", "f", "v"),
        ("XGROUP", "CREATE", "x", "g", 0), ("XREADGROUP", "GROUP", "g", "c", "STREAMS", "x", ">"),
        ("FUNCTION", "LOAD", "#!lua name=l\nredis.register_function('f', function() end)"), ("SAVE",)])
    redis.stop()
    rdb = (redis.dir / "dump.rdb").read_bytes()
    counts = "1 stream, 1 function library"
    assert counts in build(rdb, status=2) and counts in build(rdb, "--skip-other-types")
    assert sorted(build.rows(), key=str) == [{"key": "l", "list": ["a"]}, {"key": "s", "value": "kept"}]
    assert "checksum" in build(rdb.replace(b"kept", b"kapt"), "--skip-other-types", status=2)
    assert "ends too soon" in build(rdb[:-20], status=2)

    firn = make_server(folder="shared")
    command = firn.refusal().split("run: firn-snapshot ")[1].split()
    tool(*command)
    assert firn.start().client()("GET", "s") == b"kept"


def test_redis_append_only_files_are_never_passed_over(start_redis, make_server):
    redis = start_redis("--appendonly", "yes", folder="shared")
    redis.client()("SET", "a", 1)
    redis.stop()
    assert "appendonlydir is Redis's append-only log" in make_server(folder="shared").refusal()


def test_a_built_file_is_usable_once_moved_in(server, client, build):
    for value in (1, 2):
        build(f"a,{value}")
        shutil.move(build.out, server.dir / "nightly.fks")
        wait_until(lambda: client("SNAPSHOT", "GET", "nightly", "a") == b"%d" % value)
