/* What the libc and the C++ entry points share.
 *
 * A process may load libslabmt ahead of this library. The exported slabmt_ names then lead there,
 * this copy never starts, and its fast paths always miss. So all that goes beyond a fast path uses
 * those names unless this copy has started, and the process has one heap. */
#pragma once

#include "heap/block.h"
#include "heap/process.h"

#define EXPORT __attribute__((visibility("default")))

INLINE void *entry_malloc(size_t size)
{
    void *block;
    if (malloc_fast(size, &block))
        return block;
    return likely(has_started()) ? smt_malloc_slow(size, __builtin_return_address(0))
                                 : slabmt_malloc(size);
}

INLINE void entry_free(void *ptr)
{
    if (free_fast(ptr) || !ptr)
        return;
    if (likely(has_started()))
        smt_free_slow(ptr);
    else
        slabmt_free(ptr);
}
