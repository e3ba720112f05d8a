/* Fault injection. Each scenario runs in a fresh process for every N, with the Nth call for memory
 * failing: that one alone, or it and all that follow. Every call must succeed or give ENOMEM, live
 * data must stay whole, and nothing may leak. The program does not replace malloc, so the count
 * begins with slabmt's very first mapping. */
#include "heap/check.h"
#include "load.h"
#include "os/simulation.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/mman.h>

enum { MAX_HELD = 4096 };

static struct totals {
    atomic_size_t calls;    /* for memory, in the latest run */
    atomic_size_t refusals; /* that reached the scenario, in all runs */
    size_t mapped_at_end;   /* of the run with no fault */
} * totals;

static void (*scenario)(void);
static size_t first_failure, last_failure;

static bool refuse(enum os_call call)
{
    if (call != OS_MAP && call != OS_REMAP)
        return false;
    size_t number = ++totals->calls;
    return number >= first_failure && number <= last_failure;
}

static bool succeeded(int error)
{
    if (error) {
        CHECK_EQ(error, ENOMEM);
        CHECK(first_failure && totals->calls >= first_failure);
        totals->refusals++;
    }
    errno = 0;
    return !error;
}

static bool got(const void *result)
{
    CHECK(result || errno);
    return succeeded(result ? 0 : errno);
}

static struct held {
    void *ptr;
    size_t size;
} held[MAX_HELD];
static size_t held_count;

static void hold(void *ptr, size_t size)
{
    if (!got(ptr))
        return;
    CHECK(held_count < MAX_HELD);
    held[held_count++] = (struct held){ptr, smaller(size, 64 * KIB)};
    stamp(ptr, smaller(size, 64 * KIB), held_count);
}

static void release_held(void (*release)(void *))
{
    for (; held_count > 0; held_count--) {
        struct held *last = &held[held_count - 1];
        CHECK(stamp_holds(last->ptr, last->size, held_count));
        if (release)
            release(last->ptr);
    }
}

static void grow_last(size_t size)
{
    if (held_count == 0)
        return;
    void *grown = slabmt_realloc(held[held_count - 1].ptr, size);
    if (got(grown))
        held[held_count - 1].ptr = grown;
}

static void use_malloc_family(void)
{
    for (size_t size = 16; size <= 32 * KIB; size += size / 2)
        for (int n = 0; n < 50; n++)
            hold(slabmt_malloc(size), size);
    for (size_t size = 40 * KIB; size <= 80 * MIB; size *= 4) {
        void *zeros = slabmt_calloc(1, size);
        CHECK(!zeros || stamp_holds(zeros, smaller(size, MIB), 0));
        hold(zeros, size);
        grow_last(3 * size);
        hold(slabmt_aligned_alloc(16 * MIB, size), size);
    }
    grow_last(300 * MIB);
    release_held(slabmt_free);
}

static void use_arenas(void)
{
    for (slabmt_lock_mode mode = SLABMT_LOCK_NONE; mode <= SLABMT_LOCK_MUTEX; mode++) {
        slabmt_arena *arena = slabmt_arena_create("faults", mode, NULL);
        if (!got(arena))
            continue;
        for (size_t size = 24; size <= 20 * MIB; size *= 5)
            for (int n = 0; n < (size < MIB ? 20 : 1); n++)
                hold(slabmt_arena_alloc(arena, size), size);
        grow_last(60 * MIB);
        slabmt_usage usage = SLABMT_USAGE_INIT;
        CHECK_EQ(slabmt_arena_usage(arena, &usage), 0);
        for (size_t i = 0; i < held_count; i++)
            usage.used -= slabmt_usable_size(held[i].ptr);
        CHECK_EQ(usage.used, 0);
        release_held(NULL);
        slabmt_arena_destroy(arena);
        slabmt_trim();
    }
}

static int construct(void *object, void *constructed)
{
    ++*(size_t *)constructed;
    return object == NULL;
}

static void destruct(void *object, void *constructed)
{
    CHECK(object && (*(size_t *)constructed)-- > 0);
}

static void use_caches(void)
{
    for (size_t size = 100; size <= MIB; size *= 100) {
        size_t constructed = 0;
        slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
        options.construct = construct;
        options.destruct = destruct;
        options.context = &constructed;
        slabmt_cache *cache = slabmt_cache_create("faults", size, SLABMT_LOCK_SPIN, &options);
        if (!got(cache))
            continue;
        void *batch[500];
        size_t count = smaller(COUNT(batch), 16 * MIB / size);
        succeeded(slabmt_cache_reserve(cache, count));
        for (size_t n = 0; n < 2 * count; n++)
            hold(slabmt_cache_alloc(cache), size);
        if (succeeded(slabmt_cache_alloc_batch(cache, batch, count)))
            for (size_t i = 0; i < count; i++)
                hold(batch[i], size);
        CHECK_EQ(slabmt_cache_count(cache), held_count);
        release_held(slabmt_free);
        slabmt_cache_destroy(cache);
        CHECK_EQ(constructed, 0);
    }
}

static void use_pool(void)
{
    slabmt_pool *pool = slabmt_pool_create(10000, 16);
    if (!got(pool))
        return;
    for (int n = 0; n < 1000; n++)
        hold(slabmt_pool_alloc(pool), 100);
    if (succeeded(slabmt_pool_reserve(pool, 3000)))
        for (int n = 0; n < 3000; n++)
            hold(slabmt_pool_alloc(pool), 100);
    CHECK_EQ(slabmt_pool_count(pool), held_count);
    release_held(NULL);
    slabmt_pool_destroy(pool);
}

static void hold_a_burst(size_t unused)
{
    (void)unused;
    for (int n = 0; n < 500; n++)
        hold(slabmt_malloc(8000), 8000);
}

static void use_threads(void)
{
    for (int n = 0; n < 6; n++)
        on_threads(1, hold_a_burst);
    release_held(slabmt_free);
}

static void run_scenario(size_t failure)
{
    first_failure = failure;
    totals->calls = 0;
    smt_simulation.refuse = refuse;
    scenario();
    smt_heap_check();

    /* With memory to be had again, all must work, and end as it does without a fault. */
    smt_simulation.refuse = NULL;
    first_failure = 0;
    scenario();
    slabmt_trim();
    smt_heap_check();
    if (failure == 0)
        totals->mapped_at_end = footprint().mapped;
    /* The slack is for leaves of the address map, which depend on where the mappings fell. */
    CHECK_LE(footprint().mapped, totals->mapped_at_end + 2 * MIB);
}

static void fail_every_call(void (*chosen)(void))
{
    totals = mmap(NULL, sizeof *totals, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(totals != MAP_FAILED);
    pin_to_one_cpu();
    scenario = chosen;
    CHECK_EQ(in_child(run_scenario, 0), 0);
    size_t calls = totals->calls;
    for (size_t n = 1; n <= calls; n++) {
        for (int lasting = 0; lasting <= 1; lasting++) {
            last_failure = lasting ? SIZE_MAX : n;
            if (in_child(run_scenario, n) != 0)
                fail(__FILE__, __LINE__, "with calls %zu to %zu failing", n, last_failure);
        }
    }
    printf("%zu calls for memory, %zu ENOMEM results\n", calls, (size_t)totals->refusals);
    CHECK(calls >= 4 && totals->refusals >= calls);
}

CASE(the_malloc_family_survives_each_failed_mapping)
{
    fail_every_call(use_malloc_family);
}

CASE(arenas_survive_each_failed_mapping)
{
    fail_every_call(use_arenas);
}

CASE(caches_survive_each_failed_mapping)
{
    fail_every_call(use_caches);
}

CASE(pools_survive_each_failed_mapping)
{
    fail_every_call(use_pool);
}

CASE(new_threads_survive_each_failed_mapping)
{
    fail_every_call(use_threads);
}
