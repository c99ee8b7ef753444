/* The input is an aclfile, or else the rules of one user, a line for each. Whatever loads must come back the
 * same from ACL SAVE's text and from CONFIG REWRITE's, and must allow the same commands. */
#include <stdio.h>
#include <unistd.h>

#include "server/commands/families.h"
#include "server/config/loader.h"
#include "server/config/user_lines.h"
#include "server/execute/access/definitions.h"
#include "tests/fuzz/fuzz.h"

static struct registry registry;
static struct settings defaults;

static void describe_all(const struct users *users, struct buffer *out) {
    for (size_t i = 0; i < users_count(users); i++) {
        buffer_append(out, SLICE("user "));
        user_describe(users_at(users, i), &registry, out);
        buffer_append_byte(out, '\n');
    }
}

static bool load_aclfile(struct users *users, struct slice text) {
    static struct settings settings;
    struct error error;
    int fd = memory_file(text);
    settings = defaults;
    snprintf(settings.aclfile, sizeof settings.aclfile, "/proc/self/fd/%d", fd);
    bool loaded = definitions_load(users, (struct rule_context){&registry, &settings}, &error);
    close(fd);
    return loaded;
}

static void load_as_rewritten(struct users *again, const struct users *users) {
    static struct settings settings;
    struct rule_context context = {&registry, &settings};
    struct loader loader = loader_start(&settings);
    struct buffer lines = {0}, text = {0};
    struct error error;
    REQUIRE(definitions_list(users, context, &lines));
    REQUIRE(user_lines_format(buffer_slice(&lines), &text, &error));
    REQUIRE(loader_read_text(&loader, buffer_slice(&text), "fuzz", &error) && loader_finish(&loader, &error));
    REQUIRE(definitions_load(again, context, &error));
    loader_deinit(&loader);
    buffer_release(&lines);
    buffer_release(&text);
}

static void require_same(const struct users *users, const struct users *again, struct slice description) {
    struct buffer text = {0};
    describe_all(again, &text);
    REQUIRE(slice_equals(buffer_slice(&text), description));
    buffer_release(&text);
    for (size_t i = 0; i < users_count(users); i++) {
        const struct rules *one = &users_at(users, i)->rules, *other = &users_at(again, i)->rules;
        REQUIRE(one->is_unrestricted == other->is_unrestricted);
        REQUIRE(memcmp(&one->commands.allowed, &other->commands.allowed, sizeof one->commands.allowed) == 0);
    }
}

static void require_round_trips(const struct users *users) {
    struct users saved = {0}, rewritten = {0};
    struct buffer text = {0};
    describe_all(users, &text);
    REQUIRE(load_aclfile(&saved, buffer_slice(&text)));
    require_same(users, &saved, buffer_slice(&text));
    load_as_rewritten(&rewritten, users);
    require_same(users, &rewritten, buffer_slice(&text));
    users_release(&saved);
    users_release(&rewritten);
    buffer_release(&text);
}

/* As ACL SETUSER does, so a rule may have bytes that no file can. A faulty one is left out. */
static void add_user_with_rules(struct users *users, struct slice lines) {
    enum { MOST_LINES = 64 };
    struct rule_context context = {&registry, &defaults};
    struct rules rules = rules_for_new_user(&defaults);
    for (size_t i = 0; i < MOST_LINES && lines.length > 0; i++) {
        struct slice rule = slice_take_until(&lines, '\n');
        struct rules changed;
        REQUIRE(rules_copy(&changed, &rules));
        bool is_valid = !rules_change(&changed, context, &rule, 1).reason;
        rules_release(is_valid ? &rules : &changed);
        if (is_valid) rules = changed;
    }
    REQUIRE(users_put(users, SLICE("fuzz"), &rules));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct slice input = {(const char *)data, size};
    struct error error;
    if (registry.count == 0) {
        settings_init(&defaults);
        REQUIRE(registry_init(&registry, command_families, &defaults.renames, &error));
    }
    struct users users = {0};
    if (!load_aclfile(&users, input)) {
        users_release(&users);
        REQUIRE(definitions_load(&users, (struct rule_context){&registry, &defaults}, &error));
        add_user_with_rules(&users, input);
    }
    require_round_trips(&users);
    users_release(&users);
    return 0;
}
