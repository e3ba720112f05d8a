// What the heap's tests share: owning handles, measurements, and faults to inject.
#pragma once

#include "support/catch.hpp"

#include <slabmt/slabmt.hpp>

extern "C" {
#include "heap/check.h"
#include "os/simulation.h"

void smt_reclaim_age(void); // its header uses C atomics
}

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <cstring>
#include <functional>
#include <future>
#include <map>
#include <mutex>
#include <random>
#include <set>
#include <thread>
#include <vector>

#include <unistd.h>

constexpr size_t KiB = 1024;
constexpr size_t MiB = 1024 * KiB;
inline const size_t page_size = sysconf(_SC_PAGESIZE);

// Each runs the rest of the test once for every mode.
#define EVERY_MODE GENERATE(SLABMT_LOCK_NONE, SLABMT_LOCK_SPIN, SLABMT_LOCK_MUTEX)
#define LOCKED_MODES GENERATE(SLABMT_LOCK_SPIN, SLABMT_LOCK_MUTEX)

// The errno of a call that returns a pointer, or 0 if it succeeds.
#define ERRNO_OF(call) (errno = 0, (call) ? 0 : errno)

using Blocks = std::vector<void *>;
using Extents = std::map<char *, size_t>;

// Owns a handle of the C API, and converts to it.
template <class T, void (*Destroy)(T *)>
struct Owner : std::unique_ptr<T, void (*)(T *)> {
    explicit Owner(T *handle) : std::unique_ptr<T, void (*)(T *)>(handle, Destroy)
    {
        REQUIRE(handle);
    }
    operator T *() const { return this->get(); }
};
using Arena = Owner<slabmt_arena, slabmt_arena_destroy>;
using Cache = Owner<slabmt_cache, slabmt_cache_destroy>;
using Pool = Owner<slabmt_pool, slabmt_pool_destroy>;

Arena make_arena(slabmt_lock_mode mode, size_t limit = 0);
// Also requires that the figures add up.
slabmt_usage usage_of(slabmt_arena *arena);
Extents blocks_of(slabmt_arena *arena);
Extents segments_of(slabmt_arena *arena);
size_t bytes_in(const Extents &extents);
bool lies_within(const Extents &extents, const void *start, size_t size);

// Each requires that all `count` allocations succeed. A null arena stands for slabmt_malloc.
Blocks allocate(slabmt_arena *arena, size_t count, size_t size);
Blocks allocate(slabmt_cache *cache, size_t count);
// Allocates until the arena refuses, and requires that it does so with ENOMEM.
Blocks exhaust(slabmt_arena *arena, size_t size);
void free_all(slabmt_arena *arena, const Blocks &blocks);
void free_all(slabmt_cache *cache, const Blocks &objects);

inline bool is_aligned(const void *block, size_t alignment)
{
    return reinterpret_cast<uintptr_t>(block) % alignment == 0;
}

bool is_filled(const void *block, size_t size, unsigned char byte);
bool are_disjoint(Blocks blocks, size_t size);

// Runs work(0) to work(count - 1), each on a thread of its own, and waits for them.
void run_threads(unsigned count, const std::function<void(unsigned)> &work);

// A thread that sleeps between the jobs that it is given, and keeps its magazines meanwhile.
class IdleThread
{
public:
    IdleThread();
    ~IdleThread();
    // Waits for the job. As the caller does nothing meanwhile, the job may use assertions.
    void run(const std::function<void()> &job);

private:
    std::mutex mutex_;
    std::condition_variable changed_;
    std::packaged_task<void()> job_;
    bool ending_ = false;
    std::thread thread_;
};

// While one exists, the system calls for memory fail, and are counted.
class MemoryCallsRefused
{
public:
    MemoryCallsRefused();
    ~MemoryCallsRefused();
    // The calls that this thread has tried.
    size_t attempts() const;
};

// While one exists, the default arena and every arena and cache that the OS backs cannot grow.
class HardLimitReached
{
public:
    HardLimitReached();
    ~HardLimitReached();
};

// Makes seeded random calls on `arena`, or on slabmt_malloc if that is null. Checks addresses,
// contents, walks and totals against a model, and frees everything at the end. Only a `bounded`
// arena may refuse an allocation.
void check_against_model(slabmt_arena *arena, unsigned seed, size_t largest, bool bounded);
