/* A program holds many cases and runs the one that its argument names, so that each case has a
 * fresh process. meson.build makes a test of every line that begins with `CASE(`. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

struct test_case {
    const char *name;
    void (*run)(void);
};

#define CASE(name)                                                                                 \
    static void name(void);                                                                        \
    __attribute__((used, section("test_cases"),                                                    \
                   aligned(8))) static const struct test_case name##_case = {#name, name};         \
    static void name(void)

/* Runs `function` before the constructors of every library, where libc can (musl cannot). */
#define BEFORE_CONSTRUCTORS(function)                                                              \
    __attribute__((                                                                                \
        used, section(".preinit_array"))) static __typeof__(function) *const function##_entry =    \
        function

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* These work on any thread, and allocate nothing. */
#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, "%s", #condition))
#define CHECK_LE(small, large) check_le(small, large, __FILE__, __LINE__, #small " <= " #large)
#define CHECK_EQ(one, other) check_eq(one, other, __FILE__, __LINE__, #one " == " #other)

__attribute__((noreturn, format(printf, 3, 4))) void fail(const char *file, int line,
                                                          const char *format, ...);
void check_le(size_t small, size_t large, const char *file, int line, const char *text);
void check_eq(size_t one, size_t other, const char *file, int line, const char *text);
__attribute__((noreturn)) void skip(const char *reason);

/* Polls for what another thread brings about. Only a failing case reaches the deadline. */
#define WAIT_UNTIL(condition)                                                                      \
    for (unsigned polls = 0; !(condition); polls++)                                                \
    nap_or_fail(polls, __FILE__, __LINE__, #condition)
void nap_or_fail(unsigned polls, const char *file, int line, const char *text);

/* Runs `body(argument)` in a forked child, and returns its wait status. */
int in_child(void (*body)(size_t), size_t argument);

/* Calls `prepare` and starts the case again in a new process image, where this call returns. */
void restart_after(void (*prepare)(void));

/* Passes if `body(argument)`, in a child, calls next_call_reports and then dies of SIGABRT with
 * just that line on stderr. */
void check_aborts(void (*body)(size_t), size_t argument);
void next_call_reports(const char *mistake, const void *address);

/* The second ends the capture, and returns the start of what was written. */
void capture_stderr(void);
const char *captured_stderr(void);

/* Returns its argument, of which the compiler then knows nothing. */
void *opaque(const void *ptr);
size_t opaque_size(size_t size);

#ifdef __cplusplus
}
#endif
