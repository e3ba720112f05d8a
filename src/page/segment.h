/* A segment is one range of memory, cut into runs of pages, with its books kept outside the runs.
 * The lock of the page heap that has the segment guards all of this, except that the holder of a
 * run may read that run's record and its entries in `run_of`. */
#pragma once

#include "os/list.h"
#include "os/memory.h"

/* The page heap's unit, whatever the OS's page size is. */
#define PAGE_SHIFT 12
#define PAGE ((size_t)1 << PAGE_SHIFT)
/* A frame is the pages under one huge page. */
#define FRAME_PAGES (HUGE_PAGE / PAGE)

enum run_kind {
    RUN_SPARE, /* the record describes nothing */
    RUN_FREE,
    RUN_PURGING, /* free, but out of reach while the OS takes its pages */
    RUN_SLAB,
    RUN_LARGE,  /* a block of the default arena */
    RUN_LISTED, /* a block on another arena's list */
    RUN_KINDS
};

struct run {
    struct link link; /* in a bin while free; else the owner's to use */
    struct segment *segment;
    char *start;
    size_t pages;
    union {
        void *owner;     /* in use: a depot or an arena */
        size_t retained; /* free: how many of its pages are retained */
    };
    _Atomic(uint8_t) kind;
    bool watched; /* the profiler has sampled this block */
    /* What was so when it was taken. */
    bool written;  /* some pages may not be zero */
    bool faults;   /* some pages were never written, so touching them may fault */
    bool recycled; /* stale pointers may lead into it */
};

struct segment {
    struct link link;
    struct page_heap *heap;
    char *start;
    size_t pages;
    size_t virgin; /* no page from here on was ever handed out */
    size_t books_size;
    bool wants_huge;

    struct run *records;
    size_t records_used;
    struct list spare_records;
    uint32_t *run_of; /* right for a run's first and last page, and for each page of a slab */

    /* A bit for each page. The first and the last mean something only while it is free. */
    uint64_t *written;  /* may not be zero */
    uint64_t *retained; /* free, and probably resident */
    uint64_t *idle;     /* not freed since the last ageing pass */
    uint64_t *huge;     /* a bit for each frame: the kernel may use a huge page here */
};

INLINE size_t run_size(const struct run *run)
{
    return run->pages << PAGE_SHIFT;
}

INLINE size_t segment_size(const struct segment *segment)
{
    return segment->pages << PAGE_SHIFT;
}

INLINE size_t segment_page(const struct segment *segment, const void *address)
{
    return ((uintptr_t)address - (uintptr_t)segment->start) >> PAGE_SHIFT;
}

INLINE char *segment_address(const struct segment *segment, size_t page)
{
    return segment->start + (page << PAGE_SHIFT);
}

INLINE size_t run_first_page(const struct run *run)
{
    return segment_page(run->segment, run->start);
}

/* May be any record at all unless `run_of` is right for this page. */
INLINE struct run *segment_run(const struct segment *segment, size_t page)
{
    return &segment->records[segment->run_of[page]];
}

/* The run that follows in the segment, or NULL. */
INLINE struct run *run_after(const struct run *run)
{
    size_t end = run_first_page(run) + run->pages;
    return end < run->segment->pages ? segment_run(run->segment, end) : NULL;
}

/* The bytes of books that `pages` need. */
size_t smt_segment_books(size_t pages);
/* Sets up a segment in zeroed `books`. It has one run, which is in no bin yet. */
struct segment *smt_segment_init(void *books, char *start, size_t pages);

/* The same with memory from the OS, entered in the address map. */
struct segment *smt_segment_map(size_t size, size_t alignment, bool huge);
void smt_segment_unmap(struct segment *segment);
/* Moves the contents of `from` to the start of the larger, fresh `to`. Only one of them survives:
 * `to` on success, else `from`. */
bool smt_segment_move(struct segment *from, struct segment *to);

/* Cuts `run` after `pages`, and returns the second part, whose kind is the caller's to set. */
struct run *smt_run_split(struct run *run, size_t pages);
/* Extends `run` over `next`, which follows it and is then no more. */
void smt_run_join(struct run *run, struct run *next);
