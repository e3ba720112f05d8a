#include "magazine/magazine.h"

#include <string.h>

_Static_assert(sizeof(struct magazine) == CACHE_LINE, "the fast paths touch one line of it");

struct lock smt_drain_lock;

size_t smt_magazine_load(struct magazine *magazine, void *const *batch, size_t count)
{
    size_t held = LOAD(magazine->count);
    size_t moved = min_size(count, magazine->capacity - held);
    if (moved)
        memcpy(magazine->slots + held, batch + count - moved, moved * sizeof *batch);
    STORE(magazine->count, held + moved);
    return count - moved;
}

size_t smt_magazine_unload(struct magazine *magazine, void **batch)
{
    size_t half = magazine->capacity / 2;
    if (!half || LOAD(magazine->count) < magazine->capacity)
        return 0;
    memcpy(batch, magazine->slots, half * sizeof *batch);
    memcpy(magazine->slots, magazine->slots + half, half * sizeof *batch);
    STORE(magazine->count, half);
    return half;
}
