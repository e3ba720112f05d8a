// slabmt_malloc and its family.
#include "support.hpp"

TEST_CASE("random malloc calls agree with a model", "[malloc]")
{
    check_against_model(nullptr, GENERATE(1, 2, 3, 4), 2 * MiB, false);
}

TEST_CASE("size classes waste under a quarter above 64 bytes", "[malloc]")
{
    for (size_t size = 1; size <= 256 * KiB; size += 1 + size / 4096) {
        void *block = slabmt_malloc(size);
        size_t usable = slabmt_usable_size(block);
        bool wasteful = size > 64 && (usable - size) * 4 >= usable;
        if (usable < size || wasteful || !is_aligned(block, 16))
            FAIL("size " << size << " got " << usable << " bytes at " << block);
        slabmt_free_sized(block, size);
    }
}

TEST_CASE("size 0 and null pointers behave as in glibc", "[malloc]")
{
    Blocks blocks{slabmt_malloc(0), slabmt_calloc(0, 8), slabmt_calloc(8, 0),
                  slabmt_realloc(nullptr, 0), slabmt_aligned_alloc(64, 0)};
    CHECK(std::count(blocks.begin(), blocks.end(), nullptr) == 0);
    CHECK(are_disjoint(blocks, 1));
    for (void *block : blocks)
        CHECK(slabmt_realloc(block, 0) == nullptr);
    CHECK(slabmt_usable_size(nullptr) == 0);
    slabmt_free(nullptr);
    slabmt_free_sized(nullptr, 100);
    smt_heap_check();
}

TEST_CASE("impossible sizes fail with ENOMEM and keep the old block", "[malloc]")
{
    size_t size = GENERATE(SIZE_MAX, SIZE_MAX - 15, SIZE_MAX - 4096, SIZE_MAX / 2 + 1, SIZE_MAX / 2,
                           size_t{1} << 60);
    CHECK(ERRNO_OF(slabmt_malloc(size)) == ENOMEM);
    CHECK(ERRNO_OF(slabmt_calloc(size, 1)) == ENOMEM);
    CHECK(ERRNO_OF(slabmt_calloc(size, 16)) == ENOMEM);
    CHECK(ERRNO_OF(slabmt_aligned_alloc(MiB, size)) == ENOMEM);
    for (size_t old_size : {size_t{100}, 100 * KiB, 8 * MiB}) {
        void *block = memset(slabmt_malloc(old_size), 7, old_size);
        CHECK(ERRNO_OF(slabmt_realloc(block, size)) == ENOMEM);
        CHECK(is_filled(block, old_size, 7));
        slabmt_free(block);
    }
}

TEST_CASE("every alignment up to 1 GiB is honoured", "[malloc]")
{
    for (size_t alignment = 1; alignment <= 1024 * MiB; alignment *= 2) {
        for (size_t size : {size_t{1}, size_t{3000}, 100 * KiB}) {
            CAPTURE(alignment, size);
            void *block = slabmt_aligned_alloc(alignment, size);
            REQUIRE(block);
            CHECK(is_aligned(block, std::max<size_t>(alignment, 16)));
            slabmt_free_sized(memset(block, 1, size), size);
        }
    }
}

TEST_CASE("an alignment must be a power of two, and possible", "[malloc]")
{
    for (size_t alignment : {size_t{0}, size_t{3}, size_t{48}, SIZE_MAX})
        CHECK(ERRNO_OF(slabmt_aligned_alloc(alignment, 64)) == EINVAL);
    CHECK(ERRNO_OF(slabmt_aligned_alloc(size_t{1} << 63, 64)) == ENOMEM);
}

TEST_CASE("calloc zeroes reused memory, even when it could not be purged", "[malloc]")
{
    size_t size = GENERATE(size_t{24}, 5 * KiB, 100 * KiB, 6 * MiB);
    Blocks blocks = allocate(nullptr, 8, size);
    for (void *block : blocks)
        memset(block, 0xff, size);
    {
        MemoryCallsRefused refusal;
        std::for_each(blocks.begin(), blocks.end(), slabmt_free);
        if (GENERATE(false, true))
            slabmt_trim();
    }
    for (void *&block : blocks) {
        block = slabmt_calloc(1, size);
        CHECK(is_filled(block, size, 0));
    }
    std::for_each(blocks.begin(), blocks.end(), slabmt_free);
}

TEST_CASE("free keeps errno, even when its system calls fail", "[malloc]")
{
    Blocks blocks = allocate(nullptr, 20, GENERATE(size_t{64}, 30 * KiB, MiB, 80 * MiB));
    MemoryCallsRefused refusal;
    errno = EDOM;
    std::for_each(blocks.begin(), blocks.end(), slabmt_free);
    int after = errno;
    CHECK(after == EDOM);
}

TEST_CASE("a freed large block is reused with no system call", "[malloc]")
{
    size_t size = GENERATE(40 * KiB, MiB, 8 * MiB);
    slabmt_free(slabmt_malloc(size));
    MemoryCallsRefused refusal;
    for (int round = 0; round < 100; round++)
        slabmt_free(allocate(nullptr, 1, size)[0]);
    CHECK(refusal.attempts() == 0);
}

TEST_CASE("a block grown in small steps keeps its contents and seldom moves", "[malloc]")
{
    constexpr size_t step = 1000;
    constexpr size_t steps = 16000;
    char *block = nullptr;
    size_t moved = 0;
    for (size_t index = 0; index < steps; index++) {
        auto before = reinterpret_cast<uintptr_t>(block);
        block = static_cast<char *>(slabmt_realloc(block, (index + 1) * step));
        REQUIRE(block);
        moved += reinterpret_cast<uintptr_t>(block) != before ? index * step : 0;
        memset(block + index * step, static_cast<unsigned char>(index), step);
    }
    for (size_t index = 0; index < steps; index++)
        REQUIRE(is_filled(block + index * step, step, index));
    CHECK(moved < 10 * steps * step);
    slabmt_free(block);
}

TEST_CASE("slabmt_free and its kin take blocks of arenas and caches", "[malloc]")
{
    slabmt_lock_mode mode = EVERY_MODE;
    Arena arena = make_arena(mode);
    for (size_t size : {size_t{40}, 20 * KiB, 3 * MiB}) {
        void *block = slabmt_realloc(slabmt_arena_alloc(arena, size), 3 * size);
        CHECK(usage_of(arena).used == slabmt_usable_size(block));
        slabmt_free(block);
        slabmt_free_sized(slabmt_arena_alloc(arena, size), size);
        CHECK(usage_of(arena).used == 0);
    }
    Cache cache(slabmt_cache_create("test", 72, mode, nullptr));
    void *object = slabmt_cache_alloc(cache);
    CHECK(slabmt_usable_size(object) >= 72);
    slabmt_free(object);
    CHECK(slabmt_cache_count(cache) == 0);
}
