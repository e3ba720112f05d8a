#include "common/burst.h"

struct burst burst_new(uint64_t seed, size_t capacity)
{
    return (struct burst){.rng = rng_seeded(seed), .table = table_new(capacity)};
}

size_t burst_capacity(size_t bytes, struct sizes sizes)
{
    size_t expected = 2 * bytes / (sizes.min + sizes.max);
    return expected + expected / 8 + 256;
}

void burst_allocate(struct burst *burst, size_t bytes, struct sizes sizes)
{
    for (size_t held = 0; held < bytes;) {
        size_t size = pick_size(&burst->rng, sizes);
        require(burst->count < burst->table.count, "the burst has too few slots");
        burst->table.slots[burst->count++] = memset(checked(malloc(size)), 0x5a, size);
        held += size;
    }
}

void burst_free(struct burst *burst, size_t keep)
{
    void **slots = burst->table.slots;
    while (burst->count > keep) {
        size_t victim = rng_below(&burst->rng, burst->count);
        free(slots[victim]);
        slots[victim] = slots[--burst->count];
    }
}
