/* Blocks of any size, in any arena: the checks on a pointer, and the choice between a cache and a
 * run. The fast paths of malloc and free are here, to be inlined in each entry point. */
#pragma once

#include "heap/arena.h"
#include "heap/maintenance.h"
#include "page/map.h"

#include <string.h>

/* In the default arena's classes. */
#define CLASS_MARKER(object) ((marker *)(object) + 1)

INLINE bool class_pop(struct thread *thread, size_t size, void **block)
{
    if (!thread_pop(thread, thread_class(thread, class_of(size)), block))
        return false;
    *CLASS_MARKER(*block) = 0;
    return true;
}

/* While the profiler runs, this stands in for the fast path between two samples. In guarded
 * mode it misses, since no thread has a magazine for a size class. */
INLINE bool class_pop_counting(struct thread *thread, size_t size, void **block)
{
    size_t left = LOAD(thread->until_sample);
    if (size >= left || size > LARGEST_CLASS_SIZE || LOAD(thread->bound) ||
        !class_pop(thread, size, block))
        return false;
    STORE(thread->until_sample, left - size);
    return true;
}

/* In these two, false means that nothing was done. */
INLINE bool malloc_fast(size_t size, void **block)
{
    struct thread *thread = smt_thread;
    return likely(size < PEEK(thread->fast_limit)) ? class_pop(thread, size, block)
                                                   : class_pop_counting(thread, size, block);
}

/* The calling thread's magazine for a live block of a size class, or NULL if it is anything else
 * or needs a closer look. */
INLINE struct magazine *class_magazine(struct thread *thread, const void *block)
{
    struct leaf *leaf = map_leaf(block);
    if (unlikely(!leaf))
        return NULL;
    /* Class 0's magazine, like any that the thread has not earned, has a bound of 0. */
    struct magazine *magazine = thread_seat(thread, LOAD(leaf->classes[map_tile(block)]));
    if (unlikely(((uintptr_t)block | magazine->mask) * magazine->negated_magic >=
                 magazine->bound) ||
        unlikely(*CLASS_MARKER(block) == free_mark(block)))
        return NULL;
    return magazine;
}

INLINE bool free_fast(void *block)
{
    struct thread *thread = smt_thread;
    struct magazine *magazine = class_magazine(thread, block);
    return likely(magazine) &&
           thread_push(thread, magazine, block, CLASS_MARKER(block), free_mark(block));
}

/* Whether a block of `held` bytes is worth trading for a smaller one. */
INLINE bool is_too_roomy(size_t held, size_t size)
{
    return size + MIN_ALIGNMENT / 2 < held / 2;
}

/* A live block, in two words so that it travels in registers. */
struct block {
    struct slabmt_cache *cache;
    union {
        struct slab *slab; /* with a cache; NULL if the slab needs no attention on a free */
        struct run *run;   /* with none */
    };
};

/* What the program was doing, for the wording of a mistake. */
enum verb { VERB_FREE, VERB_REALLOC, VERB_SIZE };
enum fault { FAULT_FREED, FAULT_INTERIOR, FAULT_FOREIGN, FAULT_WRONG_ARENA };
const char *smt_wording(enum verb verb, enum fault fault);

/* Looks `ptr` up, and aborts unless it is a live block. With an `arena`, it has to be that one's.
 */
struct block smt_block_find(struct slabmt_arena *arena, const void *ptr, enum verb verb);

INLINE struct slabmt_arena *block_arena(struct block block)
{
    return block.cache ? block.cache->arena : (struct slabmt_arena *)block.run->owner;
}

INLINE size_t block_size(struct block block)
{
    return block.cache ? block.cache->object_size : run_size(block.run);
}

/* Reclaims before it fails with ENOMEM. `alignment` is a power of two. */
void *smt_block_alloc(struct slabmt_arena *arena, size_t size, size_t alignment, bool zero);
void smt_block_free(struct block block, void *ptr);
/* In these two, the block is an arena's and `size` is not 0. */
void *smt_block_realloc(struct block block, void *ptr, size_t size);
bool smt_block_resize(struct block block, void *ptr, size_t size);

/* ---- The entry points' slow paths (api_malloc.c) ---- */

/* These two honour the thread's bound arena, unless `caller` is libc. */
void *smt_malloc_slow(size_t size, const void *caller);
void *smt_malloc_any(size_t size, size_t alignment, bool zero, const void *caller);
void smt_free_slow(void *ptr);

/* As the public calls, for the given arena or, if NULL, the one that the block is from. */
void *smt_alloc_in(struct slabmt_arena *arena, size_t size, size_t alignment, bool zero);
void *smt_realloc_in(struct slabmt_arena *arena, void *ptr, size_t size);
void smt_free_in(struct slabmt_arena *arena, void *ptr);
size_t smt_usable_size_in(struct slabmt_arena *arena, const void *ptr);

/* The usable size of a block that is about to be freed, and whether any thread may do that. */
size_t smt_inspect(const void *ptr, bool *shared);

INLINE void *calloc_for(size_t count, size_t size, const void *caller)
{
    size_t total;
    if (unlikely(__builtin_mul_overflow(count, size, &total)))
        total = SIZE_MAX;
    maintenance_notice_calloc();
    void *block;
    return malloc_fast(total, &block) ? memset(block, 0, total)
                                      : smt_malloc_any(total, MIN_ALIGNMENT, true, caller);
}

/* `ptr` is not NULL. */
INLINE void *realloc_block(void *ptr, size_t size)
{
    struct thread *thread = smt_thread;
    struct magazine *magazine = class_magazine(thread, ptr);
    if (unlikely(!magazine || !size || size >= PEEK(thread->fast_limit)))
        return smt_realloc_in(NULL, ptr, size);
    size_t held = magazine->object_size;
    if (size <= held && !is_too_roomy(held, size))
        return ptr;
    void *moved;
    if (unlikely(!class_pop(thread, size, &moved)))
        return smt_realloc_in(NULL, ptr, size);
    moved = memcpy(moved, ptr, min_size(size, held));
    if (unlikely(!thread_push(thread, magazine, ptr, CLASS_MARKER(ptr), free_mark(ptr))))
        smt_free_slow(ptr);
    return moved;
}

/* From the default arena, whatever the thread has bound. */
void *smt_default_alloc(size_t size, size_t alignment);
