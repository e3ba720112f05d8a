/* An arena is a cache for each size class, plus large blocks, with one account of the pages that
 * they hold. The pages come from the OS's heaps, or from a page heap over the caller's memory. */
#pragma once

#include "heap/cache.h"
#include "page/pages.h"

struct slabmt_arena {
    struct entry entry;
    _Atomic(size_t) largest_small;                  /* larger blocks are runs */
    _Atomic(struct slabmt_cache *) caches[CLASSES]; /* each made on first use */
    struct ranges *ranges;                          /* NULL if the OS backs it */
    slabmt_lock_mode mode;
    size_t max_empty_slabs;
    size_t release_slabs;
    _Atomic(size_t) limit; /* SIZE_MAX for none */
    _Atomic(bool) ever_bound;
    char name[NAME_SIZE];

    /* The default arena keeps none of these, since all CPUs would share them. */
    _Atomic(size_t) held __attribute__((aligned(CACHE_LINE)));
    struct lock lock;
    struct list runs; /* slabs too, so that dropping them all reads no slab's header */
    counter large_bytes;
    counter large_blocks;
};

extern HIDDEN struct slabmt_arena smt_default_arena;

enum lock_kind smt_lock_kind(slabmt_lock_mode mode);

/* NULL before the class's first use. */
INLINE struct slabmt_cache *arena_cache(struct slabmt_arena *arena, size_t size_class)
{
    /* Acquire: pairs with the release in smt_arena_add_cache. */
    return atomic_load_explicit(&arena->caches[size_class], memory_order_acquire);
}

/* The class that serves `size` at `alignment`, or 0 if a run has to. */
size_t smt_arena_class(struct slabmt_arena *arena, size_t size, size_t alignment);
/* Returns the class's cache, made if need be, or NULL. */
struct slabmt_cache *smt_arena_add_cache(struct slabmt_arena *arena, size_t size_class);

/* Sets up an arena in a zeroed record, but does not register it. */
void smt_arena_init(struct slabmt_arena *arena, const char *name, slabmt_lock_mode mode);
/* The same for an arena that the OS backs, and registers it. */
void smt_arena_create(struct slabmt_arena *arena, const char *name, slabmt_lock_mode mode,
                      const slabmt_arena_options *options);
void smt_arena_set_limit(struct slabmt_arena *arena, size_t limit);
void smt_arena_each_cache(struct slabmt_arena *arena, void (*act)(struct slabmt_cache *));
void smt_arena_thaw(struct slabmt_arena *arena); /* each of its caches */
void smt_arena_trim(struct slabmt_arena *arena);
void smt_arena_reset(struct slabmt_arena *arena);
void smt_arena_destroy(struct slabmt_arena *arena);

/* ---- Its pages (account.c). `arena` is NULL for an object cache's. ---- */

/* On failure, sets `*error` to why.  */
struct run *smt_arena_take_run(struct slabmt_arena *arena, const struct run_request *request,
                               enum page_use use, int *error);
void smt_arena_give_run(struct slabmt_arena *arena, struct run *run, bool idle);
/* Gives up every run, whatever it holds. The arena's caches are frozen and have forgotten them. */
void smt_arena_give_all(struct slabmt_arena *arena);
/* Changes a large block's length in place. If that fails and `roomy` is not 0, tries to remap it to
 * that many pages. Returns its run, or NULL. */
struct run *smt_arena_resize_run(struct slabmt_arena *arena, struct run *run, size_t pages,
                                 size_t roomy);

/* ---- Looking into it (walk.c) ---- */

slabmt_usage smt_arena_usage(struct slabmt_arena *arena);
int smt_arena_walk_blocks(struct slabmt_arena *arena, slabmt_visitor visit, void *context);
int smt_arena_walk_segments(struct slabmt_arena *arena, slabmt_visitor visit, void *context);
