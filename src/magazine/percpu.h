/* A cache's CPU magazines. They are changed in restartable sequences or, where the process has
 * none, under one lock for each CPU. A CPU gets its magazine by using the cache, and loses it
 * when that stops. */
#pragma once

#include "magazine/magazine.h"
#include "os/rseq.h"

struct percpu {
    _Atomic(cpu_stack_slot *) table; /* stays until the cache is destroyed */
    size_t capacity;
};

void smt_percpu_init(struct percpu *percpu, const struct depot *depot);
/* As smt_threads_drop, for the CPUs' magazines and the shelves. */
void smt_percpu_drop(struct percpu *percpu, struct depot *depot, bool forget);

/* Gives this CPU a magazine, and its shard a shelf, if it has none and memory allows. Returns
 * whether it has one now. */
bool smt_percpu_provide(struct percpu *percpu, struct depot *depot);

size_t smt_percpu_pop_locked(cpu_stack_slot *table, void **batch, size_t most);
size_t smt_percpu_push_locked(cpu_stack_slot *table, size_t capacity, void *const *batch,
                              size_t most);

INLINE cpu_stack_slot *percpu_table(struct percpu *percpu)
{
    /* Acquire: pairs with the exchange in smt_percpu_provide. */
    return atomic_load_explicit(&percpu->table, memory_order_acquire);
}

/* These two are as rseq_pop and rseq_push. */
INLINE size_t percpu_pop(struct percpu *percpu, void **batch, size_t most)
{
    cpu_stack_slot *table = percpu_table(percpu);
    if (unlikely(!table))
        return 0;
    return likely(smt_cpu_uses_rseq) ? rseq_pop(table, batch, most)
                                     : smt_percpu_pop_locked(table, batch, most);
}

INLINE size_t percpu_push(struct percpu *percpu, void *const *batch, size_t most)
{
    cpu_stack_slot *table = percpu_table(percpu);
    if (unlikely(!table))
        return 0;
    return likely(smt_cpu_uses_rseq) ? rseq_push(table, percpu->capacity, batch, most)
                                     : smt_percpu_push_locked(table, percpu->capacity, batch, most);
}

/* Empties the magazines and shelves that are idle, or all of them, into the slabs, and frees them.
 * Returns whether any are left for a later pass. */
bool smt_percpu_drain(struct percpu *percpu, struct depot *depot, bool everything);

/* The objects in all the magazines. */
size_t smt_percpu_count(struct percpu *percpu) REQUIRES(smt_drain_lock);

void smt_percpu_visit_locks(lock_visitor *visit);
