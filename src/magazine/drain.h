/* Reaches into other threads' magazines, even while those threads run or are blocked. */
#pragma once

#include "magazine/thread.h"

/* Empties into the slabs, and frees, the magazines that are idle, or all of them. With `only`, it
 * looks at that depot's alone. Returns whether any are left for a later pass. */
bool smt_threads_drain(struct depot *only, bool everything);

/* Frees the depot's magazines, and gives their objects to the slabs or `forget`s them. Nobody may
 * be using its cache, so this needs no barrier and cannot fail. */
void smt_threads_drop(struct depot *depot, bool forget);

/* The objects in the depot's magazines. */
size_t smt_threads_count(struct depot *depot) REQUIRES(smt_drain_lock);

void smt_threads_check(void);
