/* A burst allocates a number of bytes in blocks, writes all of them, and later frees them in random
 * order. Its books are resident from the start, so they add nothing to a rise in memory. */
#pragma once

#include "common/blocks.h"

struct burst {
    struct rng rng;
    struct table table;
    size_t count; /* slots in use */
};

/* Keeps room for `capacity` blocks. */
struct burst burst_new(uint64_t seed, size_t capacity);
/* A capacity that is enough for `bytes` of uniform `sizes`. */
size_t burst_capacity(size_t bytes, struct sizes sizes);
void burst_allocate(struct burst *burst, size_t bytes, struct sizes sizes);
/* Frees blocks at random until `keep` are left. */
void burst_free(struct burst *burst, size_t keep);
