/* The path of an object through a cache's layers when the fast path has missed: the thread's
 * magazine, the CPU's, the depot, a new slab. Batches travel in arrays on the stack, so that no
 * two layers are ever locked at once. */
#include "heap/cache.h"
#include "heap/process.h"
#include "heap/reclaim.h"
#include "os/system.h"

#include <errno.h>
#include <string.h>

/* Visits to its depot before a cache is worth the memory for CPU magazines. */
enum { VISITS_FOR_CPU_MAGAZINES = 16, VISITS_IF_ONE_THREAD = 128 };
enum { FRESH_BATCH = 24 };

/* ---- The depot ---- */

/* Making a slab takes page faults, during which the CPU's other threads would each make one too. */
static struct {
    struct lock lock;
} __attribute__((aligned(CACHE_LINE))) growers[MOST_CPU_HEAPS];

void smt_growers_visit_locks(lock_visitor *visit)
{
    for (size_t i = 0; i < COUNT_OF(growers); i++)
        visit(&growers[i].lock);
}

static int grow_unless_another_has(struct slabmt_cache *cache)
{
    if (!cache->arena || !cache->arena->ranges)
        reclaim_before_taking(geometry_slab_size(&cache->depot.geometry));
    if (!cache->has_magazines)
        return smt_cache_grow(cache, false);
    struct lock *lock = &growers[smt_cpu_current() % COUNT_OF(growers)].lock;
    smt_lock(lock);
    int error =
        shard_has_stock(smt_depot_own_shard(&cache->depot)) ? 0 : smt_cache_grow(cache, false);
    smt_unlock(lock);
    return error;
}

static size_t take_or_grow(struct slabmt_cache *cache, void **batch, size_t want, int *error)
{
    struct depot *depot = &cache->depot;
    size_t reserved = LOAD(cache->reserved_slabs);
    for (;;) {
        size_t got = smt_depot_take(depot, batch, want, reserved > 0);
        if (got)
            return got;
        if (reserved && smt_depot_totals(depot).slabs <= reserved) {
            reserved = 0;
            smt_cache_drain(cache); /* part of the reserve may be in other magazines */
            got = smt_depot_take(depot, batch, want, true);
            if (got)
                return got;
        }
        *error = grow_unless_another_has(cache);
        if (*error)
            return smt_depot_take(depot, batch, want, true);
    }
}

static bool is_raw(const struct slabmt_cache *cache, const void *object)
{
    return *marker_of(&cache->depot.geometry, object) == free_mark(object) + MARK_RAW;
}

static int construct(struct slabmt_cache *cache, void *object)
{
    int error = 0;
    if (cache->construct)
        error = cache->construct(object, cache->context);
    else
        memset(object, 0, cache->object_size);
    if (error) {
        smt_depot_give(&cache->depot, &object, 1, GIVE_TO_SLABS);
        return error > 0 ? error : ENOMEM;
    }
    *marker_of(&cache->depot.geometry, object) = free_mark(object);
    return 0;
}

/* Magazines hold only constructed objects, and none is constructed before it is asked for. */
static size_t fetch_constructed(struct slabmt_cache *cache, void **batch, size_t want, int *error)
{
    void *first;
    if (!take_or_grow(cache, &first, 1, error))
        return 0;
    size_t kept = 0;
    if (is_raw(cache, first)) {
        *error = construct(cache, first);
        if (*error)
            return 0;
    } else if (want > 1) {
        size_t got = smt_depot_take(&cache->depot, batch, want - 1, false);
        for (size_t i = 0; i < got; i++) {
            void *object = batch[i];
            if (!is_raw(cache, object)) {
                batch[i] = batch[kept];
                batch[kept++] = object;
            }
        }
        smt_depot_give(&cache->depot, batch + kept, got - kept, GIVE_TO_SLABS);
    }
    batch[kept] = first;
    return kept + 1;
}

size_t smt_cache_fetch(struct slabmt_cache *cache, void **batch, size_t want, int *error)
{
    return cache->depot.hands_off ? fetch_constructed(cache, batch, want, error)
                                  : take_or_grow(cache, batch, want, error);
}

/* Batches start small and grow with use, so that a small program touches few pages. */
static size_t fetch_gently(struct slabmt_cache *cache, void **batch, size_t want, int *error)
{
    size_t earned = LOAD(smt_depot_own_shard(&cache->depot)->refills) / 2 + 1;
    return smt_cache_fetch(cache, batch, min_size(want, earned), error);
}

static void give_to_depot(struct slabmt_cache *cache, void **batch, size_t count)
{
    if (smt_depot_give(&cache->depot, batch, count, GIVE_TO_SHELF))
        smt_cache_release_surplus(cache);
}

/* ---- The CPU's magazine ---- */

/* Returns whether this CPU has a magazine now. */
static bool provide_cpu_magazine(struct slabmt_cache *cache)
{
    struct shard *shard = smt_depot_own_shard(&cache->depot);
    return cache->has_magazines &&
           LOAD(shard->refills) + LOAD(shard->flushes) >=
               (smt_never_threaded() ? VISITS_IF_ONE_THREAD : VISITS_FOR_CPU_MAGAZINES) &&
           smt_percpu_provide(&cache->percpu, &cache->depot);
}

static void stash(struct slabmt_cache *cache, void **batch, size_t count)
{
    size_t pushed = percpu_push(&cache->percpu, batch, count);
    if (pushed == count)
        return;
    provide_cpu_magazine(cache);
    give_to_depot(cache, batch + pushed, count - pushed);
}

/* ---- Out ---- */

/* The calling thread, if it should try for a magazine after this miss. */
INLINE struct thread *thread_to_equip(struct slabmt_cache *cache)
{
    struct thread *thread = thread_ready();
    if (unlikely(!thread))
        return NULL;
    struct magazine *slot = thread_slot(thread, &cache->depot);
    return LOAD(slot->depot) == &cache->depot || thread_deserves_magazine(thread, &cache->depot)
               ? thread
               : NULL;
}

/* Until it has a magazine, a thread reuses objects that lie among other threads'. If it kept one
 * of those on top, two CPUs could fight over a cache line for good. So it starts afresh, from the
 * far end of its first batch. */
static bool is_new_to_shared_lines(struct thread *thread, const struct depot *depot)
{
    return depot->geometry.stride < CACHE_LINE && !*thread_refills(thread, depot);
}

static size_t fetch_afresh(struct slabmt_cache *cache, void **batch, int *error)
{
    size_t count = smt_cache_fetch(cache, batch, FRESH_BATCH, error);
    if (count) {
        void *far_end = batch[0];
        batch[0] = batch[count - 1];
        batch[count - 1] = far_end;
    }
    return count;
}

static NOINLINE struct got refill(struct slabmt_cache *cache, struct thread *thread)
{
    struct depot *depot = &cache->depot;
    struct got got = {0};
    bool starts_out = thread && is_new_to_shared_lines(thread, depot);
    size_t want = thread ? smt_thread_prepare(thread, depot) : 0;
    bool equipped = want > 0;
    if (equipped && thread_pop(thread, thread_slot(thread, depot), &got.object)) {
        reclaim_poke(); /* it had only been closed */
        return got;
    }

    void *batch[LARGEST_BATCH];
    want = max_size(want, 1);
    size_t count = starts_out && equipped ? fetch_afresh(cache, batch, &got.error)
                                          : percpu_pop(&cache->percpu, batch, want);
    if (!count && !got.error) {
        if (provide_cpu_magazine(cache) && !equipped)
            want = max_size(magazine_most(depot) / 8, 1);
        count = fetch_gently(cache, batch, want, &got.error);
    }
    if (count) {
        got.object = batch[--count];
        if (count && equipped)
            count = smt_thread_load(thread, depot, batch, count);
        if (count)
            stash(cache, batch, count);
    }
    smt_reclaim_after_alloc();
    return got;
}

/* For the caches that have a private magazine, or none. */
static NOINLINE struct got refill_private(struct slabmt_cache *cache)
{
    struct magazine *magazine = &cache->private_magazine;
    struct got got = {0};
    if (cache->mode == SLABMT_LOCK_NONE && magazine_pop(magazine, &got.object))
        return got;
    void *batch[LARGEST_BATCH];
    size_t count = fetch_gently(cache, batch, max_size(magazine->capacity / 2, 1), &got.error);
    if (count)
        got.object = batch[--count];
    if (count) /* a constructor may have filled the magazine meanwhile */
        give_to_depot(cache, batch, smt_magazine_load(magazine, batch, count));
    return got;
}

INLINE struct got get_marked(struct slabmt_cache *cache)
{
    if (unlikely(!cache->has_magazines))
        return refill_private(cache);
    struct got got = {0};
    struct magazine *slot = thread_slot(smt_thread, &cache->depot);
    if (LOAD(slot->depot) == &cache->depot && thread_pop(smt_thread, slot, &got.object))
        return got;
    struct thread *thread = thread_to_equip(cache);
    if (!thread && likely(percpu_pop(&cache->percpu, &got.object, 1)))
        return got;
    return refill(cache, thread);
}

struct got smt_cache_get(struct slabmt_cache *cache)
{
    struct got got = get_marked(cache);
    if (likely(got.object))
        *marker_of(&cache->depot.geometry, got.object) = 0;
    return got;
}

/* ---- Back ---- */

INLINE bool push_to_thread(struct depot *depot, void *object)
{
    struct magazine *slot = thread_slot(smt_thread, depot);
    return LOAD(slot->depot) == depot &&
           thread_push(smt_thread, slot, object, marker_of(&depot->geometry, object),
                       free_mark(object));
}

static NOINLINE void flush(struct slabmt_cache *cache, struct thread *thread, void *object)
{
    smt_reclaim_before_free();
    struct depot *depot = &cache->depot;
    void *batch[LARGEST_BATCH + 1];
    bool starts_out =
        thread && is_new_to_shared_lines(thread, depot) && !LOAD(thread_slot(thread, depot)->depot);
    size_t count = thread ? smt_thread_unload(thread, depot, batch) : 0;
    if (!starts_out && push_to_thread(depot, object)) {
        if (count)
            stash(cache, batch, count);
    } else if (count || !provide_cpu_magazine(cache) || !percpu_push(&cache->percpu, &object, 1)) {
        /* With no magazine of its own, the thread makes room in the CPU's. */
        if (!count)
            count = percpu_pop(&cache->percpu, batch, magazine_most(depot) / 2);
        batch[count] = object;
        give_to_depot(cache, batch, count + 1);
    }
    reclaim_poke();
}

static NOINLINE void flush_private(struct slabmt_cache *cache, void *object)
{
    struct magazine *magazine = &cache->private_magazine;
    if (cache->mode != SLABMT_LOCK_NONE) {
        give_to_depot(cache, &object, 1);
        return;
    }
    void *batch[LARGEST_BATCH];
    size_t count = smt_magazine_unload(magazine, batch);
    smt_magazine_load(magazine, &object, 1);
    if (count)
        give_to_depot(cache, batch, count);
}

void smt_cache_put(struct slabmt_cache *cache, void *object)
{
    *marker_of(&cache->depot.geometry, object) = free_mark(object);
    if (unlikely(!cache->has_magazines)) {
        flush_private(cache, object);
        return;
    }
    if (push_to_thread(&cache->depot, object))
        return;
    struct thread *thread = thread_to_equip(cache);
    if (thread || unlikely(!percpu_push(&cache->percpu, &object, 1)))
        flush(cache, thread, object);
}
