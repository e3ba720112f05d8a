/* Mistakes with malloc's blocks: each must abort at the faulty call, with its own line. */
#include "heap/check.h"
#include "load.h"

#include <sys/mman.h>

// NOLINTBEGIN(clang-analyzer-unix.Malloc): the mistakes are the point.

static void check_sizes_abort(void (*mistake)(size_t), size_t least, size_t most)
{
    static const size_t sizes[] = {1,        48,       1000,      4 * KIB, 14 * KIB, 28 * KIB,
                                   32 * KIB, 33 * KIB, 256 * KIB, MIB,     5 * MIB,  100 * MIB};
    for (size_t i = 0; i < COUNT(sizes); i++)
        if (sizes[i] >= least && sizes[i] <= most)
            check_aborts(mistake, sizes[i]);
}

static void check_all_sizes_abort(void (*mistake)(size_t))
{
    check_sizes_abort(mistake, 0, SIZE_MAX);
}

static void *freed_block(size_t size)
{
    void *block = malloc(size);
    CHECK(block);
    free(opaque(block));
    return block;
}

static void free_again(size_t address)
{
    next_call_reports("double free", (void *)address);
    free((void *)address);
}

static void free_twice(size_t size)
{
    free_again((size_t)freed_block(size));
}

CASE(double_free_at_once)
{
    check_all_sizes_abort(free_twice);
}

CASE(double_free_without_thread_magazines)
{
    set_option("thread_cache", "0");
    check_all_sizes_abort(free_twice);
}

static void free_twice_in_a_hot_class(size_t size)
{
    for (int n = 0; n < 10000; n++)
        freed_block(size);
    free_twice(size);
}

CASE(double_free_in_a_thread_magazine)
{
    check_sizes_abort(free_twice_in_a_hot_class, 0, MIB);
}

enum { MAX_BLOCKS = 20000 };
static char *blocks[MAX_BLOCKS];

static size_t allocate_many(size_t size)
{
    size_t count = smaller(MAX_BLOCKS, 2 + 8 * MIB / size);
    for (size_t i = 0; i < count; i++)
        CHECK((blocks[i] = malloc(size)));
    return count;
}

/* The frees in between push the block out of every magazine. Its slab stays in use. */
static void free_twice_far_apart(size_t size)
{
    size_t count = allocate_many(size);
    size_t victim = count / 2 | 1;
    free(opaque(blocks[victim]));
    for (size_t i = 1; i < count; i += 2)
        if (i != victim)
            free(blocks[i]);
    free_again((size_t)blocks[victim]);
}

CASE(double_free_much_later)
{
    check_all_sizes_abort(free_twice_far_apart);
}

static void free_twice_around_a_trim(size_t size)
{
    size_t count = allocate_many(size);
    for (size_t i = 0; i < count; i++)
        free(opaque(blocks[i]));
    slabmt_trim();
    free_again((size_t)blocks[count / 2]);
}

CASE(double_free_after_a_trim_released_the_memory)
{
    check_all_sizes_abort(free_twice_around_a_trim);
}

/* Returns a freed block whose page has gone back to the OS, while its slab is still in use. */
static char *block_in_a_hole(size_t size)
{
    const uintptr_t least_slab = 64 * KIB;
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    size_t count = allocate_many(size);
    char *survivor = blocks[count / 2];
    for (size_t i = 0; i < count; i++)
        if (blocks[i] != survivor)
            free(opaque(blocks[i]));
    slabmt_trim();
    for (size_t i = 0; i < count; i++)
        if ((uintptr_t)blocks[i] / least_slab == (uintptr_t)survivor / least_slab &&
            blocks[i] != survivor &&
            resident_pages(blocks[i] - (uintptr_t)blocks[i] % page, page) == 0)
            return blocks[i];
    fail(__FILE__, __LINE__, "no page near a live block of %zu bytes was purged", size);
}

static void free_twice_in_a_hole(size_t size)
{
    free_again((size_t)block_in_a_hole(size));
}

static void realloc_again(void *block, size_t size)
{
    next_call_reports("realloc of a freed block", block);
    opaque(realloc(block, size));
}

static void realloc_in_a_hole(size_t size)
{
    realloc_again(block_in_a_hole(size), size);
}

CASE(double_free_and_realloc_in_a_purged_hole_of_a_slab)
{
    if (sysconf(_SC_PAGESIZE) > 4096)
        skip("the smallest slabs have too few pages for a hole");
    check_sizes_abort(free_twice_in_a_hole, 0, 14 * KIB);
    check_sizes_abort(realloc_in_a_hole, 0, 14 * KIB);
}

static void free_first(size_t address)
{
    free((void *)address);
}

static void free_on_two_threads(size_t size)
{
    void *block = malloc(size);
    on_parked_thread(free_first, (size_t)block);
    free_again((size_t)block);
}

CASE(double_free_from_another_thread)
{
    check_all_sizes_abort(free_on_two_threads);
}

/* The marker is gone, so the second free passes. The bitmap notices when both copies come home. */
static void free_twice_around_an_overwrite(size_t size)
{
    CHECK(opaque(malloc(size)));
    void *block = freed_block(size);
    memset(block, 0, size);
    next_call_reports("double free", block);
    free(opaque(block));
    slabmt_trim();
}

CASE(double_free_of_an_overwritten_block_is_caught_when_it_reaches_its_slab)
{
    check_sizes_abort(free_twice_around_an_overwrite, 16, 32 * KIB);
}

static void free_sized_twice(size_t size)
{
    void *block = freed_block(size);
    next_call_reports("double free", block);
    slabmt_free_sized(block, size);
}

CASE(double_free_by_a_sized_free)
{
    check_all_sizes_abort(free_sized_twice);
}

static void free_what_realloc_moved(size_t size)
{
    void *block = malloc(size);
    CHECK(realloc(opaque(block), 200 * MIB) != block);
    free_again((size_t)block);
}

CASE(double_free_of_a_block_that_realloc_moved)
{
    check_sizes_abort(free_what_realloc_moved, 0, 32 * KIB);
}

static void realloc_freed_to_same_size(size_t size)
{
    realloc_again(freed_block(size), size);
}

static void realloc_freed_to_larger_size(size_t size)
{
    realloc_again(freed_block(size), 3 * size + 100);
}

CASE(realloc_of_a_freed_block)
{
    check_all_sizes_abort(realloc_freed_to_same_size);
    check_all_sizes_abort(realloc_freed_to_larger_size);
}

static void measure_freed(size_t size)
{
    void *block = freed_block(size);
    next_call_reports("usable size of a freed block", block);
    slabmt_usable_size(block);
}

CASE(usable_size_of_a_freed_block)
{
    check_all_sizes_abort(measure_freed);
}

static size_t offset_eighths;

static char *interior_pointer(size_t size)
{
    char *block = malloc(size);
    CHECK(block);
    return opaque(block + (offset_eighths ? slabmt_usable_size(block) * offset_eighths / 8 : 1));
}

static void free_interior(size_t size)
{
    char *inside = interior_pointer(size);
    next_call_reports("free of an interior pointer", inside);
    free(inside);
}

static void realloc_interior(size_t size)
{
    char *inside = interior_pointer(size);
    next_call_reports("realloc of an interior pointer", inside);
    opaque(realloc(inside, size));
}

CASE(free_and_realloc_of_an_interior_pointer)
{
    static const size_t offsets[] = {0, 4, 7};
    for (size_t i = 0; i < COUNT(offsets); i++) {
        offset_eighths = offsets[i];
        check_all_sizes_abort(free_interior);
        check_all_sizes_abort(realloc_interior);
    }
}

static void free_foreign(size_t address)
{
    next_call_reports("free of a foreign pointer", (void *)address);
    free((void *)address);
}

static void realloc_foreign(size_t address)
{
    next_call_reports("realloc of a foreign pointer", (void *)address);
    opaque(realloc((void *)address, 100));
}

CASE(free_and_realloc_of_a_foreign_pointer)
{
    static _Alignas(16) char global[64];
    _Alignas(16) char local[64];
    void *no_access = mmap(NULL, MIB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    size_t live = (size_t)stamped_block(64);
    /* The last two would name a live block if the address map ignored their high bits. */
    const size_t addresses[] = {(size_t)global, (size_t)local,          (size_t)no_access,     16,
                                SIZE_MAX - 15,  live | (size_t)1 << 48, live | (size_t)1 << 55};
    for (size_t i = 0; i < COUNT(addresses); i++) {
        check_aborts(free_foreign, addresses[i]);
        check_aborts(realloc_foreign, addresses[i]);
    }
}

CASE(overwriting_freed_blocks_corrupts_nothing)
{
    static const int fillers[] = {0x00, 0xff, 0x41};
    set_option("decay", "off");
    for (size_t size = 16; size <= MIB; size = size * 3 + 8) {
        size_t count = allocate_many(size);
        for (size_t i = 0; i < count; i += 4)
            stamp(blocks[i], size, i + 1);
        for (size_t i = 0; i < count; i++)
            if (i % 4 != 0)
                free(opaque(blocks[i]));
        for (size_t i = 0; i < count; i++)
            if (i % 4 != 0)
                memset(blocks[i], fillers[i % COUNT(fillers)], size);
        free_pile(pile_up(2 * count * size, size));
        for (size_t i = 0; i < count; i += 4) {
            CHECK(stamp_holds(blocks[i], size, i + 1));
            free(blocks[i]);
        }
        smt_heap_check();
    }
}

// NOLINTEND(clang-analyzer-unix.Malloc)
