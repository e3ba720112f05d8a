#include "support.hpp"

namespace
{

int record_extent(void *start, size_t size, void *extents)
{
    bool is_new = static_cast<Extents *>(extents)->emplace(static_cast<char *>(start), size).second;
    return is_new ? 0 : EEXIST;
}

Blocks repeat(size_t count, const std::function<void *()> &allocate_one)
{
    Blocks blocks(count);
    std::generate(blocks.begin(), blocks.end(), allocate_one);
    REQUIRE(std::count(blocks.begin(), blocks.end(), nullptr) == 0);
    return blocks;
}

std::atomic<bool> refusing;
thread_local size_t refused_calls;

bool refuse_memory_calls(os_call call)
{
    bool refused = refusing && call != OS_BARRIER;
    refused_calls += refused;
    return refused;
}

// Installed before any thread starts, since the maintenance thread reads the hook.
const bool hook_installed = (smt_simulation.refuse = refuse_memory_calls);

} // namespace

Arena make_arena(slabmt_lock_mode mode, size_t limit)
{
    slabmt_arena_options options = SLABMT_ARENA_OPTIONS_INIT;
    options.limit = limit;
    return Arena(slabmt_arena_create("test", mode, &options));
}

slabmt_usage usage_of(slabmt_arena *arena)
{
    slabmt_usage usage = SLABMT_USAGE_INIT;
    REQUIRE(slabmt_arena_usage(arena, &usage) == 0);
    REQUIRE(usage.total == usage.used + usage.available + usage.overhead);
    REQUIRE(std::max({usage.used, usage.available, usage.overhead}) <= usage.total);
    return usage;
}

Extents blocks_of(slabmt_arena *arena)
{
    Extents blocks;
    REQUIRE(slabmt_arena_walk_blocks(arena, record_extent, &blocks) == 0);
    return blocks;
}

Extents segments_of(slabmt_arena *arena)
{
    Extents segments;
    REQUIRE(slabmt_arena_walk_segments(arena, record_extent, &segments) == 0);
    return segments;
}

size_t bytes_in(const Extents &extents)
{
    size_t bytes = 0;
    for (auto [start, size] : extents)
        bytes += size;
    return bytes;
}

bool lies_within(const Extents &extents, const void *start, size_t size)
{
    char *first = static_cast<char *>(const_cast<void *>(start));
    auto extent = extents.upper_bound(first);
    if (extent == extents.begin())
        return false;
    --extent;
    return first + size <= extent->first + extent->second;
}

Blocks allocate(slabmt_arena *arena, size_t count, size_t size)
{
    return repeat(count,
                  [=] { return arena ? slabmt_arena_alloc(arena, size) : slabmt_malloc(size); });
}

Blocks allocate(slabmt_cache *cache, size_t count)
{
    return repeat(count, [=] { return slabmt_cache_alloc(cache); });
}

Blocks exhaust(slabmt_arena *arena, size_t size)
{
    constexpr size_t more_than_any_limit = 128 * MiB;
    Blocks blocks;
    while (blocks.size() * size < more_than_any_limit) {
        errno = 0;
        void *block = slabmt_arena_alloc(arena, size);
        if (!block)
            break;
        blocks.push_back(block);
    }
    int error = errno;
    REQUIRE(error == ENOMEM);
    return blocks;
}

void free_all(slabmt_arena *arena, const Blocks &blocks)
{
    for (void *block : blocks)
        slabmt_arena_free(arena, block);
}

void free_all(slabmt_cache *cache, const Blocks &objects)
{
    for (void *object : objects)
        slabmt_cache_free(cache, object);
}

bool is_filled(const void *block, size_t size, unsigned char byte)
{
    const auto *bytes = static_cast<const unsigned char *>(block);
    return size == 0 || (bytes[0] == byte && memcmp(bytes, bytes + 1, size - 1) == 0);
}

bool are_disjoint(Blocks blocks, size_t size)
{
    std::sort(blocks.begin(), blocks.end());
    auto overlap = [=](void *low, void *high) { return static_cast<char *>(low) + size > high; };
    return std::adjacent_find(blocks.begin(), blocks.end(), overlap) == blocks.end();
}

void run_threads(unsigned count, const std::function<void(unsigned)> &work)
{
    std::vector<std::thread> threads(count);
    for (unsigned index = 0; index < count; index++)
        threads[index] = std::thread(work, index);
    for (std::thread &thread : threads)
        thread.join();
}

IdleThread::IdleThread()
    : thread_([this] {
          for (std::unique_lock lock(mutex_);; job_ = {}, changed_.notify_all()) {
              changed_.wait(lock, [this] { return job_.valid() || ending_; });
              if (ending_)
                  return;
              job_();
          }
      })
{
}

IdleThread::~IdleThread()
{
    {
        std::lock_guard lock(mutex_);
        ending_ = true;
    }
    changed_.notify_all();
    thread_.join();
}

void IdleThread::run(const std::function<void()> &job)
{
    std::unique_lock lock(mutex_);
    job_ = std::packaged_task<void()>(job);
    std::future<void> outcome = job_.get_future();
    changed_.notify_all();
    changed_.wait(lock, [this] { return !job_.valid(); });
    outcome.get();
}

MemoryCallsRefused::MemoryCallsRefused()
{
    REQUIRE(hook_installed);
    refused_calls = 0;
    refusing = true;
}

MemoryCallsRefused::~MemoryCallsRefused()
{
    refusing = false;
}

size_t MemoryCallsRefused::attempts() const
{
    return refused_calls;
}

HardLimitReached::HardLimitReached()
{
    slabmt_trim();
    REQUIRE(slabmt_option_set("hard_limit", "1") == 0);
}

HardLimitReached::~HardLimitReached()
{
    slabmt_option_set("hard_limit", "0");
}
