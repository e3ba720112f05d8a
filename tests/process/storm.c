/* What ThreadSanitizer cannot see: restartable sequences, and the membarrier of a remote drain.
 * Threads do little but allocate and free, while signals, preemption and trims cut in. */
#include "heap/check.h"
#include "load.h"
#include "os/cpu.h"
#include "os/simulation.h"

#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <time.h>

#ifndef sigev_notify_thread_id
#define sigev_notify_thread_id _sigev_un._tid
#endif

#if defined(__x86_64__) && __has_include(<sys/rseq.h>)
#include <sys/rseq.h>
#include <sys/syscall.h>
#define SEQUENCES_EXPECTED 1
#else
#define SEQUENCES_EXPECTED 0
#endif

enum { THREADS = 16, HELD = 24, SIGNALS = 6000, SIGNAL_EVERY_US = 100, RESTARTS = 20 };

static atomic_size_t signals, barriers;

/* Yielding makes another thread use this CPU's magazines in the middle of the interrupted call. */
static void on_signal(int number)
{
    (void)number;
    if (signals++ % 4 == 0)
        sched_yield();
}

static bool count_barriers(enum os_call call)
{
    barriers += call == OS_BARRIER;
    return false;
}

/* A block with two owners gets the wrong tag, or is freed twice. */
static void juggle(struct random *random)
{
    volatile uint64_t *held[HELD];
    uint64_t tag = random_next(random);
    size_t size = 16 << tag % 2;
    size_t count = 1 + tag / 2 % HELD;
    for (size_t i = 0; i < count; i++) {
        CHECK((held[i] = malloc(size)));
        held[i][0] = held[i][1] = tag + i;
    }
    for (size_t i = 0; i < count; i++) {
        CHECK(held[i][0] == tag + i && held[i][1] == tag + i);
        free((void *)held[i]);
    }
}

/* Each thread has its own timer, since a signal for the process may wait on a preempted thread. */
static void start_signals(void)
{
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGALRM};
    event.sigev_notify_thread_id = gettid();
    struct timespec period = {.tv_nsec = SIGNAL_EVERY_US * 1000};
    timer_t timer;
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &(struct itimerspec){period, period}, NULL) == 0);
}

static void (*storm_step)(struct random *);

static void step_under_signals(struct random *random)
{
    static _Thread_local bool has_timer;
    storm_step(random);
    if (!has_timer)
        start_signals();
    has_timer = true;
}

static void storm(size_t threads, void (*step)(struct random *))
{
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_RESTART};
    CHECK(sigaction(SIGALRM, &action, NULL) == 0);
    smt_simulation.refuse = count_barriers;
    storm_step = step;
    crowd_start(threads, step_under_signals);
    /* On a busy machine fewer signals land in a sequence, so allow up to ten times as many. */
    while (signals < SIGNALS ||
           (smt_cpu_uses_rseq && smt_rseq_restarts < RESTARTS && signals < 10 * SIGNALS)) {
        usleep(200);
        slabmt_trim();
    }
    crowd_stop();
    smt_heap_check();
    printf("CPU path %s: %zu signals, %zu sequences aborted, %zu barriers\n",
           smt_cpu_uses_rseq ? "rseq" : "lock", (size_t)signals, (size_t)smt_rseq_restarts,
           (size_t)barriers);
}

static void check_sequences_were_aborted(void)
{
    if (smt_cpu_uses_rseq)
        CHECK_LE(RESTARTS, smt_rseq_restarts);
    else
        CHECK_EQ(smt_rseq_restarts, 0);
}

CASE(cpu_magazines_survive_a_storm_on_one_cpu)
{
    pin_to_one_cpu();
    set_option("thread_cache", "0");
    storm(THREADS, juggle);
    check_sequences_were_aborted();
}

CASE(thread_magazines_survive_a_storm_on_one_cpu)
{
    pin_to_one_cpu();
    storm(THREADS, juggle);
    CHECK_LE(10, barriers);
}

static cpu_set_t allowed;

static void juggle_and_migrate(struct random *random)
{
    juggle(random);
    if (one_in(random, 2000)) {
        cpu_set_t elsewhere = allowed;
        if (CPU_COUNT(&allowed) > 1)
            CPU_CLR(sched_getcpu(), &elsewhere);
        CHECK(sched_setaffinity(0, sizeof elsewhere, &elsewhere) == 0);
    }
}

CASE(cpu_magazines_survive_migration_and_drains_from_other_cpus)
{
    CHECK(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
    set_option("thread_cache", "0");
    storm(4, juggle_and_migrate);
    check_sequences_were_aborted();
}

CASE(thread_magazines_survive_drains_while_their_threads_run)
{
    storm(2, juggle);
    CHECK_LE(10, barriers);
}

CASE(the_cpu_path_follows_glibcs_use_of_rseq)
{
    free_block(stamped_block(1));
#if SEQUENCES_EXPECTED
    CHECK_EQ(smt_cpu_uses_rseq, __rseq_size > 0);
#else
    CHECK(!smt_cpu_uses_rseq);
#endif
}

#if SEQUENCES_EXPECTED
static void juggle_with_or_without_rseq(struct random *random)
{
    static _Thread_local bool decided;
    static atomic_uint deciders;
    if (!decided && deciders++ % 2 == 0 && __rseq_size > 0)
        CHECK(syscall(SYS_rseq, (char *)__builtin_thread_pointer() + __rseq_offset,
                      sizeof(struct rseq), RSEQ_FLAG_UNREGISTER, RSEQ_SIG) == 0);
    decided = true;
    juggle(random);
}
#endif

CASE(threads_without_rseq_work_beside_threads_with_it)
{
#if SEQUENCES_EXPECTED
    pin_to_one_cpu();
    set_option("thread_cache", "0");
    storm(THREADS, juggle_with_or_without_rseq);
#else
    skip("this platform has no rseq path");
#endif
}
