/* slabmt's caches, arenas, pools and deferred free, beside malloc and the peers' arenas. The driver
 * preloads the allocator that a case needs. Each figure is the median of several rounds. */
#include <slabmt/rcu.h>
#include <urcu/urcu-memb.h>

#include "cases/faces.h"

enum { ROUNDS = 7, MILLION = 1000000 };

ALWAYS_INLINE void *object_new(const struct face *face, void *handle, size_t size)
{
    return stamp(checked(face->alloc(handle, size)), size);
}

static double ns_each_since(uint64_t start, size_t count)
{
    return (double)(now_ns() - start) / (double)count;
}

/* Nanoseconds for an alloc and free pair, with 32 objects out at a time. */
ALWAYS_INLINE void time_pairs(const struct face *face, slabmt_lock_mode mode)
{
    void *handle = face->create(mode);
    void *objects[32];
    size_t batches = scaled(100000);
    double rounds[ROUNDS];
    for (size_t round = 0; round < ROUNDS; round++) {
        uint64_t start = now_ns();
        for (size_t batch = 0; batch < batches; batch++) {
            for (size_t i = 0; i < LENGTH(objects); i++)
                objects[i] = object_new(face, handle, OBJECT_SIZE);
            for (size_t i = 0; i < LENGTH(objects); i++)
                face->release(handle, objects[i]);
        }
        rounds[round] = ns_each_since(start, batches * LENGTH(objects));
    }
    report("ns", median(rounds, ROUNDS));
}

/* Microseconds to destroy an arena that holds a million objects of 16 to 256 bytes. */
ALWAYS_INLINE void time_destroy(const struct face *face, slabmt_lock_mode mode)
{
    struct rng rng = rng_seeded(0);
    double rounds[ROUNDS];
    for (size_t round = 0; round < ROUNDS; round++) {
        void *handle = face->create(mode);
        for (size_t left = scaled(MILLION); left > 0; left--)
            object_new(face, handle, pick_size(&rng, SKEWED(16, 256)));
        uint64_t start = now_ns();
        face->destroy(handle);
        rounds[round] = (double)(now_ns() - start) / 1000;
    }
    report("us", median(rounds, ROUNDS));
}

/* Time to add an item, and to replace a random one among a million, and resident bytes for each. */
ALWAYS_INLINE void time_items(const struct face *face, slabmt_lock_mode mode)
{
    struct rng rng = rng_seeded(0);
    struct table items = table_new(scaled(MILLION));
    double before = resident_mib();
    void *handle = face->create(mode);

    uint64_t start = now_ns();
    for (size_t i = 0; i < items.count; i++)
        items.slots[i] = object_new(face, handle, ITEM_SIZE);
    report("add_ns", ns_each_since(start, items.count));
    report("added_bytes", (resident_mib() - before) * MIB / (double)items.count);

    double rounds[ROUNDS];
    for (size_t round = 0; round < ROUNDS; round++) {
        start = now_ns();
        for (size_t step = 0; step < items.count; step++) {
            void **slot = &items.slots[rng_below(&rng, items.count)];
            face->release(handle, *slot);
            *slot = object_new(face, handle, ITEM_SIZE);
        }
        rounds[round] = ns_each_since(start, items.count);
    }
    report("replace_ns", median(rounds, ROUNDS));
    report("steady_bytes", (resident_mib() - before) * MIB / (double)items.count);
}

static void free_from_head(struct rcu_head *head)
{
    free(head);
}

/* Nanoseconds to allocate an object and free it after a grace period, until all are free. */
ALWAYS_INLINE void time_deferred(bool batched)
{
    size_t count = scaled(MILLION / 2);
    double rounds[ROUNDS];
    urcu_memb_register_thread();
    for (size_t round = 0; round < ROUNDS; round++) {
        uint64_t start = now_ns();
        for (size_t i = 0; i < count; i++) {
            void *object = block_new(OBJECT_SIZE);
            if (batched)
                require(slabmt_rcu_free(&urcu_memb_flavor, object) == 0, "cannot defer a free");
            else
                urcu_memb_call_rcu(object, free_from_head);
        }
        if (batched)
            slabmt_rcu_barrier(&urcu_memb_flavor);
        else
            urcu_memb_barrier();
        rounds[round] = ns_each_since(start, count);
    }
    urcu_memb_unregister_thread();
    report("ns", median(rounds, ROUNDS));
}

/* The parameter is 1 for SLABMT_LOCK_NONE, 2 for SLABMT_LOCK_SPIN and 3 for SLABMT_LOCK_MUTEX. */
#define DEFINE_CASE(name, measure, face)                                                           \
    static void name(unsigned mode)                                                                \
    {                                                                                              \
        measure(&(face), (slabmt_lock_mode)(mode - 1));                                            \
    }

DEFINE_CASE(pair_malloc, time_pairs, plain)
DEFINE_CASE(pair_cache, time_pairs, cache)
DEFINE_CASE(pair_arena, time_pairs, arena)
DEFINE_CASE(pair_mi_heap, time_pairs, mi_heap)
DEFINE_CASE(pair_mallocx, time_pairs, je_arena)
DEFINE_CASE(destroy_arena, time_destroy, arena)
DEFINE_CASE(destroy_mi_heap, time_destroy, mi_heap)
DEFINE_CASE(destroy_mallocx, time_destroy, je_arena)
DEFINE_CASE(items_pool, time_items, pool)
DEFINE_CASE(items_malloc, time_items, plain)

static void defer_batched(unsigned unused)
{
    (void)unused;
    time_deferred(true);
}

static void defer_call_rcu(unsigned unused)
{
    (void)unused;
    time_deferred(false);
}

int main(int argc, char **argv)
{
    static const struct bench_case cases[] = {
        {"pair-malloc", pair_malloc},         {"pair-cache", pair_cache},
        {"pair-arena", pair_arena},           {"pair-mi-heap", pair_mi_heap},
        {"pair-mallocx", pair_mallocx},       {"destroy-arena", destroy_arena},
        {"destroy-mi-heap", destroy_mi_heap}, {"destroy-mallocx", destroy_mallocx},
        {"items-pool", items_pool},           {"items-malloc", items_malloc},
        {"defer-batched", defer_batched},     {"defer-call-rcu", defer_call_rcu},
    };
    return run_case(cases, LENGTH(cases), argc, argv);
}
