/* A magazine is a stack of pointers to free objects of one depot. */
#pragma once

#include "os/sanitizer.h"
#include "slab/classes.h"
#include "slab/depot.h"

#define LARGEST_MAGAZINE 512
#define LARGEST_BATCH (LARGEST_MAGAZINE / 2)
#define MAGAZINE_BYTES (128 * KIB)

/* Only its holder looks into the magazines of another thread or CPU. It also guards the list of
 * threads. */
extern HIDDEN struct lock smt_drain_lock;

/* All zero is a magazine that refuses both push and pop. One fits a cache line. */
struct magazine {
    void **slots;
    counter count;
    counter limit; /* the capacity, or 0 while the magazine is closed */
    _Atomic(struct depot *) depot;

    /* The depot's geometry, for free to test a pointer with. Only the owner writes these. */
    uintptr_t mask;
    uint64_t negated_magic;
    uint32_t bound;
    uint32_t object_size;

    uint16_t capacity;
    uint16_t count_seen; /* by the last ageing pass */
    uint32_t epoch;      /* when it was last filled or emptied */
} __attribute__((aligned(CACHE_LINE)));

/* The most objects that one magazine of this depot holds: a power of two. */
INLINE size_t magazine_most(const struct depot *depot)
{
    size_t stride = depot->geometry.stride;
    size_t fewest = stride <= LARGEST_CLASS_SIZE ? 16 : 2;
    return clamp_size((size_t)1 << log2_floor(MAGAZINE_BYTES / stride + 1), fewest,
                      LARGEST_MAGAZINE);
}

INLINE bool magazine_pop(struct magazine *magazine, void **object)
{
    size_t top = LOAD(magazine->count) - 1;
    if (unlikely(top >= PEEK(magazine->limit)))
        return false;
    *object = magazine->slots[top];
    STORE(magazine->count, top);
    return true;
}

/* If it pushes, it also stores `mark` at `place`. */
INLINE bool magazine_push(struct magazine *magazine, void *object, marker *place, uint64_t mark)
{
    size_t count = LOAD(magazine->count);
    if (unlikely(count >= PEEK(magazine->limit)))
        return false;
    *place = mark;
    magazine->slots[count] = object;
    /* Release: pairs with the child of a fork, which may catch this thread at any instruction. */
    atomic_store_explicit(&magazine->count, count + 1, memory_order_release);
    return true;
}

/* Pushes the last objects of `batch`, as many as fit. Returns how many are left over. */
size_t smt_magazine_load(struct magazine *magazine, void *const *batch, size_t count);
/* Moves the older half of a full magazine to `batch`, and returns how many. */
size_t smt_magazine_unload(struct magazine *magazine, void **batch);
