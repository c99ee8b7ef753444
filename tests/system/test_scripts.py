import hashlib

import pytest
from harness import Error, wait_until


@pytest.mark.parametrize("name", ["os", "io", "require", "package", "debug", "load", "loadstring", "loadfile",
                                  "dofile", "getfenv", "setfenv", "module", "newproxy", "ffi", "print"])
def test_dangerous_globals_are_absent(client, name):
    assert f"nonexistent global variable '{name}'" in client("EVAL", f"return {name}", 0)


def test_nothing_outlives_a_script(client):
    for attempt in ["x=1", "_G.x=1", "rawset(_G,'x',1)", "redis.call=nil", "rawset(string,'x',1)", "KEYS=1",
                    "setmetatable(_G,{})", "getmetatable('').__index.x=1", "table.insert(math,1)",
                    "string.dump(function() end)", "collectgarbage('stop')", "cmsgpack.pack=nil", "struct.x=1",
                    "cjson.new=nil", b"\x1bLua\x51"]:
        assert isinstance(client("EVAL", attempt, 0), Error), attempt
    assert client("EVAL", "return {type(redis.call), ('a'):upper(), string.x == nil}", 0) == [b"function", b"A", 1]


def test_hostile_arguments_get_errors(client):
    for script in ["return {unpack({1,2,3},0,2147483647)}", "return {unpack({1},-2147483648,2147483647)}",
                   "return string.find('a', ('b*'):rep(300000))", "table.insert({},-2147483647,1)",
                   "local t={} t[1]=t t[2]=t return t", "local function f() return 1+f() end return f()",
                   "local t={} for i=1,60 do t={t,t} end return cjson.encode(t)"]:
        assert isinstance(client("EVAL", script, 0), Error), script
    assert client("EVAL", "return bit.tohex(65535,-2147483648)", 0) == b"0000FFFF"


def test_the_memory_cap_stops_a_script_and_only_that_one(start):
    client = start("--script-max-memory", "8mb").client()
    for script in ["local t while true do t={t} end", "return ('x'):rep(2^24)",
                   "local t={'xxxxxxxx'} for i=1,60 do t={t,t} end return t"]:
        assert isinstance(client("EVAL", script, 0), Error)
        assert client("EVAL", "return 1 --" + script, 0) == 1
    garbage = "local t={} for i=1,9000 do t[i]={i} end local b=('a'):rep(3e5) for i=1,200 do local s=b..i end return 1"
    assert client("EVAL", garbage, 0) == 1


@pytest.mark.parametrize("script", [
    "while true do end",
    "while true do pcall(function() while true do end end) end",
    "xpcall(function() while true do end end, function() while true do end end)",
    "local function f(d) if d>0 then for i=1,50 do coroutine.wrap(f)(d-1) end end end f(9)",
])
def test_a_busy_script_can_be_killed(start, script):
    server = start("--busy-reply-threshold", 20)
    runner = server.client()
    runner.send("EVAL", script, 0)
    wait_until(lambda: "busy-reply-threshold" in server.log)
    other = server.client()
    assert other("GET", "k").startswith("BUSY")
    assert other("SCRIPT", "KILL") == "OK"
    assert "Script killed by user" in runner.read()
    assert other("PING") == "PONG"


def test_a_script_that_has_written_is_all_or_nothing(start):
    server = start("--busy-reply-threshold", 20)
    runner, other = server.client(), server.client()
    assert runner("EVAL", "redis.call('set','a',1) redis.call('set','b',1) return 1", 0) == 1
    runner.send("EVAL", "for i=1,999 do redis.call('set',i,('x'):rep(99)) end while true do end", 0)
    wait_until(lambda: other("PING").startswith("BUSY"))
    assert other("SCRIPT", "KILL").startswith("UNKILLABLE")
    other.send("SHUTDOWN", "NOSAVE")
    assert server.process.wait(60) == 0
    assert sorted(server.start().client()("KEYS", "*")) == [b"a", b"b"]


def test_the_cache_is_bounded_and_favours_loaded_scripts(start):
    client = start("--script-cache-size", 10).client()
    digest = client("SCRIPT", "LOAD", "return 'kept'")
    assert client.pipeline(("EVAL", f"return {i}", 0) for i in range(100)) == list(range(100))
    assert (client.number("number_of_cached_scripts"), client("EVALSHA", digest.upper(), 0)) == (11, b"kept")
    assert client("EVALSHA", hashlib.sha1(b"return 0").hexdigest(), 0).startswith("NOSCRIPT")


def test_loaded_scripts_are_never_dropped(start):
    client = start("--script-cache-size", 10, "--script-max-memory", "2mb").client()
    replies = client.pipeline(("SCRIPT", "LOAD", f"return {i} .. '{'x' * 1000}{i}'") for i in range(1000))
    digests = [reply for reply in replies if isinstance(reply, bytes)]
    assert len(digests) > 400 and replies[-1].startswith("OOM loaded scripts fill half of script-max-memory")
    assert client.pipeline(("EVAL", f"return {i}", 0) for i in range(100)) == list(range(100))
    assert set(client("SCRIPT", "EXISTS", *digests)) == {1} and client("EVALSHA", digests[0], 0).startswith(b"0x")


def test_errors_are_counted_and_arguments_limited_as_in_redis(client, start_redis):
    def observe(server, script):
        *_, reply = server.pipeline([("SET", "k", "x"), ("CONFIG", "RESETSTAT"), ("EVAL", script, 0)])
        return type(reply), server.info("errorstats"), server.number("total_error_replies")

    redis = start_redis().client()
    many = "local t = {} for i = 1, %d do t[i] = i end return redis.call('del', unpack(t))"
    for script in ["redis.pcall('incr', 'k')", "return redis.pcall('incr', 'k')", "return redis.call('incr', 'k')",
                   "return {redis.pcall('nope')}", "error(redis.pcall('get'))", "error('x')", many % 7999, many % 8000,
                   "return {err = redis.pcall('incr', 'k').err}", "return redis.error_reply('MY x')"]:
        assert observe(client, script) == observe(redis, script), script


def test_scripts_can_be_turned_off(start):
    assert "turned off" in start("--scripting", "no").client()("EVAL", "return 1", 0)


def test_a_script_cannot_forge_a_log_line(server, client):
    client("EVAL", "redis.log(redis.LOG_WARNING, 'a\\nb', 2)", 0)
    assert "warning: Script: a?b 2\n" in server.log


def test_a_monitor_that_runs_a_script_in_a_transaction_stays_in_step(client):
    replies = client.pipeline([("MONITOR",), ("MULTI",), ("EVAL", "return redis.call('incr', 'n')", 0), ("EXEC",)])
    assert replies == ["OK", "OK", "QUEUED", [1]]


def test_a_script_follows_its_key_out_of_a_snapshot(start):
    client = start("--thaw", "no").client()
    client.pipeline([("MSET", "k", 1, "j", 7), ("SNAPSHOT", "CREATE", "s"), ("SNAPSHOT", "RESTORE", "s")])
    steps = "get k, get j, incr k, del k, exists k, set k 5, get k, select 1, exists k"
    calls = ", ".join("redis.call('%s')" % "', '".join(step.split()) for step in steps.split(", "))
    assert client("EVAL", f"return {{{calls}}}", 1, "k") == [b"1", b"7", 2, 1, 0, "OK", b"5", "OK", 0]
