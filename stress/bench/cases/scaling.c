/* The cost of replacing a random block, when the heap holds 1 GiB and after it grew to 10 GiB. */
#include "common/blocks.h"

enum { ROUNDS = 5, STEPS = 300000, GROWTH = 10 };
#define SIZES UNIFORM(16, 4096)

/* Per malloc or free. The median leaves out the first round's settling. */
static double operation_ns(struct table table, struct rng *rng)
{
    double rounds[ROUNDS];
    size_t steps = scaled(STEPS);
    for (size_t i = 0; i < ROUNDS; i++) {
        uint64_t start = now_ns();
        table_churn(table, rng, SIZES, steps);
        rounds[i] = (double)(now_ns() - start) / (2 * (double)steps);
    }
    return median(rounds, ROUNDS);
}

static void heap_growth(unsigned unused)
{
    (void)unused;
    struct rng rng = rng_seeded(0);
    size_t blocks = scaled(2 * GIB / (SIZES.min + SIZES.max));
    struct table whole = table_new(GROWTH * blocks);
    struct table first = {whole.slots, blocks};
    struct table rest = {whole.slots + blocks, whole.count - blocks};

    table_fill(first, &rng, SIZES);
    report("small_ns", operation_ns(first, &rng));
    table_fill(rest, &rng, SIZES);
    report("large_ns", operation_ns(whole, &rng));
}

int main(int argc, char **argv)
{
    static const struct bench_case cases[] = {{"heap-growth", heap_growth}};
    return run_case(cases, LENGTH(cases), argc, argv);
}
