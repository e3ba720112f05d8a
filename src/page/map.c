#include "page/map.h"

#define LEAF_SPAN ((uintptr_t)1 << LEAF_SHIFT)

_Atomic(struct leaf *) smt_map_root[ROOT_LEAVES];

bool smt_map_cover(const char *start, size_t size)
{
    size_t last = ((uintptr_t)start + size - 1) >> LEAF_SHIFT;
    if (last >= ROOT_LEAVES)
        return false;
    size_t leaf_size = round_up(sizeof(struct leaf), smt_os_page);
    for (size_t index = (uintptr_t)start >> LEAF_SHIFT; index <= last; index++) {
        /* Acquire and release: both pair with the exchange in another caller, whose mapping of
         * the leaf must come before our writes to it. */
        if (atomic_load_explicit(&smt_map_root[index], memory_order_acquire))
            continue;
        struct leaf *leaf = smt_os_map_sparse(leaf_size);
        struct leaf *none = NULL;
        if (!leaf)
            return false;
        if (!atomic_compare_exchange_strong_explicit(&smt_map_root[index], &none, leaf,
                                                     memory_order_acq_rel, memory_order_acquire))
            smt_os_unmap(leaf, leaf_size);
    }
    return true;
}

bool smt_map_set_segment(const char *start, size_t size, struct segment *segment)
{
    bool used_before = false;
    for (const char *at = start; at < start + size; at += HUGE_PAGE) {
        used_before |= map_segment(at) != NULL;
        STORE(map_leaf(at)->segments[map_tile(at) / (HUGE_PAGE / TILE)], segment);
    }
    return used_before;
}

void smt_map_set_tiles(const char *start, size_t size, uintptr_t owner, uint8_t size_class)
{
    struct leaf *leaf = map_leaf(start); /* a slab is aligned, so it lies in one leaf */
    for (size_t tile = map_tile(start), end = tile + size / TILE; tile < end; tile++) {
        STORE(leaf->owners[tile], owner);
        /* Other CPUs read this line on every free: leave it clean if possible. */
        if (LOAD(leaf->classes[tile]) != size_class * CACHE_LINE)
            STORE(leaf->classes[tile], size_class * CACHE_LINE);
    }
}

static void purge_within(void *from, void *to)
{
    char *first = (char *)from + (-(uintptr_t)from & (smt_os_page - 1));
    char *end = (char *)to - ((uintptr_t)to & (smt_os_page - 1));
    if (first < end)
        smt_os_purge(first, (size_t)(end - first));
}

void smt_map_purge(const char *start, size_t size)
{
    while (size) {
        struct leaf *leaf = map_leaf(start);
        size_t span = min_size(size, LEAF_SPAN - (uintptr_t)start % LEAF_SPAN);
        size_t first = map_tile(start);
        purge_within(leaf->classes + first, leaf->classes + first + span / TILE);
        purge_within(leaf->owners + first, leaf->owners + first + span / TILE);
        start += span;
        size -= span;
    }
}
