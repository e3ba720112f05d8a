/* Tells ThreadSanitizer of orderings that it cannot see: Concurrency Kit's assembly and liburcu's
 * grace periods. Both calls vanish from other builds. */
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

#ifdef BUILT_WITH_TSAN
#include <sanitizer/tsan_interface.h>
#define tsan_acquire(token) __tsan_acquire(token)
#define tsan_release(token) __tsan_release(token)
#else
#define BUILT_WITH_TSAN 0
#define tsan_acquire(token) ((void)(token))
#define tsan_release(token) ((void)(token))
#endif
