/* Type-stable caches: object caches whose empty slabs wait for a grace period. */
#include "heap/grace.h"
#include "heap/guard/guard.h"
#include "heap/objects.h"
#include "os/system.h"
#include "page/segment.h"

#include <errno.h>

/* Retiring needs no memory, as it has to work when there is none. The head lies over the link in
 * the record of the first slab's run, which is its owner's to use. */
_Static_assert(sizeof(struct rcu_head) <= sizeof(struct link), "an rcu_head fits a run's link");

static void free_retired(struct rcu_head *head)
{
    tsan_acquire(head);
    struct run *run = (struct run *)head;
    struct slabmt_cache *cache = cache_of(run->owner);
    grace_has_passed(cache->flavor);
    struct list slabs = {&geometry_header(&cache->depot.geometry, run->start)->link};
    smt_cache_free_slabs(cache, &slabs, false);
    /* Release: pairs with the acquire in smt_rcu_wait_for_slabs. */
    atomic_fetch_sub_explicit(&cache->retiring, 1, memory_order_release);
}

static void retire(struct slabmt_cache *cache, struct list *slabs)
{
    int saved = errno;
    FETCH_ADD(cache->retiring, 1);
    struct run *run = LIST_FIRST_OF(struct slab, slabs)->run;
    after_grace(cache->flavor, (struct rcu_head *)run, free_retired);
    errno = saved;
}

void smt_rcu_wait_for_slabs(struct slabmt_cache *cache)
{
    /* Waiting for a grace period, unlike sleeping, is a quiescent state under QSBR. */
    wait_for_grace(cache->flavor);
    /* Acquire: pairs with the release in free_retired. */
    while (atomic_load_explicit(&cache->retiring, memory_order_acquire)) {
        smt_pause();
        wait_for_grace(cache->flavor);
    }
}

slabmt_cache *slabmt_rcu_cache_create(const struct rcu_flavor_struct *flavor, const char *name,
                                      size_t object_size, slabmt_lock_mode mode,
                                      const slabmt_cache_options *options)
{
    if (!flavor) {
        errno = EINVAL;
        return NULL;
    }
    slabmt_cache *cache = smt_objects_create(name, object_size, mode, options, retire, flavor);
    return cache && guarding() ? smt_guard_adopt_cache(cache, options) : cache;
}
