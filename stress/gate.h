/* A gate admits many users or one closer. Users count in and out on separate words, so that they
 * never synchronise with each other, which would hide the allocator's races from a sanitizer. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <unistd.h>

#define GATE_CLOSED ((uint64_t)1 << 63)

struct gate {
    _Atomic uint64_t entered;
    _Atomic uint64_t left;
};

static inline bool gate_enter(struct gate *gate)
{
    uint64_t seen = atomic_load_explicit(&gate->entered, memory_order_relaxed);
    while (!(seen & GATE_CLOSED))
        if (atomic_compare_exchange_weak_explicit(&gate->entered, &seen, seen + 1,
                                                  memory_order_acquire, memory_order_relaxed))
            return true;
    return false;
}

static inline void gate_leave(struct gate *gate)
{
    atomic_fetch_add_explicit(&gate->left, 1, memory_order_release);
}

/* Waits for the users to leave. False if the gate was closed already. */
static inline bool gate_close(struct gate *gate)
{
    uint64_t entered = atomic_fetch_or_explicit(&gate->entered, GATE_CLOSED, memory_order_acquire);
    if (entered & GATE_CLOSED)
        return false;
    while (atomic_load_explicit(&gate->left, memory_order_acquire) != entered)
        usleep(100);
    return true;
}

static inline void gate_open(struct gate *gate)
{
    atomic_fetch_and_explicit(&gate->entered, ~GATE_CLOSED, memory_order_release);
}
