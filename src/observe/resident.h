/* Asks the kernel which pages are in memory. Ranges are copied out of a page heap a few at a time,
 * so the system calls run under no lock. Nothing here allocates. */
#pragma once

#include "observe/survey.h"

/* All the segments that the OS backs, with their books. */
size_t smt_resident_in_process(void);
/* Adds each slab and large block of those segments to its owner's resident_bytes. */
void smt_resident_by_owner(const struct ledger *ledger);

/* The caller's memory, unless the arena of this serial number is gone. */
size_t smt_resident_in_ranges(uint64_t serial);
/* Only its user may look at the runs in the caller's memory, so a class gets a share of the whole.
 */
size_t smt_resident_share(const slabmt_stats *size_class, const slabmt_stats *arena);
