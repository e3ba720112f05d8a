// Binding an arena in a program whose malloc and new are slabmt's.
#include <slabmt/slabmt.hpp>

#include "support/catch.hpp"

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>

namespace
{

size_t live_blocks(const slabmt::arena &arena)
{
    size_t count = 0;
    auto visit = [](void *, size_t, void *total) { return ++*static_cast<size_t *>(total), 0; };
    REQUIRE(slabmt_arena_walk_blocks(arena.get(), visit, &count) == 0);
    return count;
}

} // namespace

TEST_CASE("malloc, new and a library's allocations are counted and limited in the bound arena")
{
    slabmt_arena_options options = SLABMT_ARENA_OPTIONS_INIT;
    options.limit = 1 << 20;
    slabmt::arena arena("test", SLABMT_LOCK_MUTEX, options);
    std::unique_ptr<int> number;
    std::string text;
    void *block = nullptr;
    bool refused = false;
    {
        slabmt::scoped_binding binding(arena);
        block = malloc(100);
        number = std::make_unique<int>(1);
        text.reserve(1000);
        try {
            text.reserve(2 << 20);
        } catch (const std::bad_alloc &) {
            refused = true;
        }
    }
    CHECK(refused);
    CHECK(block);
    CHECK(live_blocks(arena) == 3);
    free(block);
    CHECK(live_blocks(arena) == 2);
}

TEST_CASE("libc's own blocks outlive the arena that was bound when it made them")
{
    FILE *file = nullptr;
    {
        slabmt::arena arena("test", SLABMT_LOCK_MUTEX);
        {
            slabmt::scoped_binding binding(arena);
            file = tmpfile();
            if (file)
                fputs("buffered", file);
        }
        REQUIRE(file);
        CHECK(live_blocks(arena) == 0);
    }
    slabmt_trim();
    char text[16] = {};
    rewind(file);
    CHECK(fread(text, 1, sizeof text - 1, file) == strlen("buffered"));
    CHECK(std::string(text) == "buffered");
    CHECK(fclose(file) == 0);
}
