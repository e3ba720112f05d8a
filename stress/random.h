/* Seeded random choices (SplitMix64). Any value is a good seed. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct random {
    uint64_t state;
};

static inline uint64_t random_next(struct random *random)
{
    uint64_t bits = random->state += 0x9e3779b97f4a7c15U;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9U;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111ebU;
    return bits ^ (bits >> 31);
}

static inline size_t random_below(struct random *random, size_t bound)
{
    return random_next(random) % bound;
}

static inline bool one_in(struct random *random, size_t odds)
{
    return random_below(random, odds) == 0;
}

/* From 1 to `most`. Small sizes are the commonest, and each doubling is rarer than the last. */
static inline size_t random_size(struct random *random, size_t most)
{
    size_t bound = 64;
    while (bound < most && !one_in(random, 3))
        bound *= 2;
    return 1 + random_below(random, bound < most ? bound : most);
}
