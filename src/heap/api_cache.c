/* The public calls on object caches: their argument checks and fast paths. */
#include "heap/guard/guard.h"
#include "heap/objects.h"
#include "heap/sample.h"

#include <errno.h>

slabmt_cache *slabmt_cache_create(const char *name, size_t object_size, slabmt_lock_mode mode,
                                  const slabmt_cache_options *options)
{
    slabmt_cache *cache = smt_objects_create(name, object_size, mode, options, NULL, NULL);
    return cache && guarding() ? smt_guard_adopt_cache(cache, options) : cache;
}

void slabmt_cache_destroy(slabmt_cache *cache)
{
    if (cache)
        (guarding() ? smt_guard_cache_destroy : smt_objects_destroy)(cache);
}

static NOINLINE void *alloc_slow(slabmt_cache *cache)
{
    if (unlikely(!cache)) {
        errno = EINVAL;
        return NULL;
    }
    return (guarding() ? smt_guard_cache_alloc : smt_objects_alloc)(cache);
}

static NOINLINE void free_slow(slabmt_cache *cache, void *object)
{
    if (object)
        (guarding() ? smt_guard_cache_free : smt_objects_free)(cache, object);
}

INLINE void *alloc_one(slabmt_cache *cache)
{
    void *object;
    return likely(cache) && likely(!PEEK(smt_diverted)) &&
                   likely(cache_pop(cache, ROUTE_SEAT, &object))
               ? object
               : alloc_slow(cache);
}

INLINE void free_one(slabmt_cache *cache, void *object)
{
    uintptr_t depot = (uintptr_t)cache + offsetof(slabmt_cache, depot);
    if (unlikely(map_owner(object) != depot) || unlikely(!cache_push(cache, ROUTE_SEAT, object)))
        free_slow(cache, object);
}

FAST_PATH void *slabmt_cache_alloc(slabmt_cache *cache)
{
    return alloc_one(cache);
}

FAST_PATH void slabmt_cache_free(slabmt_cache *cache, void *object)
{
    free_one(cache, object);
}

void slabmt_cache_free_batch(slabmt_cache *cache, void *const *objects, size_t count)
{
    for (size_t i = 0; i < count; i++)
        free_one(cache, objects[i]);
}

int slabmt_cache_alloc_batch(slabmt_cache *cache, void **objects, size_t count)
{
    if (!cache || (count && !objects))
        return EINVAL;
    for (size_t i = 0; i < count; i++) {
        objects[i] = alloc_one(cache);
        if (unlikely(!objects[i])) {
            int error = errno;
            while (i--) {
                free_slow(cache, objects[i]);
                objects[i] = NULL;
            }
            return error;
        }
    }
    return 0;
}

int slabmt_cache_reserve(slabmt_cache *cache, size_t count)
{
    if (!cache)
        return EINVAL;
    if (cache->closed)
        return ENOMEM;
    return (guarding() ? smt_guard_cache_reserve : smt_objects_reserve)(cache, count);
}

void slabmt_cache_trim(slabmt_cache *cache)
{
    if (cache && !cache->closed)
        (guarding() ? smt_guard_cache_trim : smt_cache_trim)(cache);
}

size_t slabmt_cache_count(slabmt_cache *cache)
{
    return cache ? smt_cache_totals(cache).live : 0;
}

size_t slabmt_cache_capacity(slabmt_cache *cache)
{
    return cache ? smt_cache_totals(cache).capacity : 0;
}

size_t slabmt_cache_object_size(const slabmt_cache *cache)
{
    return cache ? cache->object_size : 0;
}
