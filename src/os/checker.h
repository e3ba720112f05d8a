/* A checker is a sanitizer's run-time library, or valgrind's memcheck, found in the process at
 * start-up. Nothing here depends on how slabmt was built, and each call does nothing where the
 * checker has no use for it. */
#pragma once

#include "os/lock.h"

enum checker { CHECKER_NONE, CHECKER_SANITIZER, CHECKER_MEMCHECK };

extern HIDDEN enum checker smt_checker;

/* Sets smt_checker, and allocates nothing. */
void smt_checker_start(void);

/* ---- The checker's own heap, where it sees everything. These keep errno. ---- */

bool smt_checker_lends(size_t alignment);
void *smt_checker_alloc(size_t size, size_t alignment, bool zero);
void smt_checker_free(void *block);
/* The block is no leak, and neither is anything that it points to. */
void smt_checker_excuse(const void *block);
/* Prints where the block was allocated and freed. */
void smt_checker_describe(const void *block);

/* ---- Other memory ---- */

enum access { ACCESS_NONE, ACCESS_UNINITIALISED, ACCESS_ALL };
void smt_checker_set_access(const void *start, size_t size, enum access access);
/* For a checker that does not lend: a block begins or ends its life here. */
void smt_checker_note_alloc(const void *block, size_t size, size_t zone, bool zero);
void smt_checker_note_free(const void *block, size_t zone);
/* Whether the search for leaks follows pointers in this range. */
void smt_checker_scan(const void *start, size_t size, bool scan);

/* ---- ThreadSanitizer ---- */

/* It sees an uninstrumented library's memcpy, but not its atomics. This hides the former too. */
void smt_checker_hide_accesses(bool hide);
/* For a lock that every allocation takes, and that would therefore hide the program's races. */
void smt_lock_unseen(struct lock *lock) ANALYSIS(acquire_capability(*lock));
void smt_unlock_unseen(struct lock *lock) ANALYSIS(release_capability(*lock));
