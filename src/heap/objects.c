#include "heap/objects.h"

#include "heap/process.h"
#include "heap/reclaim.h"
#include "heap/sample.h"
#include "heap/sized.h"
#include "os/message.h"
#include "slab/books.h"

#include <errno.h>

#define LARGEST_OBJECT MIB

static bool are_valid(size_t object_size, slabmt_lock_mode mode,
                      const slabmt_cache_options *options)
{
    return object_size && object_size <= LARGEST_OBJECT && is_lock_mode(mode) &&
           is_power_of_two(options->alignment) && options->alignment <= LARGEST_OBJECT &&
           (!options->slab_size ||
            (is_power_of_two(options->slab_size) && options->slab_size >= PAGE &&
             options->slab_size <= LARGEST_SLAB));
}

static void *fail(int error)
{
    errno = error;
    return NULL;
}

/* A bit for each seat that an object cache has. */
static uint64_t seats_taken;

static void take_seat(struct slabmt_cache *cache) REQUIRES(smt_registry_lock)
{
    size_t seat = CLASSES + (size_t)__builtin_ctzl(~seats_taken);
    if (cache->route != ROUTE_GUEST || seat >= SEATS)
        return;
    seats_taken |= (uint64_t)1 << (seat - CLASSES);
    cache->depot.seat = (uint16_t)(seat * sizeof(struct magazine));
    cache->route = ROUTE_SEAT;
}

/* No thread has a magazine there any more. */
static void leave_seat(const struct slabmt_cache *cache)
{
    if (!cache->depot.seat)
        return;
    smt_lock_shared(&smt_registry_lock);
    seats_taken &= ~((uint64_t)1 << (cache->depot.seat / sizeof(struct magazine) - CLASSES));
    smt_unlock(&smt_registry_lock);
}

struct slabmt_cache *smt_objects_create(const char *name, size_t object_size, slabmt_lock_mode mode,
                                        const slabmt_cache_options *given,
                                        void (*retire)(struct slabmt_cache *, struct list *),
                                        const struct rcu_flavor_struct *flavor)
{
    ensure_started();
    slabmt_cache_options options = {0};
    bool readable = sized_read(&options, sizeof options, given);
    if (!options.alignment)
        options.alignment = MIN_ALIGNMENT;
    if (!readable || !are_valid(object_size, mode, &options))
        return fail(EINVAL);

    struct cache_plan plan = {
        .geometry = {.size = object_size,
                     .alignment = options.alignment,
                     .slab_size = options.slab_size,
                     .coloured = true,
                     .hands_off = options.construct || options.destruct || retire},
        .mode = mode,
        .max_empty_slabs = options.max_empty_slabs,
        .release_slabs = options.release_slabs,
    };
    smt_cache_complete_plan(&plan);
    size_t record_size = smt_cache_record_size(&plan);
    struct slabmt_cache *cache = smt_reclaim_for_record(record_size);
    if (!cache)
        return fail(ENOMEM);
    if (!smt_cache_init(cache, &plan)) {
        smt_books_free(cache, record_size);
        return fail(EINVAL);
    }
    smt_copy_name(cache->name, name);
    cache->construct = options.construct;
    cache->destruct = options.destruct;
    cache->reclaim = options.reclaim;
    cache->context = options.context;
    cache->max_count = options.max_count;
    cache->retire = retire;
    cache->flavor = flavor;
    if (cache->max_count || (LOAD(smt_diverted) & DIVERTED_TO_GUARD))
        cache->route = ROUTE_NONE;
    smt_lock_shared(&smt_registry_lock);
    take_seat(cache);
    smt_registry_add(&smt_caches, &cache->entry);
    smt_unlock(&smt_registry_lock);
    return cache;
}

/* Releases the empty slabs, and destructs the free objects of the others. */
static void destruct_free_objects(struct slabmt_cache *cache)
{
    smt_cache_release(cache, SIZE_MAX, false);
    if (cache->retire)
        smt_rcu_wait_for_slabs(cache); /* and for the readers of any objects that are left */
    /* A destructor's free may refile a slab. Those that the walk then misses wait for the next. */
    EACH_SHARD(shard, &cache->depot)
        for (size_t list = 0; cache->destruct && list < SLAB_LISTS; list++)
            LIST_EACH(struct slab, slab, &shard->lists[list])
                smt_cache_destruct(cache, slab);
}

/* Returns how many objects stay live. Destructors may free more of them, but allocate none. */
static size_t empty_out(struct slabmt_cache *cache)
{
    size_t max_empty_slabs = cache->max_empty_slabs;
    cache->max_empty_slabs = SIZE_MAX; /* no slab may go in the middle of a walk */
    size_t live;
    do {
        smt_cache_gather(cache);
        live = smt_cache_totals(cache).live;
        destruct_free_objects(cache);
    } while (live && smt_cache_totals(cache).live < live);
    cache->max_empty_slabs = max_empty_slabs;
    return live;
}

/* The cache lives on without its callbacks, whose context may be about to go. */
static void abandon(struct slabmt_cache *cache, size_t live)
{
    smt_message("cache \"%s\" destroyed with %zu live objects; their memory stays valid",
                cache->name, live);
    cache->destruct = NULL;
    cache->reclaim = NULL;
    smt_registry_thaw(&cache->entry);
}

void smt_objects_destroy(struct slabmt_cache *cache)
{
    smt_registry_freeze(&cache->entry);
    if (cache->retire && cache->destruct)
        smt_rcu_wait_for_slabs(cache); /* their destructors may be freeing to this cache */
    cache->route = ROUTE_NONE;
    cache->closed = true;
    smt_depot_reserve(&cache->depot, 0);
    size_t live = empty_out(cache);
    if (live) {
        abandon(cache, live);
        return;
    }
    smt_registry_remove(&cache->entry);
    leave_seat(cache);
    smt_cache_free_record(cache);
    reclaim_poke();
}

/* Adds 1 or -1 to the live count, unless that would pass the maximum. */
static bool count(struct slabmt_cache *cache, size_t step)
{
    size_t live = LOAD(cache->live);
    do {
        if (live + step > cache->max_count)
            return false;
        if (cache->mode == SLABMT_LOCK_NONE) {
            STORE(cache->live, live + step);
            return true;
        }
    } while (!atomic_compare_exchange_weak_explicit(&cache->live, &live, live + step,
                                                    memory_order_relaxed, memory_order_relaxed));
    return true;
}

void smt_objects_put_counted(struct slabmt_cache *cache, void *object)
{
    count(cache, (size_t)-1); /* first: the put may be what lets a destroy go ahead */
    smt_cache_put(cache, object);
}

static struct got get(struct slabmt_cache *cache)
{
    if (unlikely(cache->closed))
        return (struct got){.error = ENOMEM};
    if (cache->max_count && !count(cache, 1))
        return (struct got){.error = SHORT_IN_ARENA};
    struct got got = smt_cache_get(cache);
    if (cache->max_count && !got.object)
        count(cache, (size_t)-1);
    return got;
}

static void reclaim_for(struct slabmt_cache *cache, int error)
{
    if (error == SHORT_IN_ARENA || cache->mode == SLABMT_LOCK_NONE)
        smt_reclaim_ask(cache);
    if (error == SHORT_OF_MEMORY)
        smt_reclaim_all(RECLAIM_INSIDE_MALLOC);
}

void *smt_objects_alloc(struct slabmt_cache *cache)
{
    struct got got = get(cache);
    if (unlikely(!got.object) && got.error < 0) {
        reclaim_for(cache, got.error);
        got = get(cache);
    }
    if (unlikely(!got.object))
        return fail(got.error > 0 ? got.error : ENOMEM);
    if (unlikely(sampling()))
        smt_sample_count_object(cache, got.object);
    return got.object;
}

void smt_objects_free(struct slabmt_cache *cache, void *object)
{
    struct block block = smt_block_find(NULL, object, VERB_FREE);
    if (unlikely(block.cache != cache))
        smt_mistake("free to the wrong cache", object);
    smt_block_free(block, object);
}

/* Constructs objects by taking `count` at once, and then puts them back. */
static int construct_ahead(struct slabmt_cache *cache, size_t count)
{
    void **objects = count ? smt_books_alloc(count * sizeof *objects) : NULL;
    if (!objects)
        return count ? ENOMEM : 0;
    int error = 0;
    size_t held = 0;
    while (held < count && smt_cache_fetch(cache, objects + held, 1, &error))
        held++;
    smt_depot_give(&cache->depot, objects, held, GIVE_TO_SLABS);
    smt_books_free(objects, count * sizeof *objects);
    return held == count ? 0 : error;
}

static int add_reserved_slabs(struct slabmt_cache *cache, size_t slabs)
{
    for (size_t missing = smt_depot_reserve(&cache->depot, slabs); missing; missing--) {
        int error = smt_cache_grow(cache, true);
        if (error) {
            reclaim_for(cache, error);
            error = smt_cache_grow(cache, true);
        }
        if (error)
            return error;
    }
    return 0;
}

int smt_objects_reserve(struct slabmt_cache *cache, size_t count)
{
    const struct geometry *geometry = &cache->depot.geometry;
    if (cache->max_count && count > cache->max_count)
        return EINVAL;
    /* Reserving touches each slab, so fail at once on what could never be mapped. */
    if (count > LARGEST_SIZE / geometry->stride || !smt_pages_could_hold(count * geometry->stride))
        return ENOMEM;
    size_t before = LOAD(cache->reserved_slabs);
    size_t slabs = (count + geometry->count - 1) / geometry->count;
    STORE(cache->reserved_slabs, slabs);
    int error = add_reserved_slabs(cache, slabs);
    if (!error && count && cache->depot.hands_off) {
        /* All of them, since any free object may be the next one out. */
        smt_cache_drain(cache);
        error = construct_ahead(cache, smt_cache_totals(cache).depot.free_objects);
    }
    if (error) {
        STORE(cache->reserved_slabs, before);
        smt_depot_reserve(&cache->depot, before);
    }
    smt_cache_release_surplus(cache);
    reclaim_poke();
    return error < 0 ? ENOMEM : error;
}
