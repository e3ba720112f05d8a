/* What the benchmark's programs share: a command line, threads, clocks and the kernel's figures.
 * Each program runs one named case and prints its results as lines of "name value". */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define LENGTH(array) (sizeof(array) / sizeof((array)[0]))

struct bench_case {
    const char *name;
    void (*run)(unsigned parameter);
};

/* The main function of `PROGRAM CASE PARAMETER WORK`. PARAMETER is a number of threads unless the
 * case says otherwise, and WORK is the factor that scaled() applies. */
int run_case(const struct bench_case *cases, size_t count, int argc, char **argv);
/* `amount` times the work factor, and at least 1. */
size_t scaled(size_t amount);
void report(const char *name, double value);
/* Prints a sum of what was read back from the blocks, which no allocator may change. */
void report_checksum(uint64_t checksum);

_Noreturn void fail(const char *what);

static inline void require(bool holds, const char *what)
{
    if (__builtin_expect(!holds, 0))
        fail(what);
}

struct team;
typedef uint64_t (*thread_body)(unsigned index, void *context);

/* Starts `count` threads, which run `body` as soon as each exists. */
struct team *team_start(unsigned count, thread_body body, void *context);
/* Waits for them, and returns the sum of their results. */
uint64_t team_join(struct team *team);
/* Starts and joins a team whose threads all exist before any of them begins. */
uint64_t run_together(unsigned count, thread_body body, void *context);

uint64_t now_ns(void);
void sleep_until(uint64_t ns);
/* Sorts `values`. */
double median(double *values, size_t count);

double resident_mib(void);
double peak_resident_mib(void);
uint64_t page_faults(void);

/* Zeroed and resident memory for a case's own books, which the allocator under test never sees. */
void *scratch(size_t count, size_t size);
