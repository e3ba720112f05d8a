#include "observe/poisson.h"

#define LN_2 0.6931471805599453
#define LARGEST ((double)((uint64_t)1 << 62))

/* n > 0. With n = m * 2^k and z = (m - 1) / (m + 1), ln m = 2 (z + z^3/3 + z^5/5 + ...). */
static double logarithm(uint64_t n)
{
    unsigned k = log2_floor(n);
    double m = (double)n / (double)((uint64_t)1 << k);
    double z = (m - 1) / (m + 1);
    double sum = 0;
    double power = z;
    for (unsigned odd = 1; odd < 18; odd += 2) {
        sum += power / odd;
        power *= z * z;
    }
    return k * LN_2 + 2 * sum;
}

/* 1 - e^-x, from the series for a small x and then by doubling that. */
static double chance_of_a_point(double x)
{
    if (x > 40)
        return 1;
    unsigned halvings = 0;
    for (; x > 1.0 / 64; halvings++)
        x /= 2;
    double chance = x * (1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5))));
    while (halvings--)
        chance *= 2 - chance;
    return chance;
}

static uint64_t whole(double value)
{
    return value > 0 ? (uint64_t)(value < LARGEST ? value : LARGEST) : 0;
}

uint64_t smt_poisson_distance(uint64_t random, uint64_t rate)
{
    enum { BITS = 52 };
    if (rate == 1)
        return 1;
    double exponential = BITS * LN_2 - logarithm((random >> (64 - BITS)) + 1);
    return whole(exponential * (double)rate) + 1;
}

struct weight smt_poisson_weight(size_t size, uint64_t rate)
{
    double chance = rate == 1 ? 1 : chance_of_a_point((double)size / (double)rate);
    return (struct weight){whole((double)size / chance + 0.5), whole(WHOLE_BLOCK / chance + 0.5)};
}
