/* glibc's allocation functions. All are in this one file, so that a static link takes either all
 * of them or all of libc's. */
#include "override/entry.h"

#include <dlfcn.h>
#include <errno.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define ALIAS(name, target) EXPORT extern __typeof__(target)(name) ALIAS_OF(target)
#if __has_attribute(copy)
#define ALIAS_OF(target) __attribute__((alias(#target), copy(target)))
#else
#define ALIAS_OF(target) __attribute__((alias(#target)))
#endif

/* Valgrind replaces only the older functions, so the newer ones must really call those. */
#define by_name(function) ((__typeof__(&(function)))computed((uintptr_t)(function)))

/* Only this library has it. Linking with -u on it keeps the replacement in a program that never
 * names malloc. */
EXPORT const int slabmt_replaces_malloc = 1;

/* NOLINTBEGIN(bugprone-reserved-identifier, readability-inconsistent-declaration-parameter-name):
 * the names are glibc's. */

FAST_PATH EXPORT void *malloc(size_t size)
{
    return entry_malloc(size);
}

FAST_PATH EXPORT void free(void *ptr)
{
    entry_free(ptr);
}

EXPORT void free_sized(void *ptr, size_t size)
{
    (void)size;
    by_name(free)(ptr);
}

EXPORT void free_aligned_sized(void *ptr, size_t alignment, size_t size)
{
    (void)alignment, (void)size;
    by_name(free)(ptr);
}

FAST_PATH EXPORT void *calloc(size_t count, size_t size)
{
    if (unlikely(!has_started()))
        return slabmt_calloc(count, size);
    return calloc_for(count, size, __builtin_return_address(0));
}

FAST_PATH EXPORT void *realloc(void *ptr, size_t size)
{
    if (!ptr)
        return entry_malloc(size);
    return likely(has_started()) ? realloc_block(ptr, size) : slabmt_realloc(ptr, size);
}

EXPORT void *reallocarray(void *ptr, size_t count, size_t size)
{
    size_t total;
    return by_name(realloc)(ptr, __builtin_mul_overflow(count, size, &total) ? SIZE_MAX : total);
}

/* As in glibc, an alignment that is no power of two is rounded up to one. */
EXPORT void *memalign(size_t alignment, size_t size)
{
    if (alignment > SIZE_MAX / 2 + 1) {
        errno = EINVAL;
        return NULL;
    }
    return slabmt_aligned_alloc(power_of_two_above(alignment), size);
}

EXPORT void *aligned_alloc(size_t alignment, size_t size)
{
    return slabmt_aligned_alloc(alignment, size);
}

EXPORT int posix_memalign(void **result, size_t alignment, size_t size)
{
    if (!is_power_of_two(alignment) || alignment < sizeof(void *))
        return EINVAL;
    void *block = slabmt_aligned_alloc(alignment, size);
    if (block)
        *result = block;
    return block ? 0 : ENOMEM;
}

static size_t page_size(void)
{
    return has_started() ? smt_os_page : (size_t)getpagesize();
}

EXPORT void *valloc(size_t size)
{
    return slabmt_aligned_alloc(page_size(), size);
}

EXPORT void *pvalloc(size_t size)
{
    size_t page = page_size();
    return by_name(memalign)(page, size > SIZE_MAX - page ? SIZE_MAX : round_up(size, page));
}

EXPORT size_t malloc_usable_size(void *ptr)
{
    struct magazine *magazine = class_magazine(smt_thread, ptr);
    return likely(magazine) ? magazine->object_size : slabmt_usable_size(ptr);
}

/* glibc's pthread_atfork calls this. Other libraries' constructors run before a preloaded one's,
 * and a prepare handler of theirs that ran after slabmt's could wait for a thread that is waiting
 * in malloc. So slabmt's handlers are registered ahead of whoever comes first. */
typedef int registrar(void (*prepare)(void), void (*parent)(void), void (*child)(void), void *);
EXPORT __attribute__((weak)) registrar __register_atfork;

int __register_atfork(void (*prepare)(void), void (*parent)(void), void (*child)(void),
                      void *object)
{
    smt_attach();
    /* There is no next one only in a static program that never forks. */
    registrar *next = dlsym(RTLD_NEXT, "__register_atfork");
    return next ? next(prepare, parent, child, object) : 0;
}

/* ---- Tuning and statistics ---- */

static slabmt_stats process_stats(void)
{
    /* A struct that ends here spares the system calls that count resident pages. */
    slabmt_stats stats = {.size = offsetof(slabmt_stats, resident_bytes)};
    slabmt_process_stats(&stats);
    return stats;
}

EXPORT int malloc_trim(size_t pad)
{
    (void)pad;
    size_t before = LOAD(smt_footprint_pages);
    slabmt_trim();
    return !has_started() || LOAD(smt_footprint_pages) < before;
}

/* None of glibc's parameters means anything here. Programs expect success. */
EXPORT int mallopt(int parameter, int value)
{
    (void)parameter, (void)value;
    return 1;
}

static int write_to_stream(const char *text, size_t length, void *stream)
{
    return fwrite(text, 1, length, stream) == length ? 0 : EIO;
}

EXPORT void malloc_stats(void)
{
    int before;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &before);
    slabmt_stats_write(SLABMT_STATS_TABLE, write_to_stream, stderr);
    pthread_setcancelstate(before, NULL);
}

EXPORT int malloc_info(int options, FILE *stream)
{
    if (options)
        return EINVAL;
    slabmt_stats stats = process_stats();
    int before;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &before);
    int written = fprintf(stream,
                          "<malloc version=\"1\">\n"
                          "<total type=\"rest\" count=\"0\" size=\"%zu\"/>\n"
                          "<system type=\"current\" size=\"%zu\"/>\n"
                          "<aspace type=\"total\" size=\"%zu\"/>\n"
                          "</malloc>\n",
                          stats.cached_bytes + stats.free_bytes + stats.retained_bytes,
                          stats.mapped_bytes - stats.returned_bytes, stats.mapped_bytes);
    pthread_setcancelstate(before, NULL);
    return written < 0 ? -1 : 0;
}

ALIAS(cfree, free);
ALIAS(__libc_malloc, malloc);
ALIAS(__libc_free, free);
ALIAS(__libc_calloc, calloc);
ALIAS(__libc_realloc, realloc);
ALIAS(__libc_reallocarray, reallocarray);
ALIAS(__libc_memalign, memalign);
ALIAS(__libc_valloc, valloc);
ALIAS(__libc_pvalloc, pvalloc);
ALIAS(__libc_mallopt, mallopt);

#ifdef HAVE_MALLINFO2

static struct mallinfo2 heap_info(void)
{
    slabmt_stats stats = process_stats();
    size_t held = stats.mapped_bytes - stats.returned_bytes;
    return (struct mallinfo2){.arena = held,
                              .fsmblks = stats.cached_bytes,
                              .uordblks = stats.live_bytes,
                              .fordblks = held - stats.live_bytes,
                              .keepcost = stats.retained_bytes};
}

EXPORT struct mallinfo2 mallinfo2(void)
{
    return heap_info();
}

static int narrow(size_t value)
{
    return (int)min_size(value, INT32_MAX);
}

EXPORT struct mallinfo __libc_mallinfo(void)
{
    struct mallinfo2 info = heap_info();
    return (struct mallinfo){.arena = narrow(info.arena),
                             .fsmblks = narrow(info.fsmblks),
                             .uordblks = narrow(info.uordblks),
                             .fordblks = narrow(info.fordblks),
                             .keepcost = narrow(info.keepcost)};
}

ALIAS(mallinfo, __libc_mallinfo);

#endif

/* NOLINTEND(bugprone-reserved-identifier, readability-inconsistent-declaration-parameter-name) */
