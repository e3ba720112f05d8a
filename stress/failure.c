#include "failure.h"

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Sanitizer runtimes have this, and exit without a signal. */
void __sanitizer_set_death_callback(void (*callback)(void)) __attribute__((weak));

/* Without these, a run would go on after a report, and might even pass. */
const char *__tsan_default_options(void)
{
    return "halt_on_error=1";
}

const char *__ubsan_default_options(void)
{
    return "halt_on_error=1:print_stacktrace=1";
}

static char rerun[4096];

static void say(const char *text)
{
    ssize_t written = write(STDERR_FILENO, text, strlen(text));
    (void)written; /* there is nowhere else to complain */
}

static void say_rerun(void)
{
    say(rerun);
}

static void on_fatal_signal(int number)
{
    if (number == SIGALRM)
        say("slabmt-stress: the run hangs\n");
    say_rerun();
    signal(number, SIG_DFL);
    raise(number);
}

static void append(const char *text, size_t length)
{
    size_t used = strlen(rerun);
    snprintf(rerun + used, sizeof rerun - used, "%.*s", (int)length, text);
}

/* Appends `lead` as it is, and then `word` quoted for a shell if it needs that. */
static void append_word(const char *lead, const char *word)
{
    const char *quote = strpbrk(word, " \t\r\n\"'\\$`;&|<>()*?[]{}#~!") ? "'" : "";
    append(lead, strlen(lead));
    append(quote, 1);
    for (; *word; word++)
        append(*word == '\'' ? "'\\''" : word, *word == '\'' ? 4 : 1);
    append(quote, 1);
}

static void compose_rerun(const char *program, const struct flags *flags)
{
    static const char *const variables[] = {"SLABMT_OPTIONS", "GLIBC_TUNABLES"};
    append_word("slabmt-stress: FAILED. The seed fixes the choices, not the threads' timing. "
                "Rerun with:\n ",
                "");
    for (size_t i = 0; i < sizeof variables / sizeof *variables; i++) {
        const char *value = getenv(variables[i]);
        if (value) {
            append_word(" ", variables[i]);
            append_word("=", value);
        }
    }
    char numbers[128];
    snprintf(numbers, sizeof numbers, " --threads %u --seconds %g --seed %llu --mix ",
             flags->threads, flags->seconds, (unsigned long long)flags->seed);
    append_word(" ", program);
    append_word(numbers, flags->mix);
    append("\n", 1);
}

void failure_watch(const char *program, const struct flags *flags)
{
    static const int fatal[] = {SIGABRT, SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGALRM};
    compose_rerun(program, flags);
    if (__sanitizer_set_death_callback)
        __sanitizer_set_death_callback(say_rerun);
    for (size_t i = 0; i < sizeof fatal / sizeof *fatal; i++) {
        struct sigaction before;
        sigaction(fatal[i], NULL, &before);
        if (!(before.sa_flags & SA_SIGINFO)) /* a sanitizer's handler has more to tell */
            signal(fatal[i], on_fatal_signal);
    }
}

void fail(const char *format, ...)
{
    char message[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    say("slabmt-stress: ");
    say(message);
    say("\n");
    abort();
}
