/* Decides where the kernel may use huge pages. They save most page faults, but one touched byte
 * then makes 2 MiB resident. */
#pragma once

#include "page/heap.h"

/* Whether a new segment of `heap`, mapped for a request of `size` bytes, should ask for them. */
bool smt_huge_wanted(const struct page_heap *heap, size_t size);

/* Allows or forbids them in frames [first, end). The caller holds no heap's lock. So that these
 * calls cannot cross, it has a run in each frame, and to allow, that run covers the frame. */
void smt_huge_allow(struct segment *segment, size_t first, size_t end, bool allow);

/* Follows the taking of a large block that made its heap grow by `grown` pages. */
void smt_huge_note_block(const struct run *run, size_t grown);
/* Precedes the purge of free pages, which must not pass for untouched ones. */
void smt_huge_note_purge(const struct run *range);
