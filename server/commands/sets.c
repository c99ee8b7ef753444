/* Sets, but for the commands that combine them. */
#include "server/commands/elements.h"
#include "server/commands/families.h"
#include "server/commands/listing.h"
#include "server/commands/sampling.h"

static void run_sismember(struct call *call) {
    elements_reply_payload(call, TYPE_SET);
}

static void run_smismember(struct call *call) {
    elements_reply_payloads(call, TYPE_SET);
}

static void run_scard(struct call *call) {
    elements_reply_count(call, TYPE_SET);
}

static void run_smembers(struct call *call) {
    struct collection set;
    if (!call_read_view(call, call->argv[1], TYPE_BIT(TYPE_SET), &set)) return;
    reply_set(call->reply, set.count);
    reply_elements(call->reply, &set, (struct span){0, set.count}, FORWARD, SHOW_MEMBER);
}

static void run_srandmember(struct call *call) {
    sampling_reply(call, TYPE_SET);
}

static void run_sscan(struct call *call) {
    listing_scan_elements(call, TYPE_SET);
}

static void run_sadd(struct call *call) {
    struct edit edit;
    if (!call_begin_edit(call, call->argv[1], TYPE_SET, &edit)) return;
    for (size_t i = 2; i < call->argc; i++) editor_put(&edit.editor, &(struct element){call->argv[i]});
    if (call_finish_edit(call, &edit, "sadd"))
        reply_integer(call->reply, (int64_t)(edit.editor.collection.count - edit.count_before));
}

static void run_srem(struct call *call) {
    elements_remove(call, TYPE_SET);
}

/* Only the addition can fail, so it comes first. The removal cannot, once an edit has made the source live.
 */
static void move_member(struct call *call, struct slice source, struct slice destination,
                        struct slice member) {
    struct edit addition, removal;
    if (!call_begin_edit(call, destination, TYPE_SET, &addition)) return;
    editor_put(&addition.editor, &(struct element){member});
    if (!call_check(call, keyspace_finish_edit(&addition)) ||
        !call_begin_edit(call, source, TYPE_SET, &removal))
        return;
    editor_remove(&removal.editor, member);
    if (call_finish_edit(call, &removal, "srem")) reply_integer(call->reply, 1);
    call_announce_edit(call, &addition, "sadd"); /* in Redis's order */
}

static void run_smove(struct call *call) {
    struct slice source = call->argv[1], destination = call->argv[2], member = call->argv[3];
    struct edit edit;
    struct element element;
    if (!call_begin_edit(call, source, TYPE_SET, &edit)) return;
    bool has_source = edit.editor.collection.count > 0;
    bool has_member = collection_find(&edit.editor.collection, member, &element);
    keyspace_cancel_edit(&edit);

    /* Redis checks the destination's type even with nothing to move, so long as the source exists. */
    struct collection unused;
    if (has_member && !slice_equals(source, destination))
        move_member(call, source, destination, member);
    else if (!has_source || call_view(call, destination, TYPE_BIT(TYPE_SET), &unused))
        reply_integer(call->reply, has_member);
}

const struct command set_commands[] = {
    {"sismember", 3, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_sismember, "key member",
     "Tells whether a set has a member.", .member_at = 2, .use = MEASURES_KEYS},
    {"smismember", -3, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_smismember, "key member [member ...]",
     "Tells which of several members a set has.", .member_at = 2},
    {"scard", 2, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_scard, "key", "Counts a set's members.",
     .use = MEASURES_KEYS},
    {"smembers", 2, READS_ELEMENTS, ONE_KEY, run_smembers, "key", "Returns a set's members."},
    {"srandmember", -2, READS_ELEMENTS, ONE_KEY, run_srandmember, "key [count]",
     "Returns random members of a set."},
    {"sscan", -3, READS_ELEMENTS, ONE_KEY, run_sscan, ELEMENT_SCAN_SYNTAX,
     "Returns a set's members, a few at a time."},
    {"sadd", -3, ADDS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_sadd, "key member [member ...]",
     "Adds members to a set.", .member_at = 2},
    {"srem", -3, REMOVES_ELEMENTS | COMMAND_FAST, ONE_KEY, run_srem, "key member [member ...]",
     "Removes members from a set.", .member_at = 2},
    {"spop", -2, REMOVES_ELEMENTS | COMMAND_FAST, ONE_KEY, sampling_pop, "key [count]",
     "Removes random members from a set, and returns them.", .use = TAKES_FROM_KEYS},
    {"smove", 4, REMOVES_ELEMENTS | COMMAND_FAST, TWO_KEYS, run_smove, "source destination member",
     "Moves a member from one set to another.", .member_at = 3, .use = MOVES_FIRST_KEY},
    {0},
};
