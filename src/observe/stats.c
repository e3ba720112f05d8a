/* The public calls that give statistics as a struct. They work when memory has run out. */
#include "heap/process.h"
#include "heap/sized.h"
#include "observe/report.h"
#include "observe/resident.h"

#include <errno.h>

/* One cache, or all of one arena, or else everything that the OS backs. */
struct subject {
    struct slabmt_cache *cache;
    struct slabmt_arena *arena;
    slabmt_stats stats;
};

static bool is_part_of(const void *owner, struct slabmt_arena *arena)
{
    for (size_t size_class = 1; size_class < CLASSES; size_class++)
        if (owner == arena_cache(arena, size_class))
            return true;
    return owner == arena;
}

static slabmt_stats *account(const void *owner, void *context)
{
    struct subject *subject = context;
    bool counts = subject->cache ? owner == subject->cache
                                 : !subject->arena || is_part_of(owner, subject->arena);
    return counts ? &subject->stats : NULL;
}

static void add_cache(slabmt_stats *sum, struct slabmt_cache *cache) SURVEYING
{
    slabmt_stats part = smt_survey_cache(cache);
    smt_stats_add(sum, &part);
}

static void add_arena(slabmt_stats *sum, struct slabmt_arena *arena) SURVEYING
{
    for (size_t size_class = 1; size_class < CLASSES; size_class++)
        if (arena_cache(arena, size_class))
            add_cache(sum, arena_cache(arena, size_class));
    smt_survey_arena(arena, sum);
}

/* A struct that ends before resident_bytes saves the system calls. */
static bool wants_resident(const slabmt_stats *given)
{
    return sized_size(given) > offsetof(slabmt_stats, resident_bytes);
}

static int hand_over(slabmt_stats *given, slabmt_stats own)
{
    own.resident_bytes = min_size(own.resident_bytes, own.mapped_bytes);
    return sized_write(given, &own, sizeof own) ? 0 : EINVAL;
}

static slabmt_stats measure(struct subject subject, bool resident)
{
    struct ledger ledger = {account, &subject};
    smt_survey_begin();
    if (subject.cache)
        subject.stats = smt_survey_cache(subject.cache);
    else
        add_arena(&subject.stats, subject.arena);
    smt_survey_threads(&ledger);
    smt_survey_end();
    if (resident && subject.arena && subject.arena->ranges)
        subject.stats.resident_bytes = smt_resident_in_ranges(subject.arena->entry.serial);
    else if (resident && subject.stats.mapped_bytes)
        smt_resident_by_owner(&ledger);
    return subject.stats;
}

int slabmt_process_stats(slabmt_stats *stats)
{
    ensure_started();
    struct subject all = {0};
    smt_survey_begin();
    for (struct slabmt_arena *arena = &smt_default_arena; arena; arena = arena_after(arena))
        if (!arena->ranges)
            add_arena(&all.stats, arena);
    LIST_EACH(struct entry, entry, &smt_caches)
        if (!((struct slabmt_cache *)entry)->arena)
            add_cache(&all.stats, (struct slabmt_cache *)entry);
    smt_survey_threads(&(struct ledger){account, &all});
    smt_survey_process(&all.stats);
    smt_survey_end();
    if (wants_resident(stats))
        all.stats.resident_bytes = smt_resident_in_process();
    return hand_over(stats, all.stats);
}

int slabmt_arena_stats(slabmt_arena *arena, slabmt_stats *stats)
{
    ensure_started();
    struct subject subject = {.arena = arena ? arena : &smt_default_arena};
    return hand_over(stats, measure(subject, wants_resident(stats)));
}

int slabmt_class_stats(slabmt_arena *arena, size_t index, slabmt_stats *stats)
{
    ensure_started();
    if (index >= CLASSES - 1)
        return ENOENT;
    arena = arena ? arena : &smt_default_arena;
    struct slabmt_cache *cache = arena_cache(arena, index + 1);
    if (!cache)
        return hand_over(stats, (slabmt_stats){.block_size = class_size(index + 1)});
    bool resident = wants_resident(stats);
    slabmt_stats own = measure((struct subject){.cache = cache}, resident && !arena->ranges);
    if (resident && arena->ranges) {
        slabmt_stats whole = measure((struct subject){.arena = arena}, true);
        own.resident_bytes = smt_resident_share(&own, &whole);
    }
    return hand_over(stats, own);
}

int slabmt_cache_stats(slabmt_cache *cache, slabmt_stats *stats)
{
    if (!cache)
        return EINVAL;
    return hand_over(stats, measure((struct subject){.cache = cache}, wants_resident(stats)));
}

/* These two are here because every static link has this object, by -u slabmt_process_stats. The
 * exit hook has the priority that runs last, after the program's own destructors. */
__attribute__((constructor(102))) static void on_load(void)
{
    if (has_started())
        smt_report_start();
}

__attribute__((destructor(101))) static void on_unload(void)
{
    if (has_started())
        smt_report_at_exit();
}
