/* Every way for a run to fail ends in the command that repeats it. */
#pragma once

#include "flags.h"

/* From here on an abort, a crash or SIGALRM (a hang) prints that command. */
void failure_watch(const char *program, const struct flags *flags);

_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

#define REQUIRE(condition)                                                                         \
    ((condition) ? (void)0 : fail("%s:%d: expected %s", __FILE__, __LINE__, #condition))
