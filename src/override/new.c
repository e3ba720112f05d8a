/* C++'s operators new and delete, written in C under their mangled names so that C programs do not
 * get libstdc++.
 *
 * A program may replace some operators itself. The standard has the others call those: array
 * forms call the plain ones, sized and nothrow forms the unsized. All are weak, and each form asks
 * whether the one that it is defined by is still ours before it takes a short cut. */
#include "os/message.h"
#include "os/symbol.h"
#include "override/operators.h"

#define OWN(name) __attribute__((alias(name)))

/* From the program's C++ runtime, if it has one. */
new_handler *cxx_get_new_handler(void) __asm__("_ZSt15get_new_handlerv") __attribute__((weak));
void cxx_throw_bad_alloc(void) __asm__("_ZSt17__throw_bad_allocv") __attribute__((weak));

/* The runtime may also have come with a plugin, out of a weak reference's sight. */
void *smt_from_runtime(void *weak, const char *name)
{
    static const char *const runtimes[] = {"libstdc++.so.6", "libc++.so.1"};
    for (size_t i = 0; !weak && i < COUNT_OF(runtimes); i++)
        weak = smt_loaded_symbol(runtimes[i], name);
    return weak;
}

new_handler *smt_new_handler(void)
{
    new_handler *(*get)(void) = smt_from_runtime(cxx_get_new_handler, "_ZSt15get_new_handlerv");
    return get ? get() : NULL;
}

static COLD void *retry_or_throw(size_t size, size_t alignment)
{
    for (new_handler *handler; is_power_of_two(alignment) && (handler = smt_new_handler());) {
        handler();
        void *block = slabmt_aligned_alloc(alignment, size);
        if (block)
            return block;
    }
    void (*throw_bad_alloc)(void) =
        smt_from_runtime(cxx_throw_bad_alloc, "_ZSt17__throw_bad_allocv");
    if (throw_bad_alloc)
        throw_bad_alloc();
    smt_fatal("operator new is out of memory, and there is no C++ runtime to throw with");
}

static NOINLINE void *new_slow(size_t size)
{
    void *block = likely(has_started()) ? smt_malloc_slow(size, NULL) : slabmt_malloc(size);
    return likely(block) ? block : retry_or_throw(size, MIN_ALIGNMENT);
}

INLINE void *new_fast(size_t size)
{
    void *block;
    return malloc_fast(size, &block) ? block : new_slow(size);
}

/* ---- The four that the others are defined by ---- */

FAST_PATH static void *own_new(size_t size)
{
    return new_fast(size);
}

static void *own_new_aligned(size_t size, size_t alignment)
{
    void *block = slabmt_aligned_alloc(alignment, size);
    return likely(block) ? block : retry_or_throw(size, alignment);
}

FAST_PATH static void own_delete(void *ptr)
{
    entry_free(ptr);
}

static void own_delete_aligned(void *ptr, size_t alignment)
{
    (void)alignment;
    entry_free(ptr);
}

void *cxx_new(size_t) OWN("own_new");
void *cxx_new_aligned(size_t, size_t) OWN("own_new_aligned");
void cxx_delete(void *) OPERATOR("_ZdlPv") OWN("own_delete");
void cxx_delete_aligned(void *, size_t) OPERATOR("_ZdlPvSt11align_val_t") OWN("own_delete_aligned");

/* Compares at run time: the compiler would take an alias to be its target. */
INLINE bool is_same(void *exported, void *own)
{
    return likely(computed((uintptr_t)exported) == (uintptr_t)own);
}

/* ---- Arrays ---- */

FAST_PATH static void *own_new_array(size_t size)
{
    return is_same(cxx_new, own_new) ? new_fast(size) : cxx_new(size);
}

static void *own_new_array_aligned(size_t size, size_t alignment)
{
    return cxx_new_aligned(size, alignment);
}

void *cxx_new_array(size_t) OWN("own_new_array");
void *cxx_new_array_aligned(size_t, size_t) OWN("own_new_array_aligned");

/* ---- The other deletes. Arguments beyond those that are passed on are ignored. ---- */

FAST_PATH static void via_delete(void *ptr)
{
    if (is_same(cxx_delete, own_delete))
        entry_free(ptr);
    else
        cxx_delete(ptr);
}

static void via_delete_aligned(void *ptr, size_t alignment)
{
    cxx_delete_aligned(ptr, alignment);
}

static void sized_via_delete_aligned(void *ptr, size_t size, size_t alignment)
{
    (void)size;
    cxx_delete_aligned(ptr, alignment);
}

void cxx_delete_sized(void *) OPERATOR("_ZdlPvm") OWN("via_delete");
void cxx_delete_nothrow(void *) OPERATOR("_ZdlPvRKSt9nothrow_t") OWN("via_delete");
void cxx_delete_array(void *) OPERATOR("_ZdaPv") OWN("via_delete");
void cxx_delete_sized_aligned(void *, size_t, size_t) OPERATOR("_ZdlPvmSt11align_val_t")
    OWN("sized_via_delete_aligned");
void cxx_delete_aligned_nothrow(void *, size_t) OPERATOR("_ZdlPvSt11align_val_tRKSt9nothrow_t")
    OWN("via_delete_aligned");
void cxx_delete_array_aligned(void *, size_t) OPERATOR("_ZdaPvSt11align_val_t")
    OWN("via_delete_aligned");

static void via_delete_array(void *ptr)
{
    cxx_delete_array(ptr);
}

static void via_delete_array_aligned(void *ptr, size_t alignment)
{
    cxx_delete_array_aligned(ptr, alignment);
}

static void sized_via_delete_array_aligned(void *ptr, size_t size, size_t alignment)
{
    (void)size;
    cxx_delete_array_aligned(ptr, alignment);
}

void cxx_delete_array_sized(void *) OPERATOR("_ZdaPvm") OWN("via_delete_array");
void cxx_delete_array_nothrow(void *) OPERATOR("_ZdaPvRKSt9nothrow_t") OWN("via_delete_array");
void cxx_delete_array_sized_aligned(void *, size_t, size_t) OPERATOR("_ZdaPvmSt11align_val_t")
    OWN("sized_via_delete_array_aligned");
void cxx_delete_array_aligned_nothrow(void *, size_t)
    OPERATOR("_ZdaPvSt11align_val_tRKSt9nothrow_t") OWN("via_delete_array_aligned");

bool smt_new_is_ours(bool array, bool aligned)
{
    if (aligned)
        return is_same(cxx_new_aligned, own_new_aligned) &&
               (!array || is_same(cxx_new_array_aligned, own_new_array_aligned));
    return is_same(cxx_new, own_new) && (!array || is_same(cxx_new_array, own_new_array));
}
