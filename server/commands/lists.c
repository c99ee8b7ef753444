/* Lists, but for the commands that take from their ends: see pops.c. */
#include "server/commands/elements.h"
#include "server/commands/families.h"

static bool read_list(struct call *call, struct collection *list) {
    return call_read_view(call, call->argv[1], TYPE_BIT(TYPE_LIST), list);
}

static bool begin_list_edit(struct call *call, struct edit *edit) {
    return call_begin_edit(call, call->argv[1], TYPE_LIST, edit);
}

static void finish_with_length(struct call *call, struct edit *edit, const char *event) {
    if (call_finish_edit(call, edit, event))
        reply_integer(call->reply, (int64_t)edit->editor.collection.count);
}

/* A negative index counts from the back. False if the list has no such element. */
static bool position_of(const struct collection *list, int64_t index, size_t *position) {
    if (index < 0) index += (int64_t)list->count;
    *position = (size_t)index;
    return index >= 0 && *position < list->count;
}

static bool parse_ends(struct call *call, int64_t *first, int64_t *last) {
    return call_parse_integer(call, call->argv[2], first) && call_parse_integer(call, call->argv[3], last);
}

/* Reading. */

static void run_llen(struct call *call) {
    struct collection list;
    if (read_list(call, &list)) reply_integer(call->reply, (int64_t)list.count);
}

static void run_lindex(struct call *call) {
    struct collection list;
    struct element element;
    int64_t index = 0;
    size_t position;
    if (!read_list(call, &list)) return;
    if (list.count > 0 && !call_parse_integer(call, call->argv[2], &index)) return;
    if (position_of(&list, index, &position)) {
        collection_at(&list, position, &element);
        reply_bulk(call->reply, element.member);
    } else {
        reply_null(call->reply);
    }
}

static void run_lrange(struct call *call) {
    struct collection list;
    int64_t first, last;
    if (!parse_ends(call, &first, &last) || !read_list(call, &list)) return;
    struct span span = span_between(first, last, list.count);
    reply_array(call->reply, span.count);
    reply_elements(call->reply, &list, span, FORWARD, SHOW_MEMBER);
}

/* Searching. */

struct search {
    struct collection_walk walk;
    struct slice member;
    size_t length, seen;
    enum direction direction;
};

/* Among the `most` elements that are nearest to where it starts. */
static void search_start(struct search *search, const struct collection *list, struct slice member,
                         enum direction direction, size_t most) {
    size_t count = MIN(most, list->count);
    collection_walk_start(&search->walk, list, direction == FORWARD ? 0 : list->count - count, count,
                          direction);
    search->member = member;
    search->length = list->count;
    search->seen = 0;
    search->direction = direction;
}

static bool search_next(struct search *search, size_t *position) {
    struct element element;
    while (collection_walk_next(&search->walk, &element)) {
        search->seen++;
        if (!slice_equals(element.member, search->member)) continue;
        *position = search->direction == FORWARD ? search->seen - 1 : search->length - search->seen;
        return true;
    }
    return false;
}

struct lpos_options {
    int64_t rank;          /* of the first match to give; negative from the back */
    int64_t count, maxlen; /* 0 for no limit */
    bool has_count;
};

static bool parse_rank(struct call *call, struct slice word, int64_t *rank) {
    if (call_parse_integer(call, word, rank) && *rank == 0)
        call_error(call, "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... "
                         "or use negative to start from the end of the list");
    return !call->failed;
}

static bool parse_lpos_option(struct call *call, size_t at, struct lpos_options *options) {
    if (at + 1 < call->argc) {
        struct slice name = call->argv[at], value = call->argv[at + 1];
        if (slice_is(name, "rank")) return parse_rank(call, value, &options->rank);
        if (slice_is(name, "maxlen"))
            return call_parse_at_least(call, value, 0, "ERR MAXLEN can't be negative", &options->maxlen);
        if (slice_is(name, "count")) {
            options->has_count = true;
            return call_parse_at_least(call, value, 0, "ERR COUNT can't be negative", &options->count);
        }
    }
    call_error(call, SYNTAX_ERROR);
    return false;
}

/* The size of a number for which 0 means no limit, and whose sign gives a direction. */
static size_t limit_from(int64_t number) {
    if (number == 0 || number == INT64_MIN) return INT64_MAX;
    return (size_t)(number < 0 ? -number : number);
}

static void run_lpos(struct call *call) {
    struct lpos_options options = {.rank = 1, .count = 1};
    struct collection list;
    for (size_t at = 3; at < call->argc; at += 2)
        if (!parse_lpos_option(call, at, &options)) return;
    if (!read_list(call, &list)) return;

    struct search search;
    size_t mark = call_mark(call), matches = 0, given = 0, position;
    search_start(&search, &list, call->argv[2], options.rank > 0 ? FORWARD : BACKWARD,
                 limit_from(options.maxlen));
    while (given < limit_from(options.count) && search_next(&search, &position)) {
        if (++matches < limit_from(options.rank)) continue;
        reply_integer(call->reply, (int64_t)position);
        given++;
    }
    if (options.has_count)
        reply_close_array(call->reply, mark, given);
    else if (given == 0)
        reply_null(call->reply);
}

/* Adding. */

static void push(struct call *call, enum list_end end, bool may_create) {
    struct edit edit;
    if (!begin_list_edit(call, &edit)) return;
    if (may_create || edit.editor.collection.count > 0)
        for (size_t at = 2; at < call->argc; at++) editor_push(&edit.editor, end, call->argv[at]);
    finish_with_length(call, &edit, end == LIST_FRONT ? "lpush" : "rpush");
}

static void run_lpush(struct call *call) {
    push(call, LIST_FRONT, true);
}

static void run_rpush(struct call *call) {
    push(call, LIST_BACK, true);
}

static void run_lpushx(struct call *call) {
    push(call, LIST_FRONT, false);
}

static void run_rpushx(struct call *call) {
    push(call, LIST_BACK, false);
}

static void run_linsert(struct call *call) {
    bool is_after = slice_is(call->argv[2], "after");
    struct edit edit;
    if (!is_after && !slice_is(call->argv[2], "before")) call_error(call, SYNTAX_ERROR);
    if (call->failed || !begin_list_edit(call, &edit)) return;

    const struct collection *list = &edit.editor.collection;
    struct search search;
    size_t pivot;
    search_start(&search, list, call->argv[3], FORWARD, list->count);
    if (search_next(&search, &pivot)) {
        editor_insert(&edit.editor, is_after ? pivot + 1 : pivot, call->argv[4]);
        finish_with_length(call, &edit, "linsert");
    } else {
        reply_integer(call->reply, list->count > 0 ? -1 : 0);
        keyspace_cancel_edit(&edit);
    }
}

static bool find_position_to_set(struct call *call, const struct collection *list, size_t *position) {
    int64_t index;
    if (list->count == 0)
        call_error(call, "ERR no such key");
    else if (call_parse_integer(call, call->argv[2], &index) && !position_of(list, index, position))
        call_error(call, "ERR index out of range");
    return !call->failed;
}

static void run_lset(struct call *call) {
    struct edit edit;
    size_t position = 0;
    if (!begin_list_edit(call, &edit)) return;
    if (!find_position_to_set(call, &edit.editor.collection, &position)) {
        keyspace_cancel_edit(&edit);
        return;
    }
    editor_replace(&edit.editor, position, call->argv[3]);
    if (call_finish_edit(call, &edit, "lset")) reply_ok(call->reply);
}

/* Removing. */

static void run_lrem(struct call *call) {
    struct edit edit;
    int64_t count;
    if (!call_parse_integer(call, call->argv[2], &count) || !begin_list_edit(call, &edit)) return;
    editor_remove_equal(&edit.editor, call->argv[3], limit_from(count), count < 0 ? LIST_BACK : LIST_FRONT);
    if (call_finish_edit(call, &edit, "lrem"))
        reply_integer(call->reply, (int64_t)(edit.count_before - edit.editor.collection.count));
}

static void run_ltrim(struct call *call) {
    struct edit edit;
    int64_t first, last;
    if (!parse_ends(call, &first, &last) || !begin_list_edit(call, &edit)) return;
    struct span kept = span_between(first, last, edit.editor.collection.count);
    editor_keep_range(&edit.editor, kept.first, kept.count);
    if (!call_finish_edit(call, &edit, "ltrim")) return;
    bool has_kept_all = edit.count_before > 0 && edit.editor.kind == 0;
    if (has_kept_all) call_announce(call, EVENTS_LIST, "ltrim", call->argv[1]); /* as Redis does */
    reply_ok(call->reply);
}

enum { PUSH = ADDS_ELEMENTS | COMMAND_FAST };

const struct command list_commands[] = {
    {"lpush", -3, PUSH, ONE_KEY, run_lpush, "key element [element ...]",
     "Adds elements at the front of a list."},
    {"rpush", -3, PUSH, ONE_KEY, run_rpush, "key element [element ...]",
     "Adds elements at the back of a list."},
    {"lpushx", -3, PUSH, ONE_KEY, run_lpushx, "key element [element ...]",
     "Like LPUSH, but only if the list exists."},
    {"rpushx", -3, PUSH, ONE_KEY, run_rpushx, "key element [element ...]",
     "Like RPUSH, but only if the list exists."},
    {"llen", 2, READS_ELEMENTS | COMMAND_FAST, ONE_KEY, run_llen, "key", "Counts a list's elements.",
     .use = MEASURES_KEYS},
    {"lindex", 3, READS_ELEMENTS, ONE_KEY, run_lindex, "key index", "Returns the element at a position."},
    {"lrange", 4, READS_ELEMENTS, ONE_KEY, run_lrange, "key start stop",
     "Returns the elements between two positions."},
    {"lpos", -3, READS_ELEMENTS, ONE_KEY, run_lpos, "key element [RANK rank] [COUNT count] [MAXLEN length]",
     "Returns the positions of an element."},
    {"linsert", 5, ADDS_ELEMENTS, ONE_KEY, run_linsert, "key BEFORE|AFTER pivot element",
     "Adds an element next to another."},
    {"lset", 4, ADDS_ELEMENTS, ONE_KEY, run_lset, "key index element", "Replaces the element at a position."},
    {"lrem", 4, REMOVES_ELEMENTS, ONE_KEY, run_lrem, "key count element",
     "Removes the elements that equal one."},
    {"ltrim", 4, REMOVES_ELEMENTS, ONE_KEY, run_ltrim, "key start stop",
     "Keeps only the elements between two positions."},
    {0},
};
