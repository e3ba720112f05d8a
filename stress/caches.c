/* Object caches as sources. A constructed object carries a stamp made from its address whenever it
 * is free, so any write by the allocator shows, and so does a second or missing callback. */
#include "failure.h"
#include "footprint.h"
#include "observe.h"
#include "source.h"
#include "stamp.h"

#include <errno.h>

enum { CONSTRUCTOR_FAILS_EVERY = 1009, MAX_BATCH = 48 };

static uint64_t free_tag(const void *object)
{
    return (uintptr_t)object * 0x9e3779b97f4a7c15U | 1;
}

static void require_constructed(const struct source *source, const void *object)
{
    if (source->constructs && !stamp_holds(object, source->max_size, free_tag(object)))
        fail("the free object of %zu bytes at %p is not constructed", source->max_size, object);
}

static int construct(void *object, void *context)
{
    struct source *source = context;
    size_t call = atomic_fetch_add_explicit(&source->constructor_calls, 1, memory_order_relaxed);
    if (call % CONSTRUCTOR_FAILS_EVERY == CONSTRUCTOR_FAILS_EVERY - 1)
        return EIO;
    slabmt_free(slabmt_malloc(call % 512));
    stamp(object, source->max_size, free_tag(object));
    atomic_fetch_add_explicit(&source->constructed, 1, memory_order_relaxed);
    return 0;
}

static void destruct(void *object, void *context)
{
    struct source *source = context;
    require_constructed(source, object);
    stamp(object, source->max_size, 0);
    slabmt_free(slabmt_malloc(source->max_size % 512));
    REQUIRE(atomic_fetch_sub_explicit(&source->constructed, 1, memory_order_relaxed) > 0);
}

static void accept_object(struct source *source, struct slot *slot, void *object,
                          struct random *random)
{
    REQUIRE((uintptr_t)object % source->alignment == 0);
    require_constructed(source, object);
    slot_set(slot, object, source->max_size, source->max_size, random);
}

/* Empties the slot, and returns its object ready to be freed. */
static void *retire(const struct source *source, struct slot *slot)
{
    void *object = slot->ptr;
    slot->ptr = NULL;
    if (source->constructs)
        stamp(object, source->max_size, free_tag(object));
    return object;
}

static void reclaim(void *context)
{
    struct source *source = context;
    if (!gate_enter(&source->gate))
        return;
    for (struct slot *slot = source->slots; slot < source->slots + SLOTS; slot += 64) {
        if (!slot_take(slot))
            continue;
        if (slot->ptr) {
            slot_verify(slot);
            slabmt_cache_free(source->cache, retire(source, slot));
        }
        slot_release(slot);
    }
    gate_leave(&source->gate);
}

static void require_fair_refusal(const struct source *source, int error)
{
    REQUIRE((error == EIO && source->constructs) || (error == ENOMEM && source->limit));
}

static void fill(struct source *source, struct slot *slot, struct random *random)
{
    /* Large objects get few of the slots, which keeps every cache to a few MiB. */
    if ((size_t)(slot - source->slots) * source->max_size > 4 * MIB)
        return;
    void *object = slabmt_cache_alloc(source->cache);
    if (object)
        accept_object(source, slot, object, random);
    else
        require_fair_refusal(source, errno);
}

static void change(struct source *source, struct slot *slot, struct random *random)
{
    if (one_in(random, 4))
        slabmt_free(retire(source, slot));
    else
        slabmt_cache_free(source->cache, retire(source, slot));
}

static void use_batch(struct source *source, size_t count, struct random *random)
{
    void *objects[MAX_BATCH];
    struct slot held[MAX_BATCH];
    int error = slabmt_cache_alloc_batch(source->cache, objects, count);
    if (error) {
        require_fair_refusal(source, error);
        return;
    }
    for (size_t i = 0; i < count; i++)
        accept_object(source, &held[i], objects[i], random);
    for (size_t i = 0; i < count; i++) {
        slot_verify(&held[i]);
        retire(source, &held[i]);
    }
    slabmt_cache_free_batch(source->cache, objects, count);
}

static void disturb(struct source *source, struct random *random)
{
    size_t count = random_below(random, smaller(MAX_BATCH, 2 + MIB / source->max_size));
    if (one_in(random, 8)) {
        slabmt_cache_trim(source->cache);
    } else if (one_in(random, 8)) {
        int error = slabmt_cache_reserve(source->cache, count);
        if (error)
            require_fair_refusal(source, error);
    } else if (one_in(random, 16)) {
        require_stats_add_up(NULL, source->cache);
    } else {
        use_batch(source, count, random);
    }
}

static void audit(struct source *source, size_t blocks, size_t bytes)
{
    size_t count = slabmt_cache_count(source->cache);
    if (count != blocks)
        fail("a cache counts %zu live objects, but %zu are held", count, blocks);
    REQUIRE(slabmt_cache_object_size(source->cache) * count == bytes);
    REQUIRE(slabmt_cache_capacity(source->cache) >= count);
    REQUIRE(!source->limit || count <= source->limit);
}

static void create(struct source *source, struct random *random)
{
    slabmt_cache_options options = SLABMT_CACHE_OPTIONS_INIT;
    source->max_size = random_size(random, MIB);
    source->constructs = one_in(random, 2);
    if (source->constructs) {
        options.construct = construct;
        options.destruct = destruct;
    }
    options.reclaim = reclaim;
    options.context = source;
    options.alignment = source->alignment = (size_t)1 << random_below(random, 9);
    options.max_count = source->limit = one_in(random, 4) ? MAX_BATCH + SLOTS / 4 : 0;
    options.max_empty_slabs = random_below(random, 4);
    if (source->max_size <= 512 && one_in(random, 2))
        options.slab_size = (size_t)sysconf(_SC_PAGESIZE) << random_below(random, 4);
    source->cache = slabmt_cache_create("stress", source->max_size, source->mode, &options);
    REQUIRE(source->cache);
}

static void destroy(struct source *source, struct random *random)
{
    source_drain(source, random);
    slabmt_cache_destroy(source->cache);
    size_t left = atomic_load_explicit(&source->constructed, memory_order_relaxed);
    if (left)
        fail("a destroyed cache left %zu objects constructed", left);
}

const struct source_kind cache_kind = {create, fill, change, disturb, audit, destroy};
