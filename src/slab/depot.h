/* A depot holds one cache's slabs and lends their objects out in batches.
 *
 * It is split into shards, and each CPU turns to its own first. A slab stays in the shard that it
 * was added to, on exactly one list. In front of the slabs each shard has a shelf, where whole
 * magazines wait as plain pointers for the next taker.
 *
 * A depot neither gets nor releases pages: its cache does, under no lock. In a batch, the last
 * object is the one to use first. */
#pragma once

#include "os/lock.h"
#include "slab/slab.h"

/* Partial slabs are sorted into four lists, fullest first. Takers try the lists in this order. */
enum slab_list {
    SLABS_PARTIAL,
    SLABS_RESERVED = SLABS_PARTIAL + 4, /* empty, and to be kept */
    SLABS_EMPTY,
    SLABS_FULL,
    SLABS_PUNCHING, /* partial, and out of reach while the OS takes its holes */
    SLAB_LISTS
};

struct shard {
    struct lock lock;
    void **shelf;
    _Atomic(uint32_t) shelf_capacity;
    uint32_t shelf_epoch; /* when it was last used */
    counter shelved;
    counter free_objects; /* in slabs */
    counter refills;
    counter flushes;
    counter hole_stripes;
    counter purges;
    struct slab *cursor; /* where the search for holes goes on */
    struct list lists[SLAB_LISTS];
    _Atomic(uint32_t) slabs[SLAB_LISTS];
} __attribute__((aligned(CACHE_LINE)));

struct depot {
    struct geometry geometry;
    uint32_t id;   /* picks its slot in each of a thread's small tables */
    uint16_t seat; /* if not 0, the offset of its own place among a thread's magazines instead */
    uint8_t size_class;    /* not 0 only in the default arena */
    bool hands_off;        /* free objects keep their contents: no holes, and markers start raw */
    bool mapped;           /* its slabs are entered in the address map's tiles */
    _Atomic(bool) hoarded; /* a thread has had a magazine for it */
    struct shard *shards;
    uint32_t shard_count; /* a power of two */
};

/* Counts ageing passes. Something is idle once a whole period has gone by since its last use. */
extern HIDDEN _Atomic(uint32_t) smt_epoch;

INLINE bool is_idle(uint32_t last_used)
{
    return LOAD(smt_epoch) - last_used >= 2;
}

/* Whether a taker would find a slab, read without the lock. */
INLINE bool shard_has_stock(struct shard *shard)
{
    uint32_t slabs = 0;
    for (size_t list = SLABS_PARTIAL; list <= SLABS_EMPTY; list++)
        slabs |= LOAD(shard->slabs[list]);
    return slabs;
}

#define EACH_SHARD(shard, depot)                                                                   \
    for (struct shard * (shard) = (depot)->shards;                                                 \
         (shard) < (depot)->shards + (depot)->shard_count; (shard)++)

/* The caller has set the geometry, and `shards` is zeroed. */
void smt_depot_init(struct depot *depot, struct shard *shards, size_t count, enum lock_kind kind);

/* Makes a slab of `run`. A `dense` slab is faulted in and marked whole, at once. */
struct slab *smt_depot_new_slab(struct depot *depot, struct run *run, bool dense);
void smt_depot_add(struct depot *depot, struct slab *slab);

/* Fills `batch` with up to `want` marked objects and returns how many. Unless `anywhere`, other
 * CPUs' shards give only what they have to spare, and only if they are not busy. */
size_t smt_depot_take(struct depot *depot, void **batch, size_t want, bool anywhere);

enum give {
    GIVE_TO_SHELF, /* if there is room */
    GIVE_TO_SLABS,
    GIVE_IDLE, /* to the slabs, and not counting as a use of them */
};

/* Takes back marked objects, scrambling `batch`. Returns whether a slab became empty. */
bool smt_depot_give(struct depot *depot, void **batch, size_t count, enum give how);

/* Moves up to `most` empty slabs, or only the idle ones, to `out`. */
void smt_depot_detach_empty(struct depot *depot, size_t most, bool idle_only, struct list *out);
/* Forgets every slab, without reading any, and what is on the shelves. */
void smt_depot_forget(struct depot *depot);
/* Marks `count` slabs as reserved, and the rest as not. Returns how many were missing. */
size_t smt_depot_reserve(struct depot *depot, size_t count);

/* Gives the shard a shelf unless it has one. Returns whether `slots` was taken. */
bool smt_shard_add_shelf(struct shard *shard, void **slots, size_t capacity);
/* Empties the shelf into the slabs, if it is idle or `now`. Returns its slots if it did and they
 * are to be `removed`. */
void **smt_depot_clear_shelf(struct depot *depot, struct shard *shard, bool now, bool removed);

struct shard *smt_depot_own_shard(const struct depot *depot);

/* Counts an object of this slab as sampled, or as no longer so. */
void smt_depot_watch(struct depot *depot, struct slab *slab, bool watch);

/* What the shards' counters add up to. */
struct depot_totals {
    size_t partial_slabs, full_slabs, empty_slabs, reserved_slabs, slabs;
    size_t free_objects, shelved, hole_bytes;
    size_t refills, flushes, lock_waits, purges;
};
struct depot_totals smt_depot_totals(const struct depot *depot);
bool smt_depot_has_slabs(const struct depot *depot);

void smt_depot_check(struct depot *depot);
void smt_depot_visit_locks(struct depot *depot, lock_visitor *visit);

/* ---- Between depot.c and holes.c ---- */

void smt_shard_move(struct shard *shard, struct slab *slab, enum slab_list list)
    REQUIRES(shard->lock);
/* Puts the slab on the list that its free count calls for. */
void smt_shard_refile(const struct depot *depot, struct shard *shard, struct slab *slab)
    REQUIRES(shard->lock);
/* Enters the slab in the address map, as fit for the fast path or not. */
void smt_depot_publish(struct depot *depot, struct slab *slab);
/* `stripes` may be negative, modulo 2^64. */
void smt_shard_count_holes(const struct depot *depot, struct shard *shard, size_t stripes)
    REQUIRES(shard->lock);
/* Notes that these stripes are in use again. Returns whether any was a hole. */
bool smt_shard_fill_holes(const struct depot *depot, struct shard *shard, struct slab *slab,
                          uint64_t stripes) REQUIRES(shard->lock);
