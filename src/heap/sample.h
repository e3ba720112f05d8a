/* What the heap does for the layer above it: counts bytes towards the profiler's next sample, and
 * notices when a sampled block is freed. While nobody samples, the fast paths do none of it. */
#pragma once

#include "heap/block.h"

/* All but the last run under no allocator lock, and none may call malloc. */
struct observer {
    /* The bytes until a thread's next sample. `state` is that thread's, and starts at 0. */
    uint64_t (*draw)(uint64_t *state);
    /* `owner` is the arena or object cache. Returns whether it wants to hear of the block's free.
     */
    bool (*record)(const void *owner, void *block, size_t size);
    /* May be asked of any neighbour of a recorded block. Returns whether this one was recorded. */
    bool (*forget)(void *block);
    void (*forget_all)(const void *owner);
    /* report_interval has passed. It may be called from inside malloc or free. */
    void (*report)(void);
    /* slabmt_option_set has changed a setting. */
    void (*settings_changed)(void);
    /* Its locks come right after the registry's in the lock order. */
    void (*visit_locks)(lock_visitor *visit);
};

/* Set once, by the layer above. */
extern HIDDEN _Atomic(const struct observer *) smt_observer;

/* Not 0 while allocations have to avoid the fast paths. */
enum { DIVERTED_TO_SAMPLE = 1, DIVERTED_TO_GUARD = 2 };
extern HIDDEN _Atomic(uint8_t) smt_diverted;

INLINE bool sampling(void)
{
    return LOAD(smt_diverted) & DIVERTED_TO_SAMPLE;
}

/* Starts or stops sampling, in all threads. */
void smt_sample_enable(bool on);

/* Counts a new block of the arena, or a new object of the cache. */
void smt_sample_count(struct slabmt_arena *arena, void *block, size_t size);
void smt_sample_count_object(struct slabmt_cache *cache, void *object);

void smt_sample_forget_watched(struct block block, void *ptr);
void smt_sample_forget_all(const void *owner);

INLINE void sample_forget(struct block block, void *ptr)
{
    if (unlikely(block.cache ? block.slab && LOAD(block.slab->watched) : block.run->watched))
        smt_sample_forget_watched(block, ptr);
}
