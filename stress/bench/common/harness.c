#include "common/harness.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#include "common/proc.h"

enum { NS_PER_SECOND = 1000000000 };

static double work_factor = 1;

int run_case(const struct bench_case *cases, size_t count, int argc, char **argv)
{
    for (size_t i = 0; argc == 4 && i < count; i++) {
        if (strcmp(argv[1], cases[i].name) != 0)
            continue;
        unsigned long parameter = strtoul(argv[2], NULL, 10);
        work_factor = strtod(argv[3], NULL);
        require(parameter >= 1 && parameter <= 4096, "PARAMETER is from 1 to 4096");
        require(work_factor > 0 && work_factor <= 1000, "WORK is above 0 and at most 1000");
        cases[i].run((unsigned)parameter);
        return 0;
    }
    fprintf(stderr, "usage: %s CASE PARAMETER WORK\ncases:", argv[0]);
    for (size_t i = 0; i < count; i++)
        fprintf(stderr, " %s", cases[i].name);
    fputc('\n', stderr);
    return 2;
}

size_t scaled(size_t amount)
{
    size_t result = (size_t)((double)amount * work_factor);
    return result ? result : 1;
}

void report(const char *name, double value)
{
    printf("%s %.9g\n", name, value);
    fflush(stdout);
}

void report_checksum(uint64_t checksum)
{
    printf("checksum %" PRIu64 "\n", checksum);
}

void fail(const char *what)
{
    fprintf(stderr, "%s: %s\n", program_invocation_short_name, what);
    _exit(1);
}

struct member {
    struct team *team;
    pthread_t thread;
    uint64_t result;
};

struct team {
    thread_body body;
    void *context;
    pthread_barrier_t *gate; /* or NULL */
    unsigned count;
    struct member members[];
};

static void *run_member(void *argument)
{
    struct member *member = argument;
    struct team *team = member->team;
    if (team->gate)
        pthread_barrier_wait(team->gate);
    member->result = team->body((unsigned)(member - team->members), team->context);
    return NULL;
}

static struct team *start_behind(pthread_barrier_t *gate, unsigned count, thread_body body,
                                 void *context)
{
    struct team *team = malloc(sizeof *team + count * sizeof(struct member));
    require(team, "out of memory");
    *team = (struct team){.body = body, .context = context, .gate = gate, .count = count};

    /* Stacks this small stay in glibc's stack cache, and never get huge pages. */
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 128 * KIB);
    for (struct member *member = team->members; member < team->members + count; member++) {
        member->team = team;
        require(pthread_create(&member->thread, &attributes, run_member, member) == 0,
                "cannot start a thread");
    }
    pthread_attr_destroy(&attributes);
    return team;
}

struct team *team_start(unsigned count, thread_body body, void *context)
{
    return start_behind(NULL, count, body, context);
}

uint64_t team_join(struct team *team)
{
    uint64_t sum = 0;
    for (unsigned i = 0; i < team->count; i++) {
        pthread_join(team->members[i].thread, NULL);
        sum += team->members[i].result;
    }
    free(team);
    return sum;
}

uint64_t run_together(unsigned count, thread_body body, void *context)
{
    pthread_barrier_t gate;
    pthread_barrier_init(&gate, NULL, count);
    uint64_t sum = team_join(start_behind(&gate, count, body, context));
    pthread_barrier_destroy(&gate);
    return sum;
}

uint64_t now_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_SECOND + (uint64_t)now.tv_nsec;
}

void sleep_until(uint64_t ns)
{
    struct timespec until = {(time_t)(ns / NS_PER_SECOND), (long)(ns % NS_PER_SECOND)};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR)
        continue;
}

static int compare_doubles(const void *left, const void *right)
{
    double a = *(const double *)left;
    double b = *(const double *)right;
    return (a > b) - (a < b);
}

double median(double *values, size_t count)
{
    qsort(values, count, sizeof *values, compare_doubles);
    return (values[(count - 1) / 2] + values[count / 2]) / 2;
}

static double mib_from_kib(long kib)
{
    require(kib >= 0, "cannot read /proc/self");
    return (double)kib / 1024;
}

double resident_mib(void)
{
    return mib_from_kib(resident_kib());
}

double peak_resident_mib(void)
{
    return mib_from_kib(peak_resident_kib());
}

uint64_t page_faults(void)
{
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return (uint64_t)(usage.ru_minflt + usage.ru_majflt);
}

void *scratch(size_t count, size_t size)
{
    void *memory = mmap(NULL, count * size, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    require(memory != MAP_FAILED, "out of memory");
    return memory;
}
