/* The calling thread's stack, as return addresses. It neither allocates nor changes errno. */
#pragma once

#include "os/base.h"

/* Stores from 1 to `most` addresses, innermost first, and returns how many. It leaves out slabmt's
 * frames at the inner end, unless it finds no others. The walk ends at code with no unwind table.
 */
size_t smt_unwind(uintptr_t *pcs, size_t most);

/* False in a static program that was linked without --eh-frame-hdr. */
bool smt_can_unwind(void);
