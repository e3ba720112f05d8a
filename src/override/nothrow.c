/* The nothrow forms of operator new.
 *
 * When the throwing form is the program's, or a new-handler may throw, the exception has to be
 * caught, and C cannot. The runtime's own nothrow form does just that around the throwing one. A
 * static link could not reach those if these replaced them, so the archive leaves this file out. */
#include "override/operators.h"

typedef const struct nothrow *nothrow;
typedef void *nothrow_new(size_t size, nothrow tag);
typedef void *nothrow_new_aligned(size_t size, size_t alignment, nothrow tag);

static void *new_or_null(size_t size, nothrow tag, bool ours, void *(*throwing)(size_t),
                         const char *name)
{
    void *block = ours ? entry_malloc(size) : NULL;
    if (likely(block) || (ours && !smt_new_handler()))
        return block;
    nothrow_new *catching = smt_from_runtime(NULL, name);
    return catching ? catching(size, tag) : throwing(size);
}

static void *new_aligned_or_null(size_t size, size_t alignment, nothrow tag, bool ours,
                                 void *(*throwing)(size_t, size_t), const char *name)
{
    void *block = ours ? slabmt_aligned_alloc(alignment, size) : NULL;
    if (likely(block) || (ours && !smt_new_handler()))
        return block;
    nothrow_new_aligned *catching = smt_from_runtime(NULL, name);
    return catching ? catching(size, alignment, tag) : throwing(size, alignment);
}

#define NEW_NOTHROW "_ZnwmRKSt9nothrow_t"
#define NEW_ARRAY_NOTHROW "_ZnamRKSt9nothrow_t"
#define NEW_ALIGNED_NOTHROW "_ZnwmSt11align_val_tRKSt9nothrow_t"
#define NEW_ARRAY_ALIGNED_NOTHROW "_ZnamSt11align_val_tRKSt9nothrow_t"

nothrow_new cxx_new_nothrow OPERATOR(NEW_NOTHROW);
nothrow_new cxx_new_array_nothrow OPERATOR(NEW_ARRAY_NOTHROW);
nothrow_new_aligned cxx_new_aligned_nothrow OPERATOR(NEW_ALIGNED_NOTHROW);
nothrow_new_aligned cxx_new_array_aligned_nothrow OPERATOR(NEW_ARRAY_ALIGNED_NOTHROW);

void *cxx_new_nothrow(size_t size, nothrow tag)
{
    return new_or_null(size, tag, smt_new_is_ours(false, false), cxx_new, NEW_NOTHROW);
}

void *cxx_new_array_nothrow(size_t size, nothrow tag)
{
    bool ours = smt_new_is_ours(true, false);
    return new_or_null(size, tag, ours, cxx_new_array, NEW_ARRAY_NOTHROW);
}

void *cxx_new_aligned_nothrow(size_t size, size_t alignment, nothrow tag)
{
    return new_aligned_or_null(size, alignment, tag, smt_new_is_ours(false, true), cxx_new_aligned,
                               NEW_ALIGNED_NOTHROW);
}

void *cxx_new_array_aligned_nothrow(size_t size, size_t alignment, nothrow tag)
{
    bool ours = smt_new_is_ours(true, true);
    return new_aligned_or_null(size, alignment, tag, ours, cxx_new_array_aligned,
                               NEW_ARRAY_ALIGNED_NOTHROW);
}
