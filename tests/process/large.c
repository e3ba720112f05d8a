/* Blocks beyond the size classes. */
#include "heap/check.h"
#include "load.h"
#include "page/bits.h"
#include "page/map.h"
#include "page/segment.h"
#include "sandbox.h"

static void forbid_memory_calls(void)
{
    forbid_calls((const int[]){SYS_mmap, SYS_munmap, SYS_mremap, SYS_madvise, SYS_mprotect, SYS_brk,
                               END_OF_CALLS});
}

static void use_large_sizes(void)
{
    for (size_t size = 33 * KIB; size <= 25 * MIB; size += size / 2)
        free_block(stamped_block(size));
}

CASE(freed_large_blocks_are_reused_with_no_system_call)
{
    set_option("decay", "off");
    for (int n = 0; n < 3; n++)
        use_large_sizes();
    forbid_memory_calls();
    for (int n = 0; n < 20; n++)
        use_large_sizes();
    _exit(0);
}

CASE(freed_neighbours_merge_into_a_larger_block)
{
    pin_to_one_cpu();
    set_option("decay", "off");
    void *blocks[256];
    for (size_t i = 0; i < COUNT(blocks); i++)
        blocks[i] = stamped_block(256 * KIB);
    for (size_t i = 0; i < COUNT(blocks); i++)
        free_block(blocks[i * 37 % COUNT(blocks)]);
    forbid_calls((const int[]){SYS_mmap, END_OF_CALLS});
    free_pile(pile_up(40 * MIB, 2 * MIB));
    smt_heap_check();
    _exit(0);
}

CASE(realloc_shrinks_in_place_and_grows_back_in_place)
{
    for (size_t size = 256 * KIB; size <= 16 * MIB; size *= 4) {
        char *block = stamped_block(size);
        uintptr_t address = (uintptr_t)block;
        stamp(block, size / 4, size);
        CHECK_EQ((uintptr_t)(block = realloc(block, size / 4)), address);
        CHECK_LE(slabmt_usable_size(block), size / 2);
        CHECK_EQ((uintptr_t)(block = realloc(block, size / 2)), address);
        CHECK(stamp_holds(block, size / 4, size));
        free(block);
    }
    smt_heap_check();
}

/* A copy would bring in every page of the new block. */
CASE(realloc_moves_a_huge_block_without_copying_it)
{
    size_t size = 128 * MIB;
    char *block = malloc(size);
    CHECK(block);
    block[0] = 'a';
    block[size - 1] = 'z';
    for (size_t larger = 2 * size; larger <= GIB; larger *= 2) {
        CHECK((block = realloc(block, larger)));
        CHECK(block[0] == 'a' && block[size - 1] == 'z');
        CHECK_LE(footprint().resident, 32 * MIB);
    }
    free(block);
}

CASE(a_fresh_calloc_touches_no_page)
{
    /* A large heap is prefaulted, and gets huge pages. calloc must stay lazy there too. */
    struct pile *pile = pile_up(64 * MIB, 500);
    for (size_t size = 16 * MIB; size <= GIB; size *= 4) {
        size_t before = footprint().resident;
        char *block = calloc(1, size);
        CHECK(block);
        CHECK_LE(footprint().resident, before + 4 * MIB);
        CHECK(block[0] == 0 && block[size / 2] == 0 && block[size - 1] == 0);
        free(block);
    }
    free_pile(pile);
}

static bool may_be_huge(const void *address)
{
    struct segment *segment = map_segment(address);
    return bits_test(segment->huge, segment_page(segment, address) / FRAME_PAGES);
}

/* Allocates `bytes` in blocks, and writes the last `touched` bytes of each. Returns the percentage
 * of the blocks in the second half that lie where the kernel may use huge pages. */
static size_t percent_on_huge_pages(size_t bytes, size_t size, size_t touched)
{
    size_t half = bytes / size / 2;
    size_t huge = 0;
    for (size_t i = 0; i < 2 * half; i++) {
        char *block = malloc(size);
        CHECK(block);
        memset(block + size - touched, 1, touched);
        huge += i >= half && may_be_huge(block);
    }
    return 100 * huge / half;
}

CASE(large_blocks_that_are_hardly_touched_get_no_huge_pages)
{
    pin_to_one_cpu();
    CHECK_EQ(percent_on_huge_pages(GIB, 256 * KIB, 100), 0);
    CHECK_EQ(percent_on_huge_pages(GIB, 8 * MIB, 100), 0);
    CHECK_LE(footprint().resident, 100 * MIB + GIB / (256 * KIB) * smt_os_page);
}

CASE(large_blocks_get_huge_pages_for_as_long_as_they_are_filled)
{
    pin_to_one_cpu();
    CHECK_EQ(percent_on_huge_pages(256 * MIB, 100 * KIB, 100), 0);
    CHECK_LE(90, percent_on_huge_pages(128 * MIB, 100 * KIB, 100 * KIB));
    CHECK_LE(75, percent_on_huge_pages(256 * MIB, 5 * MIB, 5 * MIB));
    CHECK_EQ(percent_on_huge_pages(2 * GIB, MIB, 100), 0);
}

CASE(large_blocks_that_were_freed_and_purged_do_not_pass_for_untouched)
{
    pin_to_one_cpu();
    pile_up(100 * MIB, MIB);
    for (int round = 0; round < 60; round++) {
        char *block = stamped_block(16 * MIB);
        CHECK(may_be_huge(block + 4 * MIB));
        free(block);
        slabmt_trim();
    }
}
