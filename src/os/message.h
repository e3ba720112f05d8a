/* One-line messages on stderr. They allocate nothing and keep errno. */
#pragma once

#include "os/base.h"

/* Prints "slabmt: " and the text in one write. The format knows %s, %.*s, %zu and %p. Control
 * characters in strings are escaped, so that text from users cannot forge a line. */
void smt_message(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Reports the program's misuse of the block at `address`, and aborts. */
__attribute__((noreturn, cold)) void smt_mistake(const char *what, const void *address);
/* Reports a fault of slabmt's own, and aborts. */
__attribute__((noreturn, cold)) void smt_fatal(const char *what);

/* For the functions that check invariants, which every build has. */
#define INVARIANT(condition) ((condition) ? (void)0 : smt_fatal("broken invariant: " #condition))

/* Writes `number` so that it ends just before `end`, and returns its start. */
char *smt_digits(char *end, uint64_t number, unsigned base);
