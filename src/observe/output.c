#include "observe/output.h"

#include "os/message.h"

#include <stdarg.h>
#include <string.h>

#define REPLACEMENT_CHARACTER "\xef\xbf\xbd"

int smt_output_finish(struct output *out)
{
    if (out->length && !out->error)
        out->error = out->write(out->buffer, out->length, out->context);
    out->length = 0;
    return out->error;
}

void smt_put(struct output *out, const char *text, size_t length)
{
    while (length) {
        if (out->length == sizeof out->buffer)
            smt_output_finish(out);
        size_t part = min_size(length, sizeof out->buffer - out->length);
        memcpy(out->buffer + out->length, text, part);
        out->length += part;
        text += part;
        length -= part;
    }
}

static void put_number(struct output *out, size_t number, unsigned base)
{
    char digits[20];
    const char *start = smt_digits(digits + sizeof digits, number, base);
    smt_put(out, start, (size_t)(digits + sizeof digits - start));
}

void smt_print(struct output *out, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    for (const char *mark; (mark = strchr(format, '%'));) {
        smt_put(out, format, (size_t)(mark - format));
        if (mark[1] == 's') {
            const char *text = va_arg(arguments, const char *);
            smt_put(out, text, strlen(text));
            format = mark + 2;
        } else {
            put_number(out, va_arg(arguments, size_t), mark[2] == 'x' ? 16 : 10);
            format = mark + 3;
        }
    }
    va_end(arguments);
    smt_put(out, format, strlen(format));
}

/* Returns the length of the character that `text` starts with, or 0 if that is not UTF-8. */
static size_t decode(const unsigned char *text, uint32_t *code)
{
    static const uint32_t smallest[] = {[2] = 0x80, [3] = 0x800, [4] = 0x10000};
    *code = *text;
    if (*text < 0x80)
        return 1;
    if (*text < 0xc0 || *text >= 0xf8)
        return 0;
    size_t length = 2 + (*text >= 0xe0) + (*text >= 0xf0);
    *code &= 0x7fU >> length;
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        *code = *code << 6 | (text[i] & 0x3f);
    }
    bool surrogate = *code >= 0xd800 && *code < 0xe000;
    return *code < smallest[length] || *code > 0x10ffff || surrogate ? 0 : length;
}

void smt_put_name(struct output *out, const char *name, enum quoting quoting)
{
    for (size_t length; *name; name += max_size(length, 1)) {
        uint32_t code;
        length = decode((const unsigned char *)name, &code);
        size_t value = length ? code : (unsigned char)*name;
        bool control = code < ' ' || (code >= 0x7f && code < 0xa0);
        if (length && (code == '"' || code == '\\' || code == '\n'))
            smt_put(out, (char[]){'\\', (char)(code == '\n' ? 'n' : code)}, 2);
        else if (length && !control)
            smt_put(out, name, length);
        else if (quoting == QUOTE_FOR_TERMINAL || (quoting == QUOTE_FOR_JSON && length))
            smt_print(out, "%s%zx%zx", quoting == QUOTE_FOR_JSON ? "\\u00" : "\\x", value / 16,
                      value % 16);
        else
            smt_print(out, REPLACEMENT_CHARACTER);
    }
}
