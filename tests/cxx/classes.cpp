// The classes of <slabmt/slabmt.hpp>.
#include <slabmt/slabmt.hpp>

#include "support/catch.hpp"

#include <map>
#include <numeric>
#include <stdexcept>
#include <string>
#include <unordered_map>
#include <vector>

namespace
{

size_t used(const slabmt::arena &arena)
{
    slabmt_usage usage = SLABMT_USAGE_INIT;
    REQUIRE(slabmt_arena_usage(arena.get(), &usage) == 0);
    return usage.used;
}

template <class Call>
int system_error_of(Call call)
{
    try {
        call();
    } catch (const std::system_error &error) {
        return error.code().value();
    }
    return 0;
}

struct alignas(256) Widget {
    static inline int alive = 0;
    static inline bool refuse = false;

    explicit Widget(int initial = 0) : value(initial)
    {
        if (refuse)
            throw std::domain_error("no more widgets");
        alive++;
    }
    Widget(const Widget &) = delete;
    ~Widget() { alive--; }

    int value;
};

struct WidgetsRefused {
    WidgetsRefused() { Widget::refuse = true; }
    ~WidgetsRefused() { Widget::refuse = false; }
};

bool is_aligned(const void *block, size_t alignment)
{
    return reinterpret_cast<uintptr_t>(block) % alignment == 0;
}

template <class T>
using ArenaVector = std::vector<T, slabmt::arena_allocator<T>>;

template <class T>
constexpr bool only_moves =
    std::is_nothrow_move_constructible_v<T> &&std::is_nothrow_move_assignable_v<T> &&
    !std::is_copy_constructible_v<T>;

static_assert(only_moves<slabmt::arena>);
static_assert(only_moves<slabmt::object_cache<Widget>>);
static_assert(only_moves<slabmt::pool<Widget>>);
static_assert(sizeof(slabmt::object_cache<Widget>::handle) == sizeof(void *));

} // namespace

TEST_CASE("an arena handle moves, and its last owner destroys the arena")
{
    alignas(65536) static char memory[65536];
    auto create = [] { return slabmt::arena("test", SLABMT_LOCK_NONE, memory, sizeof memory); };
    {
        slabmt::arena owner("test", SLABMT_LOCK_SPIN);
        owner = create();
        CHECK(system_error_of(create) == EINVAL);
    }
    CHECK(system_error_of(create) == 0);
}

TEST_CASE("scoped bindings nest, and end on an exception")
{
    slabmt::arena outer("outer", SLABMT_LOCK_SPIN);
    slabmt::arena inner("inner", SLABMT_LOCK_NONE);
    {
        slabmt::scoped_binding first(outer);
        CHECK_THROWS([&] {
            slabmt::scoped_binding second(inner);
            slabmt_malloc(32);
            throw std::exception();
        }());
        slabmt_malloc(64);
        slabmt::scoped_binding none(nullptr);
        CHECK(slabmt_arena_bound() == nullptr);
    }
    CHECK(slabmt_arena_bound() == nullptr);
    CHECK(used(inner) == 32);
    CHECK(used(outer) == 64);
}

TEST_CASE("pmr containers live in the resource's arena")
{
    slabmt::arena arena("test", GENERATE(SLABMT_LOCK_NONE, SLABMT_LOCK_MUTEX));
    slabmt::arena_resource resource(arena);
    {
        std::pmr::unordered_map<int, std::pmr::string> table(&resource);
        for (int key = 0; key < 1000; key++)
            table[key].assign(100, char('a' + key % 26));
        CHECK(table[27] == std::pmr::string(100, 'b'));
        CHECK(used(arena) > 1000 * 100);
    }
    for (size_t alignment = 1; alignment <= 65536; alignment *= 2) {
        for (size_t size : {0, 1, 5000}) {
            void *block = resource.allocate(size, alignment);
            CHECK(is_aligned(block, alignment));
            resource.deallocate(block, size, alignment);
        }
    }
    CHECK(used(arena) == 0);
}

TEST_CASE("resources and allocators are equal when their arenas are")
{
    slabmt::arena one("one", SLABMT_LOCK_NONE);
    slabmt::arena other("other", SLABMT_LOCK_NONE);
    CHECK(slabmt::arena_resource(one) == slabmt::arena_resource(one.get()));
    CHECK(slabmt::arena_resource(one) != slabmt::arena_resource(other));
    CHECK(slabmt::arena_resource(one) != *std::pmr::new_delete_resource());
    CHECK(slabmt::arena_allocator<int>(one) == slabmt::arena_allocator<char>(one.get()));
    CHECK(slabmt::arena_allocator<int>(one) != slabmt::arena_allocator<int>(other));
}

TEST_CASE("standard containers live in the allocator's arena")
{
    slabmt::arena arena("test", SLABMT_LOCK_SPIN);
    {
        using Entry = std::pair<const int, Widget>;
        std::map<int, Widget, std::less<>, slabmt::arena_allocator<Entry>> widgets(arena);
        for (int key = 0; key < 100; key++)
            CHECK(is_aligned(&widgets[key], alignof(Widget)));
        size_t with_map = used(arena);
        CHECK(with_map >= 100 * sizeof(Entry));
        auto shared = std::allocate_shared<Widget>(widgets.get_allocator(), 7);
        CHECK(used(arena) > with_map);
    }
    CHECK(used(arena) == 0);
}

TEST_CASE("assignment keeps a container in its arena, and swap trades arenas")
{
    slabmt::arena lasting("lasting", SLABMT_LOCK_NONE);
    ArenaVector<int> kept(lasting);
    {
        slabmt::arena brief("brief", SLABMT_LOCK_NONE);
        ArenaVector<int> made({1, 2, 3}, brief);
        kept.swap(made);
        CHECK(kept.get_allocator().get() == brief.get());
        kept.swap(made);
        kept = std::move(made);
    }
    CHECK(kept.get_allocator().get() == lasting.get());
    CHECK(std::accumulate(kept.begin(), kept.end(), 0) == 6);
}

TEST_CASE("an arena at its limit throws bad_alloc")
{
    slabmt_arena_options options = SLABMT_ARENA_OPTIONS_INIT;
    options.limit = 1 << 20;
    slabmt::arena arena("test", SLABMT_LOCK_MUTEX, options);
    ArenaVector<int> numbers({1, 2, 3}, arena);
    CHECK_THROWS_AS(numbers.resize(1 << 20), std::bad_alloc);
    CHECK(numbers.size() == 3);
    CHECK_THROWS_AS(slabmt::arena_resource(arena).allocate(2 << 20), std::bad_alloc);
    CHECK_THROWS_AS(numbers.get_allocator().allocate(SIZE_MAX / 4 + 2), std::bad_array_new_length);
}

TEST_CASE("cached objects keep their state, and are destroyed with the cache")
{
    {
        slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
        options.max_count = 1;
        slabmt::object_cache<Widget> cache("test", SLABMT_LOCK_NONE, options);
        auto widget = cache.acquire();
        CHECK(is_aligned(widget.get(), alignof(Widget)));
        CHECK(std::exchange(widget->value, 42) == 0);
        CHECK_THROWS_AS(cache.acquire(), std::bad_alloc);
        widget.reset();
        CHECK(slabmt_cache_count(cache.get()) == 0);
        CHECK(Widget::alive > 0);
        CHECK(cache.acquire()->value == 42);
    }
    CHECK(Widget::alive == 0);
}

TEST_CASE("a cached object's constructor throws through acquire and reserve")
{
    struct Holder {
        slabmt::object_cache<Widget> inner{"inner", SLABMT_LOCK_NONE};
        slabmt::object_cache<Widget>::handle widget = inner.acquire();
    };
    {
        slabmt::object_cache<Holder> cache("test", GENERATE(SLABMT_LOCK_NONE, SLABMT_LOCK_SPIN));
        {
            WidgetsRefused refusal;
            CHECK_THROWS_AS(cache.acquire(), std::domain_error);
            CHECK_THROWS_AS(cache.reserve(10), std::domain_error);
            CHECK(ECANCELED == (slabmt_cache_alloc(cache.get()) ? 0 : errno));
        }
        cache.reserve(10);
        CHECK(Widget::alive >= 10);
    }
    CHECK(Widget::alive == 0);
}

TEST_CASE("a typed cache refuses a second constructor")
{
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.construct = [](void *, void *) { return 0; };
    CHECK(system_error_of([&] { slabmt::object_cache<int>("test", SLABMT_LOCK_NONE, options); }) ==
          EINVAL);
}

TEST_CASE("a pool constructs, visits and destroys its items")
{
    slabmt::pool<Widget> pool;
    for (int value = 1; value <= 100; value++)
        CHECK(is_aligned(pool.emplace(value), alignof(Widget)));
    for (auto position = pool.begin(); position != pool.end();) {
        Widget &widget = *position++;
        if (widget.value % 2)
            pool.erase(&widget);
    }
    int sum = 0;
    for (const Widget &widget : std::as_const(pool))
        sum += widget.value;
    CHECK(sum == 2550);
    CHECK(pool.size() == 50);
    CHECK(Widget::alive == 50);
    CHECK(std::as_const(pool).begin() == pool.begin());

    if (GENERATE(true, false))
        pool.clear();
    else
        pool = slabmt::pool<Widget>();
    CHECK(pool.empty());
    CHECK(Widget::alive == 0);
}

TEST_CASE("a pool is unchanged by a failure")
{
    slabmt::pool<Widget> pool;
    WidgetsRefused refusal;
    CHECK_THROWS_AS(pool.emplace(), std::domain_error);
    CHECK_THROWS_AS(pool.reserve(SIZE_MAX), std::bad_alloc);
    CHECK(pool.empty());
}
