/* Measures an arena, and visits its blocks and its memory. A visitor runs under no lock: the
 * program is not using the arena, and freezing each cache keeps reclaim out. */
#include "heap/arena.h"
#include "heap/ranges.h"

slabmt_usage smt_arena_usage(struct slabmt_arena *arena)
{
    slabmt_usage usage = SLABMT_USAGE_INIT;
    usage.total = usage.used = LOAD(arena->large_bytes);
    for (size_t size_class = 1; size_class < CLASSES; size_class++) {
        struct slabmt_cache *cache = arena_cache(arena, size_class);
        if (!cache)
            continue;
        struct cache_totals totals = smt_cache_totals(cache);
        usage.total += totals.depot.slabs * geometry_slab_size(&cache->depot.geometry);
        usage.used += totals.live * cache->object_size;
        usage.available += (totals.capacity - totals.live) * cache->object_size;
    }
    if (arena->ranges) {
        usage.available += excess(LOAD(arena->ranges->heap.mapped_pages) * PAGE, usage.total);
        usage.total = 0;
        for (struct range *range = &arena->ranges->first; range; range = range_after(range))
            usage.total += range->size;
    }
    usage.overhead = excess(usage.total, usage.used + usage.available);
    usage.limit = LOAD(arena->limit) == SIZE_MAX ? 0 : LOAD(arena->limit);
    return usage;
}

struct walk {
    slabmt_visitor visit;
    void *context;
    bool blocks; /* or whole slabs */
};

static int visit_slab(const struct walk *walk, const struct geometry *geometry, struct slab *slab)
{
    if (!walk->blocks)
        return walk->visit(slab->run->start, run_size(slab->run), walk->context);
    int result = 0;
    for (size_t index = 0; !result && index < geometry->count; index++) {
        char *object = geometry_object(geometry, slab, index);
        /* The marker tells of magazines that could not be drained, for want of the barrier. */
        if (!slab_is_free(slab, index) && !is_marked(marker_of(geometry, object), object))
            result = walk->visit(object, geometry->stride, walk->context);
    }
    return result;
}

static int visit_cache(const struct walk *walk, struct slabmt_cache *cache)
{
    int result = 0;
    smt_registry_freeze(&cache->entry);
    smt_cache_drain(cache);
    EACH_SHARD(shard, &cache->depot)
        for (size_t list = 0; list < SLAB_LISTS; list++)
            for (struct slab *slab = LIST_FIRST_OF(struct slab, &shard->lists[list]);
                 slab && !result; slab = LIST_AFTER(slab))
                result = visit_slab(walk, &cache->depot.geometry, slab);
    smt_registry_thaw(&cache->entry);
    return result;
}

static int visit_arena(const struct walk *walk, struct slabmt_arena *arena)
{
    int result = 0;
    for (size_t size_class = 1; !result && size_class < CLASSES; size_class++) {
        struct slabmt_cache *cache = arena_cache(arena, size_class);
        result = cache ? visit_cache(walk, cache) : 0;
    }
    for (struct run *run = LIST_FIRST_OF(struct run, &arena->large); run && !result;
         run = LIST_AFTER(run))
        result = walk->visit(run->start, run_size(run), walk->context);
    return result;
}

int smt_arena_walk_blocks(struct slabmt_arena *arena, slabmt_visitor visit, void *context)
{
    return visit_arena(&(struct walk){visit, context, true}, arena);
}

int smt_arena_walk_segments(struct slabmt_arena *arena, slabmt_visitor visit, void *context)
{
    if (!arena->ranges)
        return visit_arena(&(struct walk){visit, context, false}, arena);
    int result = 0;
    for (struct range *range = &arena->ranges->first; range && !result; range = range_after(range))
        result = visit(range->start, range->size, context);
    return result;
}
