/* A page heap cuts runs out of its segments and merges them again. It makes no system call.
 *
 * No two free runs touch. Each is in the bin for its length, newest first: among the warm bins if
 * it has retained pages, which cost no page fault, and else among the cold ones. */
#pragma once

#include "os/lock.h"
#include "page/segment.h"

#define PAGE_BINS 64

struct bins {
    uint64_t occupied;
    struct list runs[PAGE_BINS];
};

/* What huge.c knows about how fully the program touches a heap's large blocks. */
struct density {
    const char *probe; /* a frame with no huge page, to be looked at later */
    size_t grown;      /* pages, since the last probe was chosen */
    size_t trusted;    /* the growth after which the next one is */
    bool purged;       /* part of the probe was, so it shows nothing */
    bool sparse;
};

struct page_heap {
    struct lock growth; /* for mapping a segment, and for `density`; comes before `lock` */
    struct density density;
    struct lock lock;
    struct list segments;
    struct bins warm, cold;
    counter mapped_pages;
    counter retained_pages;
    counter pages[RUN_KINDS]; /* these two count the kinds that are in use */
    counter runs[RUN_KINDS];
    counter purges;
} __attribute__((aligned(CACHE_LINE)));

struct run_request {
    size_t pages;
    size_t alignment; /* bytes, a power of two */
    enum run_kind kind;
    void *owner;
};

enum search {
    SEARCH_WARM,       /* a few likely runs, and only where the pages are mostly retained */
    SEARCH_QUICK,      /* a few likely runs */
    SEARCH_EVERYWHERE, /* fails only if nothing fits */
};

/* Files the segment's one run as free. */
void smt_heap_add(struct page_heap *heap, struct segment *segment) REQUIRES(heap->lock);
/* Takes out a segment that is one run, free or not. */
void smt_heap_remove(struct page_heap *heap, struct segment *segment) REQUIRES(heap->lock);

/* These three add to `*grown` the pages that were not resident and now will be. */
struct run *smt_heap_take(struct page_heap *heap, const struct run_request *request,
                          enum search search, size_t *grown) REQUIRES(heap->lock);
/* Takes the start of this free run, which must be long enough. */
struct run *smt_heap_take_from(struct page_heap *heap, struct run *free,
                               const struct run_request *request, size_t *grown)
    REQUIRES(heap->lock);
/* Grows into the free run that follows, or shrinks. */
bool smt_heap_resize(struct page_heap *heap, struct run *run, size_t pages, size_t *grown)
    REQUIRES(heap->lock);

/* `idle` says that the pages have already gone unused for a period of decay. */
void smt_heap_give(struct page_heap *heap, struct run *run, bool idle) REQUIRES(heap->lock);

/* Takes pages [from, to) out of the free run around them, as RUN_PURGING and not retained. */
struct run *smt_heap_isolate(struct page_heap *heap, struct run *free, size_t from, size_t to)
    REQUIRES(heap->lock);
/* Makes such a run free again, leaving its bits as they are. */
void smt_heap_rejoin(struct page_heap *heap, struct run *run) REQUIRES(heap->lock);

/* The slab that holds `address`, or the block that starts there, or NULL. */
INLINE struct run *segment_find(const struct segment *segment, const void *address)
{
    struct run *run = segment_run(segment, segment_page(segment, address));
    uint8_t kind = LOAD(run->kind);
    if (kind == RUN_SLAB)
        return (uintptr_t)address - (uintptr_t)run->start < run_size(run) ? run : NULL;
    return kind > RUN_SLAB && run->start == address ? run : NULL;
}

/* Whether `address` is in a run that is in use. Slow: this is for wording an error. */
bool smt_segment_in_use(struct segment *segment, const void *address);

void smt_page_heap_check(struct page_heap *heap);
