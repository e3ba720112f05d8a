/* A slab is a run of objects with a bitmap of the free ones at its head.
 *
 * A free object, wherever it waits, also carries a marker: its address XOR a secret. That is how
 * free catches a double free without touching the header. The lists of free objects do not rely on
 * markers, so a write through a stale pointer can at worst hide a mistake. Where markers may have
 * been lost, the slab is `checked`: its frees take the slow path and ask the bitmap.
 *
 * The lock of the slab's shard guards it. Atomic fields may also be read by a holder of one of its
 * objects. */
#pragma once

#include "os/message.h"
#include "page/segment.h"
#include "slab/geometry.h"

struct slab {
    struct link link;
    struct run *run;
    uint64_t holes; /* a bit for each stripe that went back to the OS */
    uint32_t free;
    uint32_t first_word;       /* no earlier word of the bitmap has a bit set */
    uint32_t epoch;            /* when it was last used */
    _Atomic(uint32_t) watched; /* objects that the profiler has sampled */
    _Atomic(uint16_t) checked_frees;
    _Atomic(bool) checked;
    bool unmarked; /* some free objects lack their marker, and get it as they are taken */
    bool settled;  /* no free since the last look for holes */
    bool reserved; /* stays, even if empty */
    uint8_t shard; /* fixed */
    uint8_t list;
    _Atomic(uint64_t) bitmap[];
};

/* Its top bits keep a marker from being a valid pointer, and its low bit is clear. */
extern HIDDEN uint64_t smt_secret;
/* Added to the marker of an object that has not been constructed. */
#define MARK_RAW 1

typedef uint64_t __attribute__((may_alias)) marker;

INLINE uint64_t free_mark(const void *object)
{
    return (uintptr_t)object ^ smt_secret;
}

INLINE bool is_marked(const marker *place, const void *object)
{
    return (*place ^ free_mark(object)) <= MARK_RAW;
}

INLINE marker *marker_of(const struct geometry *geometry, const void *object)
{
    if (likely(!geometry->markers_apart))
        return (marker *)((char *)object + geometry->marker_offset);
    marker *markers =
        (marker *)((char *)geometry_header(geometry, object) + geometry->marker_offset);
    return &markers[geometry_index(geometry, object)];
}

INLINE bool slab_is_free(struct slab *slab, size_t index)
{
    return LOAD(slab->bitmap[index / 64]) >> (index % 64) & 1;
}

/* Puts back the first object of `batch`, and all that follow it in this slab. Returns how many. */
INLINE size_t slab_put(const struct geometry *geometry, struct slab *slab, void *const *batch,
                       size_t count)
{
    const char *end = geometry_object(geometry, slab, geometry->count);
    size_t lowest = slab->first_word;
    size_t put = 0;
    do {
        size_t index = geometry_index_before(geometry, (uintptr_t)(end - (char *)batch[put]));
        uint64_t bits = LOAD(slab->bitmap[index / 64]);
        if (unlikely(bits >> (index % 64) & 1))
            smt_mistake("double free", batch[put]);
        STORE(slab->bitmap[index / 64], bits | (uint64_t)1 << (index % 64));
        lowest = min_size(lowest, index / 64);
    } while (++put < count && !(((uintptr_t)batch[put] ^ (uintptr_t)slab) & geometry->mask));
    slab->first_word = (uint32_t)lowest;
    slab->free += (uint32_t)put;
    return put;
}

/* Objects often come back in the order that they went out, or in its reverse. */
#define FEWEST_IN_A_ROW 8

/* Whether `batch` seems to start with that many neighbours. */
INLINE bool seems_in_a_row(const struct geometry *geometry, void *const *batch, size_t count)
{
    if (count < FEWEST_IN_A_ROW)
        return false;
    uintptr_t span = (uintptr_t)batch[FEWEST_IN_A_ROW - 1] - (uintptr_t)batch[0];
    uintptr_t row = (FEWEST_IN_A_ROW - 1) * (uintptr_t)geometry->stride;
    return span == row || span == -row;
}

/* As slab_put, for the first object and those that follow it in a row, a word at a time. */
size_t smt_slab_put_row(const struct geometry *geometry, struct slab *slab, void *const *batch,
                        size_t count);

/* Lays a slab, all free and unmarked, over `run`. */
struct slab *smt_slab_init(const struct geometry *geometry, struct run *run);

/* Takes the `want` lowest free objects, which it must have, and stores them downward from
 * `end[-1]`. */
void smt_slab_take(const struct geometry *geometry, struct slab *slab, void **end, size_t want);

/* Marks every free object, adding `flags`. */
void smt_slab_mark(const struct geometry *geometry, struct slab *slab, uint64_t flags);

/* Holes are made of stripes: whole OS pages, at most 64 to a slab. */
INLINE size_t stripe_size(const struct geometry *geometry)
{
    return max_size(smt_os_page, geometry_slab_size(geometry) / 64);
}

/* The stripes that hold neither the header nor any part of a taken object. */
uint64_t smt_slab_free_stripes(const struct geometry *geometry, struct slab *slab);
/* The stripes that [from, to) touches. */
uint64_t smt_slab_stripes(const struct geometry *geometry, const char *from, const char *to);
