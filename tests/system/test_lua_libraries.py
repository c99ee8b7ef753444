"""cmsgpack, struct and cjson's settings: Redis's bytes and errors, within the sandbox's limits."""

import platform
import random

import pytest
from differential import SEEDS, is_after_7_0
from harness import Error, wait_until

# A reply would round numbers and stop at a nil, so results are spelt out, with each table in its own order.
SHOW = """
local function show(value)
    if type(value) == 'number' then return value ~= value and 'nan' or ('%.17g'):format(value) end
    if type(value) == 'string' then return ('%q'):format(value) end
    if type(value) ~= 'table' then return type(value) == 'boolean' and tostring(value) or type(value) end
    local parts = {#value}
    for k, v in pairs(value) do parts[#parts + 1] = show(k) .. '=' .. show(v) end
    return '{' .. table.concat(parts, ',') .. '}'
end
local function show_all(...) return select('#', ...) .. show({...}) end
"""
HELPERS = """
local function nest(depth) local t = {} for i = 2, depth do t = {t} end return t end
local function list(length) local t = {} for i = 1, length do t[i] = i end return t end
local function map(length) local t = {} for i = 1, length do t[-i] = i end return t end
"""
EDGES = [f"{sign}(2^{power}+{step})" for sign in ("", "-") for step in (-1, 0, 1)
         for power in (0, 4, 5, 7, 8, 15, 16, 24, 31, 32, 53, 62)]
REALS = ["0.5", "0.1", "-1.25", "1e-45", "2^-149", "-1/(1/0)", "-2^63"]
# C leaves it to the processor what these become as integers, and Firn does as x86-64 does.
WILD = ["2^63", "2^64", "-2^64", "1e39", "1e300", "1/0", "-1/0", "0/0"] if platform.machine() == "x86_64" else []
NUMBERS = EDGES + REALS + WILD


@pytest.fixture
def compare(client, start_redis):
    redis = start_redis().client()
    if is_after_7_0(redis):
        pytest.skip("these libraries have changed since Redis 7.0")

    def run(bodies):
        scripts = [f"{SHOW}{HELPERS} return show_all((function() {body} end)())" for body in bodies]
        commands = [("EVAL", script, 0) for script in scripts]
        for body, ours, theirs in zip(bodies, client.pipeline(commands), redis.pipeline(commands)):
            assert "Error compiling" not in str(theirs), body
            assert (type(ours), ours) == (type(theirs), theirs), body

    return run


def results_of(expressions):
    """Not as tail calls, which would keep a function's name out of its errors."""
    return [f"return select(1, {expression})" for expression in expressions]


def literal(data):
    return "'" + "".join(f"\\{byte}" for byte in data) + "'"


def random_value(rng, depth=0):
    kind = rng.randrange(7 if depth < 3 else 4)
    if kind < 4:
        return rng.choice([rng.choice(NUMBERS), repr(rng.uniform(-1e6, 1e6)), literal(rng.randbytes(rng.randrange(40))),
                           rng.choice(["nil", "true", "false", "cjson.null", "type"])])
    values = [random_value(rng, depth + 1) for _ in range(rng.randrange(5))]
    if kind == 4:
        return "{" + ",".join(values) + "}"
    keys = ["1", "2", "3", "4", "12", "0", "-1", "1.5", "'1'", "'a'", "'name'", "true"]
    return "{" + ",".join(f"[{rng.choice(keys)}]={value}" for value in values) + "}"


@pytest.mark.parametrize("seed", SEEDS)
def test_cmsgpack_packs_as_redis_does(compare, seed):
    rng = random.Random(seed)
    values = [",".join(NUMBERS), "nest(16), nest(17), {[nest(20)] = 1}", "setmetatable({}, {__index = {1}})"]
    values += [",".join(random_value(rng) for _ in range(rng.randint(1, 3))) for _ in range(150)]
    compare([f"local bytes = cmsgpack.pack({value}) return bytes, cmsgpack.unpack(bytes)" for value in values])
    sized = [f"{make}({length})" for make in ("list", "map", "('x'):rep") for length in (15, 16, 31, 32, 255, 256)]
    sized += ["list(65535)", "list(65536)", "map(65536)", "('x'):rep(65535)", "('x'):rep(65536)"]
    compare([f"local bytes = cmsgpack.pack({value}) return redis.sha1hex(bytes), #cmsgpack.unpack(bytes)"
             for value in sized])


@pytest.mark.parametrize("seed", SEEDS)
def test_cmsgpack_unpacks_as_redis_does(compare, seed):
    rng = random.Random(seed)
    alphabet = [0, 0, 0, 1, 2, 0x7f, 0x81, 0x82, 0x90, 0x93, 0xa1, 0xc0, 0xff] * 5 + list(range(0xc0, 0xe1))
    calls = [f"cmsgpack.unpack_one({literal([tag] + [0xff] * 8)})" for tag in range(0xbf, 0xe1)]
    for _ in range(100):
        data, offset = literal(rng.choices(alphabet, k=rng.randrange(14))), rng.randint(-1, 5)
        calls += [f"cmsgpack.unpack({data})", f"cmsgpack.unpack_one({data}, {offset})",
                  f"cmsgpack.unpack_limit({data}, {rng.randint(-1, 3)}, {offset})"]
    compare(results_of(calls + [
        "cmsgpack.pack()", "cmsgpack.unpack()", "cmsgpack.unpack({})", "cmsgpack.unpack(12, 1)",
        "cmsgpack.unpack_one()", "cmsgpack.unpack_one('a', 'b')",
        "cmsgpack.unpack_limit('a')", "cmsgpack.unpack_limit('abc', 0)",
        "cmsgpack.unpack_limit('abc', 2^40)", "cmsgpack.unpack_one('a', 2^40)", "cmsgpack._NAME, cmsgpack._VERSION",
        r"cmsgpack.unpack('\129\192\1')", r"cmsgpack.unpack('\129\202\127\192\0\0\1')",
        r"#cmsgpack.unpack(('\145'):rep(3999) .. '\1')", "select('#', cmsgpack.unpack(('a'):rep(7999)))",
        "cmsgpack.unpack(('a'):rep(8000))"]))


@pytest.mark.parametrize("seed", SEEDS)
def test_struct_is_as_in_redis(compare, seed):
    rng = random.Random(seed)
    numeric = "b B h H l L T i I f d i0 i1 i3 I3 i5 I6 i7 i8 I9 i16 I32".split()
    textual, others = ["s", "c", "c0", "c3"], ["x", " ", "<", ">", "!", "!2", "!4", "!16"]
    calls = []
    for _ in range(100):
        fields = rng.choices(numeric + 2 * textual + 2 * others, k=rng.randrange(7))
        layout = repr("".join(fields))
        values = [rng.choice(NUMBERS) if field in numeric else literal(rng.randbytes(rng.randrange(2, 9)))
                  for field in fields if field not in others]
        data = literal(rng.choices([0, 1, 2, 0x31, 0x7f, 0x80, 0xff], k=rng.randrange(70)))
        calls += [f"struct.pack({', '.join([layout, *values])})", f"struct.size({layout})",
                  f"struct.unpack({layout}, {data}, {rng.randint(1, 4)})"]
    for layout in ["z", "3", "?", r"\200", "!3", "!0", "i33", "c2147483647", "c2147483648", r"b\0b", "bb", "c0", ""]:
        calls += [f"struct.pack('{layout}', 1)", f"struct.unpack('{layout}', 'a')", f"struct.size('{layout}')"]
    calls += [f"struct.unpack('{layout}', 'abc', {position})" for layout in ("", "b", "s", " ")
              for position in (0, -1, 3, 4, 5, 2**31, 2**62, -2**63)]
    calls += [f"struct.pack('>Ld', {number}, {number}), struct.unpack('dc0', struct.pack('dc2', {number}, 'ab'))"
              for number in REALS + WILD + ["2", "-1"]]
    compare(results_of(calls + [
        "struct.pack()", "struct.pack('b', 'x')", "struct.pack('bs', '7', 8)", "struct.unpack('b')",
        "struct.unpack('c1c0', '2abc')", "struct.unpack('c1c0', 'xabc')", "struct.unpack('c0', '1', 1)",
        "struct.pack('sbs', ('x'):rep(3000), 1, ('y'):rep(3000))", "struct.pack('sb', ('x'):rep(3000))",
        "struct.unpack(('b'):rep(8000), ('a'):rep(8000))", "struct.size(('c2147483647'):rep(9))"]))


JSON_SETTINGS = {
    "encode_sparse_array": ["true", "'off'", "true, 1", "true, 1, 1", "false, 0", "nil, 3, 20", "true, 0, -1",
                            "1, 2, 3, 4"],
    "encode_max_depth": ["1", "2", "2000", "0", "'x'"],
    "decode_max_depth": ["1", "2", "2000", "0", "1, 2"],
    "encode_number_precision": ["1", "3", "'7'", "15"],
    "encode_keep_buffer": ["true", "false", "'on'", "'off'", "nil", "'null'", "{}", "true, true"],
    "encode_invalid_numbers": ["true", "false", "'null'", "'x'"],
    "decode_invalid_numbers": ["true", "'off'", "'null'"],
}
JSON_USES = ["encode({[3] = 1})", "encode({[15] = 1})", "encode({1, [99] = 2})", "encode({[2^30] = 1, a = 1})",
             "encode({{1}})", "encode(nest(1500))", "encode(math.pi)", "encode({1/0, -1/0})", "encode(0/0)",
             "decode('[[1]]')", "decode('[inf, 0x10]')", "decode(('['):rep(1001))"]


def test_cjson_settings_are_as_in_redis(compare):
    """Each is tried on a copy, because Redis would keep it for the next script."""
    uses = ",".join(f"{{pcall(function() return (json.{use}) end)}}" for use in JSON_USES)
    compare([f"local json = cjson.new() "
             f"return {{pcall(function() return {{json.{name}({arguments})}} end)}}, {{json.{name}()}}, {uses}, "
             f"cjson.{name}()" for name, choices in JSON_SETTINGS.items() for arguments in ["", *choices]])
    compare(results_of(["cjson._NAME, cjson._VERSION", "cjson.new().new().null == cjson.null", "cjson.encode()",
                        "cjson.decode({})", "cjson.encode({[{}] = 1})"]))


def test_cjson_settings_end_with_the_script(client):
    for name, choices in JSON_SETTINGS.items():
        read = f"{SHOW} return show_all(cjson.{name}())"
        default = client("EVAL", read, 0)
        changed = {client("EVAL", f"cjson.{name}({arguments}) {read}", 0) for arguments in choices[:2]}
        assert changed - {default}
        for arguments in choices:
            assert isinstance(client("EVAL", f"cjson.{name}({arguments}) error('stop')", 0), Error)
            assert client("EVAL", read, 0) == default


def test_large_results_meet_the_memory_cap(start):
    client = start("--script-max-memory", "2mb").client()
    many = "local s, t = ('x'):rep(1e5), {} for i = 1, 100 do t[i] = s end "
    for script in ["local t = {} for i = 1, 9 do t[i] = t end return cmsgpack.pack(t)",
                   many + "return cmsgpack.pack(t)", many + "return struct.pack(('s'):rep(100), unpack(t))",
                   r"return cmsgpack.unpack('\221\255\255\255\255' .. ('\144'):rep(1e5))",
                   "cjson.encode_sparse_array(false, 0) return cjson.encode({[2^31 - 1] = 1})",
                   "cjson.encode_sparse_array(false, 2^30) return cjson.encode({[2^29] = 1})",
                   "cjson.encode_sparse_array(false, 1, 2^30) return cjson.encode({[2^29] = 1})",
                   "local json = cjson.new() pcall(json.encode_sparse_array, false, 0, -1) json.encode({[2^29] = 1})",
                   "local t = {} for i = 1, 1e6 do t[i] = cjson.new() end"]:
        assert "memory" in client("EVAL", script, 0), script
        assert client("EVAL", "return cjson.encode(cmsgpack.unpack(cmsgpack.pack({1})))", 0) == b"[1]"
        assert client("EVAL", "collectgarbage() collectgarbage() return gcinfo()", 0) < 200


def test_a_weak_table_is_not_packed_with_a_wrong_count(client):
    """The collector is brought to each point of its cycle in turn."""
    script = """local weak, long = setmetatable({}, {__mode = 'v'}), ('x'):rep(1000)
                collectgarbage()
                for i = 1, 20 do weak[-i] = {long} end
                for i = 1, ARGV[1] do collectgarbage('step') end
                cmsgpack.unpack(cmsgpack.pack(weak))"""
    errors = set(client.pipeline(("EVAL", script, 0, steps) for steps in range(30))) - {None}
    assert errors and all("weak table lost entries" in error for error in errors)


def test_deep_values_get_errors(client):
    deepest = HELPERS + "cjson.encode_max_depth(2^31 - 1) cjson.decode_max_depth(2^31 - 1) "
    for script, error in [(r"cmsgpack.unpack(('\145'):rep(1e5))", "stack overflow"),
                          (r"cmsgpack.unpack(('\129'):rep(1e5))", "stack overflow"),
                          ("cjson.decode(('['):rep(1e5))", "too many nested"),
                          ("cjson.decode(('{\"a\":'):rep(1e5))", "too many nested"),
                          ("cjson.encode(nest(1e4))", "excessive nesting")]:
        assert error in client("EVAL", deepest + script, 0), script


@pytest.mark.parametrize("call", ["cmsgpack.pack(t)", "cjson.encode(t)",
                                  "struct.pack(('d'):rep(7000), unpack(digits))"])
def test_one_slow_call_can_be_killed(start, call):
    """A table keeps its size when it is emptied, so walking it is slow and fills no memory."""
    script = """local t, digits, zeros = {}, {}, ('0'):rep(1000):rep(1000)
                for i = 1, 7000 do t[i], digits[i] = i, zeros end
                for i = 1, 7000 do t[i] = nil end
                for i = 1, 9 do t = {t, t, t, t, t, t, t, t} end
                redis.log(redis.LOG_WARNING, 'calling') return """ + call
    server = start("--busy-reply-threshold", 1)
    runner, other = server.client(), server.client()
    runner.send("EVAL", script, 0)
    wait_until(lambda: "calling" in server.log)
    assert other("SCRIPT", "KILL") == "OK"
    assert "Script killed by user" in runner.read()
