#include "server/commands/releases.h"

#include "common/slice.h"

/* A release that adds commands gives the one before it a list like this. */
static const char commands_of_1_0[] =
    "append auth bgrewriteaof bgsave client client|getname client|help client|id client|info client|kill "
    "client|list client|setinfo client|setname command command|count command|docs command|getkeys "
    "command|help command|info command|list config config|get config|help config|resetstat config|rewrite "
    "config|set copy dbsize decr decrby del discard dump echo eval eval_ro evalsha evalsha_ro exec exists "
    "expire expireat expiretime flushall flushdb get getdel getex getrange getset hello incr incrby "
    "incrbyfloat info keys lastsave latency latency|help latency|histogram latency|latest memory "
    "memory|help memory|usage mget monitor move mset msetnx multi object object|encoding object|freq "
    "object|help object|idletime object|refcount persist pexpire pexpireat pexpiretime ping psetex "
    "psubscribe pttl publish pubsub pubsub|channels pubsub|help pubsub|numpat pubsub|numsub punsubscribe "
    "quit randomkey rename renamenx replconf reset restore role save scan script script|exists "
    "script|flush script|help script|kill script|load select set setex setnx setrange shutdown slowlog "
    "slowlog|get slowlog|help slowlog|len slowlog|reset snapshot snapshot|create snapshot|drop "
    "snapshot|get snapshot|help snapshot|info snapshot|leave snapshot|list snapshot|restore snapshot|use "
    "strlen subscribe substr swapdb sync time touch ttl type unlink unsubscribe unwatch watch";

const char *release_of_command(const char *name) {
    for (struct slice rest = slice_of(commands_of_1_0); rest.length > 0;)
        if (slice_equals(slice_take_word(&rest), slice_of(name))) return "1.0.0";
    return "1.1.0";
}
