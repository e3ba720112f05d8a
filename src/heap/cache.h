/* A cache is magazines and a depot for objects of one size. It is the one mechanism behind
 * malloc's size classes, every arena's, and object caches.
 *
 * This module moves objects between the layers, grows the depot and releases its slabs. It holds
 * no depot's lock while it gets pages, and no lock at all while it runs a callback. */
#pragma once

#include "heap/registry.h"
#include "magazine/percpu.h"
#include "magazine/thread.h"

#include <slabmt/slabmt.h>

/* Which fast path a cache has. */
enum route { ROUTE_SEAT, ROUTE_GUEST, ROUTE_PRIVATE, ROUTE_NONE };

struct slabmt_cache {
    struct entry entry;
    uint8_t route;
    uint8_t mode;
    bool has_magazines;         /* for threads and CPUs */
    struct slabmt_arena *arena; /* NULL for an object cache */
    struct depot depot;
    struct percpu percpu;
    struct magazine private_magazine; /* under SLABMT_LOCK_NONE, its only one */

    size_t object_size;
    size_t max_empty_slabs;
    size_t release_slabs;
    bool keeps_surplus; /* past max_empty_slabs, until the pages are wanted */
    _Atomic(size_t) reserved_slabs;
    _Atomic(size_t) refills_seen, flushes_seen; /* by the last check on the heap's growth */

    /* The rest is for object caches. */
    int (*construct)(void *object, void *context);
    void (*destruct)(void *object, void *context);
    void (*reclaim)(void *context);
    void *context;
    size_t max_count;
    _Atomic(size_t) live; /* kept only under a max_count */
    bool closed;          /* by destroy: its destructors can only free to it */
    /* If set, takes the empty slabs in place of smt_cache_free_slabs, to call that later. */
    void (*retire)(struct slabmt_cache *cache, struct list *slabs);
    const struct rcu_flavor_struct *flavor;
    _Atomic(size_t) retiring;
    char name[]; /* NAME_SIZE bytes in an object cache; the shards follow */
};

/* Why an allocation failed. Positive values are a constructor's. */
enum { SHORT_OF_MEMORY = -1, SHORT_IN_ARENA = -2 };

struct got {
    void *object;
    int error;
};

INLINE struct slabmt_cache *cache_of(const void *depot)
{
    return CONTAINER_OF(depot, struct slabmt_cache, depot);
}

/* ---- Fast paths: false means that nothing was done ---- */

INLINE bool pop_by(enum route route, struct slabmt_cache *cache, void **object)
{
    if (route == ROUTE_PRIVATE)
        return magazine_pop(&cache->private_magazine, object);
    struct thread *thread = smt_thread;
    if (route == ROUTE_SEAT)
        return thread_pop(thread, thread_seat(thread, cache->depot.seat), object);
    struct magazine *magazine = thread_guest(thread, &cache->depot);
    return likely(PEEK(magazine->depot) == &cache->depot) && thread_pop(thread, magazine, object);
}

INLINE bool push_by(enum route route, struct slabmt_cache *cache, void *object, marker *place,
                    uint64_t mark)
{
    if (route == ROUTE_PRIVATE)
        return magazine_push(&cache->private_magazine, object, place, mark);
    struct thread *thread = smt_thread;
    if (route == ROUTE_SEAT)
        return thread_push(thread, thread_seat(thread, cache->depot.seat), object, place, mark);
    struct magazine *magazine = thread_guest(thread, &cache->depot);
    return likely(PEEK(magazine->depot) == &cache->depot) &&
           thread_push(thread, magazine, object, place, mark);
}

INLINE bool clear_marker(const struct slabmt_cache *cache, void *object)
{
    *(marker *)((char *)object + cache->depot.geometry.marker_offset) = 0;
    return true;
}

/* In these two, `usual` is a constant: the route that most of the caller's locked caches have. They
 * test in opposite orders, so that it and the private route each pay one jump for a pair. */
INLINE bool cache_pop(struct slabmt_cache *cache, enum route usual, void **object)
{
    if (likely(cache->route == ROUTE_PRIVATE))
        return pop_by(ROUTE_PRIVATE, cache, object) && clear_marker(cache, *object);
    if (likely(cache->route == usual))
        return pop_by(usual, cache, object) && clear_marker(cache, *object);
    return cache->route == ROUTE_GUEST && pop_by(ROUTE_GUEST, cache, object) &&
           clear_marker(cache, *object);
}

/* `object` lies in one of the cache's slabs, and that slab is not checked. */
INLINE bool cache_push(struct slabmt_cache *cache, enum route usual, void *object)
{
    const struct geometry *geometry = &cache->depot.geometry;
    if (unlikely(!geometry_starts_object(geometry, object)))
        return false;
    marker *place = (marker *)((char *)object + geometry->marker_offset);
    uint64_t mark = free_mark(object);
    if (likely(cache->route == usual))
        return likely(!is_marked(place, object)) && push_by(usual, cache, object, place, mark);
    if (likely(cache->route == ROUTE_PRIVATE))
        return likely(!is_marked(place, object)) &&
               push_by(ROUTE_PRIVATE, cache, object, place, mark);
    return cache->route == ROUTE_GUEST && !is_marked(place, object) &&
           push_by(ROUTE_GUEST, cache, object, place, mark);
}

/* ---- The whole paths (flow.c) ---- */

/* Returns an object with its marker cleared. It does not reclaim or set errno. */
struct got smt_cache_get(struct slabmt_cache *cache);
/* Marks and takes a live object that has passed its checks. */
void smt_cache_put(struct slabmt_cache *cache, void *object);

/* Fills `batch` from the depot, growing it if need be, with from 1 to `want` constructed objects.
 * Returns how many, or 0 and sets `*error`. */
size_t smt_cache_fetch(struct slabmt_cache *cache, void **batch, size_t want, int *error);

void smt_growers_visit_locks(lock_visitor *visit);

/* ---- A cache's life and its slabs (cache.c) ---- */

struct cache_plan {
    struct geometry_request geometry;
    slabmt_lock_mode mode;
    struct slabmt_arena *arena;
    size_t shards;
    /* A private magazine, or a shelf for each shard, that is part of the record. */
    size_t built_in_slots;
    size_t max_empty_slabs;
    size_t release_slabs;
};

/* Fills in `shards` and `built_in_slots` as suits memory that the OS backs. */
void smt_cache_complete_plan(struct cache_plan *plan);
size_t smt_cache_record_size(const struct cache_plan *plan);
/* Sets up a cache in a zeroed record, but does not register it. False if no object fits a slab. */
bool smt_cache_init(struct slabmt_cache *cache, const struct cache_plan *plan);
/* Frees the record of a cache that the OS backs. */
void smt_cache_free_record(struct slabmt_cache *cache);

/* Adds a slab. Returns 0 or why not. */
int smt_cache_grow(struct slabmt_cache *cache, bool reserved);

/* Empties the magazines into the slabs, except those of a thread that is stuck in a push or pop. */
void smt_cache_drain(struct slabmt_cache *cache);
/* The same with no exception, for a frozen cache that nobody is using. */
void smt_cache_gather(struct slabmt_cache *cache);
/* Releases up to `most` empty slabs, or only idle ones. */
void smt_cache_release(struct slabmt_cache *cache, size_t most, bool idle_only);
/* Waits for the slabs that other threads are releasing, except those that have callbacks to run or
 * a grace period to wait. */
void smt_releasers_wait(void);
void smt_releasers_visit_locks(lock_visitor *visit);
/* How many empty slabs the cache's policy calls surplus. */
size_t smt_cache_surplus(const struct slabmt_cache *cache);
/* Releases those, or notes that it keeps them. */
void smt_cache_release_surplus(struct slabmt_cache *cache);
/* Drains, and releases all empty slabs. */
void smt_cache_trim(struct slabmt_cache *cache);
/* Forgets every object and slab of a frozen cache that nobody is using. Its arena has the runs. */
void smt_cache_forget(struct slabmt_cache *cache);

/* Destructs the slab's free objects, leaving them raw. */
void smt_cache_destruct(struct slabmt_cache *cache, struct slab *slab);
/* Destructs the objects of detached slabs, and gives up their pages. */
void smt_cache_free_slabs(struct slabmt_cache *cache, struct list *slabs, bool idle);

struct cache_totals {
    struct depot_totals depot;
    size_t capacity; /* = live + cached + depot.free_objects */
    size_t live;
    size_t cached;
};
/* Any thread may call it, in any lock mode. */
struct cache_totals smt_cache_totals(struct slabmt_cache *cache);
