/* How often slabmt takes a lock that all CPUs share, on a simulated machine with one thread on each
 * of 256 CPUs. The threads inherit each other's blocks, and counting starts after a warm-up. */
#include <pthread.h>
#include <slabmt/slabmt.h>

#include "common/sessions.h"
#include "os/simulation.h"

enum { CPUS = 256, TURNS = 32 };

static _Thread_local unsigned own_cpu;

static unsigned current_cpu(void)
{
    return own_cpu;
}

struct simulation smt_simulation = {.cpus = CPUS, .cpu = current_cpu};

struct machine {
    struct sessions sessions;
    struct sizes sizes;
    size_t steps; /* in a turn */
    pthread_barrier_t barrier;
};

static uint64_t shared_locks(void)
{
    slabmt_stats stats = SLABMT_STATS_INIT;
    require(slabmt_process_stats(&stats) == 0, "cannot read statistics");
    return stats.shared_locks;
}

/* Returns the count at a moment when every thread is here, in the first thread, and else 0. */
static uint64_t count_together(struct machine *machine, unsigned index)
{
    pthread_barrier_wait(&machine->barrier);
    uint64_t count = index == 0 ? shared_locks() : 0;
    pthread_barrier_wait(&machine->barrier);
    return count;
}

static uint64_t cpu_thread(unsigned index, void *context)
{
    struct machine *machine = context;
    struct rng rng = rng_seeded(index);
    own_cpu = index;
    sessions_serve(&machine->sessions, &rng, machine->sizes, scaled(TURNS), machine->steps);
    uint64_t before = count_together(machine, index);
    sessions_serve(&machine->sessions, &rng, machine->sizes, scaled(TURNS), machine->steps);
    return count_together(machine, index) - before;
}

static void measure(unsigned threads, struct sizes sizes, size_t slots, size_t steps)
{
    struct machine machine = {
        .sessions = sessions_open(threads, slots), .sizes = sizes, .steps = steps};
    pthread_barrier_init(&machine.barrier, NULL, threads);
    uint64_t locks = run_together(threads, cpu_thread, &machine);
    require(shared_locks() > 0, "slabmt counted no shared lock at all, even to grow the heap");
    report("shared_locks", (double)locks);
    report("operations", (double)(2 * steps * scaled(TURNS) * threads));
    sessions_close(&machine.sessions);
}

static void small(unsigned threads)
{
    measure(threads, SKEWED(16, KIB), 500, 2000);
}

static void mixed(unsigned threads)
{
    measure(threads, SKEWED(8, 16 * KIB), 250, 1000);
}

static void medium(unsigned threads)
{
    measure(threads, SKEWED(32 * KIB, MIB), 4, 50);
}

int main(int argc, char **argv)
{
    static const struct bench_case cases[] = {
        {"small", small}, {"mixed", mixed}, {"medium", medium}};
    return run_case(cases, LENGTH(cases), argc, argv);
}
