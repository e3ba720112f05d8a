#include "heap/sample.h"

#include "heap/process.h"

_Atomic(const struct observer *) smt_observer;
_Atomic(uint8_t) smt_diverted;

void smt_sample_enable(bool on)
{
    smt_lock_shared(&smt_drain_lock);
    STORE(smt_diverted, (LOAD(smt_diverted) & ~DIVERTED_TO_SAMPLE) | (on ? DIVERTED_TO_SAMPLE : 0));
    LIST_EACH(struct thread, thread, &smt_threads) {
        STORE(thread->until_sample, 0); /* if the owner undoes this, it keeps its old draw */
        smt_route_thread(thread);
    }
    smt_unlock(&smt_drain_lock);
}

/* Whether the next sample point falls within these bytes. */
static bool is_due(size_t size)
{
    struct thread *thread = thread_ready();
    const struct observer *observer = LOAD(smt_observer);
    if (!thread || !observer)
        return false;
    size_t left = LOAD(thread->until_sample);
    if (!left)
        left = max_size(observer->draw(&thread->sample_state), 1);
    bool due = size >= left;
    STORE(thread->until_sample, due ? 0 : left - size);
    return due;
}

static void watch(const void *owner, struct slabmt_arena *arena, void *ptr, size_t size)
{
    if (!LOAD(smt_observer)->record(owner, ptr, size))
        return;
    struct block block = smt_block_find(arena, ptr, VERB_SIZE);
    if (block.cache)
        smt_depot_watch(&block.cache->depot, geometry_header(&block.cache->depot.geometry, ptr),
                        true);
    else
        block.run->watched = true;
}

void smt_sample_count(struct slabmt_arena *arena, void *block, size_t size)
{
    if (is_due(size))
        watch(arena, arena, block, size);
}

void smt_sample_count_object(struct slabmt_cache *cache, void *object)
{
    if (is_due(cache->object_size))
        watch(cache, NULL, object, cache->object_size);
}

void smt_sample_forget_watched(struct block block, void *ptr)
{
    if (!LOAD(smt_observer)->forget(ptr))
        return;
    if (block.cache)
        smt_depot_watch(&block.cache->depot, block.slab, false);
    else
        block.run->watched = false;
}

void smt_sample_forget_all(const void *owner)
{
    const struct observer *observer = LOAD(smt_observer);
    if (observer)
        observer->forget_all(owner);
}
