/* Holes: free stripes of partly used slabs that have gone back to the OS. */
#pragma once

#include "slab/depot.h"

/* In all depots. */
extern HIDDEN _Atomic(size_t) smt_hole_bytes;

/* Purges the free stripes of slabs that are idle, or of all slabs. Returns whether some slab has
 * to wait for a later pass. */
bool smt_holes_punch(struct depot *depot, bool everything);

/* Called after a free in a checked slab, while the caller still holds the object. Once such frees
 * have cost about what it does to restore the markers, this restores them. */
void smt_holes_note_free(struct depot *depot, struct slab *slab);
