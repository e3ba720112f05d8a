#include "runner.h"

#include <errno.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

enum { SKIPPED = 77, MAX_POLLS = 15000, MAX_LINE = 512 };

extern const struct test_case __start_test_cases[], __stop_test_cases[];

static char **arguments;
static char *expected_line; /* shared with the child of check_aborts */
static int report_file;

void fail(const char *file, int line, const char *format, ...)
{
    char text[4 * MAX_LINE];
    va_list values;
    va_start(values, format);
    vsnprintf(text, sizeof text, format, values);
    va_end(values);
    fprintf(stderr, "%s:%d: failed: %s\n", file, line, text);
    _exit(1);
}

void check_le(size_t small, size_t large, const char *file, int line, const char *text)
{
    if (small > large)
        fail(file, line, "%s, with %zu and %zu", text, small, large);
}

void check_eq(size_t one, size_t other, const char *file, int line, const char *text)
{
    if (one != other)
        fail(file, line, "%s, with %zu and %zu", text, one, other);
}

void skip(const char *reason)
{
    fprintf(stderr, "skipped: %s\n", reason);
    _exit(SKIPPED);
}

void nap_or_fail(unsigned polls, const char *file, int line, const char *text)
{
    if (polls == MAX_POLLS)
        fail(file, line, "waited in vain until %s", text);
    usleep(1000);
}

int in_child(void (*body)(size_t), size_t argument)
{
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        body(argument);
        _exit(0);
    }
    int status = 0;
    while (waitpid(child, &status, 0) < 0)
        CHECK(errno == EINTR);
    return status;
}

void restart_after(void (*prepare)(void))
{
    if (arguments[2])
        return;
    prepare();
    execl(arguments[0], arguments[0], arguments[1], "restarted", (char *)NULL);
    fail(__FILE__, __LINE__, "cannot run %s: %s", arguments[0], strerror(errno));
}

void next_call_reports(const char *mistake, const void *address)
{
    snprintf(expected_line, MAX_LINE, "slabmt: %s: %#zx\n", mistake, (size_t)address);
    CHECK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}) == 0);
    CHECK(dup2(report_file, STDERR_FILENO) == STDERR_FILENO);
}

void check_aborts(void (*body)(size_t), size_t argument)
{
    expected_line = mmap(NULL, MAX_LINE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    report_file = memfd_create("stderr", 0);
    CHECK(expected_line != MAP_FAILED && report_file >= 0);
    int status = in_child(body, argument);
    char report[MAX_LINE] = "";
    CHECK(pread(report_file, report, sizeof report - 1, 0) >= 0);
    if (!WIFSIGNALED(status) || WTERMSIG(status) != SIGABRT || !*expected_line ||
        strcmp(report, expected_line) != 0)
        fail(__FILE__, __LINE__, "for %zu, wait status %#x\nexpected: %sreported: %s", argument,
             (unsigned)status, expected_line, report);
    close(report_file);
    munmap(expected_line, MAX_LINE);
}

static int real_stderr;

void capture_stderr(void)
{
    real_stderr = dup(STDERR_FILENO);
    int capture = memfd_create("stderr", 0);
    CHECK(real_stderr >= 0 && dup2(capture, STDERR_FILENO) == STDERR_FILENO);
    close(capture);
}

const char *captured_stderr(void)
{
    static char text[MAX_LINE];
    ssize_t length = pread(STDERR_FILENO, text, sizeof text - 1, 0);
    CHECK(dup2(real_stderr, STDERR_FILENO) == STDERR_FILENO && length >= 0);
    close(real_stderr);
    text[length] = '\0';
    return text;
}

void *opaque(const void *ptr)
{
    __asm__ volatile("" : "+r"(ptr) : : "memory");
    return (void *)ptr;
}

size_t opaque_size(size_t size)
{
    return (size_t)opaque((void *)size);
}

int main(int argc, char **argv)
{
    arguments = argv;
    for (const struct test_case *one = __start_test_cases; one != __stop_test_cases; one++) {
        if (argc > 1 && strcmp(argv[1], one->name) == 0) {
            one->run();
            return 0;
        }
    }
    fprintf(stderr, "Usage: %s CASE\nCases:\n", argv[0]);
    for (const struct test_case *one = __start_test_cases; one != __stop_test_cases; one++)
        fprintf(stderr, "  %s\n", one->name);
    return 2;
}
