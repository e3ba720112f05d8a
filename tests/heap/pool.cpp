// Typed pools.
#include "support.hpp"

namespace
{

struct point {
    double x, y, z;
};
SLABMT_POOL_DECLARE(point_pool, point);

char *take(slabmt_pool *pool)
{
    return static_cast<char *>(slabmt_pool_alloc(pool));
}

std::vector<char *> take(slabmt_pool *pool, size_t count)
{
    std::vector<char *> items(count);
    std::generate(items.begin(), items.end(), [=] { return take(pool); });
    REQUIRE(std::count(items.begin(), items.end(), nullptr) == 0);
    return items;
}

std::vector<char *> items_of(const slabmt_pool *pool)
{
    std::vector<char *> items;
    for (void *item = nullptr; (item = slabmt_pool_next(pool, item));)
        items.push_back(static_cast<char *>(item));
    return items;
}

// The lengths of the runs of adjacent items.
std::vector<size_t> runs_in(const std::vector<char *> &items, size_t stride)
{
    std::vector<size_t> runs;
    for (size_t index = 0; index < items.size(); index++) {
        if (index == 0 || items[index] != items[index - 1] + stride)
            runs.push_back(0);
        runs.back()++;
    }
    return runs;
}

size_t live_heap_bytes()
{
    slabmt_stats stats = SLABMT_STATS_INIT;
    REQUIRE(slabmt_arena_stats(nullptr, &stats) == 0);
    return stats.live_bytes;
}

} // namespace

TEST_CASE("random pool calls agree with a model", "[pool]")
{
    size_t size = GENERATE(1, 3, 24, 1000);
    size_t alignment = GENERATE(1, 8, 256);
    CAPTURE(size, alignment);
    Pool pool(slabmt_pool_create(size, alignment));
    std::mt19937 random(size + alignment);
    std::vector<char *> live;
    auto fill_of = [](char *item) { return reinterpret_cast<uintptr_t>(item) % 251; };

    for (int round = 0; round < 40; round++) {
        for (char *item : take(pool, random() % 500)) {
            REQUIRE(is_aligned(memset(item, fill_of(item), size), alignment));
            live.push_back(item);
        }
        std::shuffle(live.begin(), live.end(), random);
        for (size_t count = random() % 400; count > 0 && !live.empty(); count--) {
            REQUIRE(is_filled(live.back(), size, fill_of(live.back())));
            slabmt_pool_free(pool, live.back());
            live.pop_back();
        }
        if (round % 13 == 12)
            REQUIRE(slabmt_pool_reserve(pool, random() % 5000) == 0);
        if (round == 30) {
            slabmt_pool_clear(pool);
            live.clear();
        }
        std::vector<char *> visited = items_of(pool);
        std::sort(visited.begin(), visited.end());
        std::sort(live.begin(), live.end());
        REQUIRE((visited == live));
        REQUIRE(slabmt_pool_count(pool) == live.size());
    }
}

TEST_CASE("a pool hands out its lowest free address", "[pool]")
{
    size_t capacity = GENERATE(1000, 4096, 300001); // one to three levels above the bitmap
    Pool pool(slabmt_pool_create(1, 1));
    REQUIRE(slabmt_pool_reserve(pool, capacity) == 0);
    std::vector<char *> items = take(pool, capacity);
    REQUIRE(runs_in(items, 1).size() == 1);

    std::mt19937 random(capacity);
    std::set<char *> free_items;
    auto release = [&](size_t index) {
        if (free_items.insert(items[index]).second)
            slabmt_pool_free(pool, items[index]);
    };
    for (int round = 0; round < 100; round++) {
        for (size_t count = random() % 100; count > 0; count--)
            release(random() % capacity);
        for (size_t count = round % 10 ? 0 : random() % 900; count > 0; count--)
            release(round % 20 ? capacity - count : capacity - 900 + count);
        for (size_t count = random() % 400; count > 0 && !free_items.empty(); count--) {
            REQUIRE(take(pool) - items[0] == *free_items.begin() - items[0]);
            free_items.erase(free_items.begin());
        }
    }
}

TEST_CASE("items have no header, and each block is about 1.6 times the last", "[pool]")
{
    size_t before = live_heap_bytes();
    Pool pool(slabmt_pool_create(20, 8));
    std::vector<size_t> blocks = runs_in(take(pool, 100000), 24);
    REQUIRE(blocks.size() > 10);
    for (size_t index = 1; index + 1 < blocks.size(); index++)
        CHECK(std::abs(double(blocks[index]) / double(blocks[index - 1]) - 1.6) < 0.05);
    CHECK(live_heap_bytes() - before < 100000 * 24 * 17 / 10);
    pool.reset();
    CHECK(live_heap_bytes() == before);
}

TEST_CASE("an older block serves no allocation, and goes with its last item", "[pool]")
{
    Pool pool(slabmt_pool_create(64, 8));
    REQUIRE(slabmt_pool_reserve(pool, 1000) == 0);
    std::vector<char *> older = take(pool, 1000);
    char *first_of_newest = take(pool);
    size_t with_both = live_heap_bytes();

    for (size_t index = 1; index < older.size(); index++)
        slabmt_pool_free(pool, older[index]);
    CHECK(take(pool) - first_of_newest == 64);
    CHECK(live_heap_bytes() == with_both);
    slabmt_pool_free(pool, older[0]);
    CHECK(live_heap_bytes() <= with_both - 1000 * 64);
}

TEST_CASE("a steady population ends in one contiguous block", "[pool]")
{
    Pool pool(slabmt_pool_create(40, 8));
    std::vector<char *> items = take(pool, 3000);
    CHECK(runs_in(items_of(pool), 40).size() > 1);
    std::mt19937 random(1);
    for (int step = 0; step < 150000; step++) {
        char *&item = items[random() % items.size()];
        slabmt_pool_free(pool, item);
        item = take(pool);
    }
    CHECK(runs_in(items_of(pool), 40) == std::vector<size_t>{3000});
}

TEST_CASE("without memory, a pool still frees, and allocates up to its reserve", "[pool]")
{
    Pool pool(slabmt_pool_create(KiB, 8));
    std::vector<char *> early = take(pool, 100);
    REQUIRE(slabmt_pool_reserve(pool, 5000) == 0);

    HardLimitReached limit;
    for (char *item : early)
        slabmt_pool_free(pool, item);
    std::vector<char *> items = take(pool, 5000);
    CHECK(ERRNO_OF(slabmt_pool_alloc(pool)) == ENOMEM);
    CHECK(slabmt_pool_reserve(pool, 5001) == ENOMEM);
    CHECK(slabmt_pool_count(pool) == 5000);
    slabmt_pool_clear(pool);
    CHECK((take(pool, 5000) == items));
}

TEST_CASE("items may be freed during iteration", "[pool]")
{
    Pool pool(slabmt_pool_create(16, 16));
    take(pool, 5000);
    size_t visited = 0;
    for (void *item = slabmt_pool_next(pool, nullptr); item; visited++)
        slabmt_pool_free(pool, std::exchange(item, slabmt_pool_next(pool, item)));
    CHECK(visited == 5000);
    CHECK(items_of(pool).empty());
}

TEST_CASE("pools refuse bad arguments", "[pool]")
{
    CHECK(ERRNO_OF(slabmt_pool_create(0, 8)) == EINVAL);
    CHECK(ERRNO_OF(slabmt_pool_create(8, 0)) == EINVAL);
    CHECK(ERRNO_OF(slabmt_pool_create(8, 12)) == EINVAL);
    CHECK(ERRNO_OF(slabmt_pool_create(SIZE_MAX, 8)) == ENOMEM);
    CHECK(ERRNO_OF(slabmt_pool_create(8, size_t{1} << 63)) == ENOMEM);
    Pool pool(slabmt_pool_create(8, 8));
    CHECK(slabmt_pool_reserve(pool, SIZE_MAX) == ENOMEM);
    CHECK(slabmt_pool_reserve(pool, SIZE_MAX / 8 + 2) == ENOMEM);
    slabmt_pool_free(pool, nullptr);
    slabmt_pool_destroy(nullptr);
    CHECK(slabmt_pool_count(pool) == 0);
}

TEST_CASE("the macro declares a pool that takes only its own type", "[pool]")
{
    static_assert(!std::is_invocable_v<decltype(point_pool_free), point_pool *, int *>);
    static_assert(!std::is_invocable_v<decltype(point_pool_alloc), slabmt_pool *>);
    point_pool *pool = point_pool_create();
    REQUIRE(point_pool_reserve(pool, 100) == 0);
    point *first = point_pool_alloc(pool);
    point *second = point_pool_alloc(pool);
    CHECK(second == first + 1);
    CHECK(point_pool_next(pool, first) == second);
    point_pool_free(pool, first);
    CHECK(point_pool_count(pool) == 1);
    point_pool_clear(pool);
    CHECK(point_pool_next(pool, nullptr) == nullptr);
    point_pool_destroy(pool);
}
