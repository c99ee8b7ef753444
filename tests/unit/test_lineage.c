/* Servers write, follow one another, fork and lose their tails at random. The model gives every state that
 * any data reaches a number of its own, so it knows which positions each server has really passed through. */
#include "storage/log/lineage.h"
#include "tests/unit/unit.h"

enum { SEEDS = 20, SERVERS = 4, STEPS = 400, LONGEST_WRITE = 3, OFFSETS = STEPS * LONGEST_WRITE + 1 };

struct sighting {
    struct position position, shared; /* two of its names */
    unsigned state;
};

struct copy {
    struct lineage lineage;
    unsigned states[OFFSETS];  /* at each offset up to its own */
    unsigned authors[OFFSETS]; /* how many histories had added something by each */
    size_t trail_length;
    struct sighting trail[STEPS]; /* where it has been itself */
};

struct peer {
    struct copy data, saved;
    unsigned author; /* its history's place in that count, or 0 if it may not write */
};

struct world {
    struct random random;
    unsigned last_state;
    struct peer peers[SERVERS];
    size_t sighting_count;
    struct sighting sightings[STEPS];
};

static uint64_t between(struct world *world, uint64_t least, uint64_t most) {
    return least + random_below(&world->random, most - least + 1);
}

static bool is_usable(const struct copy *copy) {
    return lineage_exists(&copy->lineage) && !lineage_is_spoiled(&copy->lineage);
}

/* What servers do. */

static void fork_history(struct world *world, struct peer *peer) {
    lineage_fork(&peer->data.lineage, &world->random);
    peer->author = peer->data.authors[peer->data.lineage.position.offset] + 1;
}

static void note_new_state(struct world *world, struct peer *peer) {
    peer->data.states[peer->data.lineage.position.offset] = ++world->last_state;
    peer->data.authors[peer->data.lineage.position.offset] = peer->author;
}

static void write_effects(struct world *world, struct peer *peer) {
    if (!peer->author) fork_history(world, peer);
    for (uint64_t left = between(world, 1, LONGEST_WRITE); left > 0; left--) {
        peer->data.lineage.position.offset++;
        note_new_state(world, peer);
    }
}

static void replace_data(struct world *world, struct peer *peer) {
    lineage_jump(&peer->data.lineage, &world->random);
    peer->author = peer->data.authors[peer->data.lineage.position.offset - 1] + 1;
    note_new_state(world, peer);
}

static void spoil(struct world *world, struct peer *peer) {
    peer->data.lineage.whole_from = NEVER_WHOLE;
    for (size_t i = 0; i < OFFSETS; i++) peer->data.states[i] = ++world->last_state;
    peer->data.trail_length = 0;
    peer->author = 0;
}

/* It stops anywhere, perhaps short of a fork that it has been told of. */
static void follow(struct world *world, struct peer *peer, const struct copy *primary) {
    struct copy *copy = &peer->data;
    uint64_t *offset = &copy->lineage.position.offset, end = primary->lineage.position.offset;
    if (!is_usable(primary) || primary == copy) return;
    if (is_usable(copy) && lineage_continues(&primary->lineage, &copy->lineage)) {
        uint64_t before = *offset;
        lineage_join(&copy->lineage, &primary->lineage);
        assert_int_equal(*offset, before);
        assert_true(history_equals(&copy->lineage.position.history, &primary->lineage.position.history));
        for (end = between(world, *offset, end); *offset < end;) {
            ++*offset;
            copy->states[*offset] = primary->states[*offset];
            copy->authors[*offset] = primary->authors[*offset];
        }
    } else {
        *copy = *primary;
        *offset = between(world, end - MIN(end, 20), end);
        copy->trail_length = 0;
    }
    peer->author = 0;
}

static void lose_tail(struct peer *peer) {
    struct buffer bytes = {0};
    peer->data = peer->saved;
    lineage_encode(&bytes, &peer->saved.lineage);
    memset(&peer->data.lineage, 0xee, sizeof peer->data.lineage);
    assert_true(lineage_decode(buffer_slice(&bytes), &peer->data.lineage));
    buffer_release(&bytes);
    peer->author = 0;
}

static void take_step(struct world *world, struct peer *peer) {
    uint64_t choice = between(world, 0, 199);
    if (choice < 50)
        write_effects(world, peer);
    else if (choice < 100)
        follow(world, peer, &world->peers[between(world, 0, SERVERS - 1)].data);
    else if (choice < 150)
        fork_history(world, peer);
    else if (choice < 175)
        peer->saved = peer->data;
    else if (choice < 189)
        lose_tail(peer);
    else if (choice < 199)
        replace_data(world, peer);
    else
        spoil(world, peer);
}

/* What must hold. */

static void check_claims(const struct world *world, const struct copy *copy) {
    for (const struct sighting *seen = world->sightings; seen < world->sightings + world->sighting_count;
         seen++)
        if (lineage_includes(&copy->lineage, &seen->position) ||
            lineage_includes(&copy->lineage, &seen->shared))
            REQUIRE(seen->position.offset <= copy->lineage.position.offset &&
                    copy->states[seen->position.offset] == seen->state);
}

/* However many forks there were, only those that added something use up an ancestor. */
static void check_memory(const struct copy *copy) {
    for (const struct sighting *own = copy->trail; own < copy->trail + copy->trail_length; own++)
        if (copy->authors[copy->lineage.position.offset] - copy->authors[own->position.offset] <
            MOST_ANCESTORS)
            REQUIRE(lineage_includes(&copy->lineage, &own->shared));
}

static void a_lineage_includes_only_what_the_data_passed_through(void **state) {
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        struct world *world = calloc(1, sizeof *world);
        REQUIRE(world);
        world->random = random_from_seed(seed);
        for (int step = 0; step < STEPS; step++) {
            struct peer *peer = &world->peers[between(world, 0, SERVERS - 1)];
            struct copy *copy = &peer->data;
            take_step(world, peer);
            if (!is_usable(copy)) continue;
            struct sighting now = {copy->lineage.position, lineage_shared_position(&copy->lineage),
                                   copy->states[copy->lineage.position.offset]};
            world->sightings[world->sighting_count++] = copy->trail[copy->trail_length++] = now;
            for (const struct peer *any = world->peers; any < world->peers + SERVERS; any++)
                if (is_usable(&any->data)) check_claims(world, &any->data);
            check_memory(copy);
        }
        free(world);
    }
}

static void only_a_history_that_added_something_uses_up_an_ancestor(void **state) {
    struct random random = random_from_seed(1);
    struct lineage lineage = {0};
    lineage_fork(&lineage, &random);
    struct position first = lineage.position;
    for (int writers = 1; writers <= MOST_ANCESTORS + 1; writers++) {
        lineage.position.offset++;
        for (int i = 0; i < 3; i++) lineage_fork(&lineage, &random);
        assert_int_equal(lineage_includes(&lineage, &first), writers <= MOST_ANCESTORS);
    }
}

static bool positions_equal(const struct position *one, const struct position *other) {
    return history_equals(&one->history, &other->history) && one->offset == other->offset;
}

static void an_encoding_keeps_every_field(void **state) {
    struct random random = random_from_seed(1);
    struct lineage lineage = {.position.offset = 1ULL << 40}, decoded;
    struct buffer bytes = {0};
    for (int i = 0; i <= MOST_ANCESTORS; i++) lineage_jump(&lineage, &random);
    lineage.whole_from = 1ULL << 41;
    lineage.upstream = (struct upstream){{{"a Redis"}, 1ULL << 42}, MAX_DATABASES - 1, 1ULL << 43};
    lineage_encode(&bytes, &lineage);

    assert_true(lineage_decode(buffer_slice(&bytes), &decoded));
    assert_true(positions_equal(&decoded.position, &lineage.position));
    assert_true(positions_equal(&decoded.upstream.position, &lineage.upstream.position));
    assert_true(decoded.whole_from == lineage.whole_from && decoded.upstream.db == lineage.upstream.db &&
                decoded.upstream.noted_at == lineage.upstream.noted_at);
    assert_int_equal(decoded.ancestor_count, MOST_ANCESTORS);
    for (size_t i = 0; i < MOST_ANCESTORS; i++)
        assert_true(positions_equal(&decoded.ancestors[i], &lineage.ancestors[i]));

    assert_false(lineage_decode((struct slice){bytes.data, bytes.length - 1}, &decoded));
    for (size_t i = 0; i < POSITION_BYTES; i++) { /* up to one ancestor too many */
        buffer_append_byte(&bytes, (char)0xff);
        assert_false(lineage_decode(buffer_slice(&bytes), &decoded));
    }
    buffer_release(&bytes);
}

int run_lineage_tests(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_lineage_includes_only_what_the_data_passed_through),
        cmocka_unit_test(only_a_history_that_added_something_uses_up_an_ancestor),
        cmocka_unit_test(an_encoding_keeps_every_field),
    };
    return cmocka_run_group_tests_name("lineage", tests, NULL, NULL);
}
