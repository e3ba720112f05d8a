/* Seeded sizes, and blocks that are written when allocated and read when freed. It is all inline,
 * so that a workload's loop calls nothing but the allocator. */
#pragma once

#include <stdlib.h>
#include <string.h>

#include "common/harness.h"

#define ALWAYS_INLINE static inline __attribute__((always_inline))

enum { TOUCH_STRIDE = 4096 };

/* A linear congruential generator, of which only the high half is used. */
struct rng {
    uint64_t state;
};

static inline struct rng rng_seeded(uint64_t seed)
{
    uint64_t mixed = (seed + 1) * 0x9e3779b97f4a7c15;
    return (struct rng){mixed ^ mixed >> 29};
}

ALWAYS_INLINE uint64_t rng_next(struct rng *rng)
{
    rng->state = rng->state * 6364136223846793005 + 1442695040888963407;
    return rng->state >> 32;
}

/* `bound` is at most 2^32. */
ALWAYS_INLINE size_t rng_below(struct rng *rng, size_t bound)
{
    return rng_next(rng) * bound >> 32;
}

/* Sizes from `min` to `max`. All are equally likely, unless `skewed`: then each doubling is, which
 * favours small blocks as programs do, and both bounds are powers of two. */
struct sizes {
    size_t min;
    size_t max;
    bool skewed;
};

#define UNIFORM(min, max) ((struct sizes){min, max, false})
#define SKEWED(min, max) ((struct sizes){min, max, true})

ALWAYS_INLINE size_t pick_size(struct rng *rng, struct sizes sizes)
{
    if (!sizes.skewed)
        return sizes.min + rng_below(rng, sizes.max - sizes.min + 1);
    size_t doublings = (size_t)(__builtin_ctzl(sizes.max) - __builtin_ctzl(sizes.min));
    size_t base = sizes.min << rng_below(rng, doublings);
    return base + rng_below(rng, base + 1);
}

/* Makes the compiler assume that the block is used, so it keeps the allocation and the stores. */
ALWAYS_INLINE void *escape(void *block)
{
    __asm__ volatile("" : : "r"(block) : "memory");
    return block;
}

ALWAYS_INLINE void *checked(void *block)
{
    require(block, "out of memory");
    return escape(block);
}

/* Writes to every page of bytes `from` to `to`, and to the last byte. */
ALWAYS_INLINE void touch(char *block, size_t from, size_t to)
{
    for (size_t offset = from; offset < to; offset += TOUCH_STRIDE)
        block[offset] = 1;
    block[to - 1] = 1;
}

/* Touches a block of 8 bytes or more, and keeps its size in its first word. */
ALWAYS_INLINE void *stamp(void *block, size_t size)
{
    touch(block, TOUCH_STRIDE, size);
    *(uint64_t *)block = size;
    return escape(block);
}

ALWAYS_INLINE void *block_new(size_t size)
{
    return stamp(checked(malloc(size)), size);
}

/* Frees a block, or NULL, and returns its stamp. */
ALWAYS_INLINE uint64_t block_free(void *block)
{
    if (!block)
        return 0;
    uint64_t size = *(uint64_t *)block;
    free(block);
    return size;
}

/* A table of blocks, some of which may be NULL. The functions return the sum of the stamps read. */
struct table {
    void **slots;
    size_t count;
};

static inline struct table table_new(size_t count)
{
    return (struct table){scratch(count, sizeof(void *)), count};
}

/* Every slot must be empty. */
ALWAYS_INLINE void table_fill(struct table table, struct rng *rng, struct sizes sizes)
{
    for (size_t i = 0; i < table.count; i++)
        table.slots[i] = block_new(pick_size(rng, sizes));
}

/* Replaces a random block `steps` times, which gives the blocks random lifetimes. */
ALWAYS_INLINE uint64_t table_churn(struct table table, struct rng *rng, struct sizes sizes,
                                   size_t steps)
{
    uint64_t sum = 0;
    for (size_t step = 0; step < steps; step++) {
        void **slot = &table.slots[rng_below(rng, table.count)];
        sum += block_free(*slot);
        *slot = block_new(pick_size(rng, sizes));
    }
    return sum;
}

static inline uint64_t table_clear(struct table table)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < table.count; i++) {
        sum += block_free(table.slots[i]);
        table.slots[i] = NULL;
    }
    return sum;
}

/* The whole life of a table of `count` blocks. */
ALWAYS_INLINE uint64_t churn(uint64_t seed, size_t count, struct sizes sizes, size_t steps)
{
    struct rng rng = rng_seeded(seed);
    struct table table = table_new(count);
    table_fill(table, &rng, sizes);
    uint64_t sum = table_churn(table, &rng, sizes, steps);
    return sum + table_clear(table);
}
