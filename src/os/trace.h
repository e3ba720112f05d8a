/* Short stack traces for debug mode's reports, and what it needs to know of the loaded modules. */
#pragma once

#include "os/base.h"

#define TRACE_FRAMES 8

/* Return addresses, innermost first, and then zeros. */
struct trace {
    uintptr_t frames[TRACE_FRAMES];
};

/* Leaves out slabmt's own frames. Call it under no lock. */
struct trace smt_trace_here(void);
/* A message for each frame. It takes the loader's lock. */
void smt_trace_print(const struct trace *trace);

struct span {
    const char *start;
    size_t size;
};

INLINE bool span_holds(struct span span, const void *address)
{
    return (uintptr_t)address - (uintptr_t)span.start < span.size;
}

/* The code, or the writable data, of the first shared library whose file name has this prefix.
 * Empty if there is none. It takes the loader's lock. */
struct span smt_library_span(const char *prefix, bool code);
