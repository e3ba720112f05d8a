/* Object caches: caches that stand alone, with callbacks, a reserve and a maximum count. */
#pragma once

#include "heap/cache.h"

/* Checks the arguments, and sets errno on failure. With `retire` the cache is type-stable. */
struct slabmt_cache *smt_objects_create(const char *name, size_t object_size, slabmt_lock_mode mode,
                                        const slabmt_cache_options *given,
                                        void (*retire)(struct slabmt_cache *, struct list *),
                                        const struct rcu_flavor_struct *flavor);
void smt_objects_destroy(struct slabmt_cache *cache);

/* Reclaims before it fails, and sets errno. */
void *smt_objects_alloc(struct slabmt_cache *cache);
/* Aborts unless `object` is a live object of this cache. */
void smt_objects_free(struct slabmt_cache *cache, void *object);
/* smt_cache_put for a cache that has a max_count. */
void smt_objects_put_counted(struct slabmt_cache *cache, void *object);

int smt_objects_reserve(struct slabmt_cache *cache, size_t count);

/* Waits for the slabs that a type-stable cache has retired (rcu.c). */
void smt_rcu_wait_for_slabs(struct slabmt_cache *cache);
