/* Tells ThreadSanitizer of orderings that it cannot see: Concurrency Kit's assembly and liburcu's
 * grace periods.  */
#pragma once

#include "os/base.h"

#if defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define BUILT_WITH_TSAN 1
#endif
#endif
#if defined(__SANITIZE_THREAD__) && !defined(BUILT_WITH_TSAN)
#define BUILT_WITH_TSAN 1
#endif

#ifndef BUILT_WITH_TSAN
#define BUILT_WITH_TSAN 0
#endif

/* A relaxed load whose value is used once, in a comparison. gcc never makes an atomic load an
 * operand, and a plain aligned load is the same access. */
#if BUILT_WITH_TSAN || defined(__cplusplus)
#define PEEK(variable) LOAD(variable)
#else
#define PEEK(variable) (*(const __typeof__(LOAD(variable)) *)&(variable))
#endif

/* Weak, since it also watches memset and memcpy in a library that was built without it. */
void tsan_runtime_acquire(void *token) __asm__("__tsan_acquire") __attribute__((weak));
void tsan_runtime_release(void *token) __asm__("__tsan_release") __attribute__((weak));

INLINE bool has_tsan(void)
{
    return unlikely(tsan_runtime_acquire);
}

INLINE void tsan_acquire(void *token)
{
    if (has_tsan())
        tsan_runtime_acquire(token);
}

INLINE void tsan_release(void *token)
{
    if (has_tsan())
        tsan_runtime_release(token);
}
