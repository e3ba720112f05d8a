/* A thread's magazines: seats for the size classes of the default arena and a few object caches,
 * and a table of guests for all other caches. The owner pushes and pops with no lock and no fence.
 * All else happens under the thread's lock.
 *
 * Capacity comes from one budget for the process. A magazine earns it by missing, and drain.c
 * takes it back. */
#pragma once

#include "magazine/magazine.h"
#include "slab/classes.h"

#include <sys/types.h>

/* Places that belong to one depot each, and so need no test of whose they are: first the size
 * classes', then a few for the object caches that come first. A thread's record fits 4 KiB. */
#define SEATS (CLASSES + 17)

enum activity {
    THREAD_OUTSIDE,
    THREAD_INSIDE, /* a push or pop */
    THREAD_QUIET,  /* outside, and has been since the last ageing pass */
};

/* What the fast paths use comes first, where instructions can reach it with short offsets. */
struct thread {
    struct link link; /* under smt_drain_lock, as are the next two */
    pid_t id;
    bool dead; /* it never ran its destructor, or did not come through a fork */

    _Atomic(uint8_t) activity;
    /* malloc's fast path serves sizes below this. 0 diverts every call to the slow path. */
    _Atomic(size_t) fast_limit;
    struct magazine *guests; /* the owner changes these two, under the lock */
    size_t guest_mask;
    /* These two and `sample_state` are for the layers above. */
    _Atomic(struct slabmt_arena *) bound;
    counter until_sample; /* 0 until the next one is drawn */

    struct magazine seats[SEATS];

    uint8_t misses[64]; /* these two are the owner's, and are indexed by a hash of the depot */
    uint8_t refills[64];
    uint64_t sample_state;

    struct lock lock;
    size_t capacity_bytes; /* its share of the budget */
    uint32_t collisions;
    bool quiet; /* what the current drain found */
};

/* Never NULL: a thread with no record of its own has smt_no_thread, whose magazines refuse
 * everything. Only its `activity` is ever written. */
extern HIDDEN THREAD_LOCAL struct thread *smt_thread;
extern HIDDEN struct thread smt_no_thread;

extern HIDDEN struct list smt_threads;
extern HIDDEN counter smt_live_threads;
extern HIDDEN pid_t smt_threads_process; /* that the threads' ids belong to */

/* The compiler must keep the flag's store before the loads that follow. The CPU need not: the
 * drainer's smt_cpu_barrier stands in for that fence. */
INLINE void thread_enter(struct thread *thread)
{
    STORE(thread->activity, THREAD_INSIDE);
    atomic_signal_fence(memory_order_seq_cst);
}

INLINE void thread_leave(struct thread *thread)
{
    /* Release: pairs with the acquire in drain.c's is_outside. */
    atomic_store_explicit(&thread->activity, THREAD_OUTSIDE, memory_order_release);
}

INLINE bool thread_pop(struct thread *thread, struct magazine *magazine, void **object)
{
    thread_enter(thread);
    bool popped = magazine_pop(magazine, object);
    thread_leave(thread);
    return popped;
}

INLINE bool thread_push(struct thread *thread, struct magazine *magazine, void *object,
                        marker *place, uint64_t mark)
{
    thread_enter(thread);
    bool pushed = magazine_push(magazine, object, place, mark);
    thread_leave(thread);
    return pushed;
}

/* `offset` is the number of the seat times the size of a magazine. */
INLINE struct magazine *thread_seat(struct thread *thread, size_t offset)
{
    return ((struct thread *)computed((uintptr_t)thread + offset))->seats;
}

INLINE struct magazine *thread_class(struct thread *thread, size_t size_class)
{
    return thread_seat(thread, size_class * sizeof(struct magazine));
}

INLINE struct magazine *thread_guest(struct thread *thread, const struct depot *depot)
{
    return (struct magazine *)computed((uintptr_t)&thread->guests[depot->id & thread->guest_mask]);
}

/* The one place where the thread may have a magazine for `depot`. It may hold another's. */
INLINE struct magazine *thread_slot(struct thread *thread, const struct depot *depot)
{
    return depot->seat ? thread_seat(thread, depot->seat) : thread_guest(thread, depot);
}

/* Gives the calling thread a record, or returns NULL. */
struct thread *smt_thread_create(void);
/* Empties the calling thread's magazines and frees its record. */
void smt_thread_destroy(void);

/* Counts a miss of a thread that has no open magazine for `depot`. True now and then: it is time
 * to try smt_thread_load or _unload, which may grant one. */
INLINE bool thread_deserves_magazine(struct thread *thread, const struct depot *depot)
{
    return ++thread->misses[depot->id % COUNT_OF(thread->misses)] % 16 == 0;
}

/* How often it has refilled its magazine for `depot`, up to a point. */
INLINE uint8_t *thread_refills(struct thread *thread, const struct depot *depot)
{
    return &thread->refills[depot->id % COUNT_OF(thread->refills)];
}

/* Both follow a miss: they open, create or enlarge the caller's magazine as the budget allows.
 * The first returns how many objects to fetch for it, or 0 if it has none. The second also makes
 * room in a full magazine, and returns how many objects it moved to `batch`. */
size_t smt_thread_prepare(struct thread *thread, struct depot *depot);
size_t smt_thread_unload(struct thread *thread, struct depot *depot, void **batch);
/* As smt_magazine_load. */
size_t smt_thread_load(struct thread *thread, struct depot *depot, void *const *batch,
                       size_t count);

/* ---- For drain.c ---- */

/* Frees a magazine that its owner cannot be using, and gives or `forget`s its objects. */
void smt_thread_retire(struct thread *thread, struct magazine *magazine, enum give how, bool forget)
    REQUIRES(thread->lock);
/* Retires all the magazines of a dead thread, and frees its record. */
void smt_thread_bury(struct thread *thread) REQUIRES(smt_drain_lock);
/* Marks the threads that ended without their destructor as dead. */
void smt_threads_find_dead(void) REQUIRES(smt_drain_lock);

/* The magazines in one sequence: seats, then guests. NULL after the last. */
INLINE struct magazine *thread_magazine(struct thread *thread, size_t index)
{
    if (index < SEATS)
        return &thread->seats[index];
    return index - SEATS <= thread->guest_mask ? &thread->guests[index - SEATS] : NULL;
}

void smt_threads_after_fork_in_child(void);
