#include "support.hpp"

#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <cstring>
#include <fstream>
#include <future>
#include <random>
#include <thread>
#include <vector>

namespace
{

bool adds_up(const slabmt_stats &s)
{
    uint64_t sum = 0;
    for (uint64_t part : {s.live_bytes, s.cached_bytes, s.free_bytes, s.overhead_bytes,
                          s.retained_bytes, s.returned_bytes}) {
        if (part > s.mapped_bytes)
            return false;
        sum += part;
    }
    return sum == s.mapped_bytes && s.resident_bytes <= s.mapped_bytes;
}

template <typename Call, typename... Arguments>
slabmt_stats ask(Call call, Arguments... arguments)
{
    slabmt_stats stats = SLABMT_STATS_INIT;
    REQUIRE(call(arguments..., &stats) == 0);
    REQUIRE(adds_up(stats));
    return stats;
}

slabmt_stats process()
{
    return ask(slabmt_process_stats);
}

double kernel_resident_bytes()
{
    std::ifstream rollup("/proc/self/smaps_rollup");
    std::string word;
    while (rollup >> word && word != "Anonymous:") {
    }
    double kib = 0;
    REQUIRE(rollup >> kib);
    return kib * KiB;
}

/* Written blocks of every order of size, with their usable bytes. */
struct Held {
    std::vector<void *> blocks;
    size_t bytes = 0;

    Held(slabmt_arena *arena, size_t total, unsigned largest_shift)
    {
        std::mt19937 random(1);
        while (bytes < total) {
            size_t size = 1 + random() % (size_t{2} << random() % largest_shift);
            void *block = arena ? slabmt_arena_alloc(arena, size) : slabmt_malloc(size);
            if (!block)
                FAIL("out of memory");
            blocks.push_back(memset(block, 1, size));
            bytes += slabmt_arena_usable_size(arena, block);
        }
    }

    void keep_one_in(size_t n, slabmt_arena *arena = nullptr)
    {
        std::vector<void *> kept;
        for (size_t i = 0; i < blocks.size(); i++) {
            if (i % n == n - 1) {
                kept.push_back(blocks[i]);
                continue;
            }
            bytes -= slabmt_arena_usable_size(arena, blocks[i]);
            slabmt_arena_free(arena, blocks[i]);
        }
        blocks = kept;
    }
};

} // namespace

TEST_CASE("live bytes equal what the program holds", "[stats]")
{
    slabmt_stats before = process();
    Held held(nullptr, 32 * MiB, 18);
    for (size_t n : {size_t{1}, size_t{3}, SIZE_MAX}) {
        held.keep_one_in(n);
        for (int trimmed = 0; trimmed < 2; trimmed++, slabmt_trim()) {
            CHECK(process().live_bytes - before.live_bytes == held.bytes);
            CHECK(process().live_blocks - before.live_blocks == held.blocks.size());
            CHECK(ask(slabmt_arena_stats, nullptr).live_bytes == process().live_bytes);
        }
    }
}

TEST_CASE("an arena's figures are its classes and its large blocks", "[stats]")
{
    Arena arena = new_arena(GENERATE(SLABMT_LOCK_NONE, SLABMT_LOCK_SPIN, SLABMT_LOCK_MUTEX));
    slabmt_stats before = process();
    Held held(arena.get(), 8 * MiB, 12);
    held.keep_one_in(2, arena.get());
    memset(slabmt_arena_alloc(arena.get(), MiB), 1, MiB);

    uint64_t live = MiB, mapped = MiB, resident = MiB, last_size = 0;
    slabmt_stats part = SLABMT_STATS_INIT;
    for (size_t index = 0; slabmt_class_stats(arena.get(), index, &part) != ENOENT; index++) {
        CHECK(adds_up(part));
        CHECK(part.block_size > std::exchange(last_size, part.block_size));
        CHECK(part.live_bytes == part.live_blocks * part.block_size);
        live += part.live_bytes;
        mapped += part.mapped_bytes;
        resident += part.resident_bytes;
    }
    slabmt_stats whole = ask(slabmt_arena_stats, arena.get());
    CHECK(last_size == 32 * KiB);
    CHECK(whole.live_bytes == held.bytes + MiB);
    CHECK(whole.live_bytes == live);
    CHECK(whole.mapped_bytes == mapped);
    CHECK(whole.resident_bytes == resident);
    CHECK(whole.resident_bytes > 8 * MiB);
    CHECK(process().live_bytes - before.live_bytes == whole.live_bytes);
}

TEST_CASE("an arena in the caller's memory is no part of the process's figures", "[stats]")
{
    constexpr size_t size = 8 * MiB;
    void *memory = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(memory != MAP_FAILED);
    madvise(memory, size, MADV_NOHUGEPAGE);
    slabmt_stats before = process();
    slabmt_arena *arena = slabmt_arena_create_in("own", SLABMT_LOCK_SPIN, memory, size / 2);
    REQUIRE(slabmt_arena_add_memory(arena, static_cast<char *>(memory) + size / 2, size / 2) == 0);
    Held held(arena, MiB, 14);

    slabmt_stats stats = ask(slabmt_arena_stats, arena);
    CHECK(stats.live_bytes == held.bytes);
    CHECK(stats.mapped_bytes == size);
    CHECK(stats.retained_bytes > size / 2);
    CHECK(stats.resident_bytes > MiB / 2);
    CHECK(stats.resident_bytes < size / 2);
    CHECK(ask(slabmt_class_stats, arena, 0).resident_bytes > 0);
    CHECK(process().live_bytes == before.live_bytes);
    slabmt_arena_destroy(arena);
    munmap(memory, size);
}

TEST_CASE("a cache's memory moves from live to cached to returned", "[stats]")
{
    Cache cache = new_cache(1000);
    std::vector<void *> objects(4000);
    REQUIRE(slabmt_cache_alloc_batch(cache.get(), objects.data(), objects.size()) == 0);
    slabmt_stats full = ask(slabmt_cache_stats, cache.get());
    CHECK(full.block_size == 1000);
    CHECK(full.live_bytes == 4000 * 1000);
    CHECK(full.full_slabs > 0);
    CHECK(full.refills > 0);

    /* The thread stays alive, with objects in its magazine. */
    std::promise<void> freed, seen;
    std::thread freer([&] {
        slabmt_cache_free_batch(cache.get(), objects.data() + 1, objects.size() - 1);
        freed.set_value();
        seen.get_future().wait();
    });
    freed.get_future().wait();
    slabmt_stats idle = ask(slabmt_cache_stats, cache.get());
    seen.set_value();
    freer.join();
    CHECK(idle.live_blocks == 1);
    CHECK(idle.cached_bytes > 0);

    slabmt_trim();
    slabmt_stats trimmed = ask(slabmt_cache_stats, cache.get());
    CHECK(trimmed.cached_bytes == 0);
    CHECK(trimmed.partial_slabs == 1);
    CHECK(trimmed.full_slabs + trimmed.empty_slabs == 0);
    CHECK(trimmed.returned_bytes > 0);
    CHECK(trimmed.purges > 0);
    slabmt_cache_free(cache.get(), objects[0]);
}

TEST_CASE("the process's counters do not fall when an arena goes", "[stats]")
{
    Arena arena = new_arena();
    Held held(arena.get(), 4 * MiB, 8);
    uint64_t refills = process().refills;
    arena.reset();
    CHECK(process().refills >= refills);
}

TEST_CASE("a shorter struct is not overrun, and bad arguments are refused", "[stats]")
{
    slabmt_stats stats = SLABMT_STATS_INIT;
    stats.size = offsetof(slabmt_stats, resident_bytes);
    stats.resident_bytes = 7;
    slabmt_free(slabmt_malloc(1));
    CHECK(slabmt_process_stats(&stats) == 0);
    CHECK(stats.mapped_bytes > 0);
    CHECK(stats.resident_bytes == 7);

    std::string text;
    CHECK(slabmt_cache_stats(nullptr, &stats) == EINVAL);
    CHECK(slabmt_class_stats(nullptr, SIZE_MAX, &stats) == ENOENT);
    CHECK(slabmt_process_stats(nullptr) == EINVAL);
    CHECK(slabmt_stats_write(SLABMT_STATS_JSON, nullptr, nullptr) == EINVAL);
    CHECK(slabmt_stats_write(static_cast<slabmt_stats_format>(3), append, &text) == EINVAL);
    CHECK(slabmt_profile_write(nullptr, nullptr) == EINVAL);
    stats.size = 0;
    CHECK(slabmt_arena_stats(nullptr, &stats) == EINVAL);
}

TEST_CASE("a writer's error ends the output and becomes the result", "[stats]")
{
    int calls = 0;
    auto refuse = [](const char *, size_t, void *count) {
        ++*static_cast<int *>(count);
        return ENOSPC;
    };
    CHECK(slabmt_stats_write(SLABMT_STATS_PROMETHEUS, refuse, &calls) == ENOSPC);
    CHECK(slabmt_profile_write(refuse, &calls) == ENOSPC);
    CHECK(calls == 2);
}

TEST_CASE("figures add up while arenas, caches and samples come and go", "[stats][concurrent]")
{
    REQUIRE(slabmt_profile_start(4 * KiB) == 0);
    std::atomic<int> working{3};
    auto work = [&](slabmt_lock_mode mode) {
        for (size_t round = 0; round < 150; round++) {
            Arena arena = new_arena(mode);
            Cache cache = new_cache(24 + round, mode);
            void *objects[200];
            if (slabmt_cache_alloc_batch(cache.get(), objects, 200) == 0)
                slabmt_cache_free_batch(cache.get(), objects, 200);
            for (size_t size = 1; size < 64 * KiB; size += 1 + size / 8)
                slabmt_arena_alloc(arena.get(), size);
            slabmt_arena_reset(arena.get());
            slabmt_free(slabmt_malloc(round * 2 * MiB));
        }
        working--;
    };
    std::thread threads[] = {std::thread(work, SLABMT_LOCK_NONE),
                             std::thread(work, SLABMT_LOCK_SPIN),
                             std::thread(work, SLABMT_LOCK_MUTEX)};
    bool sound = true;
    for (unsigned round = 0; working; round++) {
        slabmt_stats stats = SLABMT_STATS_INIT;
        std::string text;
        auto format = static_cast<slabmt_stats_format>(round % 3);
        sound &= slabmt_process_stats(&stats) == 0 && adds_up(stats);
        sound &= slabmt_arena_stats(nullptr, &stats) == 0 && adds_up(stats);
        sound &= slabmt_stats_write(format, append, &text) == 0;
        sound &= slabmt_profile_write(append, &text) == 0;
        slabmt_trim();
    }
    for (std::thread &thread : threads)
        thread.join();
    slabmt_profile_stop();
    CHECK(sound);
}

TEST_CASE("resident bytes are within 5% of the kernel's on a 1 GiB heap", "[resident]")
{
    double outside = kernel_resident_bytes();
    Held held(nullptr, 1024 * MiB, 20);
    auto ratio = [&](const slabmt_stats &stats) {
        return static_cast<double>(stats.resident_bytes) / (kernel_resident_bytes() - outside);
    };
    void *untouched = slabmt_calloc(512, MiB);
    CHECK(std::abs(ratio(process()) - 1) < 0.05);
    CHECK(std::abs(ratio(ask(slabmt_arena_stats, nullptr)) - 1) < 0.05);

    held.keep_one_in(4);
    slabmt_trim();
    CHECK(process().resident_bytes < 512 * MiB);
    CHECK(std::abs(ratio(process()) - 1) < 0.05);
    held.keep_one_in(SIZE_MAX);
    slabmt_free(untouched);
}
