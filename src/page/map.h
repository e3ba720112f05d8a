/* The address map answers "whose is this pointer?" without touching the memory around it.
 *
 * The root has a leaf for each 4 GiB. A leaf names the segment for each 2 MiB and, as a short cut,
 * the owner and size class of each 64 KiB tile that lies in one slab. Leaves are never freed.
 * Reads are relaxed: whoever holds a block got it after its entries were written. */
#pragma once

#include "os/memory.h"

#define ADDRESS_BITS 48
#define LEAF_SHIFT 32
#define TILE_SHIFT 16
#define TILE ((size_t)1 << TILE_SHIFT)
#define LEAF_TILES ((size_t)1 << (LEAF_SHIFT - TILE_SHIFT))
#define ROOT_LEAVES ((size_t)1 << (ADDRESS_BITS - LEAF_SHIFT))

/* Added to an owner when frees in the tile need more than the fast path's checks. */
#define OWNER_CHECKED ((uintptr_t)1)
/* Stands where a segment was, so that a stale pointer can be told from a foreign one. */
#define SEGMENT_GONE ((struct segment *)1)

struct leaf {
    /* Times CACHE_LINE, which spares free a shift. Not 0 only where it may take its fast path. */
    _Atomic(uint16_t) classes[LEAF_TILES];
    _Atomic(uintptr_t) owners[LEAF_TILES];
    _Atomic(struct segment *) segments[LEAF_TILES * TILE / HUGE_PAGE];
};

extern HIDDEN _Atomic(struct leaf *) smt_map_root[ROOT_LEAVES];

/* NULL where slabmt has never had memory. */
INLINE struct leaf *map_leaf(const void *address)
{
    uintptr_t index = (uintptr_t)address >> LEAF_SHIFT;
    return likely(index < ROOT_LEAVES) ? LOAD(smt_map_root[index]) : NULL;
}

INLINE size_t map_tile(const void *address)
{
    return (uint32_t)(uintptr_t)address >> TILE_SHIFT;
}

INLINE uintptr_t map_owner(const void *address)
{
    struct leaf *leaf = map_leaf(address);
    return likely(leaf) ? LOAD(leaf->owners[map_tile(address)]) : 0;
}

/* A segment, SEGMENT_GONE or NULL. */
INLINE struct segment *map_segment(const void *address)
{
    struct leaf *leaf = map_leaf(address);
    return leaf ? LOAD(leaf->segments[map_tile(address) / (HUGE_PAGE / TILE)]) : NULL;
}

/* Creates the leaves that the range needs. The calls below take only such ranges. */
bool smt_map_cover(const char *start, size_t size);
/* Returns whether a segment has been anywhere in the range before. */
bool smt_map_set_segment(const char *start, size_t size, struct segment *segment);
void smt_map_set_tiles(const char *start, size_t size, uintptr_t owner, uint8_t size_class);
/* Gives back the map's pages that describe only tiles of this range, which has no slab. */
void smt_map_purge(const char *start, size_t size);
