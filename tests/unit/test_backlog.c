/* The way from a primary's commit stream to a replica: the backlog, a cursor, the wire and frames. */
#include <fcntl.h>
#include <unistd.h>

#include "server/persist/history.h"
#include "server/replication/cursor.h"
#include "server/replication/frames.h"
#include "server/replication/wire.h"
#include "tests/unit/simulation.h"

enum { UNITS = 120, UNITS_PER_ROUND = 20, READERS = 3 };

/* A primary, with a plain copy of all that it has written. Its history starts at offset 0. */
struct stream {
    struct simulation *simulation;
    struct random random;
    struct buffer noise, effects;
    size_t unit_count;
    uint64_t unit_ends[UNITS + 1]; /* after a zero */
};

struct reader {
    struct cursor cursor;
    struct warm_reader disk;
    struct frames frames;
    size_t units; /* that it has */
};

static const struct backlog *backlog_of(const struct stream *stream) {
    return history_backlog(stream->simulation->persistence);
}

static void demand_from(struct stream *stream, uint64_t serial) {
    history_demand_backlog(stream->simulation->persistence, (struct backlog_demand){true, serial});
    simulation_finish_jobs(stream->simulation);
}

static struct stream start(void **state, bool with_log) {
    struct simulation *s = *state;
    struct stream stream = {s, random_from_seed(1 + with_log)};
    s->settings.appendonly = with_log;
    s->settings.save.count = 0;
    s->settings.repl_backlog_size = MIB;
    simulation_start(s);
    history_fork(s->persistence);
    demand_from(&stream, 0);
    REQUIRE(buffer_reserve(&stream.noise, 2 * MIB));
    while (stream.noise.length < 2 * MIB)
        buffer_extend_to(&stream.noise, store_le(buffer_end(&stream.noise), random_next(&stream.random), 8));
    return stream;
}

static void end(struct stream *stream) {
    buffer_release(&stream->noise);
    buffer_release(&stream->effects);
}

/* Writing. */

/* Deletes of long keys fill the log and leave the data empty, which keeps checkpoints quick. */
static void write_unit(struct stream *stream, size_t effects, size_t key_bytes) {
    for (size_t i = 0; i < effects; i++) {
        size_t start = random_below(&stream->random, stream->noise.length - key_bytes);
        struct effect effect = {EFFECT_DELETE, .entry.key = {stream->noise.data + start, key_bytes}};
        persistence_record(stream->simulation->persistence, &effect);
        log_effect_append(&stream->effects, &effect);
    }
    commit_end_unit(stream->simulation->commit);
    REQUIRE(stream->unit_count < UNITS);
    stream->unit_ends[++stream->unit_count] = stream->effects.length;
}

/* Rounds have in turn one huge effect, and a unit in two or three parts that its neighbours may share. */
static void write_any_unit(struct stream *stream) {
    struct random *random = &stream->random;
    if (stream->unit_count % (2 * UNITS_PER_ROUND) == 5)
        write_unit(stream, 1, MIB + random_below(random, WIRE_PIECE_BYTES));
    else if (stream->unit_count % (2 * UNITS_PER_ROUND) == UNITS_PER_ROUND + 5)
        write_unit(stream, stream->unit_count < UNITS / 2 ? 2100 : 1050, KIB);
    else
        write_unit(stream, 1 + random_below(random, 3),
                   random_below(random, 1ULL << random_below(random, 16)));
}

static void flush(struct stream *stream) {
    commit_flush(stream->simulation->commit);
    simulation_end_sync(stream->simulation);
}

static void checkpoint(struct stream *stream) {
    struct error error;
    REQUIRE(persistence_checkpoint(stream->simulation->persistence, CHECKPOINT_PLAIN, NULL, &error));
    simulation_finish_jobs(stream->simulation);
}

/* Reading. */

static struct reader reader_after(struct stream *stream, size_t units) {
    REQUIRE(backlog_of(stream)->count > 0 &&
            backlog_of(stream)->segments[0].start <= stream->unit_ends[units]);
    return (struct reader){cursor_for(backlog_of(stream), stream->unit_ends[units]),
                           .disk.io = &stream->simulation->io, .units = units};
}

static void reader_end(struct reader *reader) {
    warm_reader_stop(&reader->disk);
    frames_deinit(&reader->frames);
}

/* Each run of effects must be the very next, and end where a unit does. */
static void take_units(const struct stream *stream, struct reader *reader) {
    struct slice effects;
    enum frames_result result;
    while ((result = frames_next(&reader->frames, 1, &effects)) == FRAMES_READY) {
        uint64_t from = stream->unit_ends[reader->units], to = from + effects.length;
        REQUIRE(to <= stream->effects.length &&
                memcmp(effects.data, stream->effects.data + from, effects.length) == 0);
        while (stream->unit_ends[reader->units] < to) reader->units++;
        REQUIRE(to > from && stream->unit_ends[reader->units] == to);
    }
    REQUIRE(result == FRAMES_INCOMPLETE);
}

static void take_message(struct stream *stream, struct reader *reader, const struct message *message) {
    uint64_t numbers[3];
    if (message_has_numbers(message, WIRE_SEGMENT, numbers, 3)) {
        REQUIRE(frames_begin_segment(&reader->frames, numbers[0], numbers[1], numbers[2],
                                     stream->unit_ends[reader->units]));
        return;
    }
    REQUIRE(message_is(message, WIRE_LOG, 1) && message->argv[1].length <= WIRE_PIECE_BYTES);
    for (struct slice rest = message->argv[1]; rest.length > 0;) {
        size_t most = 1 + random_below(&stream->random, 1ULL << random_below(&stream->random, 19));
        struct slice piece = {rest.data, MIN(rest.length, most)};
        rest = slice_after(rest, piece.length);
        frames_add(&reader->frames, piece);
        take_units(stream, reader);
    }
}

static enum cursor_step step(struct stream *stream, struct reader *reader) {
    struct reply out = {0};
    struct wire_reader wire = {0};
    struct message message;
    enum cursor_step result;
    do result = cursor_step(&reader->cursor, backlog_of(stream), &reader->disk, &out);
    while (result == CURSOR_WAITS && simulation_end_task(stream->simulation));
    for (struct slice rest = buffer_slice(&out.bytes); rest.length > 0;
         rest = slice_after(rest, message.size)) {
        REQUIRE(wire_read(&wire, rest, &message) == REQUEST_COMPLETE);
        take_message(stream, reader, &message);
    }
    wire_reader_deinit(&wire);
    buffer_release(&out.bytes);
    return result;
}

static void read_to(struct stream *stream, struct reader *reader, size_t units) {
    while (reader->units < units) REQUIRE(step(stream, reader) == CURSOR_MOVED);
}

static void read_from_every_unit(struct stream *stream) {
    for (size_t units = 0; units < stream->unit_count; units++) {
        struct reader reader = reader_after(stream, units);
        read_to(stream, &reader, units == 0 ? stream->unit_count : units + 1);
        reader_end(&reader);
    }
}

/* Readers come, lag and go while it writes. Some begin at an offset that has yet to be written. */
static void write_while_reading(struct stream *stream, void (*after_round)(struct stream *stream)) {
    struct random *random = &stream->random;
    struct reader readers[READERS];
    for (size_t i = 0; i < READERS; i++) readers[i] = reader_after(stream, 0);
    while (stream->unit_count < UNITS) {
        struct reader *reader = &readers[random_below(random, READERS)];
        write_any_unit(stream);
        if (reader != readers && random_below(random, 4) == 0) {
            reader_end(reader);
            *reader = reader_after(stream, stream->unit_count - random_below(random, 2) *
                                                                    random_below(random, stream->unit_count));
        }
        if (random_below(random, 4) == 0) flush(stream);
        for (uint64_t steps = random_below(random, 8); steps > 0; steps--) {
            enum cursor_step result = step(stream, reader);
            REQUIRE(result == CURSOR_MOVED || result == CURSOR_WAITS);
        }
        if (stream->unit_count % UNITS_PER_ROUND == 0) after_round(stream);
    }
    flush(stream);
    for (size_t i = 0; i < READERS; i++) {
        read_to(stream, &readers[i], UNITS);
        reader_end(&readers[i]);
    }
    assert_true(backlog_of(stream)->count > 3);
    read_from_every_unit(stream);
}

static void review(struct stream *stream) {
    demand_from(stream, 0);
}

static void switch_log(struct stream *stream) {
    struct simulation *s = stream->simulation;
    s->settings.appendonly = !s->settings.appendonly;
    if (s->settings.appendonly) checkpoint(stream);
    persistence_advance(s->persistence);
    review(stream);
    assert_int_equal(commit_log_state(s->commit), s->settings.appendonly ? LOG_ON : LOG_OFF);
}

static void readers_get_just_what_follows_across_checkpoints_and_a_crash(void **state) {
    struct stream stream = start(state, true);
    write_while_reading(&stream, checkpoint);
    simulation_crash(stream.simulation);
    read_from_every_unit(&stream);
    end(&stream);
}

static void readers_get_just_what_follows_with_the_log_off(void **state) {
    struct stream stream = start(state, false);
    write_while_reading(&stream, review);
    end(&stream);
}

static void readers_get_just_what_follows_as_the_log_is_turned_off_and_on(void **state) {
    struct stream stream = start(state, true);
    write_while_reading(&stream, switch_log);
    end(&stream);
}

static void a_reader_keeps_its_place_only_while_it_is_in_demand(void **state) {
    struct stream stream = start(state, true);
    struct reader reader = reader_after(&stream, 0);
    for (int i = 0; i < 5; i++) {
        write_unit(&stream, 1, 400 * KIB);
        checkpoint(&stream);
    }
    assert_int_equal(step(&stream, &reader), CURSOR_MOVED);
    demand_from(&stream, NO_SERIAL);
    assert_int_equal(step(&stream, &reader), CURSOR_IS_LOST);
    assert_int_equal(backlog_length(backlog_of(&stream)),
                     stream.unit_ends[3]); /* the fewest that make 1 MB */
    reader_end(&reader);
    end(&stream);
}

/* Trimming, of segments whose sequence is one more than their serial. */

struct kept_file {
    int fd;
    uint64_t end;
    struct file_name name;
};

static struct kept_file add_file(struct backlog *backlog, uint64_t serial, uint64_t bytes) {
    struct kept_segment kept = {serial + 1, backlog->end};
    struct kept_file file = {.end = kept.start + bytes, .name = kept_segment_name(kept)};
    file.fd = openat(backlog->directory, file.name.text, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    REQUIRE(file.fd >= 0);
    backlog_add(backlog,
                (struct backlog_segment){file.fd, kept.sequence, .start = kept.start, .is_renamed = true});
    backlog_extend(backlog, bytes, file.end);
    return file;
}

static bool is_promised(const struct backlog_limits *limits, uint64_t serial, uint64_t bytes_after) {
    return bytes_after < limits->bytes ||
           (serial >= limits->first_read_serial && bytes_after < limits->bytes_if_read) ||
           (limits->first_needed_sequence != 0 && serial + 1 >= limits->first_needed_sequence);
}

static void trim_at_random(const struct scratch *scratch, struct random *random) {
    struct backlog backlog = {&(struct closer){0}, scratch->fd};
    struct kept_file files[MOST_KEPT_SEGMENTS];
    uint64_t count = 1 + random_below(random, MOST_KEPT_SEGMENTS), first_kept = count - 1;
    for (uint64_t serial = 0; serial < count; serial++)
        files[serial] = add_file(&backlog, serial, random_below(random, 4));

    struct backlog_limits limits = {.bytes = random_below(random, 12), .first_read_serial = NO_SERIAL};
    limits.bytes_if_read = limits.bytes + random_below(random, 12);
    if (random_below(random, 2)) limits.first_read_serial = random_below(random, count);
    if (random_below(random, 2)) limits.first_needed_sequence = 1 + random_below(random, count);
    for (uint64_t serial = count; serial-- > 0;)
        if (is_promised(&limits, serial, backlog.end - files[serial].end)) first_kept = serial;
    backlog_trim(&backlog, limits);

    for (uint64_t serial = 0; serial < count; serial++) {
        const struct backlog_segment *segment = backlog_segment(&backlog, serial);
        bool is_kept = serial >= first_kept;
        REQUIRE(is_kept ? segment && segment->sequence == serial + 1 : !segment);
        assert_int_equal(faccessat(scratch->fd, files[serial].name.text, F_OK, 0) == 0, is_kept);
        assert_int_equal(fcntl(files[serial].fd, F_GETFD) >= 0, is_kept);
    }
    backlog_clear(&backlog);
}

static void trimming_keeps_what_the_limits_promise_and_nothing_older(void **state) {
    struct random random = random_from_seed(1);
    for (int i = 0; i < 200; i++) trim_at_random(*state, &random);
}

int run_backlog_tests(void) {
    const struct CMUnitTest tests[] = {
        SIMULATED_TEST(readers_get_just_what_follows_across_checkpoints_and_a_crash),
        SIMULATED_TEST(readers_get_just_what_follows_with_the_log_off),
        SIMULATED_TEST(readers_get_just_what_follows_as_the_log_is_turned_off_and_on),
        SIMULATED_TEST(a_reader_keeps_its_place_only_while_it_is_in_demand),
        TEST_WITH_SCRATCH(trimming_keeps_what_the_limits_promise_and_nothing_older),
    };
    return cmocka_run_group_tests_name("backlog", tests, NULL, NULL);
}
