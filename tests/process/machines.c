/* A machine with 256 CPUs, pages of PAGE_KIB, and neither /proc nor /sys. */
#include "heap/check.h"
#include "load.h"
#include "os/cpu.h"
#include "os/simulation.h"
#include "sandbox.h"

#include <stdatomic.h>
#include <sys/mman.h>

#define PAGE_BYTES (PAGE_KIB * KIB)
enum { CPUS = 256 };

static unsigned cpu_numbers = CPUS;

/* Threads hop to a new CPU at every few looks, also in the middle of a call. */
static unsigned wandering_cpu(void)
{
    static atomic_uint hops;
    static _Thread_local unsigned looks, cpu;
    if (looks++ % 61 == 0)
        cpu = hops++ * 2654435761U;
    return cpu % cpu_numbers;
}

struct simulation smt_simulation = {
    .page_size = PAGE_BYTES, .cpus = CPUS, .cpu = wandering_cpu, .root = "/nonexistent"};

static void run_crowd(size_t threads)
{
    set_option("decay", "1ms");
    crowd_start(threads, use_everything);
    exercise(0);
    crowd_stop();
    CHECK(smt_cpu_count == CPUS && !smt_cpu_uses_rseq);
    smt_heap_check();
    free_traded_blocks();
    slabmt_trim();
    smt_heap_check();
}

CASE(threads_wander_over_all_cpus)
{
    run_crowd(12);
}

CASE(cpu_numbers_may_exceed_the_cpu_count)
{
    cpu_numbers = UINT32_MAX;
    set_option("thread_cache", "0");
    run_crowd(4);
}

CASE(purges_take_whole_pages_and_spare_live_neighbours)
{
    static void *blocks[20000];
    forbid_misaligned_madvise(PAGE_BYTES);
    for (size_t size = 600; size <= 200 * KIB; size = size * 5 / 2) {
        size_t count = smaller(COUNT(blocks), 32 * MIB / size);
        for (size_t i = 0; i < count; i++)
            blocks[i] = stamped_block(size);
        for (size_t i = 0; i < count; i++)
            if (i % 97 != 0)
                free_block(blocks[i]);
        slabmt_trim();
        smt_heap_check();
        for (size_t i = 0; i < count; i += 97)
            free_block(blocks[i]);
    }
    slabmt_trim();
    CHECK_LE(footprint().resident, 24 * MIB);
    _exit(0);
}

CASE(slabs_smaller_than_a_page_and_the_callers_memory_work)
{
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.slab_size = 4 * KIB; /* several of these may share a page */
    slabmt_cache *cache = slabmt_cache_create("small slabs", 64, SLABMT_LOCK_SPIN, &options);
    static void *objects[10000];
    CHECK(cache && slabmt_cache_alloc_batch(cache, objects, COUNT(objects)) == 0);
    for (size_t i = 0; i < COUNT(objects); i += 500) {
        stamp(objects[i], 64, i + 1);
        slabmt_cache_free_batch(cache, objects + i + 1, 499);
    }
    slabmt_trim();
    for (size_t i = 0; i < COUNT(objects); i += 500)
        CHECK(stamp_holds(objects[i], 64, i + 1));

    char *memory = mmap(NULL, MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memory += -(uintptr_t)memory % PAGE_BYTES;
    slabmt_arena *arena = slabmt_arena_create_in(NULL, SLABMT_LOCK_SPIN, memory, 512 * KIB);
    CHECK(arena && slabmt_arena_alloc(arena, 100) && slabmt_arena_alloc(arena, 100 * KIB));
    smt_heap_check();
}
