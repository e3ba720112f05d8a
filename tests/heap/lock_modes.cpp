// What each lock mode promises, for arenas and caches alike.
#include "support.hpp"

#include <array>
#include <csignal>

namespace
{

struct Stamp {
    size_t size;
    unsigned char fill;
};

// Threads swap stamped blocks through shared slots, so most are freed by another thread. There are
// more threads than a small machine has CPUs, so lock holders get preempted. Returns the faults.
size_t trade_blocks(size_t largest, const std::function<void *(size_t)> &allocate_one,
                    const std::function<void(void *)> &free_one)
{
    std::array<std::atomic<Stamp *>, 512> slots{};
    std::atomic<size_t> faults = 0;
    auto retire = [&](Stamp *stamp) {
        if (!stamp)
            return;
        faults += !is_filled(stamp + 1, stamp->size, stamp->fill);
        free_one(stamp);
    };
    run_threads(8, [&](unsigned seed) {
        std::mt19937 random(seed);
        for (int step = 0; step < 10000; step++) {
            size_t size = random() % (largest - sizeof(Stamp)) >> random() % 12;
            auto *stamp = static_cast<Stamp *>(allocate_one(sizeof(Stamp) + size));
            faults += !stamp;
            if (!stamp)
                return;
            *stamp = {size, static_cast<unsigned char>(random())};
            memset(stamp + 1, stamp->fill, size);
            retire(slots[random() % slots.size()].exchange(stamp));
        }
    });
    smt_heap_check();
    std::for_each(slots.begin(), slots.end(), retire);
    return faults;
}

} // namespace

TEST_CASE("threads share the default arena", "[lock]")
{
    CHECK(trade_blocks(64 * KiB, slabmt_malloc, slabmt_free) == 0);
}

TEST_CASE("threads share a locked arena", "[lock]")
{
    slabmt_lock_mode mode = LOCKED_MODES;
    alignas(64 * KiB) static char memory[64 * MiB];
    Arena arena = GENERATE(true, false)
                      ? make_arena(mode)
                      : Arena(slabmt_arena_create_in("test", mode, memory, sizeof memory));
    CHECK(trade_blocks(
              64 * KiB, [&](size_t size) { return slabmt_arena_alloc(arena, size); },
              [&](void *block) { slabmt_arena_free(arena, block); }) == 0);
    CHECK(usage_of(arena).used == 0);
}

TEST_CASE("threads share a locked cache", "[lock]")
{
    Cache cache(slabmt_cache_create("test", 200, LOCKED_MODES, nullptr));
    CHECK(trade_blocks(
              200, [&](size_t) { return slabmt_cache_alloc(cache); },
              [&](void *object) { slabmt_cache_free(cache, object); }) == 0);
    CHECK(slabmt_cache_count(cache) == 0);
}

TEST_CASE("locked caches serve a steady load from magazines", "[lock]")
{
    Cache cache(slabmt_cache_create("test", 64, LOCKED_MODES, nullptr));
    for (int round = 0; round < 1000; round++)
        free_all(cache, allocate(cache, 10));
    slabmt_stats stats = SLABMT_STATS_INIT;
    REQUIRE(slabmt_cache_stats(cache, &stats) == 0);
    CHECK(stats.cached_bytes >= 10 * 64);
    CHECK(stats.refills < 100);
}

TEST_CASE("arenas and caches are destroyed while their past users exit", "[lock]")
{
    slabmt_lock_mode mode = EVERY_MODE;
    for (int round = 0; round < 100; round++) {
        Arena arena = make_arena(mode);
        Cache cache(slabmt_cache_create("test", 64, mode, nullptr));
        std::promise<void> used;
        std::thread user([&] {
            for (int step = 0; step < 300; step++) {
                slabmt_arena_free(arena, slabmt_arena_alloc(arena, 64));
                slabmt_cache_free(cache, slabmt_cache_alloc(cache));
            }
            used.set_value();
        });
        used.get_future().wait();
        arena.reset();
        cache.reset();
        user.join();
    }
    smt_heap_check();
}

TEST_CASE("reclaim on another thread leaves unlocked arenas and caches alone", "[lock]")
{
    int callbacks = 0;
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.destruct = [](void *, void *count) { ++*static_cast<int *>(count); };
    options.reclaim = [](void *count) { ++*static_cast<int *>(count); };
    options.context = &callbacks;
    Cache cache(slabmt_cache_create("test", 64, SLABMT_LOCK_NONE, &options));
    Arena arena = make_arena(SLABMT_LOCK_NONE);
    free_all(cache, allocate(cache, 1000));
    free_all(arena, allocate(arena, 1000, 64));

    run_threads(1, [](unsigned) {
        for (int pass = 0; pass < 4; pass++)
            smt_reclaim_age();
        slabmt_trim();
    });
    CHECK(callbacks == 0);
    CHECK(slabmt_cache_capacity(cache) >= 1000);
    CHECK(usage_of(arena).available >= 1000 * 64);
}

#if defined(__x86_64__) && !SANITIZED

namespace
{

volatile sig_atomic_t atomic_instructions;

void inspect_instruction(int, siginfo_t *trap, void *)
{
    const auto *code = static_cast<const unsigned char *>(trap->si_addr);
    code += *code == 0x66; // operand size
    bool has_lock_prefix = *code == 0xf0;
    code += (*code & 0xf0) == 0x40; // REX
    bool swaps_memory = (*code & 0xfe) == 0x86 && code[1] < 0xc0;
    atomic_instructions = atomic_instructions + (has_lock_prefix || swaps_memory);
}

__attribute__((noinline)) void toggle_single_stepping()
{
    asm volatile("pushfq; xorq $0x100, (%%rsp); popfq" ::: "memory", "cc");
}

// Steps through `work`, and counts its atomic read-modify-writes. Every lock needs one.
int count_atomics(const std::function<void()> &work)
{
    struct sigaction inspect = {};
    struct sigaction previous = {};
    inspect.sa_sigaction = inspect_instruction;
    inspect.sa_flags = SA_SIGINFO;
    sigaction(SIGTRAP, &inspect, &previous);
    atomic_instructions = 0;
    toggle_single_stepping();
    work();
    toggle_single_stepping();
    sigaction(SIGTRAP, &previous, nullptr);
    return atomic_instructions;
}

} // namespace

TEST_CASE("unlocked arenas and caches run no atomic instruction within their slabs", "[lock]")
{
    IdleThread idle; // glibc's mutex skips its atomics in a process with one thread
    std::mutex mutex;
    REQUIRE(count_atomics([&] { std::lock_guard lock(mutex); }) > 0);

    Arena arena = make_arena(SLABMT_LOCK_NONE);
    Cache cache(slabmt_cache_create("test", 2 * KiB, SLABMT_LOCK_NONE, nullptr));
    void *blocks[200]; // more than a magazine holds
    auto churn = [&] {
        for (void *&block : blocks)
            block = slabmt_arena_alloc(arena, 2 * KiB);
        for (void *block : blocks)
            slabmt_arena_free(arena, block);
        for (void *&block : blocks)
            block = slabmt_cache_alloc(cache);
        for (void *block : blocks)
            slabmt_cache_free(cache, block);
    };
    for (int round = 0; round < 20; round++)
        churn();
    CHECK(count_atomics(churn) == 0);
}

#endif

TEST_CASE("counts stay exact while a thread that has finished with them exits", "[lock]")
{
    Cache cache(slabmt_cache_create("test", 64, LOCKED_MODES, nullptr));
    Arena arena = make_arena(SLABMT_LOCK_SPIN);
    size_t miscounts = 0;
    for (int round = 0; round < 200; round++) {
        std::atomic<bool> finished = false;
        std::thread user([&] {
            for (int n = 0; n < 100; n++) {
                slabmt_cache_free(cache, slabmt_cache_alloc(cache));
                slabmt_arena_free(arena, slabmt_arena_alloc(arena, 64));
            }
            finished = true;
        });
        while (!finished)
            std::this_thread::yield();
        for (int n = 0; n < 100; n++)
            miscounts += round % 2 ? slabmt_cache_count(cache) : usage_of(arena).used;
        user.join();
    }
    CHECK(miscounts == 0);
}
