/* Every allocation function that glibc exports. This is linked to the shared library, and -static.
 */
#include "load.h"

#include <malloc.h>
#include <stdio.h>

// NOLINTBEGIN(clang-analyzer-unix.Malloc): blocks go to the frees of the table.

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *ptr, size_t size);
void *__libc_memalign(size_t alignment, size_t size);
void *__libc_valloc(size_t size);
void *__libc_pvalloc(size_t size);
void __libc_free(void *ptr);
void cfree(void *ptr);
void free_sized(void *ptr, size_t size);
void free_aligned_sized(void *ptr, size_t alignment, size_t size);

enum { SIZE = 5000, ALIGNMENT = 256, ALLOCATORS = 15, FREES = 6 };

static size_t page_size(void)
{
    return (size_t)getpagesize();
}

static void *aligned_to(size_t alignment, void *block)
{
    CHECK(block && (uintptr_t)opaque(block) % alignment == 0);
    return block;
}

static void *in_whole_pages(void *block)
{
    CHECK_LE((SIZE + page_size() - 1) & -page_size(), malloc_usable_size(block));
    return aligned_to(page_size(), block);
}

static void *allocate_by(size_t which)
{
    void *block = NULL;
    // clang-format off
    switch (which) {
    case 0: return malloc(SIZE);
    case 1: return calloc(SIZE, 1);
    case 2: return realloc(opaque(NULL), SIZE);
    case 3: return reallocarray(NULL, SIZE, 1);
    case 4: return aligned_to(ALIGNMENT, aligned_alloc(ALIGNMENT, SIZE));
    case 5: return aligned_to(ALIGNMENT, memalign(opaque_size(ALIGNMENT - 1), SIZE)); /* rounds up */
    case 6: return posix_memalign(&block, ALIGNMENT, SIZE) ? NULL : aligned_to(ALIGNMENT, block);
    case 7: return aligned_to(page_size(), valloc(SIZE));
    case 8: return in_whole_pages(pvalloc(SIZE));
    case 9: return __libc_malloc(SIZE);
    case 10: return __libc_calloc(1, SIZE);
    case 11: return __libc_realloc(NULL, SIZE);
    case 12: return aligned_to(ALIGNMENT, __libc_memalign(ALIGNMENT, SIZE));
    case 13: return aligned_to(page_size(), __libc_valloc(SIZE));
    default: return in_whole_pages(__libc_pvalloc(SIZE));
    }
    // clang-format on
}

static void free_by(size_t which, void *block)
{
    // clang-format off
    switch (which) {
    case 0: free(block); break;
    case 1: __libc_free(block); break;
    case 2: cfree(block); break;
    case 3: free_sized(block, SIZE); break;
    case 4: free_aligned_sized(block, 16, SIZE); break;
    default: slabmt_free(block);
    }
    // clang-format on
}

/* Only a block that slabmt made and took back is reported as a double free. */
static void cross_and_free_again(size_t pair)
{
    void *block = allocate_by(pair / FREES);
    CHECK_LE(SIZE, malloc_usable_size(block));
    CHECK_EQ(malloc_usable_size(block), slabmt_usable_size(block));
    free_by(pair % FREES, opaque(block));
    next_call_reports("double free", block);
    slabmt_free(block);
}

CASE(every_allocator_pairs_with_every_free)
{
    for (size_t pair = 0; pair < (size_t)ALLOCATORS * FREES; pair++)
        check_aborts(cross_and_free_again, pair);
}

CASE(libc_allocates_from_slabmt_too)
{
    char *text = NULL;
    CHECK(asprintf(&text, "%5000d", 1) == SIZE);
    CHECK_LE(SIZE, slabmt_usable_size(text));
    slabmt_free(text);
}

CASE(mallinfo_counts_live_bytes_and_malloc_trim_returns_the_rest)
{
    CHECK_EQ(mallopt(M_ARENA_MAX, 2), 1);
    struct mallinfo2 before = mallinfo2();
    struct pile *pile = pile_up(32 * MIB, 1024);
    struct mallinfo2 full = mallinfo2();
    CHECK_EQ(full.uordblks + full.hblkhd - before.uordblks - before.hblkhd, 32 * MIB);
    CHECK_LE(full.uordblks + full.fordblks, full.arena);
#pragma GCC diagnostic ignored "-Wdeprecated-declarations"
    CHECK_EQ(mallinfo().uordblks, full.uordblks);
    size_t resident = footprint().resident;
    free_pile(pile);
    CHECK_EQ(mallinfo2().uordblks, before.uordblks);
    CHECK_EQ(malloc_trim(0), 1);
    CHECK_LE(footprint().resident + 30 * MIB, resident);
}

CASE(malloc_stats_and_malloc_info_write_reports)
{
    char *text = NULL;
    size_t length = 0;
    FILE *stream = open_memstream(&text, &length);
    CHECK(stream && malloc_info(0, stream) == 0 && malloc_info(1, stream) != 0);
    CHECK(fclose(stream) == 0 && strstr(text, "<malloc") && strstr(text, "</malloc>"));

    capture_stderr();
    malloc_stats();
    CHECK(strstr(captured_stderr(), "live"));
}

static bool handlers_allocate;
static struct random handler_choices;

static void allocating_handler(void)
{
    for (int n = 0; handlers_allocate && n < 3; n++)
        use_everything(&handler_choices);
}

/* In a static program these are older than slabmt's, and so run while it holds all its locks. */
static void register_handlers(void)
{
    CHECK_EQ(pthread_atfork(allocating_handler, allocating_handler, allocating_handler), 0);
}
BEFORE_CONSTRUCTORS(register_handlers);

CASE(fork_handlers_may_allocate_however_early_they_were_registered)
{
    register_handlers();
    handlers_allocate = true;
    set_option("decay", "1ms");
    crowd_start(2, use_everything);
    for (size_t n = 0; n < 15; n++)
        CHECK_EQ(in_child(exercise, n), 0);
    crowd_stop();
    CHECK(handler_choices.state != 0);
}

/* ---- First calls, each in a process of its own that has run no constructor yet. ---- */

enum { OTHER_CALLS = 10, FIRST_CALLS = ALLOCATORS + FREES + OTHER_CALLS };
static size_t first_calls_survived;

static void call_other(size_t which)
{
    /* With 32 keys taken, glibc's pthread_setspecific allocates. */
    pthread_key_t key;
    // clang-format off
    switch (which) {
    case 0: CHECK_EQ(malloc_usable_size(NULL), 0); break;
    case 1: malloc_trim(0); break;
    case 2: CHECK_EQ(mallopt(M_MMAP_THRESHOLD, 1 << 20), 1); break;
    case 3: CHECK_LE(mallinfo2().uordblks, 64 * KIB); break;
    case 4: CHECK(slabmt_arena_create(NULL, SLABMT_LOCK_MUTEX, NULL)); break;
    case 5: CHECK(slabmt_cache_create(NULL, 8, SLABMT_LOCK_SPIN, NULL)); break;
    case 6: CHECK(slabmt_pool_create(8, 8)); break;
    case 7: set_option("decay", "5s"); break;
    case 8: CHECK(slabmt_arena_bind(NULL) == 0 && !slabmt_arena_bound()); break;
    default: for (int n = 0; n < 40; n++) CHECK_EQ(pthread_key_create(&key, NULL), 0);
    }
    // clang-format on
}

static void make_first_call(size_t which)
{
    if (which < ALLOCATORS)
        free(allocate_by(which));
    else if (which < ALLOCATORS + FREES)
        free_by(which - ALLOCATORS, opaque(NULL));
    else
        call_other(which - ALLOCATORS - FREES);
    exercise(which);
}

static void make_first_calls(int argc, char **argv)
{
    if (argc > 1 && strstr(argv[1], "may_come_first"))
        while (first_calls_survived < FIRST_CALLS &&
               in_child(make_first_call, first_calls_survived) == 0)
            first_calls_survived++;
}
BEFORE_CONSTRUCTORS(make_first_calls);

CASE(any_call_may_come_first_before_all_constructors)
{
    CHECK_EQ(first_calls_survived, FIRST_CALLS);
}

// NOLINTEND(clang-analyzer-unix.Malloc)
