#include "os/memory.h"

#include "os/message.h"
#include "os/sanitizer.h"
#include "os/simulation.h"
#include "os/system.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>

/* Newer than some libcs' headers. */
enum { POPULATE_WRITE = 23 };
enum { PAGES_PER_LOOK = 256, PAGEMAP_PRESENT_BIT = 63 };

size_t smt_os_page;
static size_t kernel_page; /* differs from smt_os_page only in a simulation */

void smt_os_start(void)
{
    kernel_page = getauxval(AT_PAGESZ);
    smt_os_page = max_size(kernel_page, smt_simulation.page_size);
}

static bool refused(enum os_call call)
{
    return unlikely(smt_simulation.refuse) && smt_simulation.refuse(call);
}

/* Mappings go through libc, where sanitizers learn of them. */
static char *map(size_t size, int flags)
{
    int saved = errno;
    void *start =
        mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
    errno = saved;
    return start == MAP_FAILED ? NULL : start;
}

void smt_os_unmap(void *start, size_t size)
{
    int saved = errno;
    if (size && munmap(start, size) != 0)
        smt_os_purge(start, size); /* vm.max_map_count forbids the split */
    errno = saved;
}

static void *map_aligned(size_t size, size_t alignment, int flags)
{
    alignment = max_size(alignment, smt_os_page);
    size_t slack = alignment - kernel_page;
    if (size > SIZE_MAX - slack || refused(OS_MAP))
        return NULL;
    char *start = map(size + slack, flags);
    if (!start)
        return NULL;
    size_t head = -(uintptr_t)start & (alignment - 1);
    smt_os_unmap(start, head);
    smt_os_unmap(start + head + size, slack - head);
    return start + head;
}

void *smt_os_map(size_t size, size_t alignment)
{
    return map_aligned(size, alignment, 0);
}

void *smt_os_map_sparse(size_t size)
{
    void *start = map_aligned(size, 0, MAP_NORESERVE);
    if (start)
        smt_os_allow_huge(start, size, false);
    return start;
}

/* Whether `word` is mapped and holds `value`, found without the risk of a fault. */
static bool still_holds(unsigned *word, unsigned value)
{
    return SYSCALL(futex, word, FUTEX_WAIT_PRIVATE, value, &(struct timespec){0}) == -ETIMEDOUT;
}

bool smt_os_move(void *from, size_t from_size, void *to, size_t to_size)
{
    /* ThreadSanitizer would not learn that the old addresses are free. */
    if (has_tsan() || refused(OS_REMAP)) {
        smt_os_unmap(to, to_size);
        return false;
    }
    /* A failing mremap may or may not have unmapped `to`, and if it has, another thread may have
     * mapped something there since. A random stamp tells the cases apart. */
    uint64_t random = smt_random_seed() | 0x100000001;
    unsigned *stamp = to;
    stamp[0] = (unsigned)random;
    stamp[1] = (unsigned)(random >> 32);
    if (SYSCALL(mremap, from, from_size, to_size, MREMAP_MAYMOVE | MREMAP_FIXED, to) == (long)to)
        return true;
    if (still_holds(&stamp[0], (unsigned)random) &&
        still_holds(&stamp[1], (unsigned)(random >> 32)))
        smt_os_unmap(to, to_size);
    return false;
}

bool smt_os_purge(void *start, size_t size)
{
    /* The kernel would round a ragged size up and wipe a neighbour. */
    if (((uintptr_t)start | size) & (smt_os_page - 1))
        smt_fatal("purge of part of a page");
    return !refused(OS_PURGE) && SYSCALL(madvise, start, size, MADV_DONTNEED) == 0;
}

void smt_os_populate(void *start, size_t size)
{
    uintptr_t first = round_up((uintptr_t)start, smt_os_page);
    uintptr_t end = round_down((uintptr_t)start + size, smt_os_page);
    if (first < end)
        SYSCALL(madvise, first, end - first, POPULATE_WRITE);
}

void smt_os_allow_huge(void *start, size_t size, bool allow)
{
    SYSCALL(madvise, start, size, allow ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

int smt_os_open_pagemap(void)
{
    return (int)SYSCALL(openat, AT_FDCWD, "/proc/thread-self/pagemap", O_RDONLY | O_CLOEXEC);
}

void smt_os_close_pagemap(int pagemap)
{
    if (pagemap >= 0)
        SYSCALL(close, pagemap);
}

static bool may_have_seccomp_filter(void)
{
    long mode = SYSCALL(prctl, PR_GET_SECCOMP);
    return mode != 0 && mode != -EINVAL;
}

/* Sets the lowest bit of a byte for each page in memory, as mincore does. */
static bool find_present(int pagemap, uintptr_t start, size_t pages, unsigned char *present)
{
    /* systemd's usual filter kills a service that calls mincore. */
    if (pagemap < 0)
        return !may_have_seccomp_filter() &&
               SYSCALL(mincore, start, pages * kernel_page, present) == 0;
    uint64_t entries[PAGES_PER_LOOK] = {0};
    size_t size = pages * sizeof *entries;
    long got = SYSCALL(pread64, pagemap, entries, size, start / kernel_page * sizeof *entries);
    for (size_t i = 0; i < pages; i++)
        present[i] = entries[i] >> PAGEMAP_PRESENT_BIT;
    return got == (long)size;
}

size_t smt_os_resident(int pagemap, const void *start, size_t size)
{
    unsigned char present[PAGES_PER_LOOK] = {0};
    uintptr_t first = (uintptr_t)start;
    uintptr_t end = first + size;
    size_t resident = 0;
    for (uintptr_t page = round_down(first, kernel_page); page < end;) {
        size_t pages = min_size(round_up(end - page, kernel_page) / kernel_page, PAGES_PER_LOOK);
        bool known = find_present(pagemap, page, pages, present);
        for (size_t i = 0; i < pages; i++, page += kernel_page)
            if (!known || (present[i] & 1))
                resident += min_size(page + kernel_page, end) - max_size(page, first);
    }
    return resident;
}
