#include "proto/request.h"
#include "tests/unit/unit.h"

static const struct request_limits usual_limits = {.bulk_bytes = MIB};

/* Offers `stream` first up to `split`, then `step` more bytes at a time. Each offer is a copy of exactly
 * that size, so a sanitizer sees any look past its end. Writes each request as its words and a line end. */
static enum request_result transcribe(struct slice stream, size_t split, size_t step, struct buffer *out,
                                      struct request_fault *fault) {
    struct request_parser parser = {0};
    struct arguments arguments = {0};
    enum request_result result = REQUEST_COMPLETE;
    for (size_t start = 0, end = split; start < stream.length && result != REQUEST_MALFORMED;) {
        char *copy = malloc(MAX(end - start, 1));
        REQUIRE(copy);
        memcpy(copy, stream.data + start, end - start);
        struct request request;
        result = request_parse(&parser, (struct slice){copy, end - start}, &usual_limits, &arguments,
                               &request, fault);
        if (result == REQUEST_COMPLETE) {
            for (size_t i = 0; i < request.count; i++) {
                buffer_append(out, arguments.items[request.first + i]);
                buffer_append_byte(out, '|');
            }
            buffer_append_byte(out, '\n');
            start += request.size;
        }
        free(copy);
        arguments_clear(&arguments);
        if (result != REQUEST_INCOMPLETE) continue;
        if (end == stream.length) break;
        end = MIN(end + step, stream.length);
    }
    arguments_deinit(&arguments);
    return result;
}

static void any_split_gives_the_same_requests(void **state) {
    struct slice stream = SLICE("*3\r\n$3\r\nSET\r\n$0\r\n\r\n$12\r\na\r\n\0b*2\r\n$1\r\r\n\r\nGET "
                                "\"a\\x41\\n\" 'it\\'s'\n*0\r\n*-1\r\n  ping\t x\r\n*1\r\n$4\r\nQUIT\r\n");
    struct slice expected = SLICE("SET||a\r\n\0b*2\r\n$1\r|\n\nGET|aA\n|it's|\n\n\nping|x|\nQUIT|\n");
    static const size_t steps[] = {1, 2, 1000};
    for (size_t split = 0; split <= stream.length; split++) {
        for (size_t i = 0; i < COUNT_OF(steps); i++) {
            struct buffer out = {0};
            struct request_fault fault;
            assert_int_equal(transcribe(stream, split, steps[i], &out, &fault), REQUEST_COMPLETE);
            ASSERT_SLICE(buffer_slice(&out), expected);
            buffer_release(&out);
        }
    }
}

static void expect_fault(struct slice stream, size_t step, const char *text) {
    struct buffer out = {0};
    struct request_fault fault;
    assert_int_equal(transcribe(stream, 0, step, &out, &fault), REQUEST_MALFORMED);
    assert_string_equal(fault.text, text);
    buffer_release(&out);
}

static void malformed_input_gets_redis_words(void **state) {
    static const char *const cases[][2] = {
        {"*x\r\n", "invalid multibulk length"},          {"*2147483648\r\n", "invalid multibulk length"},
        {"*1\r\n+a\r\n", "expected '$', got '+'"},       {"*1\r\n$-1\r\n", "invalid bulk length"},
        {"*1\r\n$01\r\na\r\n", "invalid bulk length"},   {"*1\r\n$1048577\r\n", "invalid bulk length"},
        {"get \"a\r\n", "unbalanced quotes in request"}, {"get \"a\"b\r\n", "unbalanced quotes in request"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        expect_fault(slice_of(cases[i][0]), 1, cases[i][1]);
        expect_fault(slice_of(cases[i][0]), 100, cases[i][1]);
    }
}

static void endless_lines_are_refused(void **state) {
    static const char *const cases[][2] = {{"a", "too big inline request"},
                                           {"*", "too big mbulk count string"},
                                           {"*1\r\n$", "too big bulk count string"}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct buffer stream = {0};
        buffer_printf(&stream, "%s%070000d", cases[i][0], 1);
        expect_fault(buffer_slice(&stream), 9973, cases[i][1]);
        buffer_release(&stream);
    }
}

static void announcing_costs_nothing_and_progress_is_kept(void **state) {
    struct request_parser parser = {0};
    struct arguments arguments = {0};
    struct request request;
    struct request_fault fault;
    struct slice input = SLICE("*2000000000\r\n$1\r\na\r\n$1000000\r\nabc");
    assert_int_equal(request_parse(&parser, input, &usual_limits, &arguments, &request, &fault),
                     REQUEST_INCOMPLETE);
    assert_in_range(arguments.capacity, 0, 256);
    assert_int_equal(parser.checked, strlen("*2000000000\r\n$1\r\na\r\n"));
    arguments_deinit(&arguments);
}

int run_request_tests(void) {
    const struct CMUnitTest requests[] = {
        cmocka_unit_test(any_split_gives_the_same_requests),
        cmocka_unit_test(malformed_input_gets_redis_words),
        cmocka_unit_test(endless_lines_are_refused),
        cmocka_unit_test(announcing_costs_nothing_and_progress_is_kept),
    };
    return cmocka_run_group_tests(requests, NULL, NULL);
}
