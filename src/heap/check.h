#pragma once

/* Checks the invariants of every layer, and aborts on a breach. No other thread of the program
 * may be in the allocator. */
void smt_heap_check(void);
