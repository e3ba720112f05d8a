#include "os/settings.h"

#include "os/message.h"
#include "os/parse.h"

#include <errno.h>
#include <string.h>

enum type { SWITCH, SIZE, TIME, PATH };
enum { MAY_BE_OFF = 1, MAY_BE_AUTO = 2, MAY_BE_ZERO = 4, AT_START_ONLY = 8 };

static const struct key {
    const char *name;
    const char *initial;
    enum type type;
    unsigned flags;
    const char *help;
} keys[SETTING_COUNT] = {
    [SETTING_DECAY] = {"decay", "1s", TIME, MAY_BE_OFF | MAY_BE_ZERO,
                       "Free memory goes back to the OS after one to two such periods unused."},
    [SETTING_BACKGROUND_THREAD] =
        {"background_thread", "on", SWITCH, 0,
         "Let a threaded process with a large heap have a thread for that."},
    [SETTING_HUGE_PAGES] = {"huge_pages", "on", SWITCH, 0,
                            "Ask for transparent huge pages once the heap is large."},
    [SETTING_SOFT_LIMIT] = {"soft_limit", "auto", SIZE, MAY_BE_OFF | MAY_BE_AUTO,
                            "Above this, keep no free memory. auto is 7/8 of the lower of "
                            "hard_limit and the cgroup's limit."},
    [SETTING_HARD_LIMIT] = {"hard_limit", "off", SIZE, MAY_BE_OFF,
                            "Fail with ENOMEM rather than grow the heap above this."},
    [SETTING_THREAD_CACHE] = {"thread_cache", "auto", SIZE, MAY_BE_AUTO | MAY_BE_ZERO,
                              "The capacity of all thread magazines together. auto is 8M per CPU."},
    [SETTING_DEBUG] = {"debug", "off", SWITCH, AT_START_ONLY,
                       "Add red zones, poison, a quarantine, and a list of leaks at exit."},
    [SETTING_SANITIZER] = {"sanitizer", "on", SWITCH, AT_START_ONLY,
                           "Show each block to a sanitizer or valgrind, if one is present."},
    [SETTING_STATS_AT_EXIT] = {"stats_at_exit", "off", SWITCH, 0,
                               "Print a table of statistics on stderr at exit."},
    [SETTING_STATS_FILE] = {"stats_file", "", PATH, 0,
                            "Write statistics here at exit: JSON, or Prometheus text if the name "
                            "ends in .prom."},
    [SETTING_PROFILE_FILE] = {"profile_file", "", PATH, 0,
                              "Profile the heap, and write the profile here at exit."},
    [SETTING_PROFILE_RATE] = {"profile_rate", "512K", SIZE, 0,
                              "The mean number of bytes allocated between two samples."},
    [SETTING_REPORT_INTERVAL] = {"report_interval", "off", TIME, MAY_BE_OFF,
                                 "Also write stats_file and profile_file this often."},
};

_Atomic(uint64_t) smt_settings[SETTING_COUNT];

static struct lock path_lock;
static char paths[2][SETTING_PATH_MAX];

static char *path_of(enum setting which)
{
    return paths[which == SETTING_PROFILE_FILE];
}

static struct text text_of(const char *string)
{
    return smt_text_strip((struct text){string, strlen(string)});
}

static enum quantity quantity_of(const struct key *key)
{
    return key->type == SIZE ? QUANTITY_BYTES : QUANTITY_MS;
}

/* Returns SETTING_COUNT for an unknown name. */
static enum setting find(struct text name)
{
    enum setting which = 0;
    while (which < SETTING_COUNT && !smt_text_is(name, keys[which].name))
        which++;
    return which;
}

static bool parse_number(const struct key *key, struct text text, uint64_t *value)
{
    bool on = true;
    if (key->type == SWITCH) {
        bool valid = smt_parse_switch(text, &on);
        *value = on;
        return valid;
    }
    if (smt_text_is(text, "auto")) {
        *value = SETTING_AUTO;
        return key->flags & MAY_BE_AUTO;
    }
    if (!smt_parse_quantity(text, quantity_of(key), value)) {
        *value = key->flags & MAY_BE_OFF ? SETTING_OFF : 0;
        return smt_parse_switch(text, &on) && !on && (key->flags & (MAY_BE_OFF | MAY_BE_ZERO));
    }
    if (*value || (key->flags & MAY_BE_ZERO))
        return true;
    *value = SETTING_OFF;
    return key->flags & MAY_BE_OFF;
}

static bool assign(enum setting which, struct text text)
{
    if (keys[which].type == PATH && smt_text_is(text, "off"))
        text.length = 0;
    uint64_t value = text.length;
    if (keys[which].type != PATH) {
        if (!parse_number(&keys[which], text, &value))
            return false;
    } else if (text.length >= SETTING_PATH_MAX) {
        return false;
    } else if (text.length || setting(which)) {
        smt_lock(&path_lock);
        memcpy(path_of(which), text.start, text.length);
        path_of(which)[text.length] = '\0';
        smt_unlock(&path_lock);
    }
    STORE(smt_settings[which], value);
    return true;
}

enum { ACCEPTED_MAX = 96 };

static const char *describe_accepted(const struct key *key, char *text)
{
    static const char *const types[] = {
        [SWITCH] = "on or off",
        [SIZE] = "a size such as 512M or 2GiB",
        [TIME] = "a time such as 500ms or 10s",
        [PATH] = "a path under 1024 bytes, where %p is the process id",
    };
    char *end = stpcpy(text, types[key->type]);
    end = stpcpy(end, key->flags & MAY_BE_AUTO ? ", or auto" : "");
    stpcpy(end, key->flags & MAY_BE_OFF ? ", or off" : "");
    return text;
}

static void report_unknown(struct text name)
{
    char names[256];
    char *end = names;
    for (size_t i = 0; i < SETTING_COUNT; i++)
        end = stpcpy(stpcpy(end, i ? ", " : ""), keys[i].name);
    smt_message("SLABMT_OPTIONS: unknown key \"%.*s\"; the keys are %s", (int)name.length,
                name.start, names);
}

static void apply(struct text item)
{
    struct text name = smt_text_strip(smt_text_cut(&item, "="));
    enum setting which = find(name);
    if (which == SETTING_COUNT) {
        report_unknown(name);
        return;
    }
    const struct key *key = &keys[which];
    /* A switch named alone is switched on. */
    struct text value =
        item.start ? smt_text_strip(item) : text_of(key->type == SWITCH ? "on" : "");
    char accepted[ACCEPTED_MAX];
    if ((!item.start && key->type == PATH) || !assign(which, value))
        smt_message("SLABMT_OPTIONS: bad value \"%.*s\" for %s; it takes %s", (int)value.length,
                    value.start, key->name, describe_accepted(key, accepted));
}

void smt_settings_load(const char *text)
{
    for (enum setting which = 0; which < SETTING_COUNT; which++)
        assign(which, text_of(keys[which].initial));
    for (struct text rest = text_of(text ? text : ""); rest.start;) {
        struct text item = smt_text_strip(smt_text_cut(&rest, ",\n\r"));
        if (item.length)
            apply(item);
    }
}

bool smt_setting_path(enum setting which, char *path)
{
    smt_lock(&path_lock);
    stpcpy(path, path_of(which));
    smt_unlock(&path_lock);
    return *path;
}

int smt_setting_set(const char *key, const char *value)
{
    enum setting which = find(text_of(key));
    if (which == SETTING_COUNT)
        return ENOENT;
    if (keys[which].flags & AT_START_ONLY)
        return EPERM;
    return assign(which, text_of(value)) ? 0 : EINVAL;
}

int smt_setting_get(const char *key, char *value, size_t size)
{
    enum setting which = find(text_of(key));
    if (which == SETTING_COUNT)
        return ENOENT;
    char text[SETTING_PATH_MAX];
    uint64_t number = setting(which);
    if (keys[which].type == PATH)
        smt_setting_path(which, text);
    else if (keys[which].type == SWITCH)
        stpcpy(text, number ? "on" : "off");
    else if (number >= SETTING_AUTO)
        stpcpy(text, number == SETTING_AUTO ? "auto" : "off");
    else
        smt_format_quantity(text, quantity_of(&keys[which]), number);
    if (strlen(text) >= size)
        return ERANGE;
    stpcpy(value, text);
    return 0;
}

int smt_settings_help(int (*write)(const char *, size_t, void *), void *context)
{
    int error = 0;
    for (const struct key *key = keys; key < keys + SETTING_COUNT && !error; key++) {
        char accepted[ACCEPTED_MAX];
        const char *parts[] = {
            key->name,
            "=",
            key->initial,
            "\n    ",
            key->help,
            "\n    Takes ",
            describe_accepted(key, accepted),
            key->flags & AT_START_ONLY ? ". Read only at start-up.\n" : ".\n",
        };
        for (size_t i = 0; i < COUNT_OF(parts) && !error; i++)
            error = *parts[i] ? write(parts[i], strlen(parts[i]), context) : 0;
    }
    return error;
}

void smt_settings_visit_locks(lock_visitor *visit)
{
    visit(&path_lock);
}
