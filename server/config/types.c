/* Each type of setting, from text and back. A failed parse leaves the field as it was. */
#include <ctype.h>
#include <inttypes.h>

#include "common/number.h"
#include "server/config/settings.h"

static bool parse_flag(const struct setting *row, void *field, struct slice text, struct error *error) {
    (void)row;
    if (!slice_is(text, "yes") && !slice_is(text, "no")) return fail(error, "argument must be 'yes' or 'no'");
    *(bool *)field = slice_is(text, "yes");
    return true;
}

static void format_flag(const struct setting *row, const void *field, struct buffer *out) {
    (void)row;
    buffer_append(out, *(const bool *)field ? SLICE("yes") : SLICE("no"));
}

static bool store_in_range(const struct setting *row, void *field, int64_t value, struct error *error) {
    if (value < row->min || value > row->max)
        return fail(error, "argument must be between %" PRId64 " and %" PRId64 " inclusive", row->min,
                    row->max);
    *(int64_t *)field = value;
    return true;
}

static bool parse_integer(const struct setting *row, void *field, struct slice text, struct error *error) {
    int64_t value;
    return parse_int64(text, &value) ? store_in_range(row, field, value, error)
                                     : fail(error, "argument couldn't be parsed into an integer");
}

static void format_integer(const struct setting *row, const void *field, struct buffer *out) {
    (void)row;
    buffer_printf(out, "%" PRId64, *(const int64_t *)field);
}

static bool parse_octal(const struct setting *row, void *field, struct slice text, struct error *error) {
    int64_t value = 0;
    size_t digits = 0;
    for (; digits < MIN(text.length, 8) && text.data[digits] >= '0' && text.data[digits] <= '7'; digits++)
        value = value * 8 + text.data[digits] - '0';
    if (digits == 0 || digits < text.length)
        return fail(error, "argument couldn't be parsed as an octal number");
    return store_in_range(row, field, value, error);
}

static void format_octal(const struct setting *row, const void *field, struct buffer *out) {
    (void)row;
    buffer_printf(out, "%" PRIo64, (uint64_t) * (const int64_t *)field);
}

static bool parse_bytes(const struct setting *row, void *field, struct slice text, struct error *error) {
    int64_t value = 0; /* which is what Redis makes of "" */
    return text.length == 0 || parse_size(text, &value) ? store_in_range(row, field, value, error)
                                                        : fail(error, "argument must be a memory value");
}

static bool parse_bytes_or_percent(const struct setting *row, void *field, struct slice text,
                                   struct error *error) {
    int64_t percent;
    if (text.length == 0 || text.data[text.length - 1] != '%') return parse_bytes(row, field, text, error);
    if (!parse_int64((struct slice){text.data, text.length - 1}, &percent) || percent < 0 || percent > 100)
        return fail(error, "percentage argument must be less or equal to 100");
    *(int64_t *)field = -percent;
    return true;
}

static void format_bytes_or_percent(const struct setting *row, const void *field, struct buffer *out) {
    if (*(const int64_t *)field >= 0)
        format_integer(row, field, out);
    else
        buffer_printf(out, "%" PRId64 "%%", -*(const int64_t *)field);
}

static bool parse_choice(const struct setting *row, void *field, struct slice text, struct error *error) {
    for (int64_t i = 0; row->choices[i]; i++) {
        if (!slice_is(text, row->choices[i])) continue;
        *(int64_t *)field = i;
        return true;
    }
    error_set(error, 0, "argument(s) must be one of the following: %s", row->choices[0]);
    for (size_t i = 1; row->choices[i]; i++) error_set(error, 0, "%s, %s", error->text, row->choices[i]);
    return false;
}

static void format_choice(const struct setting *row, const void *field, struct buffer *out) {
    buffer_append(out, slice_of(row->choices[*(const int64_t *)field]));
}

static bool parse_text(const struct setting *row, void *field, struct slice text, struct error *error) {
    if (text.length > (size_t)row->max || slice_has_nul(text))
        return fail(error, "argument must be at most %" PRId64 " bytes, with no NUL", row->max);
    memset(field, 0, (size_t)row->max + 1);
    store_bytes(field, text.data, text.length);
    return true;
}

static void format_text(const struct setting *row, const void *field, struct buffer *out) {
    (void)row;
    buffer_append(out, slice_of(field));
}

static bool parse_save_points(const struct setting *row, void *field, struct slice text,
                              struct error *error) {
    (void)row;
    struct save_points save = {0};
    for (struct slice seconds; (seconds = slice_take_word(&text)).length > 0; save.count++) {
        if (save.count == MAX_SAVE_POINTS)
            return fail(error, "there can be at most %d save points", MAX_SAVE_POINTS);
        struct save_point *point = &save.points[save.count];
        if (!parse_int64(seconds, &point->seconds) || !parse_int64(slice_take_word(&text), &point->changes) ||
            point->seconds < 1 || point->changes < 0)
            return fail(error, "Invalid save parameters");
    }
    *(struct save_points *)field = save;
    return true;
}

static void format_save_points(const struct setting *row, const void *field, struct buffer *out) {
    (void)row;
    const struct save_points *save = field;
    for (size_t i = 0; i < save->count; i++)
        buffer_printf(out, "%s%" PRId64 " %" PRId64, i ? " " : "", save->points[i].seconds,
                      save->points[i].changes);
}

static const char *const class_names[CLIENT_CLASSES] = {"normal", "slave", "pubsub"};

static bool parse_output_limits(const struct setting *row, void *field, struct slice text,
                                struct error *error) {
    (void)row;
    struct output_limit limits[CLIENT_CLASSES];
    memcpy(limits, field, sizeof limits);
    for (struct slice name; (name = slice_take_word(&text)).length > 0;) {
        struct slice hard = slice_take_word(&text), soft = slice_take_word(&text),
                     seconds = slice_take_word(&text);
        if (seconds.length == 0)
            return fail(error, "Wrong number of arguments in buffer limit configuration.");
        size_t kind = 0;
        while (kind < CLIENT_CLASSES && !slice_is(name, class_names[kind])) kind++;
        if (slice_is(name, "replica")) kind = CLASS_REPLICA;
        if (kind == CLIENT_CLASSES)
            return fail(error, "Invalid client class specified in buffer limit configuration.");
        struct output_limit *limit = &limits[kind];
        if (!parse_size(hard, &limit->hard_bytes) || !parse_size(soft, &limit->soft_bytes) ||
            !parse_int64(seconds, &limit->soft_seconds) || limit->soft_seconds < 0)
            return fail(error, "Error in hard, soft or soft_seconds setting in buffer limit configuration.");
    }
    memcpy(field, limits, sizeof limits);
    return true;
}

static void format_output_limits(const struct setting *row, const void *field, struct buffer *out) {
    (void)row;
    const struct output_limit *limits = field;
    for (size_t i = 0; i < CLIENT_CLASSES; i++)
        buffer_printf(out, "%s%s %" PRId64 " %" PRId64 " %" PRId64, i ? " " : "", class_names[i],
                      limits[i].hard_bytes, limits[i].soft_bytes, limits[i].soft_seconds);
}

bool host_is_plausible(struct slice host) {
    for (size_t i = 0; i < host.length; i++)
        if (!isalnum((unsigned char)host.data[i]) && (!host.data[i] || !strchr(".-_:%", host.data[i])))
            return false;
    return host.length < sizeof((struct endpoint){0}.host);
}

static bool parse_host(const struct setting *row, void *field, struct slice text, struct error *error) {
    if (!host_is_plausible(text)) return fail(error, "argument must be an address or a host's name");
    return parse_text(row, field, text, error);
}

bool endpoint_parse(struct endpoint *endpoint, struct slice host, struct slice port, struct error *error) {
    struct endpoint parsed = {0};
    if (!slice_is(host, "no") || !slice_is(port, "one")) {
        if (!parse_int64(port, &parsed.port) || parsed.port < 0 || parsed.port > UINT16_MAX)
            return fail(error, "Invalid master port");
        if (host.length == 0 || !host_is_plausible(host)) return fail(error, "Invalid master host");
        store_bytes(parsed.host, host.data, host.length);
    }
    *endpoint = parsed;
    return true;
}

bool endpoint_equals(const struct endpoint *one, const struct endpoint *other) {
    return one->port == other->port && slice_equals_in_any_case(slice_of(one->host), slice_of(other->host));
}

static bool parse_endpoint(const struct setting *row, void *field, struct slice text, struct error *error) {
    (void)row;
    struct slice host = slice_take_word(&text), port = slice_take_word(&text);
    if (host.length == 0) return endpoint_parse(field, SLICE("no"), SLICE("one"), error);
    if (port.length == 0 || slice_take_word(&text).length > 0)
        return fail(error, "arguments must be a host and a port, or 'no one'");
    return endpoint_parse(field, host, port, error);
}

static void format_endpoint(const struct setting *row, const void *field, struct buffer *out) {
    (void)row;
    const struct endpoint *endpoint = field;
    if (endpoint->host[0]) buffer_printf(out, "%s %" PRId64, endpoint->host, endpoint->port);
}

static const char event_letters[] = "g$lshzxetdnKEm"; /* one for each bit of enum event_class */

enum { EVENTS_OF_A = EVENTS_NEW - 1 };

static bool parse_event_classes(const struct setting *row, void *field, struct slice text,
                                struct error *error) {
    (void)row;
    int64_t classes = 0;
    for (size_t i = 0; i < text.length; i++) {
        const char *letter = memchr(event_letters, text.data[i], sizeof event_letters - 1);
        if (!letter && text.data[i] != 'A')
            return fail(error, "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.");
        classes |= letter ? 1 << (letter - event_letters) : EVENTS_OF_A;
    }
    *(int64_t *)field = classes;
    return true;
}

static void format_event_classes(const struct setting *row, const void *field, struct buffer *out) {
    (void)row;
    int64_t classes = *(const int64_t *)field;
    if ((classes & EVENTS_OF_A) == EVENTS_OF_A) {
        buffer_append_byte(out, 'A');
        classes -= EVENTS_OF_A;
    }
    for (size_t i = 0; event_letters[i]; i++)
        if (classes & 1 << i) buffer_append_byte(out, event_letters[i]);
}

const struct setting_type setting_flag = {parse_flag, format_flag, false};
const struct setting_type setting_integer = {parse_integer, format_integer, false};
const struct setting_type setting_octal = {parse_octal, format_octal, false};
const struct setting_type setting_size = {parse_bytes, format_integer, false};
const struct setting_type setting_size_or_percent = {parse_bytes_or_percent, format_bytes_or_percent, false};
const struct setting_type setting_choice = {parse_choice, format_choice, false};
const struct setting_type setting_text = {parse_text, format_text, false};
const struct setting_type setting_words = {parse_text, format_text, true};
const struct setting_type setting_save_points = {parse_save_points, format_save_points, true};
const struct setting_type setting_output_limits = {parse_output_limits, format_output_limits, true};
const struct setting_type setting_endpoint = {parse_endpoint, format_endpoint, true};
const struct setting_type setting_host = {parse_host, format_text, false};
const struct setting_type setting_event_classes = {parse_event_classes, format_event_classes, false};
