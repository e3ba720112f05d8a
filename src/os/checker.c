#include "os/checker.h"

#include "os/sanitizer.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>

#define WEAK __attribute__((weak, visibility("default")))

/* These names reach the sanitizer's malloc even where slabmt has replaced the plain ones. */
WEAK void *__interceptor_malloc(size_t size);
WEAK void *__interceptor_calloc(size_t count, size_t size);
WEAK int __interceptor_posix_memalign(void **block, size_t alignment, size_t size);
WEAK void __interceptor_free(void *block);

WEAK void __asan_poison_memory_region(const volatile void *start, size_t size);
WEAK void __asan_unpoison_memory_region(const volatile void *start, size_t size);
WEAK void __asan_describe_address(const void *address);
WEAK void __lsan_ignore_object(const void *block);
WEAK void __lsan_register_root_region(const void *start, size_t size);
WEAK void __lsan_unregister_root_region(const void *start, size_t size);

typedef void annotation(const char *file, int line);
WEAK annotation AnnotateIgnoreWritesBegin, AnnotateIgnoreWritesEnd; /* and reads */
WEAK annotation AnnotateIgnoreSyncBegin, AnnotateIgnoreSyncEnd;

WEAK extern const int slabmt_replaces_malloc;

/* Valgrind's client requests, whose numbers are part of its stable interface. */
enum request {
    NOTE_ALLOC = 0x1301,
    NOTE_FREE,
    SET_ACCESS = 'M' << 24 | 'C' << 16, /* plus an enum access */
    GET_VALIDITY = SET_ACCESS + 8,
};
#define MEMCHECK_LARGEST_ALIGNMENT (16 * MIB)

enum checker smt_checker;

static struct {
    void *(*malloc)(size_t size);
    void *(*calloc)(size_t count, size_t size);
    int (*posix_memalign)(void **block, size_t alignment, size_t size);
    void (*free)(void *block);
} lender;

/* The rotations add up to nothing, so a real CPU leaves the answer at 0. So does any valgrind tool
 * that does not know the request. */
static uintptr_t ask_valgrind(unsigned request, const void *start, uintptr_t b, uintptr_t c,
                              uintptr_t d)
{
    volatile uintptr_t words[6] = {request, (uintptr_t)start, b, c, d};
    uintptr_t answer = 0;
#if defined(__x86_64__)
    __asm__ volatile("rolq $3, %%rdi; rolq $13, %%rdi; rolq $61, %%rdi; rolq $51, %%rdi\n"
                     "xchgq %%rbx, %%rbx"
                     : "+d"(answer)
                     : "a"(words)
                     : "cc", "memory");
#else
    __asm__ volatile("mov x3, %0; mov x4, %1\n"
                     "ror x12, x12, #3; ror x12, x12, #13; ror x12, x12, #51; ror x12, x12, #61\n"
                     "orr x10, x10, x10; mov %0, x3"
                     : "+r"(answer)
                     : "r"(words)
                     : "cc", "memory", "x3", "x4");
#endif
    return answer;
}

void smt_checker_start(void)
{
    char byte = 0;
    char validity;
    if (__interceptor_malloc) {
        smt_checker = CHECKER_SANITIZER;
        lender = (__typeof__(lender)){__interceptor_malloc, __interceptor_calloc,
                                      __interceptor_posix_memalign, __interceptor_free};
    } else if (ask_valgrind(GET_VALIDITY, &byte, (uintptr_t)&validity, 1, 0)) {
        smt_checker = CHECKER_MEMCHECK;
        /* In a static program, or beside our replacement, malloc may not be memcheck's. */
        if (getauxval(AT_BASE) && !&slabmt_replaces_malloc)
            lender = (__typeof__(lender)){malloc, calloc, posix_memalign, free};
    }
}

bool smt_checker_lends(size_t alignment)
{
    return lender.malloc &&
           (smt_checker != CHECKER_MEMCHECK || alignment <= MEMCHECK_LARGEST_ALIGNMENT);
}

void *smt_checker_alloc(size_t size, size_t alignment, bool zero)
{
    int saved = errno;
    void *block = NULL;
    /* A sanitizer may align a block of under 16 bytes to 8 only. */
    if (alignment <= _Alignof(max_align_t) && size >= alignment)
        block = zero ? lender.calloc(1, size) : lender.malloc(size);
    else if (lender.posix_memalign(&block, max_size(alignment, sizeof block), size) == 0 && zero)
        memset(block, 0, size);
    errno = saved;
    return block;
}

void smt_checker_free(void *block)
{
    int saved = errno;
    lender.free(block);
    errno = saved;
}

void smt_checker_excuse(const void *block)
{
    if (smt_checker == CHECKER_SANITIZER && __lsan_ignore_object)
        __lsan_ignore_object(block);
}

void smt_checker_describe(const void *block)
{
    if (smt_checker == CHECKER_SANITIZER && __asan_describe_address)
        __asan_describe_address(block);
}

void smt_checker_set_access(const void *start, size_t size, enum access access)
{
    if (smt_checker == CHECKER_MEMCHECK)
        ask_valgrind(SET_ACCESS + access, start, size, 0, 0);
    else if (smt_checker == CHECKER_SANITIZER && __asan_poison_memory_region)
        (access == ACCESS_NONE ? __asan_poison_memory_region : __asan_unpoison_memory_region)(start,
                                                                                              size);
}

void smt_checker_note_alloc(const void *block, size_t size, size_t zone, bool zero)
{
    if (smt_checker == CHECKER_MEMCHECK)
        ask_valgrind(NOTE_ALLOC, block, size, zone, zero);
}

void smt_checker_note_free(const void *block, size_t zone)
{
    if (smt_checker == CHECKER_MEMCHECK)
        ask_valgrind(NOTE_FREE, block, zone, 0, 0);
}

void smt_checker_scan(const void *start, size_t size, bool scan)
{
    if (smt_checker == CHECKER_SANITIZER && __lsan_register_root_region)
        (scan ? __lsan_register_root_region : __lsan_unregister_root_region)(start, size);
}

/* An instrumented library hides nothing, so that its own races are found. */
static void annotate(annotation *call)
{
    if (!BUILT_WITH_TSAN && smt_checker == CHECKER_SANITIZER && call)
        call("slabmt", 0);
}

void smt_checker_hide_accesses(bool hide)
{
    annotate(hide ? AnnotateIgnoreWritesBegin : AnnotateIgnoreWritesEnd);
}

void smt_lock_unseen(struct lock *lock)
{
    annotate(AnnotateIgnoreSyncBegin);
    smt_lock_shared(lock);
    annotate(AnnotateIgnoreSyncEnd);
    smt_checker_hide_accesses(true);
}

void smt_unlock_unseen(struct lock *lock)
{
    smt_checker_hide_accesses(false);
    annotate(AnnotateIgnoreSyncBegin);
    smt_unlock(lock);
    annotate(AnnotateIgnoreSyncEnd);
}
