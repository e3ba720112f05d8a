// Arenas in the caller's memory.
#include "support.hpp"

#include <sys/mman.h>

namespace
{

// Dirty memory between inaccessible pages. It starts `skew` pages past a multiple of 8 MiB.
class Range
{
public:
    explicit Range(size_t bytes, size_t skew = 1) : size(bytes), reserved_(bytes + 16 * MiB)
    {
        mapping_ = mmap(nullptr, reserved_, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        REQUIRE(mapping_ != MAP_FAILED);
        size_t padding = 8 * MiB - reinterpret_cast<uintptr_t>(mapping_) % (8 * MiB);
        start = static_cast<char *>(mapping_) + padding + skew * page_size;
        REQUIRE(mprotect(start, size, PROT_READ | PROT_WRITE) == 0);
        memset(start, 0xa5, size);
    }
    Range(const Range &) = delete;
    ~Range() { munmap(mapping_, reserved_); }

    Arena arena(slabmt_lock_mode mode) const
    {
        return Arena(slabmt_arena_create_in("test", mode, start, size));
    }

    char *start;
    size_t size;

private:
    void *mapping_;
    size_t reserved_;
};

const size_t least_range = std::max(32 * KiB, page_size);

size_t largest_block(slabmt_arena *arena)
{
    for (size_t size = usage_of(arena).total; size > 0; size -= KiB) {
        if (void *block = slabmt_arena_alloc(arena, size)) {
            slabmt_arena_free(arena, block);
            return size;
        }
    }
    return 0;
}

} // namespace

TEST_CASE("random calls in the caller's memory agree with a model", "[caller]")
{
    slabmt_lock_mode mode = EVERY_MODE;
    Range range(GENERATE(size_t{least_range}, 320 * KiB, 6 * MiB), mode);
    Arena arena = range.arena(mode);
    size_t largest = largest_block(arena);
    slabmt_usage fresh = usage_of(arena);
    CAPTURE(mode, range.size);
    CHECK(fresh.total == range.size);
    CHECK(largest >= range.size / 4);

    check_against_model(arena, 20 + mode, range.size / 4, true);
    CHECK(largest_block(arena) == largest);
    slabmt_arena_trim(arena);
    CHECK(usage_of(arena).available == fresh.available);
}

TEST_CASE("an arena in the caller's memory makes no system call for memory", "[caller]")
{
    slabmt_lock_mode mode = EVERY_MODE;
    Range first(MiB);
    Range second(4 * MiB);
    slabmt_trim(); // so that the rest of the heap has nothing to lend
    IdleThread newcomer;
    newcomer.run([&] {
        MemoryCallsRefused refusal;
        {
            Arena arena = first.arena(mode);
            REQUIRE(slabmt_arena_add_memory(arena, second.start, second.size) == 0);
            for (size_t size : {size_t{48}, 3 * KiB, 100 * KiB})
                free_all(arena, exhaust(arena, size));
            slabmt_arena_trim(arena);
            allocate(arena, 100, 100);
            slabmt_arena_reset(arena);
        }
        CHECK(refusal.attempts() == 0);
    });
}

TEST_CASE("the smallest range holds its own books and blocks of several sizes", "[caller]")
{
    Range range(least_range, GENERATE(0, 1, 3));
    Arena arena = range.arena(EVERY_MODE);
    Extents whole{{range.start, range.size}};
    CHECK(lies_within(whole, arena.get(), 1));
    CHECK(segments_of(arena) == whole);
    for (size_t size : {16, 100, 1000})
        CHECK(lies_within(whole, allocate(arena, 1, size)[0], size));
}

TEST_CASE("small blocks fill most of a range, and merge back into its largest block", "[caller]")
{
    Range range(4 * MiB, GENERATE(0, 5));
    Arena arena = range.arena(EVERY_MODE);
    size_t largest = largest_block(arena);
    IdleThread idle;
    for (size_t size : {size_t{64}, 2 * KiB, 64 * KiB}) {
        Blocks blocks = exhaust(arena, size);
        CHECK(blocks.size() * size >= range.size / 4 * 3);
        CHECK(usage_of(arena).used == bytes_in(blocks_of(arena)));
        std::shuffle(blocks.begin(), blocks.end(), std::mt19937(size));
        idle.run([&] { free_all(arena, blocks); });
        CHECK(largest_block(arena) == largest);
    }
}

TEST_CASE("added ranges serve a full arena, and stay through reset", "[caller]")
{
    Range first(least_range);
    Range second(MiB);
    Range third(least_range, 2);
    Arena arena = first.arena(EVERY_MODE);
    exhaust(arena, 500);
    for (const Range *range : {&second, &third}) {
        REQUIRE(slabmt_arena_add_memory(arena, range->start, range->size) == 0);
        CHECK(!exhaust(arena, 500).empty());
    }
    slabmt_arena_reset(arena);

    Extents ranges{
        {first.start, first.size}, {second.start, second.size}, {third.start, third.size}};
    CHECK(segments_of(arena) == ranges);
    CHECK(usage_of(arena).total == bytes_in(ranges));
    check_against_model(arena, 30, 256 * KiB, true);
}

TEST_CASE("a limit holds in the caller's memory too", "[caller]")
{
    Range range(4 * MiB);
    Arena arena = range.arena(EVERY_MODE);
    REQUIRE(slabmt_arena_set_limit(arena, MiB) == 0);
    CHECK(exhaust(arena, 128 * KiB).size() == 8);
}

TEST_CASE("the caller's memory is never purged", "[caller]")
{
    Range range(8 * MiB);
    Arena arena = range.arena(EVERY_MODE);
    free_all(arena, exhaust(arena, 8 * KiB));
    free_all(arena, exhaust(arena, MiB));
    for (int pass = 0; pass < 4; pass++)
        smt_reclaim_age();
    slabmt_arena_trim(arena);
    slabmt_trim();
    arena.reset();

    size_t zeroed_pages = 0;
    for (size_t offset = MiB; offset < range.size; offset += page_size)
        zeroed_pages += is_filled(range.start + offset, page_size, 0);
    CHECK(zeroed_pages == 0);
}

TEST_CASE("after destroy the memory is the caller's again", "[caller]")
{
    slabmt_lock_mode mode = EVERY_MODE;
    Range range(MiB);
    {
        IdleThread idle;
        Arena arena = range.arena(mode);
        idle.run([&] { free_all(arena, allocate(arena, 2000, 64)); });
        arena.reset();
        memset(range.start, 0x3c, range.size);
    }
    slabmt_trim();
    smt_heap_check();
    CHECK(is_filled(range.start, range.size, 0x3c));
    allocate(range.arena(mode), 2000, 64);
}

TEST_CASE("the caller's memory may itself come from slabmt", "[caller]")
{
    void *memory = slabmt_aligned_alloc(page_size, MiB);
    check_against_model(Arena(slabmt_arena_create_in("test", EVERY_MODE, memory, MiB)), 31,
                        64 * KiB, true);
    slabmt_free(memory);
}

TEST_CASE("bad and overlapping ranges are refused", "[caller]")
{
    Range range(MiB);
    char *middle = range.start + 256 * KiB;
    Arena arena(slabmt_arena_create_in("test", SLABMT_LOCK_SPIN, middle, 256 * KiB));
    char *top_of_memory = reinterpret_cast<char *>(-page_size);

    const std::pair<char *, size_t> bad_ranges[] = {
        {nullptr, 64 * KiB},
        {range.start, 0},
        {range.start, 28 * KiB},
        {range.start + 16, 64 * KiB},
        {top_of_memory, 64 * KiB},
        {middle, 256 * KiB},
        {middle + 64 * KiB, 64 * KiB},
        {middle - 64 * KiB, 128 * KiB},
        {middle + 192 * KiB, 128 * KiB},
        {range.start, range.size},
    };
    for (const auto &bad : bad_ranges) {
        CAPTURE(&bad - bad_ranges);
        CHECK(slabmt_arena_add_memory(arena, bad.first, bad.second) == EINVAL);
        CHECK(ERRNO_OF(slabmt_arena_create_in("test", SLABMT_LOCK_NONE, bad.first, bad.second)) ==
              EINVAL);
    }
    CHECK(ERRNO_OF(slabmt_arena_create_in("test", slabmt_lock_mode(3), range.start, 64 * KiB)) ==
          EINVAL);
    CHECK(slabmt_arena_add_memory(make_arena(SLABMT_LOCK_SPIN), range.start, 64 * KiB) == EINVAL);
    CHECK(slabmt_arena_bind(arena) == EINVAL);
    CHECK(is_filled(range.start, 256 * KiB, 0xa5));

    CHECK(slabmt_arena_add_memory(arena, range.start, 256 * KiB) == 0);
    CHECK(slabmt_arena_add_memory(arena, middle + 256 * KiB, 512 * KiB) == 0);
    CHECK(usage_of(arena).total == range.size);
}
