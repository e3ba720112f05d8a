/* The library's life in a process: start-up, each thread's first call and its exit, and fork. */
#pragma once

#include "heap/arena.h"

/* False in the second copy of slabmt in a process, which only forwards to the first. */
extern HIDDEN _Atomic(bool) smt_started;

void smt_start(void);
/* The rest of start-up, which may allocate: registers the fork handlers, once. */
void smt_attach(void);

/* Any entry point may be the first call, before any constructor has run. */
INLINE bool has_started(void)
{
    /* Acquire: pairs with the release in smt_start. */
    return atomic_load_explicit(&smt_started, memory_order_acquire);
}

INLINE void ensure_started(void)
{
    if (unlikely(!has_started()))
        smt_start();
}

struct thread *smt_adopt_thread(void);

/* The calling thread's record, made if need be. NULL if it has exited or memory is short: it then
 * works on the CPU magazines. */
INLINE struct thread *thread_ready(void)
{
    return likely(smt_thread != &smt_no_thread) ? smt_thread : smt_adopt_thread();
}

/* Keeps the calling thread from ever having a record. */
void smt_disown_thread(void);

/* Opens or shuts malloc's fast path for the thread, after a change to what it depends on. */
void smt_route_thread(struct thread *thread);
void smt_unbind_everywhere(struct slabmt_arena *arena);

INLINE bool is_lock_mode(slabmt_lock_mode mode)
{
    return mode == SLABMT_LOCK_NONE || mode == SLABMT_LOCK_SPIN || mode == SLABMT_LOCK_MUTEX;
}

/* fork.c */
void smt_fork_start(void);
/* deferred.c */
void smt_deferred_visit_locks(lock_visitor *visit);
