/* malloc, slabmt's caches, arenas and pools, and the peers' arenas, behind one set of calls. */
#pragma once

#include <slabmt/slabmt.h>
#include <stdio.h>

#include "cases/peers.h"
#include "common/blocks.h"

enum { OBJECT_SIZE = 64, ITEM_SIZE = 24 };

/* One way to get and give back objects. It is passed as a constant to functions that are always
 * inlined, so that the timed loops call each allocator directly. */
struct face {
    void *(*create)(slabmt_lock_mode mode);
    void *(*alloc)(void *handle, size_t size);
    void (*release)(void *handle, void *object);
    void (*destroy)(void *handle);
};

static void *no_handle(slabmt_lock_mode mode)
{
    (void)mode;
    return NULL;
}

static inline void *plain_alloc(void *handle, size_t size)
{
    (void)handle;
    return malloc(size);
}

static inline void plain_release(void *handle, void *object)
{
    (void)handle;
    free(object);
}

static const struct face plain = {no_handle, plain_alloc, plain_release, NULL};

static void *cache_create(slabmt_lock_mode mode)
{
    return checked(slabmt_cache_create("bench", OBJECT_SIZE, mode, NULL));
}

static inline void *cache_alloc(void *handle, size_t size)
{
    (void)size;
    return slabmt_cache_alloc(handle);
}

static inline void cache_release(void *handle, void *object)
{
    slabmt_cache_free(handle, object);
}

static const struct face cache = {cache_create, cache_alloc, cache_release, NULL};

static void *arena_create(slabmt_lock_mode mode)
{
    return checked(slabmt_arena_create("bench", mode, NULL));
}

static inline void *arena_alloc(void *handle, size_t size)
{
    return slabmt_arena_alloc(handle, size);
}

static inline void arena_release(void *handle, void *object)
{
    slabmt_arena_free(handle, object);
}

static void arena_destroy(void *handle)
{
    slabmt_arena_destroy(handle);
}

static const struct face arena = {arena_create, arena_alloc, arena_release, arena_destroy};

static void *pool_create(slabmt_lock_mode mode)
{
    (void)mode;
    return checked(slabmt_pool_create(ITEM_SIZE, sizeof(uint64_t)));
}

static inline void *pool_alloc(void *handle, size_t size)
{
    (void)size;
    return slabmt_pool_alloc(handle);
}

static inline void pool_release(void *handle, void *object)
{
    slabmt_pool_free(handle, object);
}

static const struct face pool = {pool_create, pool_alloc, pool_release, NULL};

static void *(*mi_heap_new)(void);
static void *(*mi_heap_malloc)(void *heap, size_t size);
static void (*mi_heap_destroy)(void *heap);

static void *heap_create(slabmt_lock_mode mode)
{
    (void)mode;
    require(LOOK_UP(mi_heap_new) && LOOK_UP(mi_heap_malloc) && LOOK_UP(mi_heap_destroy),
            "mimalloc is not loaded");
    return checked(mi_heap_new());
}

static inline void *heap_alloc(void *handle, size_t size)
{
    return mi_heap_malloc(handle, size);
}

static void heap_destroy(void *handle)
{
    mi_heap_destroy(handle);
}

static const struct face mi_heap = {heap_create, heap_alloc, plain_release, heap_destroy};

static mallctl_function mallctl;
static void *(*mallocx)(size_t size, int flags);
static void (*dallocx)(void *object, int flags);

/* An arena with a thread cache of its own, which is jemalloc's fast way to keep arenas apart. */
struct mallocx_arena {
    unsigned index;
    unsigned tcache;
    int flags;
};

static void *mallocx_create(slabmt_lock_mode mode)
{
    (void)mode;
    require(LOOK_UP(mallctl) && LOOK_UP(mallocx) && LOOK_UP(dallocx), "jemalloc is not loaded");
    struct mallocx_arena *made = checked(malloc(sizeof *made));
    size_t size = sizeof(unsigned);
    require(mallctl("arenas.create", &made->index, &size, NULL, 0) == 0 &&
                mallctl("tcache.create", &made->tcache, &size, NULL, 0) == 0,
            "cannot create a jemalloc arena");
    /* MALLOCX_ARENA(index) | MALLOCX_TCACHE(tcache) */
    made->flags = (int)((made->index + 1) << 20 | (made->tcache + 2) << 8);
    return made;
}

static inline void *mallocx_alloc(void *handle, size_t size)
{
    return mallocx(size, ((struct mallocx_arena *)handle)->flags);
}

static inline void mallocx_release(void *handle, void *object)
{
    dallocx(object, ((struct mallocx_arena *)handle)->flags);
}

static void mallocx_destroy(void *handle)
{
    struct mallocx_arena *doomed = handle;
    char name[64];
    snprintf(name, sizeof name, "arena.%u.destroy", doomed->index);
    require(mallctl("tcache.destroy", NULL, NULL, &doomed->tcache, sizeof(unsigned)) == 0 &&
                mallctl(name, NULL, NULL, NULL, 0) == 0,
            "cannot destroy a jemalloc arena");
    free(doomed);
}

static const struct face je_arena = {mallocx_create, mallocx_alloc, mallocx_release,
                                     mallocx_destroy};
