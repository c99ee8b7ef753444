"""Users on a running server, and in its files. test_differential_users.py has what can be compared with Redis."""

import hashlib
import subprocess
import sys
from pathlib import Path

import pytest
from harness import pairs, redis_program, wait_until
from replicas import catch_up, following, is_linked, syncs

NO_KEY = "NOPERM this user has no permissions to access one of the keys used as arguments"
NO_LOGIN = "NOAUTH Authentication required."
OPEN_DEFAULT = b"user default on nopass ~* &* +@all"


def hashed(password):
    return "#" + hashlib.sha256(password.encode()).hexdigest()


def log_in(server, *credentials):
    client = server.client()
    assert client("AUTH", *credentials) == "OK"
    return client


def new_user(server, name, *rules):
    """A connection that has logged in as it."""
    assert server.client()("ACL", "SETUSER", name, "on", ">p", *rules) == "OK"
    return log_in(server, name, "p")


def accepts(server, *credentials):
    return server.client()("AUTH", *credentials) == "OK"


def block(client, waiter, *words):
    before = client.number("blocked_clients")
    waiter.send(*words)
    wait_until(lambda: client.number("blocked_clients") == before + 1)


# Rules.

def test_what_is_refused_changes_nothing(client):
    assert client("ACL", "SETUSER", "u", "on", "~a", "+get") == "OK"
    before = client("ACL", "LIST")
    for rules, words in [(["(~b +set)"], "selectors"), (["(~b", "+set)"], "selectors"), (["%~b"], "Syntax error"),
                         ([f"~{n}" for n in range(10009)], "10000 rules"), (["~" + "x" * 2**21], "1 MB")]:
        for name in ("u", "new"):
            assert words in client("ACL", "SETUSER", name, "off", "+set", *rules)
    assert "1 to 1024 bytes" in client("ACL", "SETUSER", "")
    assert client("ACL", "LIST") == before


def test_rules_are_shown_in_order_and_those_for_missing_commands_are_kept(client):
    assert client("ACL", "SETUSER", "u", "+set", "+@read", "-get", "+xadd", "+xinfo|stream", "-set", "+SET") == "OK"
    assert pairs(client("ACL", "GETUSER", "u"))[b"commands"] == b"-@all +@read -get +xadd +xinfo|stream +set"


def test_commands_that_make_or_remove_snapshots_are_admin_and_dangerous(server, client):
    assert client.pipeline([("SET", "a", 1), ("SNAPSHOT", "CREATE", "s")]) == ["OK", "OK"]
    for category in ("admin", "dangerous"):
        user = new_user(server, category, "~*", "+@all", f"-@{category}")
        for command in ("SNAPSHOT", "SNAPSHOT CREATE t", "SNAPSHOT RESTORE s", "SNAPSHOT DROP s", "SAVE", "BGSAVE",
                        "BGREWRITEAOF", "SYNC", "PSYNC ? -1"):
            assert user(*command.split()).startswith("NOPERM"), command
        assert user.pipeline([("SNAPSHOT", "GET", "s", "a"), ("SNAPSHOT", "USE", "s")]) == [b"1", "OK"]
    assert client("ACL", "SETUSER", "admin", "resetkeys") == "OK"
    assert log_in(server, "admin", "p")("SNAPSHOT", "GET", "s", "a") == NO_KEY


def test_rules_know_a_renamed_command_by_its_own_name(start):
    user = new_user(start("--rename-command", "get", "fetch"), "u", "~a", "+get")
    assert user.pipeline([("FETCH", "a"), ("FETCH", "b")]) == [None, NO_KEY]


# Clients whose user changes.

def test_a_waiter_that_has_lost_its_right_takes_nothing(server, client):
    for change in (["resetkeys", "~to"], ["resetkeys", "~from"], ["resetkeys", "%R~from", "~to"], ["-blmove"]):
        waiter, next_in_line = new_user(server, "u", "resetkeys", "~from", "~to", "+@all"), server.client()
        block(client, waiter, "BLMOVE", "from", "to", "LEFT", "LEFT", 0)
        block(client, next_in_line, "BLPOP", "from", 0)
        assert client.pipeline([("ACL", "SETUSER", "u", *change), ("RPUSH", "from", "x")]) == ["OK", 1]
        assert waiter.read().startswith("NOPERM")
        assert (next_in_line.read(), client("DBSIZE")) == ([b"from", b"x"], 0)


def test_a_paused_write_is_checked_again(server, client):
    writer = new_user(server, "u", "~a", "+set")
    assert client("CLIENT", "PAUSE", 60000, "WRITE") == "OK"
    block(client, writer, "SET", "a", 1)
    assert client.pipeline([("ACL", "SETUSER", "u", "resetkeys"), ("CLIENT", "UNPAUSE")]) == ["OK", "OK"]
    assert (writer.read(), client("DBSIZE")) == (NO_KEY, 0)


def test_a_change_holds_at_once_in_a_view_and_in_the_transaction_that_makes_it(server, client):
    assert client.pipeline([("SET", "a", 1), ("SNAPSHOT", "CREATE", "s")]) == ["OK", "OK"]
    viewer, user = new_user(server, "u", "~a", "+@all"), log_in(server, "u", "p")
    assert viewer.pipeline([("SNAPSHOT", "USE", "s"), ("GET", "a")]) == ["OK", b"1"]
    *_, (before, _, after) = user.pipeline([("MULTI",), ("GET", "a"), ("ACL", "SETUSER", "u", "resetkeys"),
                                            ("GET", "a"), ("EXEC",)])
    assert before == b"1" and after.startswith("NOPERM ACLs rules changed")
    assert viewer("GET", "a") == NO_KEY


def test_a_user_that_removes_itself_has_no_rights_for_the_rest_of_its_transaction(server, client):
    user = new_user(server, "u", "~*", "&*", "+@all")
    *_, (removed, refused) = user.pipeline([("MULTI",), ("ACL", "DELUSER", "u"), ("SET", "a", 1), ("EXEC",)])
    assert removed == 1 and refused.startswith("NOPERM")
    assert user.is_closed() and client("DBSIZE") == 0


@pytest.mark.parametrize("command, kept", [("SUBSCRIBE", "&n?"), ("SSUBSCRIBE", "&n?"), ("PSUBSCRIBE", "&n*")])
def test_a_subscriber_is_closed_when_it_loses_a_channel(server, client, command, kept):
    listener, idle = new_user(server, "u", "&*", "+@all"), log_in(server, "u", "p")
    assert listener(command, "n*")[2] == 1
    assert client("ACL", "SETUSER", "u", "resetchannels", kept) == "OK"
    assert listener("PING") == [b"pong", b""]
    assert client("ACL", "SETUSER", "u", "resetchannels", "&n?" if command == "PSUBSCRIBE" else "&other") == "OK"
    assert listener.is_closed() and idle("PING") == "PONG"


def test_broadcast_tracking_shows_only_keys_that_the_user_has_a_right_to(server, client):
    user = new_user(server, "u", "%R~open*", "+@all")
    assert user.pipeline([("HELLO", 3), ("CLIENT", "TRACKING", "ON", "BCAST")])[1] == "OK"
    assert client("SET", "hidden", 1) == client("MSET", "hidden", 2, "open", 2) == "OK"
    assert user.read() == [b"invalidate", [b"open"]]


@pytest.mark.parametrize("removal", ["ACL DELUSER u", "CLIENT KILL USER u"])
def test_every_connection_of_a_user_is_closed(server, client, removal):
    other = new_user(server, "other", "+ping")
    idle, waiter, listener, monitor, queuer = [new_user(server, "u", "~*", "&*", "+@all") for _ in range(5)]
    block(client, waiter, "BLPOP", "l", 0)
    assert [listener("SUBSCRIBE", "c")[2], monitor("MONITOR"), queuer("MULTI")] == [1, "OK", "OK"]
    assert client("ACL", "SETUSER", "u", "off") == "OK" and idle("PING") == "PONG"
    assert client("CLIENT", "LIST").count(b" user=u ") == 5
    assert client.pipeline([removal.split(), ("RPUSH", "l", 1), ("LLEN", "l")]) == [5 if "KILL" in removal else 1, 1, 1]
    assert all(one.is_closed() for one in (idle, waiter, listener, monitor, queuer)) and other("PING") == "PONG"


def test_the_log_counts_repeats_and_keeps_to_its_length(server, client):
    user = new_user(server, "u", "+get")
    assert client("CONFIG", "SET", "acllog-max-len", 2) == "OK"
    assert user.pipeline(("GET", key) for key in "abcb") == [NO_KEY] * 4
    entries = [pairs(entry) for entry in client("ACL", "LOG")]
    assert [(entry[b"object"], entry[b"count"]) for entry in entries] == [(b"b", 2), (b"c", 1)]
    assert b" user=u " in entries[0][b"client-info"]


# Replicas and Sentinel.

def test_a_replica_needs_only_psync_and_replconf_and_its_link_goes_with_its_user(start):
    rules = ("on", ">p", "+psync", "+replconf")
    primary = start("--requirepass", "secret", "--user", "copier", *rules)
    admin = log_in(primary, "secret")
    assert admin("SET", "a", 1) == "OK"
    replica = start(*following(primary), "--masteruser", "copier", "--masterauth", "p",
                    "--user", "default", "on", "nopass", "%R~*", "+@all", "-set").client()
    catch_up(admin, replica)
    assert admin("CLIENT", "KILL", "USER", "copier") == 1
    assert admin("SET", "b", 2) == "OK"
    catch_up(admin, replica)
    assert (replica("MGET", "a", "b"), syncs(admin)) == ([b"1", b"2"], (1, 1))
    assert admin("ACL", "DELUSER", "copier") == 1
    wait_until(lambda: not is_linked(replica))
    assert admin.number("connected_slaves") == 0


def test_the_rules_of_a_replica_do_not_hold_for_what_a_redis_sends_it(start, start_redis):
    redis = start_redis("--repl-diskless-sync-delay", 0)
    replica = start(*following(redis), "--user", "default", "on", "nopass", "%R~*", "+get", "+info", "+shutdown")
    reader = replica.client()
    wait_until(lambda: is_linked(reader))
    assert redis.client().pipeline([("MULTI",), ("SET", "a", 1), ("INCR", "a"), ("EXEC",)])[-1] == ["OK", 2]
    assert wait_until(lambda: reader("GET", "a")) == b"2"


SENTINEL_RULES = ("&__sentinel__:hello +multi +slaveof +ping +exec +subscribe +config|rewrite +role +publish +info "
                  "+client|setname +client|kill +script|kill")


def test_sentinel_fails_over_with_the_rules_that_redis_documents(start, make_server, tmp_path):
    config = f"requirepass secret\nmasteruser copier\nmasterauth p\nuser copier on >p +psync +replconf\n" \
             f"user sentinel on >q {SENTINEL_RULES}\n"
    for name in ("first", "second"):
        (tmp_path / f"{name}.conf").write_text(config)
    first = start(config=tmp_path / "first.conf")
    second = start(*following(first), config=tmp_path / "second.conf")
    admins = [log_in(first, "secret"), log_in(second, "secret")]
    catch_up(*admins)
    (tmp_path / "sentinel.conf").write_text(
        f"sentinel monitor firn 127.0.0.1 {first.port} 1\n"
        "sentinel auth-user firn sentinel\nsentinel auth-pass firn q\n")
    sentinel = make_server("--sentinel", program=redis_program(tmp_path), config=tmp_path / "sentinel.conf")
    sentinel.launch()
    wait_until(lambda: "+slave slave" in sentinel.log)
    control = sentinel.client()
    control("SENTINEL", "DEBUG", "info-period", 100, "publish-period", 100)
    wait_until(lambda: control("SENTINEL", "FAILOVER", "firn") == "OK")
    wait_until(lambda: "+switch-master" in sentinel.log)
    assert log_in(second, "secret")("ROLE")[0] == b"master"
    assert "user sentinel on #" in (tmp_path / "second.conf").read_text()
    assert [log_in(server, "secret")("ACL", "LOG") for server in (first, second)] == [[], []]


# The default user.

def test_logging_in_and_its_limits_follow_the_default_user(server, client):
    def greeting():
        big = server.client()
        big.write(b"*11\r\n" + b"$4\r\nMGET\r\n" * 11)
        return server.client()("PING"), big.read()

    closed = (NO_LOGIN, "ERR Protocol error: unauthenticated multibulk length")
    for rules, expected in [([">secret"], closed), (["nopass", "off"], closed), (["on"], ("PONG", [None] * 10))]:
        assert client("ACL", "SETUSER", "default", *rules) == "OK"
        assert greeting() == expected
    assert client.pipeline([("ACL", "SETUSER", "default", ">old"), ("CONFIG", "SET", "requirepass", "secret")])
    assert accepts(server, "secret") and not accepts(server, "old")


INSIDE_NAMESPACE = """
import socket, subprocess, sys
from harness import Server
subprocess.run("ip link set lo up && ip address add 192.0.2.1/32 dev lo", shell=True, check=True)
server = Server(sys.argv[1], "--bind", "127.0.0.1", "192.0.2.1").start()
try:
    admin = server.client()
    for change in ("other on >p", "default >p", "default nopass", "default off"):
        admin("ACL", "SETUSER", *change.split())
        with socket.create_connection(("192.0.2.1", server.port)) as outsider:
            outsider.sendall(b"PING\\r\\n")
            print(outsider.recv(999).split()[0].decode())
finally:
    server.stop()
"""


def test_protected_mode_follows_the_default_user(tmp_path):
    unshare = ["unshare", "--map-root-user", "--net"]
    if subprocess.run([*unshare, "true"]).returncode != 0:
        pytest.skip("network namespaces are not allowed here")
    output = subprocess.check_output([*unshare, sys.executable, "-c", INSIDE_NAMESPACE, tmp_path / "data"],
                                     cwd=Path(__file__).parent, text=True)
    assert output.split() == ["-DENIED", "-NOAUTH", "-DENIED", "-NOAUTH"]


@pytest.mark.parametrize("rules, password", [("on nopass ~a +@all", "given"), ("on >secret ~a +@all", "secret")])
def test_requirepass_holds_unless_the_default_user_has_a_password(start, tmp_path, rules, password):
    (tmp_path / "users.acl").write_text(f"user default {rules}\n")
    for flags in (["--aclfile", tmp_path / "users.acl"], ["--user", "default", *rules.split()]):
        server = start(*flags, "--requirepass", "given")
        assert server.client()("PING") == NO_LOGIN
        assert [word for word in ("given", "secret", "") if accepts(server, word)] == [password]
        assert log_in(server, password)("GET", "b") == NO_KEY
        assert ("requirepass lets no one in" in server.log) == (password == "secret")
        server.kill()


# Files.

ODD_USERS = [
    [b"\"it's\"", "on", ">a b", b">\x00\n", b"~\"a\\x41'", b"%R~\xff\x01", b"&\\", "+@read", "-get", "+select|\"0"],
    ["#hash", "off", "nopass", "~", "&", "skip-sanitize-payload", "+@all", "-config", "+config|get", "-xadd"],
    ["both", "%R~*", "%W~*", "~after"],
    ["é".encode(), "reset", "allkeys", "allchannels"],
]


def add_odd_users(client):
    assert set(client.pipeline(("ACL", "SETUSER", *words) for words in ODD_USERS)) == {"OK"}
    return client("ACL", "LIST")


@pytest.fixture
def aclfile(tmp_path):
    path = tmp_path / "users.acl"
    path.write_text("user kept on >p ~* &* +@all\n")
    return path


def test_saved_users_come_back_in_firn_and_in_redis(start, start_redis, aclfile, tmp_path):
    (tmp_path / "link.acl").symlink_to(aclfile)
    aclfile.chmod(0o640)
    server = start("--aclfile", tmp_path / "link.acl")
    client = server.client()
    listed = add_odd_users(client)
    assert client.pipeline([("ACL", "SAVE"), ("ACL", "LOAD"), ("ACL", "LIST")]) == ["OK", "OK", listed]
    assert (aclfile.read_bytes().splitlines(), aclfile.stat().st_mode & 0o777) == (listed, 0o640)
    assert server.crash_and_restart()("ACL", "LIST") == listed
    assert accepts(server, ODD_USERS[0][0], "a b")
    assert start_redis("--aclfile", aclfile).client()("ACL", "USERS") == server.client()("ACL", "USERS")


def test_loading_replaces_every_user_and_closes_their_connections(start, aclfile):
    server = start("--aclfile", aclfile)
    client, listener, unsaved = server.client(), server.client(), new_user(server, "unsaved", "+ping")
    kept, loader = log_in(server, "kept", "p"), log_in(server, "kept", "p")
    assert listener("SUBSCRIBE", "c")[2] == 1
    aclfile.write_bytes(b"\xef\xbb\xbf# users\r\n\r\n\tuser\tkept  on >q +ping \r\nuser default on >secret +@all")
    assert loader("ACL", "LOAD") == "OK"
    assert all(one.is_closed() for one in (loader, kept, unsaved, listener))
    assert client.pipeline([("ACL", "USERS"), ("GET", "a")]) == [[b"default", b"kept"], NO_KEY]
    assert server.client()("PING") == NO_LOGIN and accepts(server, "kept", "q")


def test_a_faulty_aclfile_is_refused_whole(start, make_server, aclfile):
    server = start("--aclfile", aclfile)
    kept = log_in(server, "kept", "p")
    before = kept("ACL", "LIST")
    for line, words in [("user b +nosuch", "'+nosuch'"), ("user a", "Duplicate user"), ("user", "user keyword"),
                        ("hunter2", "user keyword"), ("user b on hunter2", "(word 2"), ("user b (~a)", "selectors"),
                        ("user b <hunter2", "does not exist"), ("user b #hunter2", "64 characters"),
                        ("user b on # hunter2", "a line of its own")]:
        aclfile.write_text(f"user default off\nuser a on\n{line}\n")
        refusal = kept("ACL", "LOAD")
        assert f"{aclfile}:3" in refusal and words in refusal and "hunter2" not in refusal
        assert kept("ACL", "LIST") == before and server.client()("PING") == "PONG"
    assert f"{aclfile}:3" in make_server("--aclfile", aclfile).refusal()
    assert "choose one" in make_server("--aclfile", aclfile, "--user", "u").refusal()
    aclfile.unlink()
    assert "cannot open" in kept("ACL", "LOAD") and "cannot open" in make_server("--aclfile", aclfile).refusal()
    refusal = make_server("--aclfile", "nosuch.acl").refusal()
    assert "aclfile: cannot open nosuch.acl" in refusal and "starts from 'dir'" in refusal
    aclfile.mkdir()
    assert "error trying to save" in kept("ACL", "SAVE") and kept("ACL", "LIST") == before


def test_a_save_that_fails_leaves_the_old_file(faulty, aclfile):
    server = faulty("--aclfile", aclfile).start()
    client, before = server.client(), aclfile.read_bytes()
    server.switch.write_text("full")
    assert "error trying to save" in client("ACL", "SAVE")
    server.switch.unlink()
    assert aclfile.read_bytes() == before


def test_later_files_and_flags_redefine_users(start, make_server, tmp_path):
    config, included = tmp_path / "firn.conf", tmp_path / "included.conf"
    included.write_text("user a on ~included\nuser b on ~included\nuser c on ~included\nuser default off\n")
    config.write_text(f'include {included}\nUSER b on ">a b" ~main\nuser c on ~main\n')
    server = start("--user", "c", "~a.conf", "-@all", "--user", "d ~flag", "--user", *OPEN_DEFAULT.decode().split()[1:],
                   config=config)
    assert server.client()("ACL", "LIST") == [
        b"user a on ~included resetchannels -@all", f"user b on {hashed('a b')} ~main resetchannels -@all".encode(),
        b"user c off ~a.conf resetchannels -@all", b"user d off ~flag resetchannels -@all", OPEN_DEFAULT]
    for text, words in [("user a\nuser a", "line 2: Duplicate user"), ("\nuser a +nosuch", "line 2: Error in applying"),
                        ("user", "needs a name"), ('user "a b" on', "spaces")]:
        config.write_text(text)
        assert words in make_server(config=config).refusal()


def test_rewritten_users_come_back(start, tmp_path):
    config = tmp_path / "firn.conf"
    config.write_text("# mine\nuser gone on >hunter2\nuser kept on >hunter2\nrequirepass first\n")
    server = start(config=config)
    client = log_in(server, "first")
    assert client.pipeline([("ACL", "DELUSER", "gone"), ("CONFIG", "SET", "requirepass", "secret")]) == [1, "OK"]
    for default_rules in ([], ["-flushall"]):
        assert client("ACL", "SETUSER", "default", *default_rules) == "OK"
        listed = add_odd_users(client)
        assert client("CONFIG", "REWRITE") == "OK"
        text = config.read_bytes()
        assert b"# mine" in text and b"hunter2" not in text and (b"user default" in text) == bool(default_rules)
        assert client("CONFIG", "REWRITE") == "OK" and config.read_bytes() == text
        client = server.crash_and_restart()
        assert client.pipeline([("AUTH", "secret"), ("ACL", "LIST")]) == ["OK", listed]


@pytest.mark.parametrize("saving", ["CONFIG REWRITE", "ACL SAVE"])
def test_requirepass_does_not_come_back_once_it_is_revoked(start, aclfile, tmp_path, saving):
    config = tmp_path / "firn.conf"
    config.write_text("requirepass leaked\n" + (f"aclfile {aclfile}\n" if saving == "ACL SAVE" else ""))
    server = start(config=config)
    assert log_in(server, "leaked").pipeline([("ACL", "SETUSER", "default", "<leaked"), saving.split()]) == ["OK"] * 2
    server.crash_and_restart()
    assert not accepts(server, "leaked") and "requirepass lets no one in" in server.log
    server.stop()


def test_a_load_that_opens_the_server_is_logged(start, aclfile):
    aclfile.write_text("user default off\nuser admin on >secret +@all\n")
    server = start("--aclfile", aclfile)
    admin = log_in(server, "admin", "secret")
    aclfile.write_text("")
    assert admin("ACL", "LOAD") == "OK" and "need no password" in server.log


def test_a_rewrite_overrides_included_users_but_cannot_remove_them(start, tmp_path):
    config, included = tmp_path / "firn.conf", tmp_path / "included.conf"
    included.write_text("user a on ~included\nuser default on nopass ~a +@all\n")
    config.write_text(f"include {included}\nrequirepass secret\n")
    server = start(config=config)
    client = log_in(server, "secret")
    assert client("ACL", "SETUSER", "a", "off") == client("ACL", "SETUSER", "default", "~*", "&*") == "OK"
    listed = client("ACL", "LIST")
    assert client("CONFIG", "REWRITE") == "OK"
    client, text = server.crash_and_restart(), config.read_text()
    assert client.pipeline([("AUTH", "secret"), ("ACL", "LIST")]) == ["OK", listed]
    assert client("ACL", "DELUSER", "a") == 1
    assert f"would come back from {included}" in client("CONFIG", "REWRITE") and config.read_text() == text


@pytest.fixture
def restating_config(tmp_path):
    """Includes a line for the default user that only restates requirepass."""
    config, included = tmp_path / "firn.conf", tmp_path / "included.conf"
    included.write_text(f"user default on {hashed('secret')} ~* &* +@all\n")
    config.write_text(f"requirepass secret\ninclude {included}\n")
    return config


def test_an_included_default_user_does_not_bring_an_old_password_back(start, restating_config):
    server = start(config=restating_config)
    for old, new in [("secret", "other"), ("other", "secret")]:
        client = log_in(server, old)
        assert client("CONFIG", "SET", "requirepass", new) == client("CONFIG", "REWRITE") == "OK"
        client = server.crash_and_restart()
        assert client("AUTH", old).startswith("WRONGPASS") and client("AUTH", new) == "OK"


def test_a_rewrite_that_changes_no_password_leaves_an_included_one_in_force(start, restating_config):
    assert log_in(start(config=restating_config), "secret")("CONFIG", "REWRITE") == "OK"
    assert "nopass" not in restating_config.read_text()


def test_a_rewrite_keeps_a_password_that_the_environment_only_repeats(start, tmp_path):
    config = tmp_path / "firn.conf"
    config.write_text(f"user default on {hashed('secret')} ~* &* +@all\n")
    client = log_in(start(config=config, env={"FIRN_PASSWORD": "secret"}), "secret")
    assert client("CONFIG", "REWRITE") == client("CONFIG", "REWRITE") == "OK"
    later = start(config=config)
    assert later.client()("PING") == NO_LOGIN and accepts(later, "secret")
    assert client("CONFIG", "SET", "requirepass", "other") == client("CONFIG", "REWRITE") == "OK"
    assert hashed("secret") not in config.read_text() and client("CONFIG", "SET", "requirepass", "secret") == "OK"


def test_a_rewrite_makes_no_password_of_an_empty_one(start, tmp_path):
    config = tmp_path / "firn.conf"
    config.write_text(f'requirepass secret\nuser default on {hashed("secret")} ~* &* +@all\nrequirepass ""\n')
    server = start(config=config)
    assert server.client()("CONFIG", "REWRITE") == "OK" and server.crash_and_restart()("ACL", "LIST") == [OPEN_DEFAULT]


def test_only_the_default_user_of_redis_6_0_gets_channels_unasked(start, tmp_path):
    config = tmp_path / "firn.conf"
    config.write_text("user default on nopass ~* +@all\nuser Default on nopass ~* +@all\n")
    assert start(config=config).client()("ACL", "LIST") == [
        b"user Default on nopass ~* resetchannels +@all", OPEN_DEFAULT]


def test_a_rewrite_that_would_set_an_included_user_against_the_aclfile_is_refused(start, aclfile, restating_config):
    restating_config.write_text(text := f"aclfile {aclfile}\n{restating_config.read_text()}")
    client = log_in(start(config=restating_config), "secret")
    assert client("CONFIG", "SET", "requirepass", "other") == "OK"
    assert "has the old password" in client("CONFIG", "REWRITE") and restating_config.read_text() == text
    assert client("CONFIG", "SET", "requirepass", "secret") == "OK"


def test_a_rewrite_leaves_users_to_the_aclfile(start, aclfile, tmp_path):
    config = tmp_path / "firn.conf"
    config.write_text(f"aclfile {aclfile}\n")
    server = start(config=config)
    assert server.client().pipeline([("ACL", "SETUSER", "unsaved"), ("CONFIG", "REWRITE")]) == ["OK", "OK"]
    assert server.crash_and_restart()("ACL", "USERS") == [b"default", b"kept"]


@pytest.mark.parametrize("has_aclfile", [False, True])
def test_files_that_redis_has_written_load(start, start_redis, aclfile, tmp_path, has_aclfile):
    config = tmp_path / "redis.conf"
    config.write_text(f"aclfile {aclfile}\n" if has_aclfile else "")
    redis = start_redis(config=config).client()
    assert set(redis.pipeline([
        ("ACL", "SETUSER", "app", "on", ">p", "~app:*", "%R~all:*", "&news", "+@all", "-@dangerous", "-@stream",
         "+info"),
        ("ACL", "SETUSER", "reader", "on", "nopass", "~*", "+@read", "-keys", "+select|0", "+function|list"),
        ("CONFIG", "SET", "requirepass", "secret"), ("CONFIG", "REWRITE"), *[("ACL", "SAVE")] * has_aclfile])) == {"OK"}
    server = start(config=config)
    questions = [("ACL", "DRYRUN", user, *command.split()) for user in ("app", "reader", "default") for command in (
        "SET app:1 v", "SET all:1 v", "GET all:1", "KEYS *", "INFO", "SELECT 0", "SELECT 1", "PUBLISH news m")]
    assert log_in(server, "secret").pipeline(questions) == redis.pipeline(questions)
    assert accepts(server, "app", "p") and server.client()("PING") == NO_LOGIN


def test_no_password_shows_anywhere(start, aclfile, tmp_path):
    config = tmp_path / "firn.conf"
    config.write_text("user filed on >hunter0\n")
    for source, save in [(["--user", "flagged", ">hunter1", "--user", "joined on >hunter2"], ("CONFIG", "REWRITE")),
                         (["--aclfile", aclfile], ("ACL", "SAVE"))]:
        server = start(*source, "--slowlog-log-slower-than", 0, "--loglevel", "debug",
                       config=config if "--user" in source else None)
        monitor, client = server.client(), server.client()
        assert monitor("MONITOR") == "OK"
        client.pipeline([
            ("ACL", "SETUSER", "u", "on", ">hunter3", "+@all"), ("ACL", "SETUSER", "u", "<hunter4"),
            ("ACL", "DRYRUN", "u", "AUTH", "hunter3"), ("AUTH", "u", "hunter5"), ("AUTH", "hunter6"),
            ("HELLO", 2, "AUTH", "u", "hunter7"), ("AUTH", "u", "hunter3"), ("MULTI",), ("AUTH", "u", "hunter3"),
            ("ACL", "SETUSER", "u", ">hunter8"), ("EXEC",), ("CONFIG", "SET", "requirepass", "my", "hunter9"),
            ("CONFIG", "SET", "requirepas", "hunter10"), ("CONFIG", "SET", "requirepass=hunter11", "x"),
            ("CONFIG", "SET", "requirepass", "a", "hunter12", "b"), ("ECHO", "done")])
        assert client(*save) == "OK"
        shown = [monitor.read()]
        while "done" not in shown[-1]:
            shown.append(monitor.read())
        shown += client.pipeline([("SLOWLOG", "GET", -1), ("ACL", "LOG"), ("ACL", "LIST"), ("ACL", "GETUSER", "u"),
                                  ("CONFIG", "GET", "*"), ("CLIENT", "LIST"), ("INFO", "everything")])
        files = [config, aclfile, server.log_path, Path(f"/proc/{server.process.pid}/cmdline"), *server.dir.iterdir()]
        shown += [path.read_bytes() for path in files]
        assert hashed("hunter8") in str(shown) and "hunter" not in str(shown)
