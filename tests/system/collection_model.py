"""What writes do to collections, in plain Python, for the tests of what outlives a crash.

Data is {key: value}. A string is a str, a hash a dict of str, a sorted set a dict of numbers, and a set and a list are
Python's own. No value is ever changed in place, so a copy of the outer dict keeps a state.
"""

from harness import Error, pairs

# The most elements that each kind of collection holds while it is packed. "ints" is a set of integers.
MOST_PACKED = {"hash": 512, "set": 64, "ints": 512, "zset": 128, "list": 128}
LONG = "long" * 2500  # too long for a member of a packed one


def member(kind, number):
    return str(number * 37 - 1000) if kind == "ints" else f"m{number}"


def members(kind, start, stop):
    return [member(kind, number) for number in range(start, stop)]


def add(kind, key, names, salt=0):
    """The command that adds these members. The salt varies their values or scores."""
    if kind == "hash":
        return ("HSET", key, *(word for i, name in enumerate(names) for word in (name, str(salt + i))))
    if kind == "zset":
        return ("ZADD", key, *(word for i, name in enumerate(names) for word in ((salt + i) % 50 / 4, name)))
    return ("RPUSH" if kind == "list" else "SADD", key, *names)


def in_order(scores):
    return sorted(scores, key=lambda name: (scores[name], name))


def without(mapping, names):
    names = set(names)
    return {name: value for name, value in mapping.items() if name not in names}


def span(items, first, last):
    """For a `first` that is not negative."""
    return items[first:last + 1 or None]


def hash_changes(data, name, key, *words):
    old = data.get(key) or {}
    match name:
        case "HSET":
            return {key: old | pairs(words)}
        case "HDEL":
            return {key: without(old, words)}
        case "HINCRBY":
            return {key: old | {words[0]: str(int(old.get(words[0], 0)) + words[1])}}


def set_changes(data, name, key, *words):
    old = data.get(key) or set()
    match name:
        case "SADD":
            return {key: old | set(words)}
        case "SREM":
            return {key: old - set(words)}
        case "SMOVE":
            target, moved = words[0], old & {words[1]}
            return {key: old - moved} | {target: (data.get(target) or set()) | moved}
        case "SUNIONSTORE" | "SINTERSTORE" | "SDIFFSTORE":
            combine = {"SUNIONSTORE": set.union, "SINTERSTORE": set.intersection, "SDIFFSTORE": set.difference}[name]
            return {key: combine(*(data.get(source) or set() for source in words))}


def sorted_set_changes(data, name, key, *words):
    old = data.get(key) or {}
    match name:
        case "ZADD":
            return {key: old | dict(zip(words[1::2], words[::2]))}
        case "ZINCRBY":
            return {key: old | {words[1]: old.get(words[1], 0) + words[0]}}
        case "ZREM":
            return {key: without(old, words)}
        case "ZPOPMIN":
            return {key: without(old, in_order(old)[:words[0]])}
        case "ZPOPMAX":
            return {key: without(old, in_order(old)[-words[0]:])}
        case "ZREMRANGEBYRANK":
            return {key: without(old, span(in_order(old), *words))}
        case "ZREMRANGEBYSCORE":
            return {key: {name: score for name, score in old.items() if not words[0] <= score <= words[1]}}
        case "ZRANGESTORE":
            source = data.get(words[0]) or {}
            return {key: {name: source[name] for name in span(in_order(source), *words[1:])}}
        case "ZUNIONSTORE":
            assert words[0] == 2 and words[3:] == ("AGGREGATE", "MAX")
            first, second = (data.get(source) or {} for source in words[1:3])
            return {key: first | {name: max(score, first.get(name, score)) for name, score in second.items()}}


def list_changes(data, name, key, *words):
    old = data.get(key) or []
    match name:
        case "LPUSH":
            return {key: [*reversed(words), *old]}
        case "RPUSH":
            return {key: [*old, *words]}
        case "LPOP":
            return {key: old[words[0]:]}
        case "RPOP":
            return {key: old[:-words[0]]}
        case "LTRIM":
            return {key: span(old, *words)}
        case "LSET":
            return {key: [*old[:words[0]], words[1], *old[words[0] + 1:]]}
        case "LINSERT":
            if words[1] not in old:
                return {}
            place = old.index(words[1]) + (words[0] == "AFTER")
            return {key: [*old[:place], words[2], *old[place:]]}
        case "LREM":
            places = [place for place, item in enumerate(old) if item == words[1]]
            removed = set(places[:words[0]] if words[0] > 0 else places[words[0]:])
            return {key: [item for place, item in enumerate(old) if place not in removed]}
        case "LMOVE":
            target, from_end, to_end = words
            moved, rest = (old[:1], old[1:]) if from_end == "LEFT" else (old[-1:], old[:-1])
            others = rest if target == key else data.get(target) or []
            return {key: rest} | {target: moved + others if to_end == "LEFT" else others + moved}


def key_changes(data, name, key, *words):
    match name:
        case "DEL" | "UNLINK":
            return {key: None}
        case "RENAME":
            return {key: None} | {words[0]: data[key]}
        case "COPY":
            assert words[1] == "REPLACE"
            return {words[0]: data[key]}


def changes_of(data, command):
    """What the keys that a command writes then hold; None for one that has gone. It must be one that succeeds."""
    for family in (hash_changes, set_changes, sorted_set_changes, list_changes, key_changes):
        if (changes := family(data, *command)) is not None:
            return {key: value or None for key, value in changes.items()}
    raise NotImplementedError(command[0])


def after(data, *commands):
    for command in commands:
        data = {key: value for key, value in (data | changes_of(data, command)).items() if value is not None}
    return data


def keys_of(kind, count):
    return [f"{kind}{number}" for number in range(count)]


def random_write(rng, data, keys_of_a_kind):
    """A command that will succeed. Collections grow past the packed form by count or by a long member, and are often
    enough removed or replaced to do so again."""
    kind = rng.choice(list(MOST_PACKED))
    most = MOST_PACKED[kind]
    key, other = rng.sample(keys_of(kind, keys_of_a_kind), 2)
    size = len(data.get(key) or ())
    count = rng.choice([1, 1, 2, 5, most // 3, most])
    names = [member(kind, rng.randrange(3 * most)) for _ in range(count)]
    if rng.random() < 0.03:
        names[-1] = LONG[:rng.choice([65, 300, len(LONG)])]
    name, first = names[-1], rng.randrange(size + 1)

    choice = rng.random()
    if size == 0 or choice < 0.35 and size < 4 * most:
        return add(kind, key, names, rng.randrange(1000))
    if choice > 0.9:
        return rng.choice([("DEL", key), ("UNLINK", key), ("RENAME", key, other), ("COPY", key, other, "REPLACE")])
    if kind == "hash":
        return rng.choice([("HDEL", key, *names), ("HINCRBY", key, name, count)])
    if kind == "zset":
        return rng.choice([
            ("ZREM", key, *names), ("ZINCRBY", key, 1.5, name), ("ZPOPMIN", key, count), ("ZPOPMAX", key, count),
            ("ZREMRANGEBYRANK", key, first, first + count), ("ZREMRANGEBYSCORE", key, first % 12, first % 12 + 1),
            ("ZRANGESTORE", other, key, first, -1), ("ZUNIONSTORE", key, 2, key, other, "AGGREGATE", "MAX")])
    if kind == "list":
        present = rng.choice(data[key])
        return rng.choice([
            ("LPUSH", key, *names[:5]), ("LPOP", key, count), ("RPOP", key, count), ("LSET", key, first % size, name),
            ("LTRIM", key, count % 7, -count), ("LREM", key, rng.choice([-1, 0, 2]), present),
            ("LINSERT", key, rng.choice(["BEFORE", "AFTER"]), present, name),
            ("LMOVE", key, rng.choice([key, other]), *rng.choices(["LEFT", "RIGHT"], k=2))])
    return rng.choice([("SREM", key, *names), ("SMOVE", key, other, rng.choice(sorted(data[key]))),
                       (rng.choice(["SUNIONSTORE", "SINTERSTORE", "SDIFFSTORE"]), other, key, other)])


READS = {"none": ("GET",), "string": ("GET",), "hash": ("HGETALL",), "set": ("SMEMBERS",),
         "zset": ("ZRANGE", 0, -1, "WITHSCORES"), "list": ("LRANGE", 0, -1)}


def value_from(type_name, reply):
    assert not isinstance(reply, Error), reply
    if type_name in ("none", "string"):
        return None if reply is None else reply.decode()
    words = [word.decode() for word in reply]
    if type_name == "list":
        return words
    if type_name == "set":
        value = set(words)
        assert len(value) == len(words), "a member comes twice"
        return value
    value = pairs(words)
    assert 2 * len(value) == len(words), "a member comes twice"
    if type_name == "zset":
        value = {name: float(score) for name, score in value.items()}
        assert list(value) == in_order(value), "a sorted set is out of order"
    return value


def read_values(client, keys):
    """None for a key that is missing."""
    types = client.pipeline(("TYPE", key) for key in keys)
    replies = client.pipeline((READS[name][0], key, *READS[name][1:]) for key, name in zip(keys, types))
    return list(map(value_from, types, replies))


def read_data(client):
    """All of the selected database."""
    keys = [key.decode() for key in client("KEYS", "*")]
    return dict(zip(keys, read_values(client, keys)))
