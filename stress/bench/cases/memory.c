/* How much memory stays resident, through plain malloc. A case prints "idle" once it needs little
 * more CPU time, so that the driver can start the next one while this one waits. */
#include <pthread.h>
#include <stdio.h>

#include "common/burst.h"

#define MS ((uint64_t)1000000)

/* Threads that each run a burst, and then block until the main thread has taken its reading. */
struct crowd {
    void (*load)(struct burst *burst);
    struct burst *bursts;
    pthread_barrier_t barrier;
    struct team *team;
};

static uint64_t load_then_block(unsigned index, void *context)
{
    struct crowd *crowd = context;
    crowd->load(&crowd->bursts[index]);
    pthread_barrier_wait(&crowd->barrier);
    pthread_barrier_wait(&crowd->barrier);
    return 0;
}

static void crowd_prepare(struct crowd *crowd, unsigned threads, size_t capacity)
{
    crowd->bursts = scratch(threads, sizeof(struct burst));
    for (unsigned i = 0; i < threads; i++)
        crowd->bursts[i] = burst_new(i, capacity);
    pthread_barrier_init(&crowd->barrier, NULL, threads + 1);
}

static void crowd_run(struct crowd *crowd, unsigned threads)
{
    crowd->team = team_start(threads, load_then_block, crowd);
    pthread_barrier_wait(&crowd->barrier);
}

static void crowd_release(struct crowd *crowd)
{
    pthread_barrier_wait(&crowd->barrier);
    team_join(crowd->team);
}

static void report_after_idling(unsigned threads, size_t capacity, void (*load)(struct burst *),
                                unsigned seconds)
{
    struct crowd crowd = {.load = load};
    crowd_prepare(&crowd, threads, capacity);
    double start = resident_mib();
    crowd_run(&crowd, threads);
    uint64_t reading_time = now_ns() + scaled(1000 * MS * seconds);
    report("idle", 1);
    sleep_until(reading_time);
    report("mib", resident_mib() - start);
    crowd_release(&crowd);
}

#define FREE_ALL_SIZES UNIFORM(16, 4096)
#define KEEP_SOME_SIZES UNIFORM(256, 2048)

static void free_all_load(struct burst *burst)
{
    burst_allocate(burst, scaled(128 * MIB), FREE_ALL_SIZES);
    burst_free(burst, 0);
}

static void free_all(unsigned seconds)
{
    report_after_idling(8, burst_capacity(scaled(128 * MIB), FREE_ALL_SIZES), free_all_load,
                        seconds);
}

static void keep_some_load(struct burst *burst)
{
    burst_allocate(burst, scaled(128 * MIB), KEEP_SOME_SIZES);
    burst_free(burst, burst->count / 100);
}

static void keep_some(unsigned seconds)
{
    report_after_idling(8, burst_capacity(scaled(128 * MIB), KEEP_SOME_SIZES), keep_some_load,
                        seconds);
}

static void many_threads_load(struct burst *burst)
{
    burst_allocate(burst, 256 * KIB, UNIFORM(16, 512));
    burst_free(burst, 0);
    burst_allocate(burst, MIB, UNIFORM(512, 16 * KIB));
    burst_free(burst, 0);
}

static void many_threads(unsigned seconds)
{
    report_after_idling((unsigned)scaled(1000), burst_capacity(256 * KIB, UNIFORM(16, 512)),
                        many_threads_load, seconds);
}

static void first_phase(struct burst *burst)
{
    burst_allocate(burst, scaled(512 * MIB), UNIFORM(96, 96));
    burst_free(burst, 0);
}

static void second_phase(struct burst *burst)
{
    burst_allocate(burst, scaled(512 * MIB), UNIFORM(1000, 1000));
}

/* The peak shows whether one thread and size reuses what another thread and size just gave up. */
static void handover(unsigned unused)
{
    (void)unused;
    struct crowd first = {.load = first_phase};
    struct crowd second = {.load = second_phase};
    crowd_prepare(&first, 1, burst_capacity(scaled(512 * MIB), UNIFORM(96, 96)));
    crowd_prepare(&second, 1, burst_capacity(scaled(512 * MIB), UNIFORM(1000, 1000)));
    double start = resident_mib();
    crowd_run(&first, 1);
    crowd_run(&second, 1);
    report("mib", peak_resident_mib() - start);
    crowd_release(&first);
    crowd_release(&second);
}

/* Stacks for coroutines, of which only the top is used. */
static void stacks(unsigned unused)
{
    (void)unused;
    const size_t size = 256 * KIB;
    const size_t used = 8 * KIB;
    struct table table = table_new(scaled(8000));
    double start = resident_mib();
    for (size_t i = 0; i < table.count; i++) {
        char *stack = table.slots[i] = checked(malloc(size));
        memset(stack + size - used, 0x5a, used);
    }
    report("mib", resident_mib() - start);
}

/* The whole process, holding a few hundred blocks of many sizes. */
static void small_program(unsigned unused)
{
    (void)unused;
    struct rng rng = rng_seeded(0);
    struct table table = table_new(500);
    table_fill(table, &rng, SKEWED(16, 4 * KIB));
    table_churn(table, &rng, SKEWED(16, 4 * KIB), 5000);
    report("mib", resident_mib());
    table_clear(table);
}

enum { TIDE_THREADS = 2, TIDE_CYCLES = 25 };
#define TIDE_PERIOD (200 * MS)
#define TIDE_SIZES UNIFORM(16, 4096)

struct tide {
    struct burst bursts[TIDE_THREADS];
    pthread_barrier_t barrier;
    uint64_t faults_after_first_cycle;
};

static uint64_t tide_thread(unsigned index, void *context)
{
    struct tide *tide = context;
    for (size_t cycle = 0; cycle < TIDE_CYCLES; cycle++) {
        uint64_t start = now_ns();
        burst_allocate(&tide->bursts[index], scaled(32 * MIB), TIDE_SIZES);
        pthread_barrier_wait(&tide->barrier);
        if (cycle == 0 && index == 0) {
            tide->faults_after_first_cycle = page_faults();
            report("idle", 1);
        }
        sleep_until(start + scaled(TIDE_PERIOD / 2));
        burst_free(&tide->bursts[index], 0);
        sleep_until(start + scaled(TIDE_PERIOD));
    }
    return 0;
}

/* A load of 64 MiB that comes and goes every 200 ms. */
static void rise_and_fall(unsigned unused)
{
    (void)unused;
    struct tide tide;
    pthread_barrier_init(&tide.barrier, NULL, TIDE_THREADS);
    for (unsigned i = 0; i < TIDE_THREADS; i++)
        tide.bursts[i] = burst_new(i, burst_capacity(scaled(32 * MIB), TIDE_SIZES));
    uint64_t before = page_faults();
    run_together(TIDE_THREADS, tide_thread, &tide);
    uint64_t later = page_faults() - tide.faults_after_first_cycle;
    report("first_faults", (double)(tide.faults_after_first_cycle - before));
    report("later_faults", (double)later / (TIDE_CYCLES - 1));
}

/* The parameter is the number of seconds to stay idle, where a case does. */
int main(int argc, char **argv)
{
    static const struct bench_case cases[] = {
        {"free-all", free_all}, {"keep-1-percent", keep_some},    {"1000-threads", many_threads},
        {"handover", handover}, {"small-program", small_program}, {"rise-and-fall", rise_and_fall},
        {"stacks", stacks},
    };
    return run_case(cases, LENGTH(cases), argc, argv);
}
