#include "os/message.h"

#include "os/system.h"

#include <errno.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { LONGEST_STRING = 300 };

struct line {
    char text[768];
    size_t length;
};

static void put(struct line *line, const char *text, size_t length)
{
    length = min_size(length, sizeof line->text - 1 - line->length); /* room for the newline */
    memcpy(line->text + line->length, text, length);
    line->length += length;
}

char *smt_digits(char *end, uint64_t number, unsigned base)
{
    do
        *--end = "0123456789abcdef"[number % base];
    while (number /= base);
    return end;
}

static void put_number(struct line *line, const char *prefix, uint64_t number, unsigned base)
{
    char digits[20];
    const char *start = smt_digits(digits + sizeof digits, number, base);
    put(line, prefix, strlen(prefix));
    put(line, start, (size_t)(digits + sizeof digits - start));
}

static void put_string(struct line *line, const char *text, size_t length)
{
    size_t end = line->length + LONGEST_STRING;
    for (size_t i = 0; i < length && text[i]; i++) {
        unsigned char byte = (unsigned char)text[i];
        if (line->length >= end) {
            put(line, "...", 3);
            break;
        }
        if (byte < ' ' || byte == 0x7f)
            put_number(line, byte < 16 ? "\\x0" : "\\x", byte, 16);
        else
            put(line, &text[i], 1);
    }
}

void smt_message(const char *format, ...)
{
    struct line line = {"slabmt: ", 8};
    va_list arguments;
    va_start(arguments, format);
    for (const char *at = format; *at; at++) {
        if (*at != '%') {
            put(&line, at, 1);
        } else if (*++at == 's') {
            put_string(&line, va_arg(arguments, const char *), SIZE_MAX);
        } else if (*at == '.') {
            size_t length = (size_t)va_arg(arguments, int);
            put_string(&line, va_arg(arguments, const char *), length);
            at += 2;
        } else if (*at == 'z') {
            put_number(&line, "", va_arg(arguments, size_t), 10);
            at++;
        } else {
            put_number(&line, "0x", (uintptr_t)va_arg(arguments, void *), 16);
        }
    }
    va_end(arguments);
    line.text[line.length++] = '\n';
    while (SYSCALL(write, STDERR_FILENO, line.text, line.length) == -EINTR) {
    }
}

void smt_mistake(const char *what, const void *address)
{
    smt_message("%s: %p", what, address);
    abort();
}

void smt_fatal(const char *what)
{
    smt_message("%s", what);
    abort();
}
