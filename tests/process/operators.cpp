// Every replaceable operator new and delete. With REPLACES_SOME, the program has its own plain
// pair, and the standard wants the array, sized and nothrow forms to go through that.
#include "runner.h"

#include <cstdint>
#include <cstdlib>
#include <new>
#include <slabmt/slabmt.h>
#include <string>
#include <vector>

namespace
{
constexpr std::size_t size = 100;
constexpr std::align_val_t wide{4096};
std::size_t own_news, own_deletes, handler_calls;

struct Form {
    void *(*allocate)(std::size_t);
    void (*release)(void *);
    std::size_t alignment;
    bool throws;
};

#define FORMS(new_, delete_)                                                                       \
    {[](std::size_t n) { return new_(n); }, [](void *p) { delete_(p); }, 16, true},                \
        {[](std::size_t n) { return new_(n); }, [](void *p) { delete_(p, size); }, 16, true},      \
        {[](std::size_t n) { return new_(n, std::nothrow); },                                      \
         [](void *p) { delete_(p, std::nothrow); }, 16, false},                                    \
        {[](std::size_t n) { return new_(n, wide); }, [](void *p) { delete_(p, wide); }, 4096,     \
         true},                                                                                    \
        {[](std::size_t n) { return new_(n, wide); }, [](void *p) { delete_(p, size, wide); },     \
         4096, true},                                                                              \
    {                                                                                              \
        [](std::size_t n) { return new_(n, wide, std::nothrow); },                                 \
            [](void *p) { delete_(p, wide, std::nothrow); }, 4096, false                           \
    }

const Form forms[] = {FORMS(operator new, operator delete),
                      FORMS(operator new[], operator delete[])};

slabmt_arena *bind_arena(std::size_t limit)
{
    slabmt_arena *arena = slabmt_arena_create("operators", SLABMT_LOCK_SPIN, nullptr);
    CHECK(arena && slabmt_arena_set_limit(arena, limit) == 0 && slabmt_arena_bind(arena) == 0);
    return arena;
}

std::size_t used_bytes(slabmt_arena *arena)
{
    slabmt_usage usage = SLABMT_USAGE_INIT;
    CHECK_EQ(slabmt_arena_usage(arena, &usage), 0);
    return usage.used;
}

// A throwing form must throw, and any other must return null.
void check_fails(const Form &form)
{
    try {
        CHECK(form.allocate(opaque_size(PTRDIFF_MAX)) == nullptr && !form.throws);
    } catch (const std::bad_alloc &) {
        CHECK(form.throws);
    }
}
} // namespace

#ifdef REPLACES_SOME
// Inlined, these would look to gcc like a mismatched pair.
[[gnu::noinline]] void *operator new(std::size_t bytes)
{
    own_news++;
    for (;;) {
        // A header shows at once if a block reaches the wrong delete.
        if (void *block = bytes < PTRDIFF_MAX ? std::malloc(bytes + 16) : nullptr)
            return static_cast<char *>(block) + 16;
        if (!std::get_new_handler())
            throw std::bad_alloc();
        std::get_new_handler()();
    }
}

[[gnu::noinline]] void operator delete(void *block) noexcept
{
    if (block) {
        own_deletes++;
        std::free(static_cast<char *>(opaque(block)) - 16);
    }
}
constexpr std::size_t forms_replaced = COUNT(forms) / 2;
#else
constexpr std::size_t forms_replaced = 0;
#endif

CASE(every_form_allocates_from_slabmt_and_frees_to_it)
{
    slabmt_arena *arena = bind_arena(0);
    own_news = own_deletes = 0;
    for (const Form &form : forms) {
        void *block = opaque(form.allocate(size));
        CHECK_EQ(reinterpret_cast<std::uintptr_t>(block) % form.alignment, 0);
        CHECK_LE(size, used_bytes(arena));
        form.release(block);
        form.release(opaque(nullptr));
        CHECK_EQ(used_bytes(arena), 0);
    }
    CHECK_EQ(own_news, forms_replaced);
    CHECK_EQ(own_deletes, forms_replaced);
    std::vector<std::string> strings(1000, std::string(100, 'x'));
    CHECK_LE(100 * strings.size(), used_bytes(arena));
}

CASE(without_memory_new_calls_the_handler_until_it_gives_up)
{
    for (const Form &form : forms) {
        check_fails(form);
        handler_calls = 0;
        std::set_new_handler([] {
            if (++handler_calls == 3)
                std::set_new_handler(nullptr);
        });
        check_fails(form);
        CHECK_EQ(handler_calls, 3);
    }
}

CASE(a_handler_may_throw_even_inside_a_nothrow_form)
{
    std::set_new_handler([] { throw std::bad_alloc(); });
    for (const Form &form : forms)
        check_fails(form);
}

CASE(new_retries_after_the_handler_made_room)
{
    std::set_new_handler([] {
        handler_calls++;
        slabmt_arena_set_limit(slabmt_arena_bound(), 0);
    });
    for (const Form &form : forms) {
        slabmt_arena *arena = bind_arena(1 << 20);
        handler_calls = 0;
        CHECK(opaque(form.allocate(2 << 20)) && handler_calls == 1);
        slabmt_arena_destroy(arena);
    }
}
