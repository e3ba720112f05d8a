// What each layer's tests include first. The standard headers must all come before the library's,
// which turn the names of C's atomics into macros.
#pragma once

#include "os/machine.hpp"
#include "support/catch.hpp"

#include <algorithm>
#include <csignal>
#include <cstring>
#include <fstream>
#include <future>
#include <map>
#include <memory>
#include <random>
#include <set>
#include <utility>
#include <vector>

#include <sys/resource.h>

extern "C" {
#include "os/memory.h"
}

using Objects = std::vector<void *>;

// A seeded source of choices.
class Dice
{
public:
    explicit Dice(unsigned seed) : engine_(seed) {}
    size_t below(size_t bound) { return engine_() % bound; }

    // Removes a random item and returns it.
    template <class T>
    T draw(std::vector<T> &items)
    {
        std::swap(items[below(items.size())], items.back());
        T item = items.back();
        items.pop_back();
        return item;
    }

private:
    std::mt19937_64 engine_;
};

inline uintptr_t address_of(const void *pointer)
{
    return reinterpret_cast<uintptr_t>(pointer);
}

inline size_t bytes_in_memory(const void *start, size_t size)
{
    int pagemap = smt_os_open_pagemap();
    REQUIRE(pagemap >= 0);
    size_t resident = smt_os_resident(pagemap, start, size);
    smt_os_close_pagemap(pagemap);
    return resident;
}

// Requires that `job` aborts with a message that starts so.
inline void require_abort(const std::string &message, const std::function<void()> &job)
{
    Outcome outcome = run_in_child([&] {
        job();
        return true;
    });
    REQUIRE(outcome.errors.substr(0, message.size()) == message);
    REQUIRE(outcome.signal == SIGABRT);
}
