// Arenas that the OS backs: allocation, totals, walks, limits, binding, reset and destroy.
#include "support.hpp"

#include <fstream>

#include <sys/mman.h>

namespace
{

// Leaves small and large blocks live, and others free in magazines.
void populate(slabmt_arena *arena)
{
    for (size_t size : {size_t{16}, size_t{200}, 3 * KiB, 50 * KiB}) {
        allocate(arena, 20, size);
        free_all(arena, allocate(arena, 20, size));
    }
}

size_t resident_bytes()
{
    size_t mapped = 0;
    size_t resident = 0;
    std::ifstream("/proc/self/statm") >> mapped >> resident;
    return resident * page_size;
}

} // namespace

TEST_CASE("random arena calls agree with a model", "[arena]")
{
    slabmt_lock_mode mode = EVERY_MODE;
    size_t limit = GENERATE(size_t{0}, 8 * MiB);
    check_against_model(make_arena(mode, limit), 10 + mode + limit / MiB, MiB, limit != 0);
}

TEST_CASE("arenas refuse bad arguments", "[arena]")
{
    slabmt_arena_options unsized{};
    CHECK(ERRNO_OF(slabmt_arena_create("test", slabmt_lock_mode(3), nullptr)) == EINVAL);
    CHECK(ERRNO_OF(slabmt_arena_create("test", SLABMT_LOCK_SPIN, &unsized)) == EINVAL);

    Arena arena(slabmt_arena_create(nullptr, EVERY_MODE, nullptr));
    slabmt_usage usage{};
    CHECK(slabmt_arena_usage(arena, &usage) == EINVAL);
    void *empty = slabmt_arena_alloc(arena, 0);
    REQUIRE(empty);
    CHECK(slabmt_arena_resize(arena, empty, 0) == EINVAL);
    slabmt_arena_free(arena, empty);
    CHECK(ERRNO_OF(slabmt_arena_aligned_alloc(arena, 0, 8)) == EINVAL);
    CHECK(ERRNO_OF(slabmt_arena_aligned_alloc(arena, 24, 8)) == EINVAL);
    CHECK(ERRNO_OF(slabmt_arena_alloc(arena, SIZE_MAX)) == ENOMEM);
    CHECK(ERRNO_OF(slabmt_arena_calloc(arena, SIZE_MAX / 2 + 2, 2)) == ENOMEM);
    slabmt_arena_free(arena, nullptr);
    slabmt_arena_destroy(nullptr);
    CHECK(usage_of(arena).used == 0);
}

TEST_CASE("structs from an older header are read and written only up to their size", "[arena]")
{
    slabmt_arena_options options = SLABMT_ARENA_OPTIONS_INIT;
    options.size = offsetof(slabmt_arena_options, limit);
    options.limit = 1;
    Arena arena(slabmt_arena_create("test", SLABMT_LOCK_SPIN, &options));
    allocate(arena, 1, 64);

    slabmt_usage usage = SLABMT_USAGE_INIT;
    usage.size = offsetof(slabmt_usage, limit);
    usage.limit = 12345;
    CHECK(slabmt_arena_usage(arena, &usage) == 0);
    CHECK(usage.used == 64);
    CHECK(usage.limit == 12345);
}

TEST_CASE("resize changes a block in place or not at all", "[arena]")
{
    Arena arena = make_arena(EVERY_MODE);
    void *small = slabmt_arena_realloc(arena, nullptr, 100);
    size_t usable = slabmt_arena_usable_size(arena, small);
    CHECK(slabmt_arena_resize(arena, small, usable) == 0);
    CHECK(slabmt_arena_resize(arena, small, usable + 1) == ENOMEM);
    CHECK(slabmt_arena_usable_size(arena, small) == usable);

    void *large = memset(slabmt_arena_alloc(arena, MiB), 5, MiB);
    CHECK(slabmt_arena_resize(arena, large, MiB / 2) == 0);
    CHECK(usage_of(arena).used == usable + MiB / 2);
    CHECK(slabmt_arena_resize(arena, large, MiB) == 0);
    CHECK(slabmt_arena_resize(arena, large, SIZE_MAX) == ENOMEM);
    CHECK(usage_of(arena).used == usable + MiB);
    CHECK(is_filled(large, MiB / 2, 5));
}

TEST_CASE("a visitor ends a walk with its own result", "[arena]")
{
    Arena arena = make_arena(EVERY_MODE);
    populate(arena);
    auto count_down = [](void *, size_t, void *left) {
        return --*static_cast<int *>(left) ? 0 : -7;
    };
    for (auto walk : {slabmt_arena_walk_blocks, slabmt_arena_walk_segments}) {
        for (int left : {1, 2, 15}) {
            CHECK(walk(arena, count_down, &left) == -7);
            CHECK(left == 0);
        }
    }
}

TEST_CASE("totals and walks see through the magazines of idle threads", "[arena]")
{
    Arena arena = make_arena(LOCKED_MODES);
    IdleThread idle;
    idle.run([&] { free_all(arena, allocate(arena, 5000, 64)); });
    allocate(arena, 3, 64);
    CHECK(usage_of(arena).used == 3 * 64);
    CHECK(blocks_of(arena).size() == 3);
    CHECK(bytes_in(segments_of(arena)) == usage_of(arena).total);
}

TEST_CASE("trim leaves an arena only what its live blocks need", "[arena]")
{
    Arena arena = make_arena(EVERY_MODE);
    free_all(arena, allocate(arena, 20000, 100));
    free_all(arena, allocate(arena, 4, 100 * KiB));
    allocate(arena, 1, MiB);
    slabmt_arena_trim(arena);
    CHECK(usage_of(arena).total == MiB);
}

TEST_CASE("reset drops every block, also those in idle threads' magazines", "[arena]")
{
    Arena arena = make_arena(EVERY_MODE, 64 * MiB);
    IdleThread idle;
    for (int round = 0; round < 3; round++) {
        Blocks blocks;
        idle.run([&] { blocks = allocate(arena, 3000, 200); });
        for (void *block : allocate(arena, 3000, 200))
            blocks.push_back(block);
        CHECK(are_disjoint(blocks, 200));
        CHECK(blocks_of(arena).size() == blocks.size());

        idle.run([&] { populate(arena); });
        slabmt_arena_reset(arena);
        CHECK(usage_of(arena).used == 0);
        CHECK(usage_of(arena).limit == 64 * MiB);
        smt_heap_check();
    }
}

TEST_CASE("an idle thread's magazines do not outlive their arena", "[arena]")
{
    slabmt_lock_mode mode = LOCKED_MODES;
    IdleThread idle;
    for (int round = 0; round < 10; round++) {
        Arena arena = make_arena(mode);
        Blocks blocks;
        idle.run([&] { blocks = allocate(arena, 1000, 200); });
        Extents live = blocks_of(arena);
        CHECK(std::all_of(blocks.begin(), blocks.end(),
                          [&](void *block) { return lies_within(live, block, 200); }));
        idle.run([&] { free_all(arena, blocks); });
    }
    smt_heap_check();
}

TEST_CASE("reset and destroy do not visit objects", "[arena]")
{
    Arena arena = make_arena(EVERY_MODE);
    size_t size = std::max(16 * KiB, page_size);
    Blocks blocks(200);
    for (void *&block : blocks) {
        block = slabmt_arena_aligned_alloc(arena, page_size, size);
        REQUIRE(mprotect(block, size, PROT_NONE) == 0);
    }
    GENERATE(true, false) ? slabmt_arena_reset(arena) : arena.reset();
    for (void *block : blocks)
        mprotect(block, size, PROT_READ | PROT_WRITE); // fails if the pages have been unmapped
    smt_heap_check();
}

TEST_CASE("10,000 arenas and 10,000 caches cost a few KiB each, and all work", "[arena]")
{
    constexpr size_t count = 10000;
    std::vector<Arena> arenas;
    std::vector<Cache> caches;
    slabmt_trim();
    size_t before = resident_bytes();
    for (size_t index = 0; index < count; index++) {
        auto mode = static_cast<slabmt_lock_mode>(index % 3);
        arenas.push_back(make_arena(mode));
        caches.emplace_back(slabmt_cache_create("test", 48, mode, nullptr));
    }
    if (!SANITIZED)
        CHECK(resident_bytes() < before + 2 * count * 4 * KiB);

    Blocks blocks;
    for (size_t index = 0; index < count; index += 7) {
        blocks.push_back(allocate(arenas[index], 1, 48)[0]);
        blocks.push_back(allocate(caches[index], 1)[0]);
        REQUIRE(usage_of(arenas[index]).used == 48);
        REQUIRE(slabmt_cache_count(caches[index]) == 1);
    }
    CHECK(are_disjoint(blocks, 48));
    smt_heap_check();
    std::for_each(blocks.begin(), blocks.end(), slabmt_free);
}

TEST_CASE("an arena stops at its limit and leaves others alone", "[limit]")
{
    slabmt_lock_mode mode = EVERY_MODE;
    size_t size = GENERATE(size_t{64}, 5 * KiB, 128 * KiB);
    Arena arena = make_arena(mode, 4 * MiB);
    Blocks blocks = exhaust(arena, size);
    CHECK(usage_of(arena).total <= 4 * MiB);
    CHECK(usage_of(arena).used >= 3 * MiB);

    allocate(make_arena(mode, 4 * MiB), 8, size);
    slabmt_free(allocate(nullptr, 1, 8 * MiB)[0]);
    slabmt_arena_free(arena, blocks[0]);
    CHECK(exhaust(arena, size).size() == 1);
}

TEST_CASE("a small limit still serves blocks of several sizes", "[limit]")
{
    Arena arena = make_arena(EVERY_MODE, MiB);
    for (size_t size : {16, 48, 100, 256, 1000, 4000})
        allocate(arena, 1, size);
    CHECK(usage_of(arena).total <= MiB);
}

TEST_CASE("at the limit, cached memory is reclaimed before ENOMEM", "[limit]")
{
    Arena arena = make_arena(EVERY_MODE, 4 * MiB);
    IdleThread idle;
    size_t count = 0;
    idle.run([&] {
        Blocks blocks = exhaust(arena, 256);
        count = blocks.size();
        std::shuffle(blocks.begin(), blocks.end(), std::mt19937(1));
        free_all(arena, blocks);
    });
    SECTION("for the same size")
    {
        CHECK(exhaust(arena, 256).size() == count);
    }
    SECTION("for one large block")
    {
        CHECK(exhaust(arena, 4 * MiB).size() == 1);
    }
}

TEST_CASE("the limit can be raised, lowered and lifted", "[limit]")
{
    Arena arena = make_arena(EVERY_MODE, MiB);
    CHECK(exhaust(arena, 256 * KiB).size() == 4);
    REQUIRE(slabmt_arena_set_limit(arena, 2 * MiB) == 0);
    Blocks more = exhaust(arena, 256 * KiB);
    CHECK(more.size() == 4);

    REQUIRE(slabmt_arena_set_limit(arena, MiB) == 0);
    CHECK(usage_of(arena).limit == MiB);
    CHECK(usage_of(arena).used == 2 * MiB);
    free_all(arena, more);
    CHECK(exhaust(arena, 256 * KiB).empty());

    REQUIRE(slabmt_arena_set_limit(arena, 0) == 0);
    allocate(arena, 100, 256 * KiB);
}

TEST_CASE("a block cannot grow past the limit", "[limit]")
{
    Arena arena = make_arena(EVERY_MODE, MiB);
    void *block = memset(slabmt_arena_alloc(arena, MiB / 2), 9, MiB / 2);
    CHECK(slabmt_arena_resize(arena, block, 2 * MiB) == ENOMEM);
    CHECK(ERRNO_OF(slabmt_arena_realloc(arena, block, 2 * MiB)) == ENOMEM);
    CHECK(ERRNO_OF(slabmt_realloc(block, 200 * MiB)) == ENOMEM);
    CHECK(is_filled(block, MiB / 2, 9));
    CHECK(usage_of(arena).used == MiB / 2);
}

TEST_CASE("threads that race for the last bytes stay within the limit", "[limit]")
{
    Arena arena = make_arena(LOCKED_MODES, 8 * MiB);
    std::atomic<size_t> granted = 0;
    run_threads(8, [&](unsigned index) {
        size_t size = size_t{512} << index;
        while (void *block = granted < 16 * MiB ? slabmt_arena_alloc(arena, size) : nullptr)
            granted += slabmt_arena_usable_size(arena, block);
    });
    CHECK(usage_of(arena).used == granted);
    CHECK(usage_of(arena).total <= 8 * MiB);
}

TEST_CASE("a bound arena counts and limits its thread's mallocs", "[binding]")
{
    Arena arena = make_arena(EVERY_MODE, MiB);
    void *earlier = slabmt_malloc(64);
    slabmt_free(slabmt_malloc(64));
    REQUIRE(slabmt_arena_bind(arena) == 0);
    CHECK(slabmt_arena_bound() == arena.get());

    Blocks blocks{
        slabmt_malloc(64),           slabmt_calloc(2, 64),    slabmt_aligned_alloc(256, 256),
        slabmt_realloc(nullptr, 32), slabmt_malloc(64 * KiB), slabmt_malloc(0)};
    CHECK(ERRNO_OF(slabmt_malloc(2 * MiB)) == ENOMEM);
    slabmt_free(slabmt_realloc(earlier, 2 * MiB)); // it stays in the default arena
    run_threads(1, [&](unsigned) { earlier = slabmt_malloc(64); });

    REQUIRE(slabmt_arena_bind(nullptr) == 0);
    CHECK(slabmt_arena_bound() == nullptr);
    void *later = slabmt_malloc(64);
    CHECK(blocks_of(arena).size() == blocks.size());
    free_all(arena, blocks);
    CHECK(usage_of(arena).used == 0);
    slabmt_free(earlier);
    slabmt_free(later);
}

TEST_CASE("a binding outlasts reset, and ends with its arena on every thread", "[binding]")
{
    Arena arena = make_arena(EVERY_MODE);
    IdleThread idle;
    idle.run([&] {
        REQUIRE(slabmt_arena_bind(arena) == 0);
        slabmt_free(slabmt_malloc(64));
    });
    slabmt_arena_reset(arena);
    idle.run([] { allocate(nullptr, 1, 64); });
    CHECK(usage_of(arena).used == 64);

    REQUIRE(slabmt_arena_bind(arena) == 0);
    arena.reset();
    Arena successor = make_arena(SLABMT_LOCK_SPIN);
    auto check_unbound = [&] {
        void *block = slabmt_malloc(64);
        CHECK(slabmt_arena_bound() == nullptr);
        CHECK(usage_of(successor).used == 0);
        slabmt_free(block);
    };
    check_unbound();
    idle.run(check_unbound);
    smt_heap_check();
}

TEST_CASE("what a bound thread creates does not live in its arena", "[binding]")
{
    Arena arena = make_arena(EVERY_MODE);
    REQUIRE(slabmt_arena_bind(arena) == 0);
    Arena other = make_arena(SLABMT_LOCK_MUTEX);
    Cache cache(slabmt_cache_create("test", 64, SLABMT_LOCK_SPIN, nullptr));
    Pool pool(slabmt_pool_create(64, 8));
    allocate(other, 100, 64);
    free_all(cache, allocate(cache, 100));
    CHECK(slabmt_pool_reserve(pool, 1000) == 0);
    CHECK(usage_of(arena).total == 0);
}
