#include "server/commands/combination.h"

#include <math.h>
#include <stdlib.h>

enum { LOOKUPS_IN_A_PUT = 4 }; /* about what it costs */

/* Reading the operands. */

static bool read_operands(struct combination *combination, struct call *call, size_t first) {
    unsigned types = TYPE_BIT(TYPE_SET) | TYPE_BIT(combination->type);
    for (size_t i = 0; i < combination->count; i++) {
        struct operand *operand = &combination->operands[i];
        operand->weight = 1;
        operand->number = i;
        if (!call_read_view(call, call->argv[first + i], types, &operand->view)) return false;
        if (operand->view.is_in_scratch) buffer_append(&combination->copies, operand->view.packed);
    }
    if (combination->copies.failed) call_out_of_memory(call);
    return !call->failed;
}

/* Only now have the copies stopped moving. */
static void point_views_at_copies(struct combination *combination) {
    const char *copy = combination->copies.data;
    for (size_t i = 0; i < combination->count; i++) {
        struct collection *view = &combination->operands[i].view;
        if (!view->is_in_scratch) continue;
        view->packed.data = copy;
        view->is_in_scratch = false;
        copy += view->packed.length;
    }
}

bool combination_read(struct combination *combination, struct call *call, enum operation operation,
                      enum value_type type, size_t first, size_t count) {
    *combination = (struct combination){
        .operation = operation,
        .type = type,
        .operands = calloc(count, sizeof *combination->operands),
        .count = count,
        .copies.limit = MAX_STRING_BYTES, /* since a short request can name one key many times */
    };
    if (!combination->operands) {
        call_out_of_memory(call);
        return false;
    }
    if (!read_operands(combination, call, first)) {
        combination_release(combination);
        return false;
    }
    point_views_at_copies(combination);
    return true;
}

void combination_release(struct combination *combination) {
    if (combination->has_merged) gatherer_release(&combination->merged);
    buffer_release(&combination->copies);
    free(combination->operands);
}

/* Scores. As in Redis, whatever would be NaN is zero. */

static double zero_if_nan(double score) {
    return isnan(score) ? 0 : score;
}

static double weighted_score(const struct operand *operand, const struct element *element) {
    return operand->weight * (operand->view.type == TYPE_ZSET ? element->score : 1);
}

/* `next` may be NaN. */
static double aggregate_scores(enum aggregate aggregate, double so_far, double next) {
    switch (aggregate) {
    case AGGREGATE_MIN: return next < so_far ? next : so_far;
    case AGGREGATE_MAX: return next > so_far ? next : so_far;
    default: return zero_if_nan(so_far + next);
    }
}

/* Unions. */

static void start_walk(struct collection_walk *walk, const struct operand *operand) {
    collection_walk_start(walk, &operand->view, 0, operand->view.count, FORWARD);
}

static void put_result(struct editor *result, struct slice member, double score) {
    bool has_scores = result->collection.type == TYPE_ZSET;
    editor_put(result, &(struct element){member, .score = has_scores ? without_negative_zero(score) : 0});
}

static void unite(struct editor *result, const struct operand *operand, enum aggregate aggregate) {
    bool may_have_scores_already = result->collection.type == TYPE_ZSET && result->collection.count > 0;
    struct collection_walk walk;
    struct element element, earlier;
    start_walk(&walk, operand);
    while (result->status == STATUS_OK && collection_walk_next(&walk, &element)) {
        double score = zero_if_nan(weighted_score(operand, &element));
        if (may_have_scores_already && collection_find(&result->collection, element.member, &earlier))
            score = aggregate_scores(aggregate, earlier.score, score);
        put_result(result, element.member, score);
    }
}

/* Intersections and differences. Both walk the first operand, and look each member up in the others. */

/* Also gives the element its score in the result. */
static bool is_kept(struct combination *combination, struct element *element) {
    bool must_be_in_others = combination->operation == INTERSECTION;
    element->score = zero_if_nan(weighted_score(&combination->operands[0], element));
    for (size_t i = 1; i < combination->count; i++) {
        struct operand *other = &combination->operands[i];
        struct element found;
        bool is_in_other = collection_find(&other->view, element->member, &found);
        if (is_in_other != must_be_in_others) return false;
        if (is_in_other)
            element->score =
                aggregate_scores(combination->aggregate, element->score, weighted_score(other, &found));
    }
    return true;
}

static bool next_kept(struct combination *combination, struct collection_walk *walk,
                      struct element *element) {
    while (collection_walk_next(walk, element))
        if (is_kept(combination, element)) return true;
    return false;
}

/* Choosing the way. */

static int compare_sizes(const void *left, const void *right) {
    const struct operand *a = left, *b = right;
    if (a->view.count != b->view.count) return a->view.count < b->view.count ? -1 : 1;
    return (a->number > b->number) - (a->number < b->number);
}

/* Taking many small sets from a large one would be quadratic, if each member were looked up in every one. */
static bool is_worth_merging(const struct combination *difference) {
    size_t walked = difference->operands[0].view.count, taken_away = 0;
    for (size_t i = 1; i < difference->count; i++) taken_away += difference->operands[i].view.count;
    return difference->count > 2 &&
           (uint128)walked * (difference->count - 2) > (uint128)taken_away * LOOKUPS_IN_A_PUT;
}

static bool merge_all_but_first(struct combination *difference, struct call *call) {
    struct editor *merged = &difference->merged.editor;
    gatherer_init(&difference->merged, &call->keys->store, TYPE_SET);
    difference->has_merged = true;
    for (size_t i = 1; i < difference->count; i++) unite(merged, &difference->operands[i], AGGREGATE_SUM);
    difference->operands[1].view = merged->collection;
    difference->count = 2;
    return call_check(call, merged->status);
}

static bool prepare(struct combination *combination, struct call *call) {
    if (combination->operation == DIFFERENCE)
        return !is_worth_merging(combination) || merge_all_but_first(combination, call);
    /* An intersection walks its smallest operand. A union is sorted too, since Redis adds scores up in this
     * order, and the rounding depends on it. */
    qsort(combination->operands, combination->count, sizeof *combination->operands, compare_sizes);
    return true;
}

/* Results. */

static void gather(struct combination *combination, struct editor *result) {
    if (combination->operation == UNION) {
        for (size_t i = 0; i < combination->count; i++)
            unite(result, &combination->operands[i], combination->aggregate);
        return;
    }
    struct collection_walk walk;
    struct element element;
    start_walk(&walk, &combination->operands[0]);
    while (result->status == STATUS_OK && next_kept(combination, &walk, &element))
        put_result(result, element.member, element.score);
}

static void reply_header_for(struct reply *reply, enum value_type type, size_t count, enum shown shown) {
    if (type == TYPE_SET)
        reply_set(reply, count);
    else
        reply_array_of(reply, count, shown);
}

static void reply_once_gathered(struct combination *combination, struct call *call, enum shown shown) {
    struct gatherer gatherer;
    gatherer_init(&gatherer, &call->keys->store, combination->type);
    gather(combination, &gatherer.editor);
    if (call_check(call, gatherer.editor.status)) {
        const struct collection *result = &gatherer.editor.collection;
        reply_header_for(call->reply, combination->type, result->count, shown);
        reply_elements(call->reply, result, (struct span){0, result->count}, FORWARD, shown);
    }
    gatherer_release(&gatherer);
}

static void reply_while_walking(struct combination *combination, struct call *call, enum shown shown) {
    size_t mark = call_mark(call), count = 0;
    struct collection_walk walk;
    struct element element;
    start_walk(&walk, &combination->operands[0]);
    for (; call_reply_fits(call) && next_kept(combination, &walk, &element); count++)
        reply_element(call->reply, combination->type, &element, shown);
    size_t header = call_mark(call);
    reply_header_for(call->reply, combination->type, count, shown);
    reply_move_header(call->reply, mark, header);
}

/* Whether a walk of the first operand meets the result's elements once each, in an order fit for the reply.
 */
static bool is_found_in_order(const struct combination *combination) {
    if (combination->type == TYPE_SET) return combination->operation != UNION;
    return combination->operation == DIFFERENCE && combination->operands[0].view.type == TYPE_ZSET;
}

void combination_reply(struct combination *combination, struct call *call, enum shown shown) {
    if (!prepare(combination, call)) return;
    if (is_found_in_order(combination))
        reply_while_walking(combination, call, shown);
    else
        reply_once_gathered(combination, call, shown);
}

void combination_store(struct combination *combination, struct call *call, struct slice destination) {
    struct edit edit;
    if (!prepare(combination, call) || !call_begin_afresh(call, destination, combination->type, &edit))
        return;
    gather(combination, &edit.editor);
    if (call_finish_edit(call, &edit, call->command->name))
        reply_integer(call->reply, (int64_t)edit.editor.collection.count);
}

void combination_reply_count(struct combination *combination, struct call *call, size_t limit) {
    if (!prepare(combination, call)) return;
    size_t count = 0;
    struct collection_walk walk;
    struct element element;
    start_walk(&walk, &combination->operands[0]);
    while ((limit == 0 || count < limit) && next_kept(combination, &walk, &element)) count++;
    reply_integer(call->reply, (int64_t)count);
}
