#include "heap/arena.h"

#include "heap/guard/guard.h"
#include "heap/process.h"
#include "heap/ranges.h"

#include "heap/sample.h"
#include "slab/books.h"

/* Under a tight limit, a slab of the usual size for each class would use it all up. */
#define COMPACT_BELOW (32 * MIB)
#define LARGEST_COMPACT_CLASS (8 * KIB)

struct slabmt_arena smt_default_arena;

size_t smt_arena_class(struct slabmt_arena *arena, size_t size, size_t alignment)
{
    size_t largest = LOAD(arena->largest_small);
    if (size > largest || alignment > largest)
        return 0;
    if (arena->ranges && arena->ranges->coarse)
        return class_of(power_of_two_above(max_size(size, alignment)));
    size_t size_class = class_of(size);
    while (class_size(size_class) & (alignment - 1)) /* ends at `largest`, a power of two */
        size_class++;
    return size_class;
}

static struct slabmt_cache *make_cache(struct slabmt_arena *arena, size_t size_class)
{
    struct cache_plan plan = {
        .geometry = {.size = class_size(size_class),
                     .alignment = MIN_ALIGNMENT,
                     .compact = arena->ranges || LOAD(arena->limit) < COMPACT_BELOW},
        .mode = arena->mode,
        .arena = arena,
        .max_empty_slabs = arena->max_empty_slabs,
        .release_slabs = arena->release_slabs,
    };
    struct slabmt_cache *cache;
    if (arena->ranges) {
        cache = smt_ranges_cache_record(arena->ranges, &plan);
    } else {
        smt_cache_complete_plan(&plan);
        cache = smt_books_zalloc(smt_cache_record_size(&plan));
    }
    if (!cache)
        return NULL;
    smt_cache_init(cache, &plan);
    if (smt_guarding)
        cache->route = ROUTE_NONE;
    /* A class in the address map is what lets free take its fast path. */
    if (arena == &smt_default_arena && !smt_guarding) {
        cache->depot.size_class = (uint8_t)size_class;
        cache->depot.seat = (uint16_t)(size_class * sizeof(struct magazine));
        cache->route = ROUTE_SEAT;
    }
    return cache;
}

struct slabmt_cache *smt_arena_add_cache(struct slabmt_arena *arena, size_t size_class)
{
    smt_lock_shared(&smt_registry_lock);
    struct slabmt_cache *cache = LOAD(arena->caches[size_class]);
    if (!cache && (cache = make_cache(arena, size_class))) {
        smt_registry_add(&smt_caches, &cache->entry);
        /* Release: pairs with the acquire in arena_cache. */
        atomic_store_explicit(&arena->caches[size_class], cache, memory_order_release);
    }
    smt_unlock(&smt_registry_lock);
    return cache;
}

void smt_arena_set_limit(struct slabmt_arena *arena, size_t limit)
{
    STORE(arena->limit, limit ? limit : SIZE_MAX);
    if (!arena->ranges)
        STORE(arena->largest_small,
              LOAD(arena->limit) < COMPACT_BELOW ? LARGEST_COMPACT_CLASS : LARGEST_CLASS_SIZE);
}

void smt_arena_init(struct slabmt_arena *arena, const char *name, slabmt_lock_mode mode)
{
    smt_copy_name(arena->name, name);
    arena->mode = mode;
    smt_lock_init(&arena->lock, smt_lock_kind(mode));
    smt_arena_set_limit(arena, 0);
}

void smt_arena_create(struct slabmt_arena *arena, const char *name, slabmt_lock_mode mode,
                      const slabmt_arena_options *options)
{
    smt_arena_init(arena, name, mode);
    smt_arena_set_limit(arena, options->limit);
    arena->max_empty_slabs = options->max_empty_slabs;
    arena->release_slabs = options->release_slabs;
    smt_lock_shared(&smt_registry_lock);
    smt_registry_add(&smt_arenas, &arena->entry);
    smt_unlock(&smt_registry_lock);
}

void smt_arena_each_cache(struct slabmt_arena *arena, void (*act)(struct slabmt_cache *))
{
    for (size_t size_class = 1; size_class < CLASSES; size_class++) {
        struct slabmt_cache *cache = arena_cache(arena, size_class);
        if (cache)
            act(cache);
    }
}

void smt_arena_trim(struct slabmt_arena *arena)
{
    smt_arena_each_cache(arena, smt_cache_trim);
    if (arena->mode != SLABMT_LOCK_NONE)
        smt_releasers_wait();
}

static void freeze_and_forget(struct slabmt_cache *cache)
{
    smt_registry_freeze(&cache->entry);
    smt_cache_forget(cache);
}

static void thaw(struct slabmt_cache *cache)
{
    smt_registry_thaw(&cache->entry);
}

void smt_arena_thaw(struct slabmt_arena *arena)
{
    smt_arena_each_cache(arena, thaw);
}

void smt_arena_reset(struct slabmt_arena *arena)
{
    smt_sample_forget_all(arena);
    smt_arena_each_cache(arena, freeze_and_forget);
    smt_arena_give_all(arena);
    smt_arena_thaw(arena);
}

static void unregister(struct slabmt_cache *cache)
{
    smt_registry_remove(&cache->entry);
}

static void destroy_cache(struct slabmt_cache *cache)
{
    smt_cache_forget(cache);
    smt_cache_free_record(cache);
}

void smt_arena_destroy(struct slabmt_arena *arena)
{
    if (LOAD(arena->ever_bound))
        smt_unbind_everywhere(arena);
    smt_sample_forget_all(arena);
    /* The caches go first: a pass over one may hold the arena's lock, which fork has to find. */
    smt_arena_each_cache(arena, unregister);
    smt_registry_remove(&arena->entry);
    if (!arena->ranges) {
        smt_arena_each_cache(arena, destroy_cache);
        smt_arena_give_all(arena);
        smt_books_free(arena, sizeof *arena);
    }
}
