// Object caches, and the release policy that they share with arenas.
#include "ledger.hpp"

namespace
{

Cache make_cache(size_t size, slabmt_lock_mode mode, const slabmt_cache_options &options)
{
    return Cache(slabmt_cache_create("test", size, mode, &options));
}

// The bytes of its slabs, for each object that they hold.
double bytes_per_object(slabmt_cache *cache)
{
    slabmt_stats stats = SLABMT_STATS_INIT;
    REQUIRE(slabmt_cache_stats(cache, &stats) == 0);
    return double(stats.mapped_bytes) / double(slabmt_cache_capacity(cache));
}

// Frees `blocks` in address order, and follows the number of empty slabs. It must rise to `most`,
// and fall by `released` whenever it would pass that.
void check_release_policy(Blocks blocks, size_t most, size_t released,
                          const std::function<int(slabmt_stats *)> &read_stats)
{
    std::sort(blocks.begin(), blocks.end());
    size_t highest = 0;
    size_t slabs_before = 0;
    std::set<size_t> drops;
    for (void *block : blocks) {
        slabmt_free(block);
        slabmt_stats stats = SLABMT_STATS_INIT;
        REQUIRE(read_stats(&stats) == 0);
        size_t slabs = stats.empty_slabs + stats.partial_slabs + stats.full_slabs;
        if (slabs < slabs_before)
            drops.insert(slabs_before - slabs);
        slabs_before = slabs;
        highest = std::max<size_t>(highest, stats.empty_slabs);
    }
    CHECK(highest <= most);
    CHECK(highest > most - released);
    REQUIRE(!drops.empty());
    for (size_t drop : drops)
        CHECK(drop % released == 0);
}

} // namespace

TEST_CASE("random cache calls agree with a model", "[cache]")
{
    slabmt_lock_mode mode = EVERY_MODE;
    size_t size = GENERATE(1, 40, 3000, 70000);
    CAPTURE(mode, size);
    Ledger ledger(size);
    ledger.options.max_empty_slabs = 2;
    Cache cache = ledger.cache(mode);
    std::mt19937 random(size + mode);
    Blocks live;
    for (int step = 0; step < 200; step++) {
        size_t count = 1 + random() % (size < page_size ? 200 : 10);
        std::shuffle(live.begin(), live.end(), random);
        Blocks leaving(live.end() - std::min(count, live.size()), live.end());
        Blocks arriving;
        switch (random() % 8) {
        case 0:
        case 1:
            arriving = allocate(cache, count);
            break;
        case 2:
            arriving.resize(count);
            REQUIRE(slabmt_cache_alloc_batch(cache, arriving.data(), count) == 0);
            break;
        case 3:
        case 4:
            free_all(cache, leaving);
            live.resize(live.size() - leaving.size());
            break;
        case 5:
            slabmt_cache_free_batch(cache, leaving.data(), leaving.size());
            live.resize(live.size() - leaving.size());
            break;
        case 6:
            REQUIRE(slabmt_cache_reserve(cache, count) == 0);
            break;
        default:
            random() % 2 ? slabmt_cache_trim(cache) : smt_reclaim_age();
            smt_heap_check();
        }
        live.insert(live.end(), arriving.begin(), arriving.end());
        REQUIRE(ledger.are_intact(arriving));
        REQUIRE(are_disjoint(live, size));
        REQUIRE(slabmt_cache_count(cache) == live.size());
        REQUIRE(slabmt_cache_capacity(cache) >= live.size());
    }
    free_all(cache, live);
}

TEST_CASE("caches refuse bad arguments", "[cache]")
{
    auto error_with = [](size_t slabmt_cache_options::*field, size_t value, size_t size = 64) {
        slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
        options.*field = value;
        return ERRNO_OF(slabmt_cache_create("test", size, SLABMT_LOCK_SPIN, &options));
    };
    CHECK(ERRNO_OF(slabmt_cache_create("test", 0, SLABMT_LOCK_SPIN, nullptr)) == EINVAL);
    CHECK(ERRNO_OF(slabmt_cache_create("test", MiB + 1, SLABMT_LOCK_SPIN, nullptr)) == EINVAL);
    CHECK(ERRNO_OF(slabmt_cache_create("test", 64, slabmt_lock_mode(3), nullptr)) == EINVAL);
    CHECK(error_with(&slabmt_cache_options::size, 0) == EINVAL);
    CHECK(error_with(&slabmt_cache_options::alignment, 24) == EINVAL);
    CHECK(error_with(&slabmt_cache_options::alignment, 2 * MiB) == EINVAL);
    CHECK(error_with(&slabmt_cache_options::slab_size, page_size / 2) == EINVAL);
    CHECK(error_with(&slabmt_cache_options::slab_size, 3 * page_size) == EINVAL);
    CHECK(error_with(&slabmt_cache_options::slab_size, 32 * MiB) == EINVAL);
    CHECK(error_with(&slabmt_cache_options::slab_size, page_size, 2 * page_size) == EINVAL);
    slabmt_cache_destroy(nullptr);
}

TEST_CASE("objects have the size and alignment that were asked for", "[cache]")
{
    size_t size = GENERATE(size_t{1}, size_t{24}, size_t{1000}, MiB);
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.alignment = GENERATE(size_t{0}, size_t{1}, size_t{8}, size_t{64}, 4 * KiB, MiB);
    CAPTURE(size, options.alignment);
    Cache cache = make_cache(size, SLABMT_LOCK_SPIN, options);
    CHECK(slabmt_cache_object_size(cache) == size);

    Blocks objects = allocate(cache, std::max(size, options.alignment) < MiB ? 500 : 10);
    CHECK(are_disjoint(objects, size));
    for (void *object : objects)
        REQUIRE(is_aligned(memset(object, 1, size), options.alignment ? options.alignment : 16));
    // Freeing must not spill into the neighbours of objects that are smaller than a pointer.
    for (void *object : objects) {
        REQUIRE(is_filled(object, size, 1));
        slabmt_cache_free(cache, object);
    }
    slabmt_cache_free(cache, nullptr);
    CHECK(slabmt_cache_count(cache) == 0);
}

TEST_CASE("objects stay constructed across free and alloc", "[cache]")
{
    Ledger ledger(600);
    Cache cache = ledger.cache(EVERY_MODE);
    for (int round = 0; round < 100; round++) {
        Blocks objects = allocate(cache, 200);
        REQUIRE(ledger.are_intact(objects));
        free_all(cache, objects);
    }
    CHECK(ledger.constructions <= slabmt_cache_capacity(cache));
}

TEST_CASE("trimming leaves the free objects of a partly used slab whole", "[cache]")
{
    Ledger ledger(2 * page_size);
    ledger.options.slab_size = 64 * page_size;
    Cache cache = ledger.cache(EVERY_MODE);
    Blocks objects = allocate(cache, 20);
    free_all(cache, Blocks(objects.begin() + 1, objects.end()));
    slabmt_cache_trim(cache);
    slabmt_trim();
    Blocks again = allocate(cache, 19);
    CHECK(ledger.are_intact(again));
    again.push_back(objects[0]);
    free_all(cache, again);
}

TEST_CASE("trim and destroy destruct objects that idle threads hold in magazines", "[cache]")
{
    IdleThread idle;
    Ledger ledger(64);
    Cache cache = ledger.cache(EVERY_MODE);
    idle.run([&] { free_all(cache, allocate(cache, 5000)); });
    if (GENERATE(true, false)) {
        slabmt_cache_trim(cache);
        CHECK(slabmt_cache_capacity(cache) == 0);
    } else {
        cache.reset();
    }
    CHECK(ledger.constructed() == 0);
}

TEST_CASE("a constructor that fails fails the allocation, and nothing is lost", "[cache]")
{
    Ledger ledger(64);
    ledger.failure = GENERATE(EMFILE, -1);
    ledger.fail_after = GENERATE(0, 1, 37);
    int expected = ledger.failure > 0 ? ledger.failure : ENOMEM;
    Cache cache = ledger.cache(EVERY_MODE);

    Blocks objects = allocate(cache, ledger.fail_after);
    void *batch[5];
    CHECK(ERRNO_OF(slabmt_cache_alloc(cache)) == expected);
    CHECK(slabmt_cache_alloc_batch(cache, batch, 5) == expected);
    CHECK(slabmt_cache_reserve(cache, 1000) == expected);
    CHECK(slabmt_cache_count(cache) == objects.size());
    smt_heap_check();

    ledger.fail_after = SIZE_MAX;
    Blocks later = allocate(cache, 100);
    CHECK(ledger.are_intact(later));
    free_all(cache, later);
    free_all(cache, objects);
}

TEST_CASE("callbacks may call the allocator", "[cache]")
{
    slabmt_lock_mode mode = EVERY_MODE;
    Cache parts(slabmt_cache_create("parts", 32, mode, nullptr));
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.context = parts.get();
    options.reclaim = [](void *) {
        slabmt_free(slabmt_malloc(3 * MiB));
        slabmt_arena_destroy(slabmt_arena_create("inner", SLABMT_LOCK_MUTEX, nullptr));
    };
    options.construct = [](void *object, void *source) {
        auto *members = static_cast<void **>(object);
        members[0] = slabmt_cache_alloc(static_cast<slabmt_cache *>(source));
        members[1] = slabmt_malloc(40 * KiB);
        slabmt_cache_destroy(slabmt_cache_create("inner", 8, SLABMT_LOCK_MUTEX, nullptr));
        return 0;
    };
    options.destruct = [](void *object, void *) {
        std::for_each_n(static_cast<void **>(object), 2, slabmt_free);
        slabmt_cache_destroy(slabmt_cache_create("inner", 8, SLABMT_LOCK_MUTEX, nullptr));
    };
    Cache cache = make_cache(KiB, mode, options);
    free_all(cache, allocate(cache, 200));
    CHECK(slabmt_cache_count(parts) >= 200);
    slabmt_trim();
    free_all(cache, allocate(cache, 200));
    cache.reset();
    CHECK(slabmt_cache_count(parts) == 0);
}

TEST_CASE("the reclaim callback gives up objects on trim, and before ENOMEM", "[cache]")
{
    Blocks spare;
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.context = &spare;
    options.reclaim = [](void *objects) {
        for (void *object : std::exchange(*static_cast<Blocks *>(objects), {}))
            slabmt_free(object);
    };
    Cache cache = make_cache(KiB, LOCKED_MODES, options);
    spare = allocate(cache, 3000);
    if (GENERATE(true, false)) {
        slabmt_trim();
    } else {
        MemoryCallsRefused refusal;
        CHECK(ERRNO_OF(slabmt_malloc(64 * KiB * MiB)) == ENOMEM);
    }
    CHECK(spare.empty());
    CHECK(slabmt_cache_capacity(cache) == 0);
}

TEST_CASE("the default slab wastes at most an eighth, up to objects of 1 MiB", "[cache]")
{
    std::vector<size_t> sizes;
    for (size_t size = 16; size < MiB; size += (size / 9 + 15) / 16 * 16)
        sizes.push_back(size);
    for (size_t size = 4 * KiB; size < MiB; size *= 2)
        sizes.insert(sizes.end(), {size, size + 16, 2 * size - 16, 2 * size});
    for (size_t size : sizes) {
        CAPTURE(size);
        Cache cache(slabmt_cache_create("test", size, SLABMT_LOCK_NONE, nullptr));
        Blocks objects = allocate(cache, 1);
        CHECK(bytes_per_object(cache) * 7 / 8 <= size);
        free_all(cache, objects);
    }
}

TEST_CASE("slabs may be as small as a page, and are coloured", "[cache]")
{
    constexpr size_t size = 1200; // leaves room for several colours with each page size
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.slab_size = page_size << GENERATE(0, 2);
    Cache cache = make_cache(size, EVERY_MODE, options);
    Blocks objects = allocate(cache, 1000);

    std::map<uintptr_t, size_t> population;
    std::set<uintptr_t> colours;
    for (void *object : objects) {
        auto address = reinterpret_cast<uintptr_t>(object);
        REQUIRE(address % options.slab_size + size <= options.slab_size);
        population[address / options.slab_size]++;
        colours.insert(address % options.slab_size % size);
    }
    CHECK(population.size() <= 1000 / (options.slab_size / size) * 11 / 10 + 8);
    CHECK(colours.size() > 1);
    free_all(cache, objects);
}

TEST_CASE("reserved objects are constructed ahead, and kept until the next reserve", "[cache]")
{
    Ledger ledger(500);
    Cache cache = ledger.cache(EVERY_MODE);
    REQUIRE(slabmt_cache_reserve(cache, 5000) == 0);
    CHECK(slabmt_cache_count(cache) == 0);
    CHECK(ledger.constructed() >= 5000);
    ledger.fail_after = 0;
    for (int round = 0; round < 2; round++) {
        for (int pass = 0; pass < 4; pass++)
            smt_reclaim_age();
        slabmt_cache_trim(cache);
        HardLimitReached limit;
        free_all(cache, allocate(cache, 5000));
    }
    CHECK(slabmt_cache_reserve(cache, SIZE_MAX) != 0);
    REQUIRE(slabmt_cache_reserve(cache, 0) == 0);
    slabmt_cache_trim(cache);
    CHECK(slabmt_cache_capacity(cache) == 0);
}

TEST_CASE("the maximum count is exact, whichever thread freed last", "[cache]")
{
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.max_count = GENERATE(1, 100, 3001);
    Cache cache = make_cache(64, EVERY_MODE, options);
    IdleThread idle;
    idle.run([&] { free_all(cache, allocate(cache, options.max_count)); });
    Blocks objects = allocate(cache, options.max_count);
    CHECK(ERRNO_OF(slabmt_cache_alloc(cache)) == ENOMEM);
    idle.run([&] { slabmt_free(objects[0]); });
    objects[0] = allocate(cache, 1)[0];
    CHECK(ERRNO_OF(slabmt_cache_alloc(cache)) == ENOMEM);
    free_all(cache, objects);
}

TEST_CASE("racing threads get no more than the maximum count", "[cache]")
{
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.max_count = 20000;
    Cache cache = make_cache(32, LOCKED_MODES, options);
    std::vector<Blocks> held(8);
    run_threads(held.size(), [&](unsigned index) {
        while (void *object = held[index].size() < 30000 ? slabmt_cache_alloc(cache) : nullptr)
            held[index].push_back(object);
    });
    CHECK(slabmt_cache_count(cache) == options.max_count);
    for (const Blocks &objects : held)
        free_all(cache, objects);
}

TEST_CASE("a batch is allocated whole or not at all", "[cache]")
{
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.max_count = 5000;
    Cache cache = make_cache(64, EVERY_MODE, options);
    Blocks objects(5001);
    CHECK(slabmt_cache_alloc_batch(cache, objects.data(), 5001) == ENOMEM);
    CHECK(slabmt_cache_alloc_batch(cache, objects.data(), 0) == 0);
    CHECK(slabmt_cache_count(cache) == 0);
    REQUIRE(slabmt_cache_alloc_batch(cache, objects.data(), 5000) == 0);
    CHECK(slabmt_cache_count(cache) == 5000);
    slabmt_cache_free_batch(cache, objects.data(), 5000);
    CHECK(slabmt_cache_count(cache) == 0);
}

TEST_CASE("with more than N empty slabs, M are released, and M defaults to N", "[cache]")
{
    constexpr size_t most = 6;
    slabmt_lock_mode mode = EVERY_MODE;
    size_t release = GENERATE(0, 2);
    auto with_policy = [&](auto options) {
        options.max_empty_slabs = most;
        options.release_slabs = release;
        return options;
    };
    SECTION("in a cache")
    {
        Cache cache = make_cache(8 * KiB, mode, with_policy(SLABMT_CACHE_OPTIONS_INIT));
        check_release_policy(allocate(cache, 2000), most, release ? release : most,
                             [&](slabmt_stats *stats) { return slabmt_cache_stats(cache, stats); });
    }
    SECTION("in an arena")
    {
        slabmt_arena_options options = with_policy(SLABMT_ARENA_OPTIONS_INIT);
        Arena arena(slabmt_arena_create("test", mode, &options));
        check_release_policy(allocate(arena, 2000, 8 * KiB), most, release ? release : most,
                             [&](slabmt_stats *stats) { return slabmt_arena_stats(arena, stats); });
    }
}

TEST_CASE("objects that are live when their cache is destroyed stay valid", "[cache]")
{
    Ledger ledger(100);
    Cache cache = ledger.cache(EVERY_MODE);
    Blocks survivors = allocate(cache, 3);
    free_all(cache, allocate(cache, 2000));
    cache.reset();
    ledger.abandoned = survivors.size();
    CHECK(ledger.constructed() == survivors.size());

    slabmt_trim();
    for (void *block : allocate(nullptr, 5000, 100))
        slabmt_free(memset(block, 0, 100));
    CHECK(ledger.are_intact(survivors));
    std::for_each(survivors.begin(), survivors.end(), slabmt_free);
    slabmt_trim();
    smt_heap_check();
}

TEST_CASE("a cache that is being destroyed refuses its own destructor's allocations", "[cache]")
{
    struct Calls {
        slabmt_cache *cache;
        size_t made, refused;
    } calls{};
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.context = &calls;
    options.destruct = [](void *, void *context) {
        auto *seen = static_cast<Calls *>(context);
        void *another = slabmt_cache_alloc(seen->cache);
        seen->made++;
        seen->refused += !another && errno == ENOMEM;
        slabmt_cache_free(seen->cache, another);
    };
    Cache cache = make_cache(64, EVERY_MODE, options);
    calls.cache = cache;
    free_all(cache, allocate(cache, 500));
    cache.reset();
    CHECK(calls.made >= 500);
    CHECK(calls.refused == calls.made);
    smt_heap_check();
}

TEST_CASE("destroy follows destructors that free objects of their own cache", "[cache]")
{
    struct Node {
        void *child;
    };
    static size_t constructed;
    static slabmt_cache *destroyed;
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.max_empty_slabs = 1;
    options.construct = [](void *object, void *) {
        static_cast<Node *>(object)->child = nullptr;
        constructed++;
        return 0;
    };
    options.destruct = [](void *object, void *) {
        constructed--;
        slabmt_free(static_cast<Node *>(object)->child);
        if (destroyed) {
            slabmt_cache_trim(destroyed);
            slabmt_trim();
        }
    };
    Cache cache = make_cache(KiB, EVERY_MODE, options);
    // Chains of ten, which cross slabs. Only their heads are freed.
    Blocks nodes = allocate(cache, 1000);
    std::shuffle(nodes.begin(), nodes.end(), std::mt19937(1));
    for (size_t i = 0; i < 900; i++)
        static_cast<Node *>(nodes[i])->child = nodes[i + 100];
    free_all(cache, Blocks(nodes.begin(), nodes.begin() + 100));
    destroyed = cache;
    cache.reset();
    destroyed = nullptr;
    CHECK(std::exchange(constructed, 0) == 0);
    smt_heap_check();
}
