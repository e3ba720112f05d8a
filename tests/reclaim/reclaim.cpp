// When memory goes back, and when it does not. Time passes only where a test says so.
#include "reclaim/load.hpp"

#include <slabmt/rcu.h>
#include <urcu/urcu-memb.h>

extern "C" {
#include "heap/arena.h"
#include "heap/check.h"
#include "heap/reclaim.h"
#include "os/system.h"
#include "page/map.h"
#include "page/pages.h"
}

namespace
{

constexpr uint64_t period = 1000; // the default for `decay`

// Does what the maintenance thread would in this time.
void let_pass(uint64_t ms)
{
    for (uint64_t end = clock_ms + ms; clock_ms < end;) {
        smt_reclaim_tick(RECLAIM_ANYWHERE);
        clock_ms += 10;
    }
    smt_reclaim_tick(RECLAIM_ANYWHERE);
}

size_t footprint()
{
    return LOAD(smt_footprint_pages) * PAGE;
}

size_t growth()
{
    return LOAD(smt_grown_pages) * PAGE;
}

// Starts each test with nothing to give back, and with the last reading of the cgroup stale.
struct Settled {
    Settled()
    {
        slabmt_trim();
        let_pass(20 * period);
    }
    ~Settled() { smt_heap_check(); }
};

using Cache = std::unique_ptr<slabmt_cache, void (*)(slabmt_cache *)>;

Cache own(slabmt_cache *cache)
{
    REQUIRE(cache);
    return {cache, slabmt_cache_destroy};
}

Cache make_cache(size_t size, const slabmt_cache_options *options = nullptr)
{
    return own(slabmt_cache_create("test", size, SLABMT_LOCK_SPIN, options));
}

// A program's own cache of 1 KiB objects, which it gives up when asked.
struct Spares {
    explicit Spares(size_t bytes)
    {
        slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
        options.context = this;
        options.reclaim = [](void *context) {
            auto *self = static_cast<Spares *>(context);
            self->asked++;
            if (self->load)
                self->load->free_all_but(0);
        };
        cache = make_cache(KIB, &options);
        load = std::make_unique<Load>(KIB, bytes, cache.get());
    }
    Cache cache{nullptr, nullptr};
    std::unique_ptr<Load> load;
    size_t asked = 0;
};

} // namespace

// ---- Decay ----

TEST_CASE_METHOD(Settled, "freed memory stays for one period, and is gone after two", "[reclaim]")
{
    size_t size = GENERATE(96, 5000, 100000, 4 * MIB);
    uint64_t phase = GENERATE(0, 990);
    CAPTURE(size, phase);
    Load load(size, 16 * MIB);
    let_pass(phase);
    load.free_all_but(0);
    let_pass(period - 10);
    CHECK(load.resident() == 1);
    let_pass(period + 20);
    CHECK(load.resident() == 0);
}

TEST_CASE_METHOD(Settled, "every layer of a cache decays, down to its own books", "[reclaim]")
{
    Cache cache = make_cache(256);
    Load(256, 8 * MIB, cache.get()).free_all_but(0);
    cache_totals busy = smt_cache_totals(cache.get());
    size_t on_cpus = smt_percpu_count(&cache->percpu);
    CHECK(on_cpus > 0);
    CHECK(busy.depot.shelved > 0);
    CHECK(busy.cached > on_cpus + busy.depot.shelved);
    CHECK(busy.depot.slabs > 0);

    let_pass(2 * period);
    CHECK(smt_cache_totals(cache.get()).capacity == 0);
    CHECK(smt_thread->capacity_bytes == 0);
    CHECK(!cache->percpu.table[0]);
    CHECK(!cache->depot.shards[0].shelf);
    let_pass(2 * period);
    size_t by_decay = footprint();
    slabmt_trim();
    CHECK(footprint() == by_decay);
}

TEST_CASE_METHOD(Settled, "the magazines of blocked threads decay", "[reclaim]")
{
    std::vector<std::unique_ptr<Load>> loads(8);
    std::vector<std::unique_ptr<BlockedThread>> threads;
    threads.reserve(loads.size());
    for (auto &load : loads) {
        threads.push_back(std::make_unique<BlockedThread>([&] {
            OnCpu here(threads.size());
            load = std::make_unique<Load>(512, 2 * MIB);
            load->free_all_but(0);
        }));
    }
    CHECK(loads.back()->resident() == 1);
    let_pass(2 * period);
    for (auto &load : loads)
        CHECK(load->resident() == 0);
}

TEST_CASE_METHOD(Settled, "with nothing left to do, no wake-up is asked for", "[reclaim]")
{
    Load load(1000, 8 * MIB);
    load.free_all_but(100);
    CHECK(smt_reclaim_tick(RECLAIM_ANYWHERE) <= period);
    let_pass(5 * period);
    CHECK(smt_reclaim_tick(RECLAIM_ANYWHERE) == FOREVER);
    load.free_all_but(99);
    CHECK(smt_reclaim_tick(RECLAIM_ANYWHERE) <= period);
}

TEST_CASE_METHOD(Settled, "with no thread to keep time, a slow path catches up", "[reclaim]")
{
    Load load(GENERATE(1000, 100000), 16 * MIB);
    Load other(MIB, MIB);
    load.free_all_but(0);
    clock_ms += 3 * period;
    CHECK(load.resident() == 1);
    other.free_all_but(0);
    CHECK(load.resident() == 0);
    CHECK(other.resident() == 1);
}

TEST_CASE_METHOD(Settled, "the decay setting is the period", "[reclaim]")
{
    Setting decay("decay", "1min");
    Load load(1000, 8 * MIB);
    load.free_all_but(0);
    let_pass(59000);
    CHECK(load.resident() == 1);
    let_pass(62000);
    CHECK(load.resident() == 0);
}

TEST_CASE_METHOD(Settled, "with decay off, only a trim gives memory back", "[reclaim]")
{
    Setting decay("decay", "off");
    Load load(1000, 8 * MIB);
    load.free_all_but(0);
    let_pass(100 * period);
    CHECK(load.resident() == 1);
    CHECK(smt_reclaim_tick(RECLAIM_ANYWHERE) == FOREVER);
    slabmt_trim();
    CHECK(load.resident() == 0);
}

TEST_CASE_METHOD(Settled, "a load that rises and falls every 200 ms keeps its pages", "[reclaim]")
{
    size_t size = GENERATE(512, 5000, 100000);
    CAPTURE(size);
    size_t warm = 0;
    for (int cycle = 0; cycle < 40; cycle++) {
        if (cycle == 5)
            warm = growth();
        Load load(size, 16 * MIB);
        let_pass(100);
        load.free_all_but(0);
        let_pass(100);
        REQUIRE(load.resident() > 0.95);
    }
    CHECK(growth() - warm <= 4 * MIB);
}

TEST_CASE_METHOD(Settled, "after a peak, a small steady load keeps only its share", "[reclaim]")
{
    size_t size = GENERATE(512, 100000);
    Load peak(size, 32 * MIB);
    peak.free_all_but(0);
    for (int cycle = 0; cycle < 50; cycle++) {
        Load(size, MIB).free_all_but(0);
        let_pass(100);
    }
    CHECK(peak.resident() < 0.2);
}

// ---- Holes ----

TEST_CASE_METHOD(Settled, "free pages between live blocks go back", "[reclaim]")
{
    Load load(1024, 32 * MIB);
    load.free_all_but(load.live.size() / 100);
    let_pass(2 * period);
    CHECK(load.resident() < 0.08); // a survivor's page has four blocks
    CHECK(load.are_intact(load.live));

    Load refill(1024, 32 * MIB);
    CHECK(refill.are_intact(refill.live));
    CHECK(load.are_intact(load.live));
}

// A block that was freed and is in a hole of a slab that still exists.
static void *block_in_hole(const Load &load)
{
    for (size_t i = load.all().size(); i--;)
        if (map_owner(load.all()[i]) && !is_resident(load.all()[i]))
            return load.all()[i];
    FAIL("there is no hole");
    return nullptr;
}

TEST_CASE_METHOD(Settled, "a double free is caught in a hole", "[reclaim]")
{
    Load load(1024, 4 * MIB);
    load.free_all_but(40);
    let_pass(2 * period);
    void *freed = block_in_hole(load);
    require_abort("slabmt: double free: 0x", [&] {
        Load(1024, 64 * KIB).free_all_but(0); // so that free has a magazine for its fast path
        slabmt_free(freed);
    });
}

TEST_CASE_METHOD(Settled, "the kernel may not refill a hole with a huge page", "[reclaim]")
{
    if (!std::filesystem::exists("/sys/kernel/mm/transparent_hugepage")) {
        WARN("this kernel has no transparent huge pages");
        return;
    }
    Load load(1024, 32 * MIB);
    REQUIRE(has_mapping_flag(load.live.back(), "hg"));
    load.free_all_but(load.live.size() / 100);
    let_pass(2 * period);
    CHECK(has_mapping_flag(block_in_hole(load), "nh"));

    Load large(256 * KIB, 64 * MIB);
    void *freed = large.live.back();
    REQUIRE(has_mapping_flag(freed, "hg"));
    slabmt_free(freed);
    large.live.pop_back();
    let_pass(2 * period);
    CHECK(!is_resident(freed));
    CHECK(has_mapping_flag(freed, "nh"));
}

TEST_CASE_METHOD(Settled, "constructed and type-stable objects get no holes", "[reclaim]")
{
    slabmt_cache_options constructed = SLABMT_CACHE_OPTIONS_INIT;
    constructed.construct = [](void *, void *) { return 0; };
    Cache cache = GENERATE(true, false)
                      ? make_cache(1024, &constructed)
                      : own(slabmt_rcu_cache_create(&urcu_memb_flavor, "test", 1024,
                                                    SLABMT_LOCK_SPIN, nullptr));
    Load load(1024, 4 * MIB, cache.get());
    load.live.clear();
    for (size_t i = 0; i < load.all().size(); i++) {
        if (i % 32 == 0 || i + 1 == load.all().size()) // some in every slab
            load.live.push_back(load.all()[i]);
        else
            slabmt_free(load.all()[i]);
    }
    let_pass(5 * period);
    slabmt_trim();
    CHECK(load.resident() == 1);
    CHECK(load.are_intact(load.all()));
}

// ---- Reuse ----

TEST_CASE_METHOD(Settled, "what one class or thread gave up is reused first", "[reclaim]")
{
    size_t size = GENERATE(512, 1000, 100000);
    unsigned cpu = GENERATE(0, 1);
    CAPTURE(size, cpu);
    BlockedThread first([] { Load(512, 96 * MIB).free_all_but(0); });
    size_t peak = footprint();
    OnCpu here(cpu);
    Load second(size, 90 * MIB);
    CHECK(footprint() <= peak + 10 * MIB); // it takes a few steps of growth to notice
}

TEST_CASE_METHOD(Settled, "what an arena gave up is reused first", "[reclaim]")
{
    slabmt_arena *arena = slabmt_arena_create("test", SLABMT_LOCK_SPIN, nullptr);
    for (size_t i = 0; i < 32 * KIB; i++)
        memset(slabmt_arena_alloc(arena, KIB), 1, KIB);
    slabmt_arena_destroy(arena);
    size_t before = growth();
    Load load(200, 24 * MIB);
    CHECK(growth() - before <= MIB);
}

// ---- Limits ----

// Frees 16 MiB of pieces that are too small to reuse, and then grows the heap to about 64 MiB.
// Returns whether those pieces went back at once.
static bool growth_purges()
{
    Load pieces(64 * KIB, 32 * MIB);
    pieces.live.clear();
    for (size_t i = 0; i < pieces.all().size(); i++) {
        if (i % 2)
            pieces.live.push_back(pieces.all()[i]);
        else
            slabmt_free(pieces.all()[i]);
    }
    Load more(MIB, 32 * MIB);
    CHECK(more.bytes() == 32 * MIB);
    return pieces.resident() < 0.6;
}

TEST_CASE_METHOD(Settled, "above the soft limit, free memory goes back at once", "[reclaim]")
{
    auto [limit, purges] = GENERATE(table<const char *, bool>({{"40M", true}, {"100M", false}}));
    Setting soft("soft_limit", limit);
    Spares spares(MIB);
    CHECK(growth_purges() == purges);
    CHECK((spares.asked > 0) == purges);
}

TEST_CASE_METHOD(Settled, "the soft limit defaults to a margin under the cgroup's", "[reclaim]")
{
    auto [group, file] = GENERATE(table<const char *, const char *>({
        {"0::/job\n", "/sys/fs/cgroup/job/memory.max"},
        {"4:memory:/job\n", "/sys/fs/cgroup/memory/job/memory.limit_in_bytes"},
    }));
    CAPTURE(file);
    SystemFiles files;
    files.write("/proc/self/cgroup", group);
    files.write(file, std::to_string(100 * MIB));
    Setting soft("soft_limit", "auto");
    CHECK(!growth_purges());

    files.write(file, std::to_string(68 * MIB)); // which the heap never reaches
    let_pass(20 * period);
    CHECK(growth_purges());

    Setting overruled("soft_limit", "off");
    let_pass(20 * period);
    CHECK(!growth_purges());
}

TEST_CASE_METHOD(Settled, "the hard limit gives ENOMEM, and only when it is near", "[reclaim]")
{
    Setting hard("hard_limit", "32M");
    // Each load needs the memory that the last one has left in the layers.
    for (size_t size : {size_t{256}, size_t{20480}, MIB, KIB}) {
        CAPTURE(size);
        errno = 0;
        Load load(size, 64 * MIB);
        CHECK(errno == ENOMEM);
        CHECK(load.bytes() <= 32 * MIB);
        CHECK(load.bytes() >= 28 * MIB);
    }
}

TEST_CASE_METHOD(Settled, "at the hard limit, a blocked thread's cache is taken", "[reclaim]")
{
    Setting hard("hard_limit", "32M");
    BlockedThread hoarder([] { Load(512, 28 * MIB).free_all_but(0); });
    CHECK(Load(28 * MIB, 28 * MIB).bytes() == 28 * MIB);
}

TEST_CASE_METHOD(Settled, "at a limit, slabs that are being released are waited for", "[reclaim]")
{
    bool of_arena = GENERATE(true, false);
    Setting hard("hard_limit", of_arena ? "off" : "32M");
    slabmt_arena *arena = slabmt_arena_create("test", SLABMT_LOCK_SPIN, nullptr);
    REQUIRE(slabmt_arena_set_limit(arena, 32 * MIB) == 0);
    Objects blocks(24 * KIB);
    std::generate(blocks.begin(), blocks.end(), [&] { return slabmt_arena_alloc(arena, KIB); });
    std::for_each(blocks.begin(), blocks.end(), slabmt_free);

    // This stops the trim after it has taken the slabs from their depot.
    smt_lock(&arena->lock);
    auto trim = std::async(std::launch::async, slabmt_arena_trim, arena);
    while (!LOAD(arena->lock.sleepers))
        smt_pause();
    auto block = std::async(std::launch::async, [&] {
        return of_arena ? slabmt_arena_alloc(arena, 24 * MIB) : slabmt_malloc(24 * MIB);
    });
    static unsigned waiters;
    for (waiters = 0;
         !waiters && block.wait_for(std::chrono::seconds(0)) != std::future_status::ready;)
        smt_releasers_visit_locks([](lock *held) { waiters += LOAD(held->sleepers); });
    smt_unlock(&arena->lock);

    void *result = block.get();
    CHECK(result);
    slabmt_free(result);
    trim.get();
    slabmt_arena_destroy(arena);
}

TEST_CASE_METHOD(Settled, "reclaim callbacks run before an allocation fails", "[reclaim]")
{
    size_t size = GENERATE(2 * KIB, MIB);
    Spares spares(24 * MIB);
    let_pass(5 * period);
    CHECK(spares.asked == 0);

    SECTION("at the hard limit")
    {
        Setting hard("hard_limit", "32M");
        CHECK(Load(size, 20 * MIB).bytes() == 20 * MIB);
    }
    SECTION("when the OS refuses")
    {
        Refusal refusal(OS_MAP);
        CHECK(Load(size, 256 * MIB).bytes() > 0);
    }
    CHECK(spares.asked > 0);
    CHECK(spares.load->live.empty());
}

TEST_CASE_METHOD(Settled, "a reclaim callback that fails to allocate is not nested", "[reclaim]")
{
    int calls = 0;
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.context = &calls;
    options.reclaim = [](void *count) {
        ++*static_cast<int *>(count);
        slabmt_free(slabmt_malloc(GIB));
    };
    Cache cache = make_cache(64, &options);
    Setting hard("hard_limit", "32M");
    CHECK(!slabmt_malloc(GIB));
    CHECK(calls == 1);
}

// ---- Destructors ----

TEST_CASE_METHOD(Settled, "each free object is destructed once, wherever it waits", "[reclaim]")
{
    int alive = 0;
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.context = &alive;
    options.construct = [](void *, void *count) {
        return ++*static_cast<int *>(count) < 0 ? 1 : 0;
    };
    options.destruct = [](void *, void *count) { --*static_cast<int *>(count); };
    Cache cache = make_cache(64, &options);
    struct thread *record = nullptr;
    BlockedThread user([&] {
        Load(64, 64 * KIB, cache.get()).free_all_but(0);
        record = smt_thread;
    });
    CHECK(alive == 1024);

    SECTION("by decay")
    {
        let_pass(2 * period);
    }
    SECTION("by destroy, while that thread is preempted inside a call on another cache")
    {
        thread_enter(record);
        cache.reset();
        thread_leave(record);
    }
    CHECK(alive == 0);
}
