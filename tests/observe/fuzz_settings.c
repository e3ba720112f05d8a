/* Feeds seeded random text to the parser of SLABMT_OPTIONS: fuzz-settings [SEED [ROUNDS]].
 *
 * Whatever the text, each message is one clean line, and each setting ends up with a value that
 * reads back as itself. Each text is in a block of its exact size, for AddressSanitizer. */
#include "os/settings.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static const char *const keys[] = {
    "decay",      "background_thread", "huge_pages",    "soft_limit",
    "hard_limit", "thread_cache",      "stats_at_exit", "report_interval",
    "stats_file", "profile_file",      "profile_rate",
};
static const char *const pieces[] = {
    "=",
    ",",
    "\"",
    "'",
    " ",
    "\t",
    "\r",
    "\n",
    "\xc2\xa0",
    "\xef\xbb\xbf",
    "\xc2",
    "on",
    "OFF",
    "auto",
    "0",
    "1",
    "512",
    ".",
    "-",
    "9999999999",
    "4611686018427387904",
    "K",
    "GiB",
    "t",
    "ms",
    "s",
    "d",
    "%p",
    "%s",
    "%n",
    "/",
    "debug",
};

static uint64_t state;
static char *text;
static size_t lines_seen, values_changed;

static size_t below(size_t bound)
{
    state = state * 6364136223846793005 + 1442695040888963407;
    return (state >> 33) % bound;
}

static void require(bool holds, const char *what)
{
    if (holds)
        return;
    printf("%s, for this text:\n", what);
    for (const char *at = text; at && *at; at++)
        printf(*at >= ' ' && *at < 0x7f ? "%c" : "\\x%02x", (unsigned char)*at);
    printf("\n");
    exit(1);
}

static char *add_piece(char *end)
{
    size_t choice = below(40);
    if (choice == 0) {
        size_t length = SETTING_PATH_MAX - 4 + below(8);
        return (char *)memset(end, (int)(1 + below(255)), length) + length;
    }
    if (choice > 3)
        return stpcpy(end, pieces[below(COUNT_OF(pieces))]);
    *end = (char)(1 + below(255));
    return end + 1;
}

static char *random_text(void)
{
    enum { ITEMS = 5, PIECES = 5 };
    static char buffer[ITEMS * (PIECES + 1) * (SETTING_PATH_MAX + 64)];
    char *end = buffer;
    for (size_t items = below(ITEMS + 1); items; items--) {
        end = below(4) ? end : add_piece(end);
        end = below(8) ? stpcpy(stpcpy(end, keys[below(COUNT_OF(keys))]), "=") : end;
        for (size_t count = below(PIECES + 1); count; count--)
            end = add_piece(end);
        end = stpcpy(end, items > 1 ? "," : "");
    }
    return strndup(buffer, (size_t)(end - buffer));
}

static void check_messages(int file)
{
    static char messages[64 * KIB];
    ssize_t length = pread(file, messages, sizeof messages - 1, 0);
    require(length >= 0 && ftruncate(file, 0) == 0 && lseek(file, 0, SEEK_SET) == 0, "no log");
    messages[length] = '\0';
    for (char *line = messages; *line; line++, lines_seen++) {
        require(strncmp(line, "slabmt: SLABMT_OPTIONS: ", 24) == 0, "a forged line");
        while ((unsigned char)*line >= ' ')
            line++;
        require(*line == '\n', "a control character in a message");
    }
}

static void check_values(const uint64_t *defaults)
{
    for (size_t i = 0; i < COUNT_OF(keys); i++) {
        char value[SETTING_PATH_MAX];
        require(smt_setting_get(keys[i], value, sizeof value) == 0, "an unreadable value");
        if (strstr(keys[i], "_file"))
            continue;
        uint64_t before[SETTING_COUNT];
        for (enum setting which = 0; which < SETTING_COUNT; which++)
            before[which] = setting(which);
        require(smt_setting_set(keys[i], value) == 0, "a value that is not accepted back");
        for (enum setting which = 0; which < SETTING_COUNT; which++)
            require(before[which] == setting(which), "a value that reads back as another");
    }
    for (enum setting which = 0; which < SETTING_COUNT; which++)
        values_changed += setting(which) != defaults[which];
    require(setting(SETTING_PROFILE_RATE) - 1 < SETTING_AUTO - 1, "a rate that is no size");
}

int main(int count, char **arguments)
{
    state = count > 1 ? strtoull(arguments[1], NULL, 0) : 1;
    size_t rounds = count > 2 ? strtoull(arguments[2], NULL, 0) : 30000;
    int real_stderr = dup(STDERR_FILENO);
    int log = memfd_create("messages", 0);
    uint64_t defaults[SETTING_COUNT];
    smt_settings_load(NULL);
    for (enum setting which = 0; which < SETTING_COUNT; which++)
        defaults[which] = setting(which);

    for (size_t round = 0; round < rounds; round++) {
        text = random_text();
        require(text && dup2(log, STDERR_FILENO) >= 0, "cannot set up");
        smt_settings_load(text);
        dup2(real_stderr, STDERR_FILENO);
        check_messages(log);
        check_values(defaults);
        free(text);
    }
    text = NULL;
    smt_settings_load(NULL); /* or exit would write to a random path */
    printf("%zu messages, %zu values changed\n", lines_seen, values_changed);
    require(lines_seen > rounds / 10 && values_changed > rounds / 10, "too narrow a test");
    return 0;
}
