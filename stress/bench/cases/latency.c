/* Times each malloc of one thread while another thread frees 1 GiB and gives it back to the OS. */
#include <malloc.h>
#include <pthread.h>
#include <stdatomic.h>

#include "cases/peers.h"
#include "common/burst.h"

enum { HISTOGRAM_NS = 1000000, ROUND_BLOCKS = 8192 };
#define HEAP_SIZES UNIFORM(16, 4096)

struct trial {
    pthread_barrier_t start;
    atomic_bool done;
    uint32_t *histogram; /* calls by nanoseconds taken; the last bin has all the slower ones */
    uint64_t calls;
    uint64_t worst_ns;
};

/* Each allocator has its own way to say this. */
static void trim(void)
{
    mallctl_function mallctl;
    void (*mi_collect)(bool force);
    void (*MallocExtension_ReleaseFreeMemory)(void);

    if (LOOK_UP(mallctl)) {
        mallctl("thread.tcache.flush", NULL, NULL, NULL, 0);
        require(mallctl("arena.4096.purge", NULL, NULL, NULL, 0) == 0, "cannot purge all arenas");
    } else if (LOOK_UP(mi_collect)) {
        mi_collect(true);
    } else if (LOOK_UP(MallocExtension_ReleaseFreeMemory)) {
        MallocExtension_ReleaseFreeMemory();
    } else {
        malloc_trim(0);
    }
}

static void record(struct trial *trial, uint64_t ns)
{
    trial->histogram[ns < HISTOGRAM_NS ? ns : HISTOGRAM_NS]++;
    trial->calls++;
    if (ns > trial->worst_ns)
        trial->worst_ns = ns;
}

/* A round holds about 20 MiB, more than thread caches do, so its calls reach the shared layers. */
static uint64_t timed_thread(unsigned index, void *context)
{
    struct trial *trial = context;
    struct rng rng = rng_seeded(index);
    struct table table = table_new(ROUND_BLOCKS);
    const struct sizes sizes = SKEWED(16, 16 * KIB);

    table_fill(table, &rng, sizes);
    table_clear(table);
    pthread_barrier_wait(&trial->start);
    do {
        for (size_t i = 0; i < table.count; i++) {
            size_t size = pick_size(&rng, sizes);
            uint64_t before = now_ns();
            void *block = checked(malloc(size));
            record(trial, now_ns() - before);
            table.slots[i] = stamp(block, size);
        }
        table_clear(table);
    } while (!atomic_load(&trial->done));
    return 0;
}

static double quantile_ns(const struct trial *trial, double quantile)
{
    uint64_t seen = 0;
    for (size_t ns = 0; ns < HISTOGRAM_NS; ns++) {
        seen += trial->histogram[ns];
        if ((double)seen >= quantile * (double)trial->calls)
            return (double)ns;
    }
    return (double)trial->worst_ns;
}

static void during_trim(unsigned unused)
{
    (void)unused;
    struct trial trial = {.histogram = scratch(HISTOGRAM_NS + 1, sizeof(uint32_t))};
    pthread_barrier_init(&trial.start, NULL, 2);
    struct burst heap = burst_new(1, burst_capacity(scaled(GIB), HEAP_SIZES));
    burst_allocate(&heap, scaled(GIB), HEAP_SIZES);
    double full = resident_mib();

    struct team *timed = team_start(1, timed_thread, &trial);
    pthread_barrier_wait(&trial.start);
    burst_free(&heap, 0);
    trim();
    atomic_store(&trial.done, true);
    team_join(timed);

    report("p50_ns", quantile_ns(&trial, 0.5));
    report("p999_ns", quantile_ns(&trial, 0.999));
    report("worst_ns", (double)trial.worst_ns);
    report("calls", (double)trial.calls);
    report("returned_mib", full - resident_mib());
}

int main(int argc, char **argv)
{
    static const struct bench_case cases[] = {{"during-trim", during_trim}};
    return run_case(cases, LENGTH(cases), argc, argv);
}
