/* seccomp filters on the test's own process, for all its threads. They cannot be lifted. Where the
 * kernel has no seccomp, the case is skipped. Lists of system calls end with END_OF_CALLS. */
#pragma once

#include <stddef.h>
#include <sys/syscall.h>

enum { END_OF_CALLS = -1 };

/* The calls fail with EPERM. */
void refuse_calls(const int *calls);
/* Making one of these calls fails the case. */
void forbid_calls(const int *calls);
/* So does making any other than these. */
void allow_only_calls(const int *calls);
/* So does an madvise of a range that is not whole pages of this size. */
void forbid_misaligned_madvise(size_t page_size);
