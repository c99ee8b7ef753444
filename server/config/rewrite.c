/* A setting whose value the file already gives is left alone. Any other loses its lines and gets a new one
 * at the end, where no `include` can override it. So do all the users. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/words.h"
#include "server/config/loader.h"
#include "server/config/password.h"
#include "server/config/user_lines.h"
#include "storage/file.h"

struct rewrite {
    const char *path;
    const struct settings *wanted;
    struct settings given;
    struct buffer out, one, other;
    struct user_finder users;
    bool includes_default_user;
};

static bool differs(struct rewrite *rewrite, const struct setting *row) {
    rewrite->one.length = rewrite->other.length = 0;
    setting_format(row, rewrite->wanted, &rewrite->one);
    setting_format(row, &rewrite->given, &rewrite->other);
    return !slice_equals(buffer_slice(&rewrite->one), buffer_slice(&rewrite->other));
}

/* appendonly's default follows `save`, so it is pinned down whenever that changes. */
static bool must_write(struct rewrite *rewrite, const struct setting *row) {
    return differs(rewrite, row) ||
           (strcmp(row->name, "appendonly") == 0 && differs(rewrite, setting_find(SLICE("save"))));
}

static void keep_other_lines(struct rewrite *rewrite, struct slice text) {
    char *unescaped = malloc(text.length + 1);
    rewrite->out.failed = !unescaped;
    while (unescaped && text.length > 0) {
        struct slice line = slice_take_until(&text, '\n'), rest = line, name;
        char *out = unescaped;
        if (word_take(&rest, &out, &name) != WORD_FOUND) name = SLICE("");
        const struct setting *row = setting_find(name);
        if (row ? must_write(rewrite, row) : slice_is(name, "user")) continue;
        buffer_append(&rewrite->out, line);
        buffer_append_byte(&rewrite->out, '\n');
    }
    free(unescaped);
}

static void append_line(struct rewrite *rewrite, const struct setting *row) {
    rewrite->one.length = 0;
    setting_format(row, rewrite->wanted, &rewrite->one);
    struct slice value = buffer_slice(&rewrite->one);
    if (row->type == &setting_save_points && value.length > 0)
        buffer_append(&rewrite->out, SLICE("save \"\"\n"));
    if (row->type == &setting_endpoint && value.length == 0) value = SLICE("no one");
    buffer_printf(&rewrite->out, "%s ", row->name);
    if (row->type == &setting_text || value.length == 0)
        word_append_quoted(&rewrite->out, value);
    else
        buffer_append(&rewrite->out, value);
    buffer_append_byte(&rewrite->out, '\n');
}

/* A later line can redefine a user that an included file has, but none can remove it. */
static bool check_can_be_rewritten(void *context, const struct user_line *line, struct error *error) {
    struct rewrite *rewrite = context;
    if (slice_equals(line->file, slice_of(rewrite->path))) return true;
    if (slice_equals(line->name, SLICE("default"))) rewrite->includes_default_user = true;
    if (rewrite->users.exists(rewrite->users.context, line->name)) return true;
    return fail(error, "the user %s would come back from %.*s; remove it there",
                word_excerpt(line->name).text, SLICE_ARGS(line->place, 400));
}

/* A line that only restated the old password would define the default user once that has changed. */
static bool check_restated_password(struct rewrite *rewrite, const struct loader *loader,
                                    struct error *error) {
    if (!loader->skipped_included_user || !differs(rewrite, setting_find(SLICE("requirepass")))) return true;
    rewrite->includes_default_user = true;
    return !rewrite->wanted->aclfile[0] ||
           fail(error, "an included file has the old password in a 'user default' line; remove it there");
}

/* The default user has no line when requirepass says it all, but for two cases. A hash that the file had may
 * be its only password, at a start without FIRN_PASSWORD. And an included line must be overridden, with a
 * nopass that leaves the password to the setting. */
static void append_implied_default_user(struct rewrite *rewrite, const struct loader *loader) {
    const char *text = rewrite->wanted->requirepass;
    if (loader->skipped_outer_hash && text[0] && !differs(rewrite, setting_find(SLICE("requirepass")))) {
        struct password password;
        if (password_from_text(&password, slice_of(text)))
            buffer_printf(&rewrite->out, "user default on #%s ~* &* +@all\n",
                          password_to_hex(&password).text);
        else
            rewrite->out.failed = true;
    } else if (rewrite->includes_default_user) {
        buffer_append(&rewrite->out, SLICE("user default on nopass ~* &* +@all\n"));
    }
}

static bool replace_file(const char *path, struct slice text, struct error *error) {
    const char *name;
    int directory = file_open_parent(path, &name, error);
    if (directory < 0) return false;
    struct draft draft;
    struct stat old;
    bool replaced = draft_open(&draft, directory, error);
    if (replaced && stat(path, &old) == 0 && fchown(draft.fd, old.st_uid, old.st_gid) == 0)
        fchmod(draft.fd, old.st_mode & 0777);
    replaced =
        replaced &&
        (file_write_at(draft.fd, text.data, text.length, 0) || fail_errno(error, "cannot write %s", path)) &&
        draft_publish(&draft, name, error);
    draft_close(&draft);
    close(directory);
    return replaced;
}

bool write_config_text(const char *path, struct slice text, struct error *error) {
    char target[PATH_MAX]; /* so that a symbolic link stays one */
    if (text.length > LARGEST_CONFIG_FILE) return fail(error, "%s would be larger than 16 MB", path);
    return replace_file(realpath(path, target) ? target : path, text, error);
}

bool rewrite_config_file(const char *path, const struct settings *settings, struct user_finder users,
                         struct error *error) {
    struct rewrite rewrite = {.path = path, .wanted = settings, .users = users};
    struct buffer text = {0};
    struct loader loader = loader_start(&rewrite.given);
    bool done = read_config_text(path, &text, error) && loader_read_environment(&loader, error) &&
                loader_read_text(&loader, buffer_slice(&text), path, error) &&
                loader_finish(&loader, error) &&
                user_lines_visit(rewrite.given.user_lines, check_can_be_rewritten, &rewrite, error) &&
                check_restated_password(&rewrite, &loader, error);
    if (done) {
        keep_other_lines(&rewrite, buffer_slice(&text));
        for (const struct setting *row = setting_rows; row->name; row++)
            if (must_write(&rewrite, row)) append_line(&rewrite, row);
        if (!user_lines_have(settings->user_lines, SLICE("default")))
            append_implied_default_user(&rewrite, &loader);
        done = !user_lines_format(settings->user_lines, &rewrite.out, error) || rewrite.out.failed ||
                       rewrite.one.failed || rewrite.other.failed
                   ? fail_memory(error)
                   : write_config_text(path, buffer_slice(&rewrite.out), error);
    }
    loader_deinit(&loader);
    buffer_release(&text);
    buffer_release(&rewrite.out);
    buffer_release(&rewrite.one);
    buffer_release(&rewrite.other);
    return done;
}
