/* What C and POSIX promise of malloc, at the edges. */
#include "heap/check.h"
#include "load.h"
#include "os/simulation.h"

#include <errno.h>
#include <malloc.h>

#define FAILS_WITH(error, call) (errno = 0, CHECK((call) == NULL), CHECK_EQ(errno, error))

static const size_t block_sizes[] = {1, 100, 5000, 32 * KIB, 32 * KIB + 1, MIB, 40 * MIB};

CASE(free_keeps_errno)
{
    set_option("decay", "1ms");
    crowd_start(3, use_everything); /* waiting for a lock makes system calls too */
    for (size_t i = 0; i < COUNT(block_sizes); i++) {
        static void *blocks[20000];
        size_t count = smaller(COUNT(blocks), 80 * MIB / block_sizes[i]);
        for (size_t n = 0; n < count; n++)
            CHECK((blocks[n] = malloc(block_sizes[i])));
        for (size_t n = 0; n < count; n++) {
            errno = EDOM;
            free(blocks[n]);
            CHECK_EQ(errno, EDOM);
        }
    }
    crowd_stop();
}

CASE(impossible_sizes_give_enomem)
{
    static const size_t sizes[] = {SIZE_MAX,           SIZE_MAX - 15,  SIZE_MAX - 4096,
                                   SIZE_MAX - 4 * MIB, PTRDIFF_MAX,    (size_t)PTRDIFF_MAX + 1,
                                   (size_t)1 << 56,    (size_t)1 << 48};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        size_t size = opaque_size(sizes[i]);
        FAILS_WITH(ENOMEM, malloc(size));
        FAILS_WITH(ENOMEM, calloc(1, size));
        FAILS_WITH(ENOMEM, realloc(NULL, size));
        for (size_t alignment = 16; alignment <= GIB; alignment *= 4) {
            void *untouched = &untouched;
            FAILS_WITH(ENOMEM, aligned_alloc(alignment, size));
            CHECK_EQ(posix_memalign(&untouched, alignment, size), ENOMEM);
            CHECK(untouched == &untouched);
        }
    }
    smt_heap_check();
}

CASE(overflowing_products_and_alignments_give_enomem)
{
    size_t half = opaque_size((size_t)1 << 63);
    FAILS_WITH(ENOMEM, calloc(half, 2));
    FAILS_WITH(ENOMEM, calloc(2, half + 8));
    FAILS_WITH(ENOMEM, calloc(half >> 31, half >> 31));
    FAILS_WITH(ENOMEM, reallocarray(NULL, half + 8, 2));
    FAILS_WITH(ENOMEM, aligned_alloc(half, 1));
    FAILS_WITH(ENOMEM, aligned_alloc(half, half));
    FAILS_WITH(ENOMEM, aligned_alloc(half / 2, half + half / 2));
}

CASE(bad_alignments_give_einval)
{
    static const size_t alignments[] = {0, 3, 24, 4097, SIZE_MAX};
    void *block = NULL;
    for (size_t i = 0; i < COUNT(alignments); i++) {
        CHECK_EQ(posix_memalign(&block, opaque_size(alignments[i]), 64), EINVAL);
        FAILS_WITH(EINVAL, slabmt_aligned_alloc(alignments[i], 64));
    }
    CHECK_EQ(posix_memalign(&block, opaque_size(sizeof block / 2), 64), EINVAL);
    FAILS_WITH(EINVAL, memalign(opaque_size(SIZE_MAX), 64));
}

static bool refuse_memory(enum os_call call)
{
    return call == OS_MAP || call == OS_REMAP;
}

CASE(a_failed_realloc_keeps_its_block)
{
    for (size_t i = 0; i < COUNT(block_sizes); i++) {
        void *block = stamped_block(block_sizes[i]);
        FAILS_WITH(ENOMEM, realloc(opaque(block), opaque_size(SIZE_MAX)));
        FAILS_WITH(ENOMEM, reallocarray(opaque(block), opaque_size(SIZE_MAX / 2 + 9), 2));
        smt_simulation.refuse = refuse_memory;
        FAILS_WITH(ENOMEM, realloc(opaque(block), GIB));
        smt_simulation.refuse = NULL;
        free_block(block);
    }
    smt_heap_check();
}

CASE(every_block_is_aligned_to_16_and_as_large_as_asked)
{
    for (size_t size = 0; size < 4 * MIB; size += 1 + size / 256) {
        void *blocks[] = {malloc(size), calloc(size, 1), realloc(malloc(1), size + 1)};
        for (size_t i = 0; i < COUNT(blocks); i++) {
            CHECK(blocks[i] && (uintptr_t)opaque(blocks[i]) % 16 == 0);
            CHECK_LE(size, malloc_usable_size(blocks[i]));
            free(blocks[i]);
        }
    }
}

CASE(alignments_up_to_a_gibibyte_work)
{
    for (size_t alignment = 8; alignment <= GIB; alignment *= 2) {
        void *blocks[COUNT(block_sizes) - 1];
        for (size_t i = 0; i < COUNT(blocks); i++) {
            CHECK_EQ(posix_memalign(&blocks[i], alignment, block_sizes[i]), 0);
            CHECK_EQ((uintptr_t)opaque(blocks[i]) % alignment, 0);
            stamp(blocks[i], block_sizes[i], i + 1);
        }
        for (size_t i = 0; i < COUNT(blocks); i++) {
            CHECK(stamp_holds(blocks[i], block_sizes[i], i + 1));
            free(blocks[i]);
        }
    }
    smt_heap_check();
}

CASE(size_zero_gives_a_unique_block_and_makes_realloc_free)
{
    size_t zero = opaque_size(0);
    void *blocks[] = {malloc(zero),        calloc(zero, 8),         calloc(8, zero),
                      realloc(NULL, zero), aligned_alloc(64, zero), aligned_alloc(MIB, zero)};
    for (size_t i = 0; i < COUNT(blocks); i++) {
        CHECK(blocks[i]);
        for (size_t earlier = 0; earlier < i; earlier++)
            CHECK(blocks[earlier] != blocks[i]);
    }
    for (size_t i = 0; i < COUNT(blocks); i++)
        free(blocks[i]);
    CHECK_EQ(malloc_usable_size(NULL), 0);

    slabmt_arena *arena = slabmt_arena_create("counted", SLABMT_LOCK_SPIN, NULL);
    slabmt_usage usage = SLABMT_USAGE_INIT;
    CHECK(realloc(slabmt_arena_alloc(arena, 100), zero) == NULL);
    CHECK(slabmt_arena_usage(arena, &usage) == 0 && usage.used == 0);
}

/* A neighbour is allocated at each move, so that the block cannot simply grow where it is. */
CASE(growth_in_small_steps_moves_a_linear_number_of_bytes)
{
    const size_t final_size = 32 * MIB;
    size_t moved = 0;
    char *block = NULL;
    for (size_t size = 0; size < final_size; size += 64) {
        size_t usable = malloc_usable_size(block);
        uintptr_t before = (uintptr_t)block;
        CHECK((block = realloc(block, size + 64)));
        block[size] = (char)(size / 64);
        moved += (uintptr_t)block == before ? 0 : size;
        if (malloc_usable_size(block) != usable)
            CHECK(opaque(malloc(40 * KIB)));
    }
    for (size_t at = 0; at < final_size; at += 64)
        CHECK(block[at] == (char)(at / 64));
    CHECK_LE(moved, 10 * final_size);
    free(block);
}

CASE(sized_frees_accept_null_shrunk_blocks_and_small_aligned_ones)
{
    slabmt_free_sized(NULL, 0);
    slabmt_free_sized(NULL, 100);
    for (size_t i = 0; i < COUNT(block_sizes); i++) {
        for (size_t size = block_sizes[i]; size > 0; size = size * 2 / 3)
            slabmt_free_sized(realloc(malloc(block_sizes[i]), size), size);
        slabmt_free_sized(aligned_alloc((size_t)64 << 3 * i, 8), 8);
    }
    smt_heap_check();
    exercise(0);
}
