/* The vocabulary that every layer shares: attributes, arithmetic, and relaxed atomics. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
/* Starts at a cache line, so that the CPU fetches it in as few as can be. */
#define FAST_PATH __attribute__((aligned(CACHE_LINE)))
#define COLD __attribute__((cold, noinline))
/* On a declaration, lets the compiler reach a variable without the GOT. */
#define HIDDEN __attribute__((visibility("hidden")))
/* The other TLS models may call malloc. */
#define THREAD_LOCAL __thread __attribute__((tls_model("initial-exec")))

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

#define CONTAINER_OF(pointer, type, field) ((type *)((char *)(pointer)-offsetof(type, field)))
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define CACHE_LINE 64

/* Relaxed accesses, for values that need no order or take it from a lock. Every stronger order is
 * spelled out where it is used. */
#define LOAD(variable) atomic_load_explicit(&(variable), memory_order_relaxed)
#define STORE(variable, value) atomic_store_explicit(&(variable), value, memory_order_relaxed)
#define FETCH_ADD(variable, n) atomic_fetch_add_explicit(&(variable), n, memory_order_relaxed)

/* A count that has one writer at a time, so needs no read-modify-write, and any number of readers.
 */
typedef _Atomic(size_t) counter;

INLINE void count_up(counter *count, size_t n)
{
    STORE(*count, LOAD(*count) + n);
}

INLINE void count_down(counter *count, size_t n)
{
    STORE(*count, LOAD(*count) - n);
}

/* Hides from the compiler where a value came from, so that it neither works it out again for each
 * use nor folds it into a comparison. */
INLINE uintptr_t computed(uintptr_t value)
{
    __asm__("" : "+r"(value));
    return value;
}

INLINE size_t min_size(size_t a, size_t b)
{
    return a < b ? a : b;
}

INLINE size_t max_size(size_t a, size_t b)
{
    return a > b ? a : b;
}

INLINE size_t clamp_size(size_t n, size_t low, size_t high)
{
    return min_size(max_size(n, low), high);
}

/* a - b, or 0 if that would be negative. */
INLINE size_t excess(size_t a, size_t b)
{
    return a > b ? a - b : 0;
}

INLINE bool is_power_of_two(size_t n)
{
    return n && !(n & (n - 1));
}

/* In these two, `unit` is a power of two. */
INLINE size_t round_down(size_t n, size_t unit)
{
    return n & ~(unit - 1);
}

INLINE size_t round_up(size_t n, size_t unit)
{
    return round_down(n + unit - 1, unit);
}

/* n > 0. */
INLINE unsigned log2_floor(size_t n)
{
    return 63 - (unsigned)__builtin_clzl(n);
}

INLINE size_t power_of_two_above(size_t n)
{
    return n <= 1 ? 1 : (size_t)2 << log2_floor(n - 1);
}
