/* The page heaps that the OS backs: one for each CPU, one for memory that may stay mostly
 * untouched, and one for slabmt's own books, where no stale pointer of the program's can reach.
 * They grow by mapping segments, and shrink by purging (purge.c). */
#pragma once

#include "page/heap.h"

enum page_use {
    PAGES_DENSE,  /* will probably be touched all over: may lie on huge pages */
    PAGES_SPARSE, /* a cache's first slab on each of a few CPUs */
    PAGES_BOOKS,  /* not held to the hard limit */
};

/* A block of this size that fits nowhere gets a segment to itself, and can then be remapped. */
#define OWN_SEGMENT_SIZE (32 * MIB)
/* Keeps sums of sizes and alignments from overflowing. No mapping is this large. */
#define LARGEST_SIZE ((size_t)1 << 47)

#define MOST_CPU_HEAPS 64

/* The books, the sparse heap, and then the CPUs' heaps. */
extern HIDDEN struct page_heap smt_page_heaps[2 + MOST_CPU_HEAPS];
extern HIDDEN size_t smt_page_heap_count;
#define BOOKS_HEAP (&smt_page_heaps[0])
#define SPARSE_HEAP (&smt_page_heaps[1])
#define CPU_HEAPS (&smt_page_heaps[2])

/* Pages that are in use or retained, and pages ever added to that. Reuse changes neither. */
extern HIDDEN _Atomic(size_t) smt_footprint_pages, smt_grown_pages;

void smt_pages_start(void);

/* The run may be longer than asked for, if it fills a segment. NULL when the OS or the hard limit
 * refuses. */
struct run *smt_pages_take(const struct run_request *request, enum page_use use);
/* `idle` is as in smt_heap_give. */
void smt_pages_give(struct run *run, bool idle);
/* Gives a list of runs, and clears the tiles of those that are slabs. */
void smt_pages_give_all(struct list *runs);
bool smt_pages_resize(struct run *run, size_t pages);
/* Grows a block that fills its segment by moving its pages. Returns its new run, or NULL. */
struct run *smt_pages_remap(struct run *run, size_t pages);
/* Whether the heap of this CPU retains this many bytes. */
bool smt_pages_retain(size_t size);
/* False if the OS or the hard limit would refuse this much in one piece. */
bool smt_pages_could_hold(size_t size);
/* Makes a run that was just taken read as zero, touching as little as it can. */
void smt_pages_zero(struct run *run, size_t size);

/* Held while pages are out of reach for purging, so that fork and a failing allocation can wait
 * for them. Allocation never takes it otherwise. */
extern HIDDEN struct lock smt_purge_lock;

/* Gives back the retained pages that have been idle since the last call, or all of them, and unmaps
 * segments that have nothing left. Returns whether any are still retained. */
bool smt_pages_purge(bool everything);
/* Purges part of a run that stays in use. The purge lock is held. */
bool smt_pages_punch(struct run *run, char *start, size_t size);

void smt_pages_visit_locks(lock_visitor *visit);
