/* slabmt: a slab allocator for multithreaded Linux servers.
 *
 * A call that fails returns NULL and sets errno, or returns an errno value; 0 is success.
 * Misuse that slabmt detects (a double free, a foreign pointer) prints one line and aborts. */
#ifndef SLABMT_SLABMT_H
#define SLABMT_SLABMT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define SLABMT_API __attribute__((visibility("default")))

/* Zeroes the fields of a struct that follow its size, in C and in C++. */
#ifdef __cplusplus
#define SLABMT_SIZED_INIT_(type)                                                                   \
    [] {                                                                                           \
        type sized{};                                                                              \
        sized.size = sizeof sized;                                                                 \
        return sized;                                                                              \
    }()
#else
#define SLABMT_SIZED_INIT_(type)                                                                   \
    {                                                                                              \
        .size = sizeof(type)                                                                       \
    }
#endif

/* The library's version, as "major.minor.patch". */
SLABMT_API const char *slabmt_version(void);

/* ---- The default arena. These behave as glibc's functions of the same names do. ---- */

SLABMT_API void *slabmt_malloc(size_t size);
SLABMT_API void *slabmt_calloc(size_t count, size_t size);
/* The block stays in the arena that it came from. */
SLABMT_API void *slabmt_realloc(void *ptr, size_t size);
/* EINVAL unless `alignment` is a power of two. */
SLABMT_API void *slabmt_aligned_alloc(size_t alignment, size_t size);
/* These three take NULL, or a block of any arena or cache that the OS backs. */
SLABMT_API size_t slabmt_usable_size(const void *ptr);
SLABMT_API void slabmt_free(void *ptr);
SLABMT_API void slabmt_free_sized(void *ptr, size_t size);
/* Gives back now all that can be given back. Leaves SLABMT_LOCK_NONE objects alone. */
SLABMT_API void slabmt_trim(void);

typedef enum {
    SLABMT_LOCK_NONE,  /* one thread at a time */
    SLABMT_LOCK_SPIN,  /* spins with backoff, then sleeps */
    SLABMT_LOCK_MUTEX, /* a pthread mutex */
} slabmt_lock_mode;

/* ---- Arenas: heaps that can be limited, measured and dropped whole. ---- */

typedef struct slabmt_arena slabmt_arena;

/* In every options struct, a field left at 0 takes its default. */
typedef struct {
    size_t size;  /* set by SLABMT_ARENA_OPTIONS_INIT */
    size_t limit; /* most bytes of slabs and large blocks to hold; default: no limit */
    /* When a size class has more than `max_empty_slabs` empty slabs, it releases
     * `release_slabs` of them (default: max_empty_slabs). By default slabmt chooses how many to
     * keep. Unless the mode is SLABMT_LOCK_NONE, idle ones go back too. */
    size_t max_empty_slabs;
    size_t release_slabs;
} slabmt_arena_options;
#define SLABMT_ARENA_OPTIONS_INIT SLABMT_SIZED_INIT_(slabmt_arena_options)

/* `name` is copied (its first 63 bytes) and shows in statistics. It and `options` may be NULL. */
SLABMT_API slabmt_arena *slabmt_arena_create(const char *name, slabmt_lock_mode mode,
                                             const slabmt_arena_options *options);
/* An arena that lives wholly in `memory`: page-aligned, 32 KiB or more, and the caller's again
 * after slabmt_arena_destroy. Only slabmt_arena_ calls know its blocks. */
SLABMT_API slabmt_arena *slabmt_arena_create_in(const char *name, slabmt_lock_mode mode,
                                                void *memory, size_t size);
/* Adds such a range to an arena from slabmt_arena_create_in. EINVAL if any arena has part of it. */
SLABMT_API int slabmt_arena_add_memory(slabmt_arena *arena, void *memory, size_t size);
/* Both drop every block. No other thread may be using the arena, and destroy accepts NULL. */
SLABMT_API void slabmt_arena_reset(slabmt_arena *arena);
SLABMT_API void slabmt_arena_destroy(slabmt_arena *arena);

SLABMT_API void *slabmt_arena_alloc(slabmt_arena *arena, size_t size);
SLABMT_API void *slabmt_arena_calloc(slabmt_arena *arena, size_t count, size_t size);
SLABMT_API void *slabmt_arena_aligned_alloc(slabmt_arena *arena, size_t alignment, size_t size);
SLABMT_API void *slabmt_arena_realloc(slabmt_arena *arena, void *ptr, size_t size);
/* Makes the block hold `size` bytes without moving it, or returns ENOMEM and changes nothing. */
SLABMT_API int slabmt_arena_resize(slabmt_arena *arena, void *ptr, size_t size);
SLABMT_API size_t slabmt_arena_usable_size(slabmt_arena *arena, const void *ptr);
SLABMT_API void slabmt_arena_free(slabmt_arena *arena, void *ptr);

/* 0 lifts the limit. A limit below what is in use frees no live block, but the arena is trimmed
 * and stops growing. */
SLABMT_API int slabmt_arena_set_limit(slabmt_arena *arena, size_t limit);
/* Releases the arena's cached blocks and empty slabs. */
SLABMT_API void slabmt_arena_trim(slabmt_arena *arena);

/* Sends this thread's malloc, new and slabmt_malloc calls to `arena`; NULL ends that, and so does
 * destroying the arena. Blocks that a shared libc allocates itself (stdio buffers, but also
 * strdup) stay in the default arena, and so outlive this one. EINVAL for the caller's memory,
 * and ENOMEM late in a thread's exit, once slabmt's own destructor has run. */
SLABMT_API int slabmt_arena_bind(slabmt_arena *arena);
/* The arena that this thread has bound, or NULL. */
SLABMT_API slabmt_arena *slabmt_arena_bound(void);

/* Returns 0 to go on. Any other value ends the walk and becomes its result. */
typedef int (*slabmt_visitor)(void *start, size_t size, void *context);
/* Visits each live block with its usable size. No thread, the visitor included, may allocate from,
 * free to, trim or limit this arena meanwhile. */
SLABMT_API int slabmt_arena_walk_blocks(slabmt_arena *arena, slabmt_visitor visit, void *context);
/* Likewise visits the arena's memory: each range that the caller gave, or else each slab and
 * large block. */
SLABMT_API int slabmt_arena_walk_segments(slabmt_arena *arena, slabmt_visitor visit, void *context);

typedef struct {
    size_t size;      /* set by SLABMT_USAGE_INIT */
    size_t total;     /* used + available + overhead: the caller's ranges, or the pages held */
    size_t used;      /* usable bytes of the live blocks */
    size_t available; /* free blocks, and free pages in the caller's ranges */
    size_t overhead;  /* slab headers, padding, and the books in the caller's ranges */
    size_t limit;     /* 0 for none */
} slabmt_usage;
#define SLABMT_USAGE_INIT SLABMT_SIZED_INIT_(slabmt_usage)

/* Exact while no other thread is using the arena. */
SLABMT_API int slabmt_arena_usage(slabmt_arena *arena, slabmt_usage *usage);

/* ---- Object caches: objects of one size that stay constructed while they are free. ---- */

typedef struct slabmt_cache slabmt_cache;

/* Callbacks run under no allocator lock and may allocate. `destruct` and `reclaim` may run on any
 * thread, inside any call to the allocator, unless the mode is SLABMT_LOCK_NONE. None may destroy
 * its own cache. */
typedef struct {
    size_t size;      /* set by SLABMT_CACHE_OPTIONS_INIT */
    size_t alignment; /* a power of two up to 1 MiB; default 16 */
    /* Runs before an object's first use. Not 0 fails the allocation, with that value as errno if
     * it is positive, else ENOMEM. With `construct` or `destruct` set, slabmt never writes into an
     * object once it is constructed, which without `construct` means zeroed. With neither, a
     * freed object's contents are lost. */
    int (*construct)(void *object, void *context);
    void (*destruct)(void *object, void *context);
    /* Memory is short, `max_count` is reached, or slabmt_trim was called: free the objects that
     * can be spared. */
    void (*reclaim)(void *context);
    void *context;
    size_t slab_size; /* a power of two from a page to 16 MiB; default: chosen for low waste */
    size_t max_count; /* most live objects; default: no limit */
    size_t max_empty_slabs; /* these two are as in slabmt_arena_options */
    size_t release_slabs;
} slabmt_cache_options;
#define SLABMT_CACHE_OPTIONS_INIT SLABMT_SIZED_INIT_(slabmt_cache_options)

/* `object_size` is from 1 byte to 1 MiB. */
SLABMT_API slabmt_cache *slabmt_cache_create(const char *name, size_t object_size,
                                             slabmt_lock_mode mode,
                                             const slabmt_cache_options *options);
/* Destructs the free objects. If any are live, it says so on stderr and leaves their memory
 * valid: slabmt_free takes them, and no callback runs again. No other thread may be using the cache
 * during the call. Its destructors may free to it, but their allocations from it fail. Accepts
 * NULL. */
SLABMT_API void slabmt_cache_destroy(slabmt_cache *cache);

SLABMT_API void *slabmt_cache_alloc(slabmt_cache *cache);
SLABMT_API void slabmt_cache_free(slabmt_cache *cache, void *object);
/* Allocates all `count` objects, or none. */
SLABMT_API int slabmt_cache_alloc_batch(slabmt_cache *cache, void **objects, size_t count);
SLABMT_API void slabmt_cache_free_batch(slabmt_cache *cache, void *const *objects, size_t count);

/* Makes room for `count` objects in all, constructed, and keeps it until the next reserve. */
SLABMT_API int slabmt_cache_reserve(slabmt_cache *cache, size_t count);
/* Releases the cache's empty slabs, down to the reserve. */
SLABMT_API void slabmt_cache_trim(slabmt_cache *cache);

SLABMT_API size_t slabmt_cache_count(slabmt_cache *cache);    /* live objects */
SLABMT_API size_t slabmt_cache_capacity(slabmt_cache *cache); /* objects that its slabs hold */
SLABMT_API size_t slabmt_cache_object_size(const slabmt_cache *cache);

/* ---- Pools: items of one size, packed in few blocks, for one thread at a time. ---- */

typedef struct slabmt_pool slabmt_pool;

/* `alignment` is a power of two. Items lie `item_size`, rounded up to it, apart. */
SLABMT_API slabmt_pool *slabmt_pool_create(size_t item_size, size_t alignment);
SLABMT_API void slabmt_pool_destroy(slabmt_pool *pool);
SLABMT_API void *slabmt_pool_alloc(slabmt_pool *pool);
SLABMT_API void slabmt_pool_free(slabmt_pool *pool, void *item);
/* Makes room for `count` items in all: until the pool holds that many, allocation cannot fail. */
SLABMT_API int slabmt_pool_reserve(slabmt_pool *pool, size_t count);
/* Frees every item. */
SLABMT_API void slabmt_pool_clear(slabmt_pool *pool);
SLABMT_API size_t slabmt_pool_count(const slabmt_pool *pool);
/* The live item after `item`, the first one after NULL, or NULL at the end. To free while
 * iterating, fetch the next item first. */
SLABMT_API void *slabmt_pool_next(const slabmt_pool *pool, const void *item);

/* Declares the handle type `name` and the functions name_create, name_alloc and so on, which are
 * the calls above for items of `type`. */
/* NOLINTBEGIN(bugprone-macro-parentheses): the arguments are type names. */
#define SLABMT_POOL_DECLARE(name, type)                                                            \
    typedef struct name name;                                                                      \
    __attribute__((unused)) static inline name *name##_create(void)                                \
    {                                                                                              \
        return (name *)slabmt_pool_create(sizeof(type), __alignof__(type));                        \
    }                                                                                              \
    __attribute__((unused)) static inline void name##_destroy(name *pool)                          \
    {                                                                                              \
        slabmt_pool_destroy((slabmt_pool *)pool);                                                  \
    }                                                                                              \
    __attribute__((unused)) static inline type *name##_alloc(name *pool)                           \
    {                                                                                              \
        return (type *)slabmt_pool_alloc((slabmt_pool *)pool);                                     \
    }                                                                                              \
    __attribute__((unused)) static inline void name##_free(name *pool, type *item)                 \
    {                                                                                              \
        slabmt_pool_free((slabmt_pool *)pool, item);                                               \
    }                                                                                              \
    __attribute__((unused)) static inline int name##_reserve(name *pool, size_t count)             \
    {                                                                                              \
        return slabmt_pool_reserve((slabmt_pool *)pool, count);                                    \
    }                                                                                              \
    __attribute__((unused)) static inline void name##_clear(name *pool)                            \
    {                                                                                              \
        slabmt_pool_clear((slabmt_pool *)pool);                                                    \
    }                                                                                              \
    __attribute__((unused)) static inline size_t name##_count(const name *pool)                    \
    {                                                                                              \
        return slabmt_pool_count((const slabmt_pool *)pool);                                       \
    }                                                                                              \
    __attribute__((unused)) static inline type *name##_next(const name *pool, const type *item)    \
    {                                                                                              \
        return (type *)slabmt_pool_next((const slabmt_pool *)pool, item);                          \
    }                                                                                              \
    struct name
/* NOLINTEND(bugprone-macro-parentheses) */

/* ---- Settings, statistics and profiles. ---- */

/* Receives output piece by piece, under no allocator lock, so it may allocate. Returns 0, or an
 * errno value that ends the output and becomes the result. */
typedef int (*slabmt_writer)(const char *text, size_t length, void *context);

/* Takes the keys and values of SLABMT_OPTIONS. ENOENT for an unknown key, EINVAL for a bad value,
 * EPERM for a key that is read only at start-up. */
SLABMT_API int slabmt_option_set(const char *key, const char *value);
/* Writes the current value as text that slabmt_option_set accepts. ERANGE if it does not fit. */
SLABMT_API int slabmt_option_get(const char *key, char *value, size_t size);
/* Lists every key with its default and its meaning. */
SLABMT_API int slabmt_option_help(slabmt_writer write, void *context);

typedef enum {
    SLABMT_CPU_PATH_LOCK, /* CPU magazines are under a lock for each CPU */
    SLABMT_CPU_PATH_RSEQ, /* CPU magazines use restartable sequences */
} slabmt_cpu_path;

/* Figures for the process, an arena, a cache or a size class. Exact at a quiet point, and always
 * mapped = live + cached + free + overhead + retained + returned. */
typedef struct {
    size_t size;             /* set by SLABMT_STATS_INIT */
    uint64_t live_bytes;     /* usable bytes of the blocks that the program holds */
    uint64_t cached_bytes;   /* free blocks in magazines */
    uint64_t free_bytes;     /* free blocks in slabs, less the pages returned */
    uint64_t overhead_bytes; /* slab headers, padding, and slabmt's own books */
    uint64_t retained_bytes; /* free pages, kept for reuse */
    uint64_t returned_bytes; /* free pages that went back to the OS, or were never touched */
    uint64_t mapped_bytes;
    uint64_t resident_bytes; /* the part of mapped_bytes that the kernel has in memory */
    uint64_t live_blocks;
    uint64_t block_size; /* of a cache or size class; else 0 */
    uint64_t partial_slabs;
    uint64_t full_slabs;
    uint64_t empty_slabs;
    uint64_t refills;    /* batches that depots handed out */
    uint64_t lock_waits; /* times that a lock was found taken */
    uint64_t purges;     /* ranges given back to the OS */
    /* For the process only. */
    uint64_t shared_locks;  /* times that a lock common to all CPUs was taken */
    uint64_t rseq_restarts; /* sequences that the kernel aborted */
    uint64_t cpu_path;      /* a slabmt_cpu_path */
} slabmt_stats;
#define SLABMT_STATS_INIT SLABMT_SIZED_INIT_(slabmt_stats)

SLABMT_API int slabmt_process_stats(slabmt_stats *stats);
/* In these two, NULL stands for the default arena. Size classes are numbered from 0, smallest
 * first; ENOENT follows the last. */
SLABMT_API int slabmt_arena_stats(slabmt_arena *arena, slabmt_stats *stats);
SLABMT_API int slabmt_class_stats(slabmt_arena *arena, size_t index, slabmt_stats *stats);
SLABMT_API int slabmt_cache_stats(slabmt_cache *cache, slabmt_stats *stats);

typedef enum { SLABMT_STATS_TABLE, SLABMT_STATS_JSON, SLABMT_STATS_PROMETHEUS } slabmt_stats_format;

/* Reports on the process and on every arena, cache and size class in use. */
SLABMT_API int slabmt_stats_write(slabmt_stats_format format, slabmt_writer write, void *context);

/* Samples one allocation per `sample_bytes` on average; 0 takes the profile_rate setting. */
SLABMT_API int slabmt_profile_start(size_t sample_bytes);
/* Takes no more samples. Those already taken stay in the profile. */
SLABMT_API void slabmt_profile_stop(void);
/* Writes the live and the cumulative profile as one heap profile that pprof reads. */
SLABMT_API int slabmt_profile_write(slabmt_writer write, void *context);

#ifdef __cplusplus
}
#endif

#endif
