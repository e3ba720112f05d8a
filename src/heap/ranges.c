#include "heap/ranges.h"

#include "os/cpu.h"

#include <errno.h>
#include <string.h>

#define SMALLEST_RANGE (32 * KIB)
#define LARGEST_RANGE ((size_t)UINT32_MAX * PAGE)
#define COARSE_BELOW (512 * KIB)
#define BYTES_PER_SHARD (4 * MIB)
#define LARGEST_COARSE_CLASS KIB
#define LARGEST_FINE_CLASS (8 * KIB)
enum { COARSE_CLASSES = 7, MOST_SHARDS = 16 };

struct head {
    struct slabmt_arena arena;
    struct ranges ranges;
};

static bool overlaps_any(const char *memory, size_t size) REQUIRES(smt_registry_lock)
{
    uintptr_t start = (uintptr_t)memory;
    LIST_EACH(struct entry, entry, &smt_arenas) {
        struct ranges *ranges = ((struct slabmt_arena *)entry)->ranges;
        for (struct range *range = ranges ? &ranges->first : NULL; range;
             range = range_after(range))
            if (start < (uintptr_t)range->start + range->size &&
                (uintptr_t)range->start < start + size)
                return true;
    }
    return false;
}

static bool is_usable(const char *memory, size_t size) REQUIRES(smt_registry_lock)
{
    return memory && (uintptr_t)memory % PAGE == 0 && size >= SMALLEST_RANGE &&
           size <= LARGEST_RANGE && (uintptr_t)memory + size > size && !overlaps_any(memory, size);
}

/* Makes a segment of what follows the first `taken` bytes of the range, and appends the range. */
static void add_pages(struct ranges *ranges, struct range *range, size_t taken)
{
    size_t all = range->size / PAGE;
    size_t head = round_up(taken + smt_segment_books(all), PAGE) / PAGE;
    char *books = memset(range->start + taken, 0, smt_segment_books(all - head));
    range->segment = smt_segment_init(books, range->start + head * PAGE, all - head);
    struct range *last = &ranges->first;
    while (range_after(last))
        last = range_after(last);
    smt_lock(&ranges->heap.lock);
    smt_heap_add(&ranges->heap, range->segment);
    /* Release: pairs with the acquire in range_after. */
    if (range != last)
        atomic_store_explicit(&last->next, range, memory_order_release);
    smt_unlock(&ranges->heap.lock);
}

static void complete_plan(const struct ranges *ranges, struct cache_plan *plan)
{
    plan->shards = ranges->shards;
    plan->built_in_slots = ranges->slots;
}

/* With no memory to spare for CPU magazines, each shard's shelf stands in for them. */
static struct slabmt_arena *lay_out(const char *name, slabmt_lock_mode mode, char *memory,
                                    size_t size)
{
    struct head *head = memset(memory, 0, sizeof *head);
    struct ranges *ranges = &head->ranges;
    head->arena.ranges = ranges;
    smt_arena_init(&head->arena, name, mode);
    smt_lock_init(&ranges->heap.lock, smt_lock_kind(mode));
    ranges->first = (struct range){.start = memory, .size = size};
    ranges->coarse = size < COARSE_BELOW;
    ranges->slots = ranges->coarse ? 8 : 32;
    size_t affordable = (size_t)1 << log2_floor(clamp_size(size / BYTES_PER_SHARD, 1, MOST_SHARDS));
    ranges->shards =
        mode == SLABMT_LOCK_NONE ? 1 : min_size(power_of_two_above(smt_cpu_count), affordable);
    ranges->next_record = (char *)(head + 1);
    STORE(head->arena.largest_small, ranges->coarse ? LARGEST_COARSE_CLASS : LARGEST_FINE_CLASS);

    struct cache_plan plan = {.arena = &head->arena};
    complete_plan(ranges, &plan);
    size_t caches = ranges->coarse ? COARSE_CLASSES : class_of(LARGEST_FINE_CLASS);
    add_pages(ranges, &ranges->first, sizeof *head + caches * smt_cache_record_size(&plan));
    return &head->arena;
}

int smt_ranges_create(struct slabmt_arena **arena, const char *name, slabmt_lock_mode mode,
                      char *memory, size_t size)
{
    smt_lock_shared(&smt_registry_lock);
    bool usable = is_usable(memory, size);
    if (usable) {
        char copy[NAME_SIZE]; /* the name may lie in the range */
        smt_copy_name(copy, name);
        *arena = lay_out(copy, mode, memory, size);
        smt_registry_add(&smt_arenas, &(*arena)->entry);
    }
    smt_unlock(&smt_registry_lock);
    return usable ? 0 : EINVAL;
}

int smt_ranges_add(struct ranges *ranges, char *memory, size_t size)
{
    smt_lock_shared(&smt_registry_lock);
    bool usable = is_usable(memory, size);
    if (usable) {
        struct range *range = (struct range *)memory;
        *range = (struct range){.start = memory, .size = size};
        add_pages(ranges, range, round_up(sizeof *range, CACHE_LINE));
    }
    smt_unlock(&smt_registry_lock);
    return usable ? 0 : EINVAL;
}

struct slabmt_cache *smt_ranges_cache_record(struct ranges *ranges, struct cache_plan *plan)
{
    complete_plan(ranges, plan);
    size_t size = smt_cache_record_size(plan);
    ranges->next_record += size;
    return memset(ranges->next_record - size, 0, size);
}

struct segment *smt_ranges_find(struct ranges *ranges, const void *address)
{
    for (struct range *range = &ranges->first; range; range = range_after(range))
        if (segment_page(range->segment, address) < range->segment->pages)
            return range->segment;
    return NULL;
}

bool smt_ranges_hold(const void *address)
{
    smt_lock(&smt_registry_lock);
    bool held = overlaps_any(address, 1);
    smt_unlock(&smt_registry_lock);
    return held;
}

struct run *smt_ranges_take(struct ranges *ranges, const struct run_request *request)
{
    size_t grown = 0;
    smt_lock(&ranges->heap.lock);
    struct run *run = smt_heap_take(&ranges->heap, request, SEARCH_QUICK, &grown);
    if (!run)
        run = smt_heap_take(&ranges->heap, request, SEARCH_EVERYWHERE, &grown);
    smt_unlock(&ranges->heap.lock);
    if (run) {
        run->written = true; /* the caller's memory may hold anything */
        run->faults = false;
        run->recycled = true;
    }
    return run;
}

void smt_ranges_give(struct ranges *ranges, struct run *run)
{
    smt_lock(&ranges->heap.lock);
    smt_heap_give(&ranges->heap, run, false);
    smt_unlock(&ranges->heap.lock);
}

bool smt_ranges_resize(struct ranges *ranges, struct run *run, size_t pages)
{
    size_t grown = 0;
    smt_lock(&ranges->heap.lock);
    bool resized = smt_heap_resize(&ranges->heap, run, pages, &grown);
    smt_unlock(&ranges->heap.lock);
    return resized;
}
