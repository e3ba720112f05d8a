/* How the command gives up. Its exit statuses are those of env(1), which programs seldom use. */
#pragma once

enum { EXIT_OWN_FAILURE = 125, EXIT_CANNOT_RUN = 126, EXIT_NOT_FOUND = 127 };

/* Prints one line on stderr and exits with EXIT_OWN_FAILURE. */
_Noreturn void fail(const char *pattern, ...) __attribute__((format(printf, 1, 2)));

/* Returns the text, which the caller frees. Fails the command if there is no memory. */
char *format(const char *pattern, ...) __attribute__((format(printf, 1, 2), returns_nonnull));
