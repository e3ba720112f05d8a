/* A hash table of the profiler's records. Its user's lock guards it, except that anyone may ask
 * index_may_hold at any time. */
#pragma once

#include "observe/hash.h"

/* The first field of a record. */
struct indexed {
    struct indexed *next;
    uint64_t key;
};

struct bucket {
    _Atomic(uint64_t) marks; /* a Bloom filter of the chain's keys */
    struct indexed *chain;
};

/* Buckets that have been outgrown stay as they were, since a reader may still be looking. */
struct buckets {
    unsigned bits;
    struct bucket at[];
};

/* All zero is empty. */
struct index {
    _Atomic(struct buckets *) buckets;
    size_t count __attribute__((aligned(CACHE_LINE))); /* apart from what every free reads */
};

INLINE uint64_t marks_of(uint64_t key)
{
    uint64_t hash = key * GOLDEN_RATIO;
    return (uint64_t)1 << (hash >> 26 & 63) | (uint64_t)1 << (hash >> 32 & 63);
}

/* True of each key whose adding happened before this call, and of about one in 1,000 others. */
INLINE bool index_may_hold(struct index *index, uint64_t key)
{
    /* Acquire: pairs with the release in grow. */
    struct buckets *buckets = atomic_load_explicit(&index->buckets, memory_order_acquire);
    return buckets && !(marks_of(key) & ~LOAD(buckets->at[hash_slot(key, buckets->bits)].marks));
}

/* The record with this key, or NULL. */
void *smt_index_find(struct index *index, uint64_t key);
/* Adds a zeroed record of `size` bytes from the books. NULL if there is no memory. */
void *smt_index_add(struct index *index, uint64_t key, size_t size);
/* Also frees the record. */
void smt_index_remove(struct index *index, struct indexed *record, size_t size);
