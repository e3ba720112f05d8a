/* The estimates are random. Each bound is at least six standard deviations wide. */
#include "support.hpp"

#include <cmath>
#include <cstdio>
#include <future>
#include <thread>
#include <vector>

namespace
{

struct Totals {
    double live_blocks, live_bytes, blocks, bytes;
};

Totals totals()
{
    std::string text;
    REQUIRE(slabmt_profile_write(append, &text) == 0);
    Totals all{};
    REQUIRE(sscanf(text.c_str(), "heap profile: %lf: %lf [%lf: %lf]", &all.live_blocks,
                   &all.live_bytes, &all.blocks, &all.bytes) == 4);
    return all;
}

/* Profiles for as long as it lives, and counts from its start. */
class Profiling
{
public:
    explicit Profiling(size_t rate) { REQUIRE(slabmt_profile_start(rate) == 0); }
    ~Profiling() { slabmt_profile_stop(); }

    /* Stops, since writing the profile allocates. */
    Totals stop() const
    {
        slabmt_profile_stop();
        Totals now = totals();
        return {now.live_blocks - before.live_blocks, now.live_bytes - before.live_bytes,
                now.blocks - before.blocks, now.bytes - before.bytes};
    }

private:
    Totals before = totals();
};

void churn(size_t size, size_t count)
{
    while (count--)
        slabmt_free(slabmt_malloc(size));
}

double error(double estimate, size_t truth)
{
    return std::abs(estimate / static_cast<double>(truth) - 1);
}

} // namespace

TEST_CASE("the estimate is unbiased for blocks below, at and above the rate", "[profile]")
{
    constexpr size_t rate = 2 * KiB;
    size_t size = GENERATE(24, 500, 2048, 5000, 100000);
    size_t count = 20000 * std::max<size_t>(rate / size, 1);
    Profiling profiling(rate);
    churn(size, count);
    Totals seen = profiling.stop();
    CHECK(error(seen.bytes, size * count) < 0.05);
    CHECK(error(seen.blocks, count) < 0.05);
    CHECK(seen.live_bytes == 0);
}

TEST_CASE("a pattern of sizes that repeats at the rate cannot hide a leak", "[profile]")
{
    Arena leaks = new_arena();
    Profiling profiling(1024);
    for (size_t i = 0; i < 100000; i++) {
        churn(1024 - 64, 1);
        slabmt_arena_alloc(leaks.get(), 64);
    }
    CHECK(error(profiling.stop().live_bytes, 100000 * 64) < 0.1);
}

TEST_CASE("samples taken at different rates add up", "[profile]")
{
    Profiling profiling(256);
    churn(100, 50000);
    REQUIRE(slabmt_profile_start(4 * KiB) == 0);
    churn(1000, 50000);
    CHECK(error(profiling.stop().bytes, 1100 * 50000) < 0.06);
}

TEST_CASE("a new rate reaches a thread that was counting down at the old one", "[profile]")
{
    Profiling profiling(SIZE_MAX);
    std::promise<void> counting, changed;
    std::thread thread([&] {
        churn(16, 1000);
        counting.set_value();
        changed.get_future().wait();
        churn(100, 1000);
    });
    counting.get_future().wait();
    slabmt_profile_start(1);
    changed.set_value();
    thread.join();
    CHECK(profiling.stop().bytes == 100 * 1000);
}

TEST_CASE("at a rate of 1 the profile is exact, for malloc, arenas and caches", "[profile]")
{
    slabmt_lock_mode mode = GENERATE(SLABMT_LOCK_NONE, SLABMT_LOCK_SPIN);
    Arena arena = new_arena(mode);
    Cache cache = new_cache(40, mode);
    std::vector<void *> objects(5000);

    Profiling profiling(1);
    void *blocks[] = {slabmt_malloc(1), slabmt_calloc(10, 10), slabmt_aligned_alloc(256, 1000),
                      slabmt_realloc(slabmt_malloc(7), MiB)};
    void *in_arena = slabmt_arena_alloc(arena.get(), 300);
    slabmt_arena_alloc(arena.get(), 50 * KiB);
    slabmt_cache_alloc_batch(cache.get(), objects.data(), objects.size());
    size_t held = 1101 + MiB + 300 + 50 * KiB + 40 * objects.size();
    Totals seen = profiling.stop();
    CHECK(seen.live_bytes == held);
    CHECK(seen.live_blocks == 6 + objects.size());
    CHECK(seen.bytes == held + 7);

    /* Frees are still noticed after the stop, from any thread. */
    std::thread([&] {
        for (void *block : blocks)
            slabmt_free(block);
    }).join();
    slabmt_cache_free_batch(cache.get(), objects.data(), objects.size());
    slabmt_arena_free(arena.get(), in_arena);
    churn(64, 100);
    CHECK(profiling.stop().live_bytes == 50 * KiB);
    CHECK(profiling.stop().bytes == held + 7);
}

TEST_CASE("resetting or destroying an arena drops its samples, and no others", "[profile]")
{
    Arena reset = new_arena(), destroyed = new_arena(), kept = new_arena();
    Profiling profiling(1);
    for (size_t i = 0; i < 3000; i++) {
        slabmt_arena_alloc(reset.get(), i % 100 ? 10 : 40 * KiB);
        slabmt_arena_alloc(destroyed.get(), 20);
        slabmt_arena_alloc(kept.get(), 30);
    }
    slabmt_arena_reset(reset.get());
    destroyed.reset();
    CHECK(profiling.stop().live_bytes == 3000 * 30);
}

TEST_CASE("setting profile_file by call starts the profiler at profile_rate", "[profile]")
{
    Profiling profiling(0);
    slabmt_profile_stop();
    REQUIRE(slabmt_option_set("profile_file", "/dev/null") == 0);
    REQUIRE(slabmt_option_set("profile_rate", "1") == 0);
    churn(100, 10);
    CHECK(profiling.stop().bytes == 1000);
    REQUIRE(slabmt_option_set("profile_file", "") == 0);
    REQUIRE(slabmt_option_set("profile_rate", "512K") == 0);
}
