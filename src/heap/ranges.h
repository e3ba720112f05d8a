/* Arenas in the caller's memory. The first range starts with the arena's record, its page heap and
 * room for every cache that it can have, so that no book ever splits the free pages. Each range
 * then has the books of its segment, and the rest is pages. Nothing here makes a system call. */
#pragma once

#include "heap/arena.h"

struct range {
    _Atomic(struct range *) next;
    char *start;
    size_t size;
    struct segment *segment;
};

struct ranges {
    struct page_heap heap;
    struct range first; /* more are appended under the registry lock, and none is removed */
    bool coarse;        /* a small first range: only the classes that are powers of two */
    size_t shards;
    size_t slots;
    char *next_record; /* under the registry lock */
};

INLINE struct range *range_after(struct range *range)
{
    /* Acquire: pairs with the release in add_pages. */
    return atomic_load_explicit(&range->next, memory_order_acquire);
}

/* These two return 0 or EINVAL. */
int smt_ranges_create(struct slabmt_arena **arena, const char *name, slabmt_lock_mode mode,
                      char *memory, size_t size);
int smt_ranges_add(struct ranges *ranges, char *memory, size_t size);

/* Completes the plan, and returns a zeroed record for it. */
struct slabmt_cache *smt_ranges_cache_record(struct ranges *ranges, struct cache_plan *plan);

/* The segment whose pages hold `address`, or NULL. */
struct segment *smt_ranges_find(struct ranges *ranges, const void *address);
/* Whether any arena has `address` in a range. Slow: this is for wording an error. */
bool smt_ranges_hold(const void *address);

struct run *smt_ranges_take(struct ranges *ranges, const struct run_request *request);
void smt_ranges_give(struct ranges *ranges, struct run *run);
bool smt_ranges_resize(struct ranges *ranges, struct run *run, size_t pages);
