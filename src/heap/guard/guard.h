/* Guarded mode stands between the public calls and the heap, in debug mode or when a checker is
 * present (os/checker.h). It is chosen at start-up, and then every fast path misses.
 *
 * A guarded block has two parts. Its stand-in comes from the arena or cache just as it would
 * otherwise, so that limits, counts and callbacks work as ever, but the program never sees it. Its
 * body, which the program gets, comes from the checker's malloc or else, between red zones, from
 * the default arena. Only bodies are poisoned and quarantined. A body that lies in the block's own
 * arena, as it has to in the caller's memory, needs no stand-in.
 *
 *     guard.c         blocks and arenas     body.c    red zones, poison, quarantine
 *     cache.c   object caches         books.c   a record for each block
 *     report.c  mistakes and leaks */
#pragma once

#include "heap/block.h"

extern HIDDEN bool smt_guarding;

INLINE bool guarding(void)
{
    return unlikely(smt_guarding);
}

/* These three are for any mode. The first allocates nothing. */
void smt_guard_start(void);
void smt_guard_visit_locks(lock_visitor *visit);
/* Gives the bodies in quarantine back to the default arena. Call it under no lock. */
void smt_guard_flush(void);

/* ---- In place of smt_alloc_in and its kin, for a `ptr` that is not NULL ---- */

void *smt_guard_alloc(struct slabmt_arena *arena, size_t size, size_t alignment, bool zero);
void smt_guard_free(struct slabmt_arena *arena, void *ptr);
void *smt_guard_realloc(struct slabmt_arena *arena, void *ptr, size_t size);
int smt_guard_resize(struct slabmt_arena *arena, void *ptr, size_t size);
size_t smt_guard_size(struct slabmt_arena *arena, const void *ptr);
size_t smt_guard_inspect(const void *ptr, bool *shared);

/* ---- Arenas ---- */

/* Takes a new arena and returns it, or destroys it and fails with ENOMEM. */
struct slabmt_arena *smt_guard_adopt(struct slabmt_arena *arena);
/* Follows the addition of a range to an arena in the caller's memory. */
void smt_guard_add_range(void *memory, size_t size);
void smt_guard_reset(struct slabmt_arena *arena);
void smt_guard_destroy(struct slabmt_arena *arena);
void smt_guard_trim(struct slabmt_arena *arena);
int smt_guard_walk(struct slabmt_arena *arena, slabmt_visitor visit, void *context);
/* Makes the heap's figures agree with the sizes that the program sees. */
void smt_guard_correct_usage(struct slabmt_arena *arena, slabmt_usage *usage);

/* ---- Object caches ---- */

/* As smt_guard_adopt. `options` are those that the cache was created with. */
struct slabmt_cache *smt_guard_adopt_cache(struct slabmt_cache *cache,
                                           const slabmt_cache_options *options);
void smt_guard_cache_destroy(struct slabmt_cache *cache);
void *smt_guard_cache_alloc(struct slabmt_cache *cache);
void smt_guard_cache_free(struct slabmt_cache *cache, void *object);
int smt_guard_cache_reserve(struct slabmt_cache *cache, size_t count);
void smt_guard_cache_trim(struct slabmt_cache *cache);

/* ---- Pools, whose items stay packed, and so have neither red zones nor records ---- */

void smt_guard_close_items(void *items, size_t size);
void smt_guard_open_item(void *item, size_t size);
