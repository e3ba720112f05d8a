// Type-stable caches and deferred free, under liburcu's memb and qsbr flavours.
#include "ledger.hpp"

#include <slabmt/rcu.h>

#include <urcu/urcu-memb.h>

// Only the first flavour's header that is included declares its struct.
extern "C" const rcu_flavor_struct urcu_qsbr_flavor;

#define EVERY_FLAVOR GENERATE(&urcu_memb_flavor, &urcu_qsbr_flavor)

namespace
{

using Flavor = const rcu_flavor_struct *;

// Registers this thread. Under qsbr it is then online, and so holds up grace periods.
class Registration
{
public:
    explicit Registration(Flavor flavor) : flavor_(flavor) { flavor->register_thread(); }
    ~Registration() { flavor_->unregister_thread(); }

private:
    Flavor flavor_;
};

// Another thread, inside a read-side critical section for as long as this exists.
class Reader
{
public:
    explicit Reader(Flavor flavor) : flavor_(flavor)
    {
        thread_.run([=] {
            flavor->register_thread();
            flavor->read_lock();
        });
    }

    ~Reader()
    {
        thread_.run([this] {
            flavor_->read_unlock();
            flavor_->unregister_thread();
        });
    }

private:
    Flavor flavor_;
    IdleThread thread_;
};

// Runs `work` on a registered thread, and requires that it does not end while a reader is active.
// Calls `meanwhile` before that reader leaves.
void check_waits_for_readers(Flavor flavor, const std::function<void()> &work,
                             const std::function<void()> &meanwhile)
{
    std::future<void> worker;
    Reader reader(flavor);
    worker = std::async(std::launch::async, [&] {
        Registration registration(flavor);
        work();
    });
    CHECK(worker.wait_for(std::chrono::milliseconds(100)) == std::future_status::timeout);
    meanwhile();
}

// Waits, with no help from slabmt, until `done` holds. False after a generous time.
bool eventually(Flavor flavor, const std::function<bool()> &done)
{
    for (int attempt = 0; attempt < 2000 && !done(); attempt++) {
        flavor->update_synchronize_rcu();
        std::this_thread::sleep_for(std::chrono::milliseconds(5));
    }
    return done();
}

size_t defer_all(Flavor flavor, const Blocks &blocks)
{
    return std::count_if(blocks.begin(), blocks.end(),
                         [=](void *block) { return slabmt_rcu_free(flavor, block) == 0; });
}

Cache make_stable_cache(Flavor flavor, slabmt_lock_mode mode, const slabmt_cache_options *options)
{
    return Cache(slabmt_rcu_cache_create(flavor, "test", 64, mode, options));
}

} // namespace

TEST_CASE("a type-stable object is reused at once, and never written", "[rcu]")
{
    Flavor flavor = EVERY_FLAVOR;
    Registration registration(flavor);
    Cache cache = make_stable_cache(flavor, EVERY_MODE, nullptr);
    Reader reader(flavor);
    std::set<void *> seen;
    for (int round = 0; round < 10000; round++) {
        void *object = memset(slabmt_cache_alloc(cache), round, 64);
        seen.insert(object);
        slabmt_cache_free(cache, object);
        if (!is_filled(object, 64, round))
            FAIL("free wrote into the object");
    }
    CHECK(seen.size() < 1000);
}

TEST_CASE("a type-stable slab leaves its cache only after a grace period", "[rcu]")
{
    Flavor flavor = EVERY_FLAVOR;
    Registration registration(flavor);
    Ledger ledger(64);
    ledger.options.max_empty_slabs = 1;
    Cache cache = make_stable_cache(flavor, EVERY_MODE, &ledger.options);
    Blocks objects = allocate(cache, 10000);
    {
        Reader reader(flavor);
        free_all(cache, objects);
        slabmt_cache_trim(cache);
        slabmt_trim();
        std::this_thread::sleep_for(std::chrono::milliseconds(30));
        CHECK(ledger.are_intact(objects));
    }
    CHECK(eventually(flavor, [&] {
        slabmt_cache_trim(cache);
        return ledger.constructed() == 0;
    }));
}

TEST_CASE("destroying a type-stable cache waits for readers", "[rcu]")
{
    Flavor flavor = EVERY_FLAVOR;
    Ledger ledger(64);
    Cache cache = make_stable_cache(flavor, EVERY_MODE, &ledger.options);
    Blocks objects = allocate(cache, 100);
    check_waits_for_readers(
        flavor,
        [&] {
            free_all(cache, objects);
            cache.reset();
        },
        [&] { CHECK(ledger.are_intact(objects)); });
    CHECK(ledger.constructed() == 0);
}

TEST_CASE("destroy leaves a type-stable cache whole for destructors under way", "[rcu]")
{
    struct Scene {
        slabmt_cache *cache = nullptr;
        std::promise<void> entered;
        std::atomic<bool> first = true, usable = false;
    } scene;
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.context = &scene;
    options.destruct = [](void *, void *context) {
        auto *shared = static_cast<Scene *>(context);
        if (!shared->first.exchange(false))
            return;
        shared->entered.set_value();
        std::this_thread::sleep_for(std::chrono::milliseconds(100)); // destroy begins
        void *object = slabmt_cache_alloc(shared->cache);
        shared->usable = object;
        slabmt_free(object);
    };
    Registration registration(&urcu_memb_flavor);
    Cache cache = make_stable_cache(&urcu_memb_flavor, LOCKED_MODES, &options);
    scene.cache = cache;
    std::future<void> entered = scene.entered.get_future();
    free_all(cache, allocate(cache, 100));
    slabmt_cache_trim(cache);
    entered.wait();
    cache.reset();
    CHECK(scene.usable);
}

TEST_CASE("a deferred block stays whole until its readers have left", "[rcu]")
{
    Flavor flavor = EVERY_FLAVOR;
    Arena arena = make_arena(LOCKED_MODES);
    size_t size = GENERATE(size_t{16}, 64 * KiB);
    Blocks blocks = allocate(arena, size < KiB ? 2000 : 10, size);
    for (void *block : blocks)
        memset(block, 0x77, size);
    check_waits_for_readers(
        flavor,
        [&] {
            defer_all(flavor, blocks);
            slabmt_rcu_barrier(flavor);
        },
        [&] {
            CHECK(usage_of(arena).used == blocks.size() * size);
            CHECK(std::all_of(blocks.begin(), blocks.end(),
                              [=](void *block) { return is_filled(block, size, 0x77); }));
        });
    CHECK(usage_of(arena).used == 0);
}

TEST_CASE("deferred blocks share callbacks, and go without a barrier", "[rcu]")
{
    static std::atomic<size_t> callbacks;
    static const rcu_flavor_struct counting = [] {
        rcu_flavor_struct flavor = urcu_memb_flavor;
        flavor.update_call_rcu = [](rcu_head *head, void (*callback)(rcu_head *)) {
            callbacks++;
            urcu_memb_call_rcu(head, callback);
        };
        return flavor;
    }();
    Registration registration(&counting);
    Cache cache(slabmt_cache_create("test", 32, SLABMT_LOCK_SPIN, nullptr));
    callbacks = 0;
    CHECK(defer_all(&counting, allocate(cache, 20000)) == 20000);
    CHECK(eventually(&counting, [&] { return slabmt_cache_count(cache) < 2000; }));
    CHECK(callbacks > 0);
    CHECK(callbacks < 20000 / 50);
    slabmt_rcu_barrier(&counting);
}

TEST_CASE("a part-filled batch is sent off by thread exit, and by any thread's barrier", "[rcu]")
{
    Flavor flavor = EVERY_FLAVOR;
    Cache cache(slabmt_cache_create("test", 32, SLABMT_LOCK_MUTEX, nullptr));
    auto idle = std::make_unique<IdleThread>();
    idle->run([&] {
        Registration registration(flavor);
        CHECK(defer_all(flavor, allocate(cache, 3)) == 3);
    });
    Registration registration(flavor);
    if (GENERATE(true, false)) {
        idle.reset();
        CHECK(eventually(flavor, [&] { return slabmt_cache_count(cache) == 0; }));
    }
    slabmt_rcu_barrier(flavor);
    CHECK(slabmt_cache_count(cache) == 0);
}

TEST_CASE("one thread defers under two flavours, each with its own readers", "[rcu]")
{
    Registration memb(&urcu_memb_flavor);
    Registration qsbr(&urcu_qsbr_flavor);
    Cache held(slabmt_cache_create("held", 32, SLABMT_LOCK_SPIN, nullptr));
    Cache released(slabmt_cache_create("released", 32, SLABMT_LOCK_SPIN, nullptr));
    {
        Reader reader(&urcu_qsbr_flavor);
        for (int round = 0; round < 20; round++) {
            defer_all(&urcu_qsbr_flavor, allocate(held, 1));
            defer_all(&urcu_memb_flavor, allocate(released, 1));
        }
        slabmt_rcu_barrier(&urcu_memb_flavor);
        CHECK(slabmt_cache_count(released) == 0);
        CHECK(slabmt_cache_count(held) == 20);
    }
    slabmt_rcu_barrier(&urcu_qsbr_flavor);
    CHECK(slabmt_cache_count(held) == 0);
}

TEST_CASE("the backlog is bounded: a writer waits for a stalled reader", "[rcu]")
{
    constexpr size_t flood = 1000000;
    Flavor flavor = &urcu_memb_flavor;
    Arena arena = make_arena(SLABMT_LOCK_SPIN);
    std::atomic<size_t> deferred = 0;
    check_waits_for_readers(
        flavor,
        [&] {
            while (deferred < flood && slabmt_rcu_free(flavor, slabmt_arena_alloc(arena, 16)) == 0)
                deferred++;
            slabmt_rcu_barrier(flavor);
        },
        [&] {
            for (size_t seen = SIZE_MAX; std::exchange(seen, deferred) != deferred;)
                std::this_thread::sleep_for(std::chrono::milliseconds(100));
            CHECK(deferred < flood);
        });
    CHECK(deferred == flood);
    CHECK(usage_of(arena).used == 0);
}

TEST_CASE("a reader may defer past the bound without waiting for itself", "[rcu]")
{
    Flavor flavor = EVERY_FLAVOR;
    Registration registration(flavor);
    Arena arena = make_arena(SLABMT_LOCK_SPIN);
    Blocks blocks = allocate(arena, 500000, 16);
    flavor->read_lock();
    CHECK(defer_all(flavor, blocks) == blocks.size());
    CHECK(usage_of(arena).used == blocks.size() * 16);
    flavor->read_unlock();
    slabmt_rcu_barrier(flavor);
    CHECK(usage_of(arena).used == 0);
}

TEST_CASE("nothing is lost when there is no memory for a batch", "[rcu]")
{
    Flavor flavor = &urcu_memb_flavor;
    Registration registration(flavor);
    Arena arena = make_arena(SLABMT_LOCK_SPIN);
    Blocks blocks = allocate(arena, 300000, 16);
    std::vector<Arena> hoard; // of the memory that slabmt has mapped for its own records
    MemoryCallsRefused refusal;
    while (slabmt_arena *another = slabmt_arena_create("hoard", SLABMT_LOCK_NONE, nullptr))
        hoard.emplace_back(another);

    flavor->read_lock();
    auto refused = std::find_if(blocks.begin(), blocks.end(),
                                [=](void *block) { return slabmt_rcu_free(flavor, block) != 0; });
    bool reader_ran_out = refused != blocks.end() && slabmt_rcu_free(flavor, *refused) == ENOMEM;
    CHECK(usage_of(arena).used == blocks.size() * 16);
    flavor->read_unlock();
    CHECK(reader_ran_out);

    Blocks rest(refused, blocks.end());
    CHECK(defer_all(flavor, rest) == rest.size());
    slabmt_rcu_barrier(flavor);
    CHECK(usage_of(arena).used == 0);
}

TEST_CASE("the RCU calls refuse bad arguments", "[rcu]")
{
    Flavor flavor = &urcu_memb_flavor;
    Registration registration(flavor);
    CHECK(ERRNO_OF(slabmt_rcu_cache_create(nullptr, "test", 8, SLABMT_LOCK_SPIN, nullptr)) ==
          EINVAL);
    CHECK(ERRNO_OF(slabmt_rcu_cache_create(flavor, "test", 0, SLABMT_LOCK_SPIN, nullptr)) ==
          EINVAL);
    Arena unlocked = make_arena(SLABMT_LOCK_NONE);
    for (size_t size : {size_t{64}, MiB})
        CHECK(slabmt_rcu_free(flavor, slabmt_arena_alloc(unlocked, size)) == EINVAL);
    CHECK(slabmt_rcu_free(flavor, nullptr) == 0);
    slabmt_rcu_barrier(flavor);
    CHECK(usage_of(unlocked).used == 64 + MiB);
}
