"""The same seeded rules go to Firn and to Redis, and must give their users the same rights."""

import hashlib
import random
import re

import pytest
import test_differential
import test_differential_collections
from differential import RELAY, SEEDS, canonical, is_after_7_0, run_stream
from harness import Error, pairs

DIGEST = hashlib.sha256(b"one").hexdigest()
LOGINS = ["on", "ON", "off", "nopass", "resetpass", ">one", ">two", ">", ">a b", b">\x00\xff", f"#{DIGEST}", "reset",
          "sanitize-payload", "skip-sanitize-payload", "clearselectors", ""]
KEY_PATTERNS = ["a", "[a-c]", "key:*", "?", "??", "*1", "*2", "[hs]*", "[lz]*", "[^a]*", "*", "**", "", "\\a", b"\xff*"]
CHANNEL_RULES = ["&news", "&n*", "&s????", "&", "&*", "allchannels", "resetchannels", "resetchannels"]
FIRST_ARGUMENTS = ["+select|0", "+select|1", "+get|a", "+GET|B", "+echo|hello", "-select", "-get"]
FAULTY = ["<one", "<none", f"!{DIGEST}", "#abc", f"#{DIGEST.upper()}", "!", "+nosuch", "-nosuch", "+@nosuch", "+", "-@",
          "+config|nosuch", "-select|0", "+select|", "+config|get|x", "+get|a|b", "+nosuch|a|b", "+|", "+|get", "~a b",
          "&a b", "%X~a", "%RR~a", "%rWr~a", "yes", ")"]
CHANNEL_REQUESTS = [[name, *channels] for name in ("SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE", "UNSUBSCRIBE", "SPUBLISH")
                    for channels in (["news", "n*"], ["n*", "n*"], ["sport", "news"], ["", "nil"])]
KEY_COUNT_AT = {
    **dict.fromkeys("ZUNION ZINTER ZDIFF ZINTERCARD SINTERCARD ZMPOP LMPOP".split(), 1),
    **dict.fromkeys("ZUNIONSTORE ZINTERSTORE ZDIFFSTORE BZMPOP BLMPOP EVAL EVAL_RO EVALSHA".split(), 2),
}


@pytest.fixture
def redis(start_redis):
    server = start_redis()
    if is_after_7_0(server.client()):
        pytest.skip("later versions word their denials differently")
    return server


class Pair:
    """A connection to each server as its default user, and what the two have in common."""

    def __init__(self, firn, redis):
        self.ours, self.theirs = firn.client(), redis.client()
        self.categories = [name.decode() for name in self.theirs("ACL", "CAT")]
        self.all_of_redis = sorted(name.decode() for name in self.theirs("COMMAND", "LIST"))
        self.names = sorted({name.decode() for name in self.ours("COMMAND", "LIST")} & set(self.all_of_redis))
        arities = [info[1] for info in self.theirs("COMMAND", "INFO", *self.names)]
        self.samples = [(name.split("|") + ["1"] * 9)[:abs(arity)] for name, arity in zip(self.names, arities)
                        if "|" in name or arity != -2 or f"{name}|help" not in self.names]

    def agree(self, *commands):
        ours, theirs = self.ours.pipeline(commands), self.theirs.pipeline(commands)
        for command, mine, redis in zip(commands, ours, theirs):
            assert canonical(mine, command) == canonical(redis, command), command
        return ours

    def command_rule(self, rng):
        subject = rng.choices([["@all"], [f"@{name}" for name in self.categories], self.names, self.all_of_redis,
                               ["config", "client", "config|get", "client|setname", "script", "object"]],
                              [1, 8, 4, 1, 2])[0]
        return rng.choice("++-") + rng.choice([str.lower, str.lower, str.upper])(rng.choice(subject))

    def rule(self, rng):
        return rng.choices([
            self.command_rule(rng), rng.choice(LOGINS), rng.choice(CHANNEL_RULES), rng.choice(FIRST_ARGUMENTS),
            key_rule(rng), rng.choice(["resetkeys", "resetkeys", "allkeys", "allcommands", "nocommands"]),
            rng.choice(FAULTY)], [30, 12, 8, 5, 20, 6, 5])[0]


def key_rule(rng):
    pattern = rng.choice(KEY_PATTERNS)
    lead = rng.choice([b"~", b"~", b"%R~", b"%W~", b"%rw~"])
    return lead + (pattern if isinstance(pattern, bytes) else pattern.encode())


@pytest.fixture
def pair(server, redis):
    return Pair(server, redis)


def miscounts_its_keys(command):
    """Both servers refuse it, but they differ in whether its keys are checked first."""
    if command[1:3] == [RELAY, 0]:
        command = command[3:]
    at = KEY_COUNT_AT.get(command[0].upper(), len(command))
    if at >= len(command):
        return False
    least = 0 if command[0].upper().startswith("EVAL") else 1
    return str(command[at]) not in map(str, range(least, len(command) - at))


def requests(rng, count):
    generators = [test_differential.generate, test_differential_collections.generate]
    commands = [command for _ in range(count) for command in rng.choice(generators)(rng)]
    return [command for command in commands if not miscounts_its_keys(command)]


def verdicts(client, user, commands):
    """Redis shows a key only up to a zero byte."""
    replies = client.pipeline(("ACL", "DRYRUN", user, *command) for command in commands)
    return [re.sub(rb"(?s)\0.*'", b"'", reply) if isinstance(reply, bytes) else reply for reply in replies]


def without_commands(reply):
    """Each server has its own way to put those, and Redis shows %RW~* as ~*, which is not the same."""
    fields = pairs(reply)
    return fields | {b"commands": None, b"keys": fields[b"keys"].replace(b"%RW~*", b"~*")}


def listed_rules(client, user):
    return next(line.split(b" ")[2:] for line in client("ACL", "LIST") if line.split()[1] == user.encode())


def test_categories_are_those_of_redis(pair):
    assert pair.agree(("ACL", "CAT"), ("ACL", "CAT", "nosuch"), ("ACL", "CAT", "all"), ("ACL", "CAT", "read", "x"))
    shared = {name.encode() for name in pair.names}
    for category in pair.categories:
        for command in (("ACL", "CAT", category.upper()), ("COMMAND", "LIST", "FILTERBY", "ACLCAT", category)):
            assert set(pair.ours(*command)) & shared == set(pair.theirs(*command)) & shared, command
    for ours, theirs in zip(*(client("COMMAND", "INFO", *pair.names) for client in (pair.ours, pair.theirs))):
        assert set(ours[6]) == set(theirs[6]), ours[0]


def test_replies_and_errors_are_those_of_redis(pair):
    lines = """
    ACL|ACL NOSUCH|ACL WHOAMI|ACL WHOAMI x|ACL USERS|ACL LIST|ACL GETUSER default|ACL GETUSER none|ACL SETUSER|ACL LOAD
    ACL SAVE|ACL SETUSER u|ACL GETUSER u|ACL LIST|ACL DELUSER u default|ACL DELUSER u u none|ACL GENPASS 0|ACL GENPASS x
    ACL GENPASS 4097|ACL GENPASS 1 2|ACL LOG x|ACL LOG -1|ACL LOG 1 2|ACL LOG RESET|ACL DRYRUN none GET a|AUTH x
    ACL DRYRUN default NOSUCH|ACL DRYRUN default GET|ACL DRYRUN default CONFIG|ACL DRYRUN default CONFIG NOSUCH
    AUTH default x|AUTH none x|AUTH a b c|ACL SETUSER u >p +acl|AUTH u p|ACL SETUSER u on|AUTH U p|AUTH u P
    HELLO 3 AUTH u x|HELLO 3 AUTH u|ACL USERS|AUTH u p|ACL WHOAMI|PING|RESET|ACL WHOAMI|CONFIG SET requirepass secret
    ACL GETUSER default|AUTH secret|CONFIG SET aclfile x|CONFIG GET acl-pubsub-default|CONFIG GET acllog-max-len
    CONFIG SET acl-pubsub-default allchannels|ACL SETUSER v|ACL SETUSER u reset|ACL LIST
    """
    commands = [line.split() for line in lines.strip().replace("\n", "|").split("|")]
    assert pair.agree(*commands, ("ACL", "SETUSER", "a b"), ("ACL", "SETUSER", "a\0"),
                      *[("ACL", "SETUSER", "w", "reset", rule) for rule in FAULTY])
    for bits in ([], [1], [5], [4096]):
        assert len(pair.ours("ACL", "GENPASS", *bits)) == len(pair.theirs("ACL", "GENPASS", *bits))
    assert len({int(pair.ours("ACL", "GENPASS"), 16) for _ in range(20)}) == 20


@pytest.mark.parametrize("seed", SEEDS)
def test_random_rules_mean_the_same(pair, seed):
    rng = random.Random(seed)
    pair.agree(("ACL", "SETUSER", "u"))
    for _ in range(5):
        for _ in range(8):
            pair.agree(("ACL", "SETUSER", "u", *[pair.rule(rng) for _ in range(rng.randrange(6))]))
            ours, theirs = pair.ours("ACL", "GETUSER", "u"), pair.theirs("ACL", "GETUSER", "u")
            assert without_commands(ours) == without_commands(theirs)
        commands = pair.samples + CHANNEL_REQUESTS + requests(rng, 80)
        expected = verdicts(pair.theirs, "u", commands)
        described = {"ours": listed_rules(pair.ours, "u"), "theirs": listed_rules(pair.theirs, "u")}
        for command, mine, redis in zip(commands, verdicts(pair.ours, "u", commands), expected):
            assert mine == redis, (command, described)

        assert pair.agree(("ACL", "SETUSER", "copy", *described["ours"])) == ["OK"]
        assert verdicts(pair.theirs, "copy", commands) == expected, described
        assert listed_rules(pair.ours, "copy") == described["ours"]
        # Redis's own line may not mean quite what it was given, or even load, so it is the judge of that too.
        pair.agree(("ACL", "DELUSER", "copy"), ("ACL", "SETUSER", "copy", *described["theirs"]))
        assert verdicts(pair.ours, "copy", commands) == verdicts(pair.theirs, "copy", commands), described
        pair.agree(("ACL", "DELUSER", "copy"))


def denials(client):
    entries = [pairs(entry) for entry in client("ACL", "LOG", 128)]
    return [(list(entry), [value for field, value in entry.items() if field not in (b"age-seconds", b"client-info")])
            for entry in entries]


@pytest.mark.parametrize("generate", [test_differential.generate, test_differential_collections.generate],
                         ids=["strings", "collections"])
@pytest.mark.parametrize("seed", SEEDS)
def test_random_streams_of_a_restricted_user(server, redis, pair, generate, seed):
    def generate_as_one_user(rng):
        """Leaves out what would rely on a command that may be denied: a deadline's removal, or not blocking."""
        command, *more = generate(rng)
        return [] if more or command[0].upper() == "AUTH" or miscounts_its_keys(command) else [command]

    rng = random.Random(seed)
    pair.agree(("ACL", "SETUSER", "u", "on", ">p", "+@all"))
    ours, theirs = [server.client(), server.client()], [redis.client(), redis.client()]
    for connection in ours + theirs:
        assert pairs(connection("HELLO", 2 + seed % 2, "AUTH", "u", "p"))[b"proto"] == 2 + seed % 2
    for _ in range(4):
        rules = [*(key_rule(rng) for _ in range(6)), rng.choice(CHANNEL_RULES), "+@all",
                 *(pair.command_rule(rng) for _ in range(5)), "+@transaction", "+info"]
        pair.agree(("ACL", "SETUSER", "u", "resetkeys", "resetchannels", *rules), ("ACL", "LOG", "RESET"))
        run_stream(generate_as_one_user, rng, ours, theirs, 120)
        assert denials(pair.ours) == denials(pair.theirs)
    assert pair.ours.contents() == pair.theirs.contents()


def test_changes_between_queueing_and_exec_and_checks_by_scripts(server, redis):
    def transcript(target):
        admin, client = target.client(), target.client()
        admin("ACL", "SETUSER", "u", "on", ">p", "+@all", "~a", "~b", "&c")
        seen = client.pipeline([("AUTH", "u", "x"), ("HELLO", 2, "AUTH", "none", "x"), ("AUTH", "u", "p"), ("MULTI",),
                                ("SET", "a", 1), ("SET", "b", 1), ("INCR", "a"), ("PUBLISH", "c", 1), ("GET", "a"),
                                ("EVAL", "return redis.call('get', 'b')", 0)])
        admin("ACL", "SETUSER", "u", "resetkeys", "~a", "resetchannels", "-incr")
        seen.append(client("EXEC"))
        for arguments in ("'get', 'a'", "'get', 'b'", "'incr', 'a'", "'publish', 'c', 1", "'nosuch'", "", "{}"):
            seen += client.pipeline(("EVAL", f"return redis.{function}({arguments})", 0)
                                    for function in ("acl_check_cmd", "pcall", "call"))
        assert any(isinstance(reply, Error) and "rules changed" in reply for reply in seen[10])
        return canonical(seen, [""])[1], denials(admin), admin.contents()

    assert transcript(server) == transcript(redis)
