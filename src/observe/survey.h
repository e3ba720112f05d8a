/* Turns the counters that the layers keep for their own use into slabmt_stats, so statistics cost
 * the fast paths nothing. Nothing here allocates.
 *
 * A survey holds the registry and drain locks, so that no cache goes away and no drain moves
 * objects meanwhile. Other threads still allocate: figures are clamped so that they add up. */
#pragma once

#include "heap/arena.h"

/* Says where to count what belongs to `owner`, a cache or an arena, or NULL to pass over it. It is
 * called under locks. `owner` is only to compare: an arena frees its caches before their slabs. */
struct ledger {
    slabmt_stats *(*account)(const void *owner, void *context);
    void *context;
};

#define SURVEYING REQUIRES(smt_registry_lock) REQUIRES(smt_drain_lock)
void smt_survey_begin(void) ANALYSIS(acquire_capability(smt_registry_lock, smt_drain_lock));
void smt_survey_end(void) ANALYSIS(release_capability(smt_registry_lock, smt_drain_lock));

/* Objects in thread magazines count as live until smt_survey_threads, which finds those of all
 * caches in one pass. */
slabmt_stats smt_survey_cache(struct slabmt_cache *cache) SURVEYING;
void smt_survey_threads(const struct ledger *ledger) SURVEYING;

/* These two complete a sum: of an arena's classes, and of all arenas and object caches that the OS
 * backs. */
void smt_survey_arena(struct slabmt_arena *arena, slabmt_stats *sum) SURVEYING;
void smt_survey_process(slabmt_stats *sum) SURVEYING;

void smt_stats_add(slabmt_stats *sum, const slabmt_stats *part);

/* The default arena comes first, and NULL after the last. */
INLINE struct slabmt_arena *arena_after(struct slabmt_arena *arena)
{
    bool is_default = arena == &smt_default_arena;
    return (struct slabmt_arena *)(is_default ? smt_arenas.first : arena->entry.link.next);
}
