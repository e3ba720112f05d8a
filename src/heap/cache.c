#include "heap/cache.h"

#include "heap/arena.h"
#include "heap/reclaim.h"
#include "magazine/drain.h"
#include "os/cpu.h"
#include "page/map.h"
#include "page/pages.h"
#include "slab/books.h"

#include <errno.h>

/* Only the default arena has a shard for each of many CPUs: an empty cache must stay small. */
enum { MOST_SHARDS = 8, MOST_DEFAULT_SHARDS = 64, PRIVATE_SLOTS = 128, SPARSE_SLABS = 4 };
#define EMPTY_BYTES_KEPT MIB /* for each shard */

static const enum lock_kind lock_kinds[] = {
    [SLABMT_LOCK_NONE] = LOCK_NONE,
    [SLABMT_LOCK_SPIN] = LOCK_SPIN,
    [SLABMT_LOCK_MUTEX] = LOCK_MUTEX,
};

enum lock_kind smt_lock_kind(slabmt_lock_mode mode)
{
    return lock_kinds[mode];
}

void smt_cache_complete_plan(struct cache_plan *plan)
{
    size_t most = plan->arena == &smt_default_arena ? MOST_DEFAULT_SHARDS : MOST_SHARDS;
    bool alone = plan->mode == SLABMT_LOCK_NONE;
    plan->shards = alone ? 1 : min_size(power_of_two_above(smt_cpu_count), most);
    plan->built_in_slots = alone ? PRIVATE_SLOTS : 0;
}

static size_t shards_offset(const struct cache_plan *plan)
{
    return round_up(offsetof(struct slabmt_cache, name) + (plan->arena ? 0 : NAME_SIZE),
                    CACHE_LINE);
}

size_t smt_cache_record_size(const struct cache_plan *plan)
{
    return shards_offset(plan) +
           plan->shards * (sizeof(struct shard) + plan->built_in_slots * sizeof(void *));
}

void smt_cache_free_record(struct slabmt_cache *cache)
{
    struct cache_plan plan = {.mode = cache->mode, .arena = cache->arena};
    smt_cache_complete_plan(&plan);
    smt_books_free(cache, smt_cache_record_size(&plan));
}

static void use_built_in_slots(struct slabmt_cache *cache, size_t count)
{
    struct depot *depot = &cache->depot;
    void **slots = (void **)(depot->shards + depot->shard_count);
    if (cache->mode == SLABMT_LOCK_NONE) {
        struct magazine *magazine = &cache->private_magazine;
        magazine->slots = slots;
        magazine->capacity = (uint16_t)min_size(count, magazine_most(depot));
        STORE(magazine->limit, magazine->capacity);
        return;
    }
    for (size_t i = 0; count && i < depot->shard_count; i++)
        smt_shard_add_shelf(&depot->shards[i], slots + i * count, count);
}

bool smt_cache_init(struct slabmt_cache *cache, const struct cache_plan *plan)
{
    static _Atomic(uint32_t) next_id;
    struct depot *depot = &cache->depot;
    if (!smt_geometry_init(&depot->geometry, &plan->geometry))
        return false;
    size_t slab_size = geometry_slab_size(&depot->geometry);
    bool from_os = !plan->arena || !plan->arena->ranges;
    depot->id = FETCH_ADD(next_id, 1);
    depot->hands_off = plan->geometry.hands_off;
    depot->mapped = from_os && slab_size >= TILE;
    smt_depot_init(depot, (struct shard *)((char *)cache + shards_offset(plan)), plan->shards,
                   smt_lock_kind(plan->mode));
    smt_percpu_init(&cache->percpu, depot);

    cache->mode = plan->mode;
    cache->arena = plan->arena;
    cache->object_size = plan->geometry.size;
    cache->has_magazines = from_os && plan->mode != SLABMT_LOCK_NONE;
    cache->route = plan->mode == SLABMT_LOCK_NONE ? ROUTE_PRIVATE : ROUTE_GUEST;
    if (depot->geometry.markers_apart)
        cache->route = ROUTE_NONE;
    use_built_in_slots(cache, plan->built_in_slots);

    size_t kept = from_os ? max_size(EMPTY_BYTES_KEPT / slab_size, 1) * plan->shards : 1;
    cache->max_empty_slabs = plan->max_empty_slabs ? plan->max_empty_slabs : kept;
    cache->keeps_surplus =
        cache->has_magazines && !depot->hands_off && !plan->max_empty_slabs && !plan->release_slabs;
    cache->release_slabs = plan->release_slabs ? plan->release_slabs : cache->max_empty_slabs;
    return true;
}

int smt_cache_grow(struct slabmt_cache *cache, bool reserved)
{
    struct depot *depot = &cache->depot;
    size_t size = geometry_slab_size(&depot->geometry);
    struct run_request request = {size / PAGE, size, RUN_SLAB, depot};
    /* Many caches never fill one slab on a CPU, so the first is touched only as it is used. */
    bool dense = LOAD(smt_depot_own_shard(depot)->slabs[SLABS_FULL]) ||
                 smt_depot_totals(depot).slabs >= SPARSE_SLABS;
    int error = 0;
    struct run *run =
        smt_arena_take_run(cache->arena, &request, dense ? PAGES_DENSE : PAGES_SPARSE, &error);
    if (!run)
        return error;
    struct slab *slab = smt_depot_new_slab(depot, run, dense);
    slab->reserved = reserved;
    smt_depot_add(depot, slab);
    return 0;
}

void smt_cache_destruct(struct slabmt_cache *cache, struct slab *slab)
{
    const struct geometry *geometry = &cache->depot.geometry;
    int saved = errno;
    for (size_t index = 0; index < geometry->count; index++) {
        char *object = geometry_object(geometry, slab, index);
        marker *place = marker_of(geometry, object);
        if (slab_is_free(slab, index) && *place != free_mark(object) + MARK_RAW) {
            *place = free_mark(object) + MARK_RAW;
            cache->destruct(object, cache->context);
        }
    }
    errno = saved;
}

void smt_cache_free_slabs(struct slabmt_cache *cache, struct list *slabs, bool idle)
{
    LIST_EACH(struct slab, slab, slabs) {
        if (cache->destruct)
            smt_cache_destruct(cache, slab);
        smt_arena_give_run(cache->arena, slab->run, idle);
    }
}

/* Held while slabs are between their depot and their page heap, where they still count against
 * limits, so that a failing allocation can wait for them. */
static struct {
    struct lock lock;
} __attribute__((aligned(CACHE_LINE))) releasers[MOST_CPU_HEAPS];

void smt_releasers_visit_locks(lock_visitor *visit)
{
    for (size_t i = 0; i < min_size(smt_cpu_count, COUNT_OF(releasers)); i++)
        visit(&releasers[i].lock);
}

static void wait_for(struct lock *lock)
{
    smt_lock(lock);
    smt_unlock(lock);
}

void smt_releasers_wait(void)
{
    smt_releasers_visit_locks(wait_for);
}

static void release(struct slabmt_cache *cache, size_t most, bool idle_only)
{
    struct list slabs = {0};
    smt_depot_detach_empty(&cache->depot, most, idle_only, &slabs);
    if (slabs.first && cache->retire)
        cache->retire(cache, &slabs);
    else
        smt_cache_free_slabs(cache, &slabs, idle_only);
}

void smt_cache_release(struct slabmt_cache *cache, size_t most, bool idle_only)
{
    if (cache->destruct || cache->retire || cache->mode == SLABMT_LOCK_NONE) {
        release(cache, most, idle_only);
        return;
    }
    size_t index = smt_cpu_current() % min_size(smt_cpu_count, COUNT_OF(releasers));
    smt_lock(&releasers[index].lock);
    release(cache, most, idle_only);
    smt_unlock(&releasers[index].lock);
}

size_t smt_cache_surplus(const struct slabmt_cache *cache)
{
    size_t empty = 0;
    EACH_SHARD(shard, &cache->depot)
        empty += LOAD(shard->slabs[SLABS_EMPTY]);
    if (empty <= cache->max_empty_slabs)
        return 0;
    /* One batch can empty many slabs: apply the rule until it no longer holds. */
    size_t step = min_size(cache->release_slabs, empty);
    return (empty - cache->max_empty_slabs + step - 1) / step * step;
}

void smt_cache_release_surplus(struct slabmt_cache *cache)
{
    if (cache->keeps_surplus && LOAD(smt_surplus_kept))
        return;
    size_t surplus = smt_cache_surplus(cache);
    if (surplus && cache->keeps_surplus)
        STORE(smt_surplus_kept, true);
    else if (surplus)
        smt_cache_release(cache, surplus, false);
}

void smt_cache_drain(struct slabmt_cache *cache)
{
    struct depot *depot = &cache->depot;
    if (cache->has_magazines) {
        smt_threads_drain(depot, true);
        smt_percpu_drain(&cache->percpu, depot, true);
        return;
    }
    struct magazine *magazine = &cache->private_magazine;
    size_t count = LOAD(magazine->count);
    if (count) {
        STORE(magazine->count, 0);
        smt_depot_give(depot, magazine->slots, count, GIVE_TO_SLABS);
    }
    EACH_SHARD(shard, depot)
        smt_depot_clear_shelf(depot, shard, true, false);
}

void smt_cache_gather(struct slabmt_cache *cache)
{
    smt_threads_drop(&cache->depot, false);
    smt_percpu_drop(&cache->percpu, &cache->depot, false);
    if (!cache->has_magazines)
        smt_cache_drain(cache);
}

void smt_cache_trim(struct slabmt_cache *cache)
{
    smt_cache_drain(cache);
    smt_cache_release(cache, SIZE_MAX, false);
}

void smt_cache_forget(struct slabmt_cache *cache)
{
    smt_threads_drop(&cache->depot, true);
    STORE(cache->private_magazine.count, 0);
    smt_depot_forget(&cache->depot);
    smt_percpu_drop(&cache->percpu, &cache->depot, true);
}

struct cache_totals smt_cache_totals(struct slabmt_cache *cache)
{
    struct cache_totals totals = {0};
    /* Objects that a drain has in its hands would count as live. */
    smt_lock(&smt_drain_lock);
    totals.depot = smt_depot_totals(&cache->depot);
    totals.cached = totals.depot.shelved + LOAD(cache->private_magazine.count) +
                    smt_percpu_count(&cache->percpu) + smt_threads_count(&cache->depot);
    smt_unlock(&smt_drain_lock);
    totals.capacity = totals.depot.slabs * cache->depot.geometry.count;
    totals.depot.free_objects = min_size(totals.depot.free_objects, totals.capacity);
    totals.cached = min_size(totals.cached, totals.capacity - totals.depot.free_objects);
    totals.live = totals.capacity - totals.depot.free_objects - totals.cached;
    return totals;
}
