/* The public calls on the default arena and on the process as a whole. */
#include "heap/guard/guard.h"
#include "heap/process.h"
#include "heap/reclaim.h"
#include "heap/sample.h"
#include "os/message.h"
#include "os/settings.h"
#include "os/system.h"

#include <errno.h>

#define CALLER __builtin_return_address(0)

/* ---- Slow paths that all the entry points share ---- */

void *smt_alloc_in(struct slabmt_arena *arena, size_t size, size_t alignment, bool zero)
{
    if (guarding())
        return smt_guard_alloc(arena, size, alignment, zero);
    return smt_block_alloc(arena, size, alignment, zero);
}

void smt_free_in(struct slabmt_arena *arena, void *ptr)
{
    if (ptr && guarding())
        smt_guard_free(arena, ptr);
    else if (ptr)
        smt_block_free(smt_block_find(arena, ptr, VERB_FREE), ptr);
}

void *smt_realloc_in(struct slabmt_arena *arena, void *ptr, size_t size)
{
    if (guarding())
        return smt_guard_realloc(arena, ptr, size);
    struct block block = smt_block_find(arena, ptr, VERB_REALLOC);
    if (unlikely(!block_arena(block)))
        smt_mistake("realloc of a cache's object", ptr);
    if (likely(size))
        return smt_block_realloc(block, ptr, size);
    smt_block_free(block, ptr);
    return NULL;
}

size_t smt_usable_size_in(struct slabmt_arena *arena, const void *ptr)
{
    if (ptr && guarding())
        return smt_guard_size(arena, ptr);
    return ptr ? block_size(smt_block_find(arena, ptr, VERB_SIZE)) : 0;
}

size_t smt_inspect(const void *ptr, bool *shared)
{
    if (guarding())
        return smt_guard_inspect(ptr, shared);
    struct block block = smt_block_find(NULL, ptr, VERB_FREE);
    *shared = (block.cache ? block.cache->mode : block_arena(block)->mode) != SLABMT_LOCK_NONE;
    return block_size(block);
}

void *smt_default_alloc(size_t size, size_t alignment)
{
    ensure_started();
    return smt_alloc_in(&smt_default_arena, size, alignment, false);
}

void *smt_malloc_any(size_t size, size_t alignment, bool zero, const void *caller)
{
    ensure_started();
    struct slabmt_arena *arena = LOAD(smt_thread->bound);
    if (likely(!arena) || smt_in_libc(caller))
        arena = &smt_default_arena;
    return smt_alloc_in(arena, size, alignment, zero);
}

void *smt_malloc_slow(size_t size, const void *caller)
{
    /* A thread with no magazine comes here on every call, so a plain miss goes straight on. */
    struct slabmt_cache *cache = size < LOAD(smt_thread->fast_limit)
                                     ? arena_cache(&smt_default_arena, class_of(size))
                                     : NULL;
    void *block = cache ? smt_cache_get(cache).object : NULL;
    return likely(block) ? block : smt_malloc_any(size, MIN_ALIGNMENT, false, caller);
}

/* The cache of a live block of a default class whose slab has all its markers, or NULL. */
INLINE struct slabmt_cache *class_cache_of(void *ptr, uintptr_t owner)
{
    if (!owner)
        return NULL;
    struct slabmt_cache *cache = cache_of((void *)(owner & ~OWNER_CHECKED));
    const struct geometry *geometry = &cache->depot.geometry;
    if (!cache->depot.size_class || !geometry_starts_object(geometry, ptr) ||
        ((owner & OWNER_CHECKED) && LOAD(geometry_header(geometry, ptr)->checked)) ||
        is_marked(CLASS_MARKER(ptr), ptr))
        return NULL;
    return cache;
}

/* A thread with no magazine comes here on every call, and so do a sampled block's neighbours. */
void smt_free_slow(void *ptr)
{
    uintptr_t owner = map_owner(ptr);
    struct slabmt_cache *cache = class_cache_of(ptr, owner);
    if (!cache) {
        smt_free_in(NULL, ptr);
        return;
    }
    if (owner & OWNER_CHECKED)
        sample_forget(
            (struct block){.cache = cache, .slab = geometry_header(&cache->depot.geometry, ptr)},
            ptr);
    struct thread *thread = smt_thread;
    struct magazine *magazine = thread_class(thread, cache->depot.size_class);
    if (!magazine->bound || !thread_push(thread, magazine, ptr, CLASS_MARKER(ptr), free_mark(ptr)))
        smt_cache_put(cache, ptr);
}

/* ---- Blocks ---- */

FAST_PATH void *slabmt_malloc(size_t size)
{
    void *block;
    return malloc_fast(size, &block) ? block : smt_malloc_slow(size, CALLER);
}

FAST_PATH void slabmt_free(void *ptr)
{
    if (!free_fast(ptr))
        smt_free_slow(ptr);
}

FAST_PATH void slabmt_free_sized(void *ptr, size_t size)
{
    (void)size; /* the address map is as quick, and cannot be wrong */
    if (!free_fast(ptr))
        smt_free_slow(ptr);
}

void *slabmt_calloc(size_t count, size_t size)
{
    return calloc_for(count, size, CALLER);
}

void *slabmt_realloc(void *ptr, size_t size)
{
    if (ptr)
        return realloc_block(ptr, size);
    void *block;
    return malloc_fast(size, &block) ? block : smt_malloc_slow(size, CALLER);
}

void *slabmt_aligned_alloc(size_t alignment, size_t size)
{
    if (unlikely(!is_power_of_two(alignment))) {
        errno = EINVAL;
        return NULL;
    }
    /* A multiple of the alignment falls in a class that is one too. */
    void *block;
    if ((size | alignment) <= LARGEST_CLASS_SIZE &&
        malloc_fast(round_up(max_size(size, 1), alignment), &block))
        return block;
    return smt_malloc_any(size, alignment, false, CALLER);
}

size_t slabmt_usable_size(const void *ptr)
{
    struct magazine *magazine = class_magazine(smt_thread, ptr);
    return likely(magazine) ? magazine->object_size : smt_usable_size_in(NULL, ptr);
}

/* ---- The process ---- */

const char *slabmt_version(void)
{
    return SLABMT_VERSION;
}

void slabmt_trim(void)
{
    ensure_started();
    smt_reclaim_all(RECLAIM_ANYWHERE);
}

int slabmt_option_set(const char *key, const char *value)
{
    ensure_started();
    int error = key && value ? smt_setting_set(key, value) : EINVAL;
    if (error)
        return error;
    const struct observer *observer = LOAD(smt_observer);
    if (observer && observer->settings_changed)
        observer->settings_changed();
    smt_reclaim_wake();
    return 0;
}

int slabmt_option_get(const char *key, char *value, size_t size)
{
    ensure_started();
    return key && (value || !size) ? smt_setting_get(key, value, size) : EINVAL;
}

int slabmt_option_help(slabmt_writer write, void *context)
{
    return write ? smt_settings_help(write, context) : EINVAL;
}
