/* slabmt-stress: rounds of work on many threads, with a check of the whole heap after each. */
#include "failure.h"
#include "footprint.h"
#include "heap/check.h"
#include "os/cpu.h"
#include "readers.h"
#include "shared.h"
#include "workers.h"

#include <slabmt/slabmt.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

enum { MIN_ROUNDS = 4, ROUND_SECONDS = 1, HANG_SECONDS = 120, QUARTERS = 4 };

/* The mean RSS in each quarter of the run. The first is warm-up; a leak shows in the last. */
static struct {
    double total_mib;
    unsigned samples;
} quarters[QUARTERS];

static double mean_mib(unsigned quarter)
{
    return quarters[quarter].total_mib / quarters[quarter].samples;
}

static double resident_mib(void)
{
    return (double)footprint().resident / (double)MIB;
}

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static void sleep_until(double deadline)
{
    while (now() < deadline)
        usleep(10000);
}

static void check_at_quiet_point(void)
{
    readers_settle();
    shared_close();
    smt_heap_check();
}

static uint64_t run_rounds(double seconds)
{
    unsigned rounds = (unsigned)(seconds / ROUND_SECONDS);
    if (rounds < MIN_ROUNDS)
        rounds = MIN_ROUNDS;
    uint64_t steps = 0;
    double start = now();
    for (unsigned round = 0; round < rounds; round++) {
        alarm(HANG_SECONDS);
        workers_resume();
        sleep_until(start + seconds * (round + 1) / rounds);
        double rss = resident_mib();
        steps = workers_pause();
        check_at_quiet_point();
        shared_open();

        quarters[round * QUARTERS / rounds].total_mib += rss;
        quarters[round * QUARTERS / rounds].samples++;
        printf("%7.1f s %12llu steps   RSS %7.1f MiB%c", now() - start, (unsigned long long)steps,
               rss, isatty(STDOUT_FILENO) && round + 1 < rounds ? '\r' : '\n');
        fflush(stdout);
    }
    return steps;
}

int main(int argc, char **argv)
{
    struct flags flags = flags_parse(argc, argv);
    failure_watch(argv[0], &flags);
    printf("slabmt-stress: %u threads, %g s, seed %llu, mix %s\n", flags.threads, flags.seconds,
           (unsigned long long)flags.seed, flags.mix);
    fflush(stdout);
    const char *options = getenv("SLABMT_OPTIONS");
    if (!options || !strcasestr(options, "decay"))
        REQUIRE(slabmt_option_set("decay", "1ms") == 0);

    struct random random = {flags.seed};
    readers_create();
    readers_join();
    shared_create(&random);
    workers_start(flags.threads, &random);
    uint64_t steps = run_rounds(flags.seconds);
    workers_stop();

    check_at_quiet_point();
    shared_destroy(&random);
    readers_destroy();
    readers_leave();
    slabmt_trim();
    smt_heap_check();
    printf("passed: %llu steps, CPU path %s, %llu rseq restarts, RSS %.1f MiB early, %.1f MiB "
           "late, %.1f MiB with all freed\n",
           (unsigned long long)steps, smt_cpu_uses_rseq ? "rseq" : "lock",
           (unsigned long long)smt_rseq_restarts, mean_mib(1), mean_mib(QUARTERS - 1),
           resident_mib());
    return 0;
}
