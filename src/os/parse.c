#include "os/parse.h"

#include "os/message.h"

#include <string.h>

#define LARGEST_QUANTITY ((uint64_t)1 << 62)

struct unit {
    uint64_t scale;
    const char *names[6]; /* the first is the one that is written */
};

/* Smallest first. Sizes are binary however they are spelled. */
static const struct unit units[][5] = {
    [QUANTITY_BYTES] = {{1, {"", "b", "byte", "bytes"}},
                        {KIB, {"K", "kb", "ki", "kib"}},
                        {MIB, {"M", "mb", "mi", "mib"}},
                        {GIB, {"G", "gb", "gi", "gib"}},
                        {GIB << 10, {"T", "tb", "ti", "tib"}}},
    [QUANTITY_MS] = {{1, {"ms", "msec", "millisecond", "milliseconds"}},
                     {1000, {"s", "sec", "secs", "second", "seconds"}},
                     {60000, {"min", "m", "mins", "minute", "minutes"}},
                     {3600000, {"h", "hr", "hour", "hours"}},
                     {86400000, {"d", "day", "days"}}},
};

static struct text skip(struct text text, size_t count)
{
    return (struct text){text.start + count, text.length - count};
}

/* The length of the blank that `text` starts or ends with. Editors leave the last two. */
static size_t blank_at(struct text text, bool at_end)
{
    static const char *const blanks[] = {" ", "\t", "\r", "\n", "\xc2\xa0", "\xef\xbb\xbf"};
    for (size_t i = 0; i < COUNT_OF(blanks); i++) {
        size_t length = strlen(blanks[i]);
        if (length <= text.length &&
            memcmp(text.start + (at_end ? text.length - length : 0), blanks[i], length) == 0)
            return length;
    }
    return 0;
}

static struct text trim(struct text text)
{
    for (size_t blank; (blank = blank_at(text, false));)
        text = skip(text, blank);
    for (size_t blank; (blank = blank_at(text, true));)
        text.length -= blank;
    return text;
}

static bool is_quote(char c)
{
    return c == '"' || c == '\'';
}

struct text smt_text_strip(struct text text)
{
    text = trim(text);
    if (text.length >= 2 && is_quote(*text.start) &&
        memchr(text.start + 1, *text.start, text.length - 1) == text.start + text.length - 1)
        return trim((struct text){text.start + 1, text.length - 2});
    return text;
}

struct text smt_text_cut(struct text *rest, const char *separators)
{
    struct text all = *rest;
    bool may_quote = true; /* a quote in the middle of a word is just a character */
    for (size_t i = 0; i < all.length; i++) {
        char c = all.start[i];
        if (strchr(separators, c)) {
            *rest = skip(all, i + 1);
            return (struct text){all.start, i};
        }
        const char *closing =
            may_quote && is_quote(c) ? memchr(all.start + i + 1, c, all.length - i - 1) : NULL;
        if (closing)
            i = (size_t)(closing - all.start);
        may_quote = c == '=' || (may_quote && (c == ' ' || c == '\t'));
    }
    *rest = (struct text){NULL, 0};
    return all;
}

static int fold(char c)
{
    if (c == '-')
        return '_';
    return c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c;
}

bool smt_text_is(struct text text, const char *word)
{
    if (text.length != strlen(word))
        return false;
    for (size_t i = 0; i < text.length; i++)
        if (fold(text.start[i]) != fold(word[i]))
            return false;
    return true;
}

bool smt_parse_switch(struct text text, bool *on)
{
    static const char *const words[] = {"off", "on", "false", "true", "no", "yes", "0", "1"};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        if (smt_text_is(text, words[i])) {
            *on = i % 2;
            return true;
        }
    }
    return false;
}

static uint64_t scale_of(struct text name, enum quantity kind)
{
    for (size_t i = 0; i < COUNT_OF(units[kind]); i++)
        for (const char *const *word = units[kind][i].names; *word; word++)
            if (smt_text_is(name, *word))
                return units[kind][i].scale;
    return 0;
}

bool smt_parse_quantity(struct text text, enum quantity kind, uint64_t *value)
{
    unsigned __int128 number = 0;
    uint64_t divisor = 0; /* 0 before the point */
    size_t digits = 0;
    for (; text.length; text = skip(text, 1)) {
        if (*text.start == '.' && !divisor) {
            divisor = 1;
        } else if (*text.start >= '0' && *text.start <= '9') {
            if (++digits > 19)
                return false;
            number = number * 10 + (unsigned)(*text.start - '0');
            divisor *= 10;
        } else {
            break;
        }
    }
    text = trim(text);
    uint64_t scale = !number && !text.length ? 1 : scale_of(text, kind);
    unsigned __int128 result = number * scale / (divisor ? divisor : 1);
    /* A fraction of the smallest unit is a slip, such as "1.5" for "1.5G". */
    if (!digits || !scale || result > LARGEST_QUANTITY || (scale == 1 && divisor > 1) ||
        (number && !result))
        return false;
    *value = (uint64_t)result;
    return true;
}

void smt_format_quantity(char *out, enum quantity kind, uint64_t value)
{
    const struct unit *unit = &units[kind][value ? COUNT_OF(units[kind]) - 1 : 0];
    while (value % unit->scale)
        unit--;
    char digits[24] = {0};
    const char *number = smt_digits(digits + sizeof digits - 1, value / unit->scale, 10);
    stpcpy(stpcpy(out, number), unit->names[0]);
}
