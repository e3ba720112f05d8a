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

static int visit_slab(struct run *run, slabmt_visitor visit, void *context)
{
    const struct geometry *geometry = &((struct depot *)run->owner)->geometry;
    struct slab *slab = geometry_header(geometry, run->start);
    int result = 0;
    for (size_t index = 0; !result && index < geometry->count; index++) {
        char *object = geometry_object(geometry, slab, index);
        /* The marker tells of magazines that could not be drained. */
        if (!slab_is_free(slab, index) && !is_marked(marker_of(geometry, object), object))
            result = visit(object, geometry->stride, context);
    }
    return result;
}

static void freeze_and_drain(struct slabmt_cache *cache)
{
    smt_registry_freeze(&cache->entry);
    smt_cache_drain(cache);
}

static int visit_runs(struct slabmt_arena *arena, bool by_block, slabmt_visitor visit,
                      void *context)
{
    int result = 0;
    smt_arena_each_cache(arena, freeze_and_drain);
    for (struct run *run = LIST_FIRST_OF(struct run, &arena->runs); run && !result;
         run = LIST_AFTER(run))
        result = by_block && LOAD(run->kind) == RUN_SLAB
                     ? visit_slab(run, visit, context)
                     : visit(run->start, run_size(run), context);
    smt_arena_thaw(arena);
    return result;
}

int smt_arena_walk_blocks(struct slabmt_arena *arena, slabmt_visitor visit, void *context)
{
    return visit_runs(arena, true, visit, context);
}

int smt_arena_walk_segments(struct slabmt_arena *arena, slabmt_visitor visit, void *context)
{
    if (!arena->ranges)
        return visit_runs(arena, false, visit, context);
    int result = 0;
    for (struct range *range = &arena->ranges->first; range && !result; range = range_after(range))
        result = visit(range->start, range->size, context);
    return result;
}
