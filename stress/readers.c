/* RCU readers look at blocks that writers are freeing: deferred blocks must keep their stamps, and
 * objects of a type-stable cache must stay constructed. */
#include "readers.h"

#include "failure.h"
#include "mix.h"
#include "stamp.h"

#include <sched.h>
#include <slabmt/rcu.h>
#include <stdatomic.h>
#include <unistd.h>
#include <urcu/urcu-memb.h>

enum { PUBLISHED = 256, VISITS = 32, MAX_PAYLOAD = 65536, OBJECT_SIZE = 1000 };

struct node {
    size_t size;
    uint64_t tag;
    char payload[];
};

struct stable {
    const struct stable *self; /* from the constructor to the destructor */
};

static const struct rcu_flavor_struct *const flavor = &urcu_memb_flavor;
static slabmt_cache *stable_cache;
static struct node *_Atomic nodes[PUBLISHED];
static struct stable *_Atomic stables[PUBLISHED];

static int construct(void *object, void *context)
{
    (void)context;
    ((struct stable *)object)->self = object;
    return 0;
}

static void destruct(void *object, void *context)
{
    (void)context;
    struct stable *stable = object;
    REQUIRE(stable->self == stable);
    stable->self = NULL;
}

void readers_create(void)
{
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    options.construct = construct;
    options.destruct = destruct;
    options.slab_size = (size_t)sysconf(_SC_PAGESIZE); /* small slabs fall empty often */
    options.max_empty_slabs = 1;
    stable_cache =
        slabmt_rcu_cache_create(flavor, "stress rcu", OBJECT_SIZE, SLABMT_LOCK_SPIN, &options);
    REQUIRE(stable_cache);
}

void readers_join(void)
{
    flavor->register_thread();
}

void readers_leave(void)
{
    flavor->unregister_thread();
}

void readers_settle(void)
{
    slabmt_rcu_barrier(flavor);
}

static void publish(size_t index, struct node *node, struct stable *stable)
{
    node = atomic_exchange_explicit(&nodes[index], node, memory_order_acq_rel);
    if (node)
        REQUIRE(slabmt_rcu_free(flavor, node) == 0);
    stable = atomic_exchange_explicit(&stables[index], stable, memory_order_acq_rel);
    if (stable)
        slabmt_cache_free(stable_cache, stable);
}

void readers_destroy(void)
{
    for (size_t i = 0; i < PUBLISHED; i++)
        publish(i, NULL, NULL);
    readers_settle();
    slabmt_cache_destroy(stable_cache);
}

static void replace(size_t index, struct random *random)
{
    size_t size = random_size(random, MAX_PAYLOAD);
    struct node *node = slabmt_malloc(sizeof *node + size);
    struct stable *stable = slabmt_cache_alloc(stable_cache);
    REQUIRE(node && stable);
    node->size = size;
    node->tag = random_next(random) | 1;
    stamp(node->payload, size, node->tag);
    publish(index, node, stable);
}

static void read_stretch(size_t first, struct random *random)
{
    const struct node *seen_nodes[VISITS];
    const struct stable *seen_stables[VISITS];
    flavor->read_lock();
    for (size_t i = 0; i < VISITS; i++) {
        seen_nodes[i] = atomic_load_explicit(&nodes[first + i], memory_order_acquire);
        seen_stables[i] = atomic_load_explicit(&stables[first + i], memory_order_acquire);
    }
    if (one_in(random, 4))
        sched_yield();
    if (one_in(random, 8))
        replace(first, random);
    for (size_t i = 0; i < VISITS; i++) {
        const struct node *node = seen_nodes[i];
        if (node &&
            (node->size - 1 >= MAX_PAYLOAD || !stamp_holds(node->payload, node->size, node->tag)))
            fail("the deferred block at %p was freed under a reader", (const void *)node);
        if (seen_stables[i] && seen_stables[i]->self != seen_stables[i])
            fail("the type-stable object at %p went under a reader", (const void *)seen_stables[i]);
    }
    tsan_release((void *)flavor); /* slabmt acquires this token after a grace period */
    flavor->read_unlock();
}

void step_rcu(struct random *random)
{
    size_t first = random_below(random, PUBLISHED - VISITS + 1);
    if (one_in(random, 2)) {
        read_stretch(first, random);
    } else if (one_in(random, 3)) {
        for (size_t i = 0; i < VISITS; i++)
            publish(first + i, NULL, NULL);
        slabmt_cache_trim(stable_cache);
    } else if (one_in(random, 200)) {
        readers_settle();
    } else {
        for (size_t i = 0; i < VISITS; i++)
            replace(first + i, random);
    }
}
