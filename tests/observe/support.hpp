#pragma once

#include "support/catch.hpp"

#include <slabmt/slabmt.h>

#include <memory>
#include <string>

using Arena = std::unique_ptr<slabmt_arena, decltype(&slabmt_arena_destroy)>;
using Cache = std::unique_ptr<slabmt_cache, decltype(&slabmt_cache_destroy)>;

constexpr size_t KiB = 1024;
constexpr size_t MiB = 1024 * KiB;

inline Arena new_arena(slabmt_lock_mode mode = SLABMT_LOCK_SPIN)
{
    return {slabmt_arena_create("arena", mode, nullptr), slabmt_arena_destroy};
}

inline Cache new_cache(size_t size, slabmt_lock_mode mode = SLABMT_LOCK_SPIN)
{
    return {slabmt_cache_create("cache", size, mode, nullptr), slabmt_cache_destroy};
}

/* A writer whose context is a std::string. It also allocates from slabmt, as any writer may. */
inline int append(const char *text, size_t length, void *string)
{
    slabmt_free(slabmt_malloc(length * 64));
    static_cast<std::string *>(string)->append(text, length);
    return 0;
}
