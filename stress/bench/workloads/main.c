#include "common/blocks.h"
#include "workloads/workloads.h"

/* For counting instructions: `thousands` of bare malloc and free pairs. One block stays live, or
 * some allocators would retire its page on every free. */
static void pairs(unsigned thousands)
{
    void *neighbour = block_new(64);
    uint64_t sum = 0;
    for (size_t i = 0; i < 1000 * (size_t)thousands; i++)
        sum += block_free(block_new(64));
    report_checksum(sum + block_free(neighbour));
}

int main(int argc, char **argv)
{
    static const struct bench_case cases[] = {
        {"one-size", one_size},
        {"random-small", random_small},
        {"random-100m", random_100m},
        {"trees", trees},
        {"server", server},
        {"producer-consumer", producer_consumer},
        {"short-threads", short_threads},
        {"false-sharing", false_sharing},
        {"mixed", mixed_sizes},
        {"medium", medium_sizes},
        {"large", large_sizes},
        {"realloc", realloc_growth},
        {"calloc", calloc_sizes},
        {"pairs", pairs},
    };
    return run_case(cases, LENGTH(cases), argc, argv);
}
