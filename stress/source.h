/* A source is the default arena, another arena or a cache, with a table of its live blocks. Any
 * thread may take any slot of the table, so most blocks are freed far from where they were made. */
#pragma once

#include "gate.h"
#include "random.h"

#include <slabmt/slabmt.h>

enum { SLOTS = 2048 };

struct slot {
    atomic_bool taken; /* guards the rest */
    void *ptr;         /* NULL in an empty slot */
    size_t size;       /* as asked for */
    size_t usable;     /* all of it is stamped */
    uint64_t tag;
};

struct source;

/* What differs between the kinds of source. `create`, `audit` and `destroy` have it alone. */
struct source_kind {
    void (*create)(struct source *, struct random *);
    /* Puts a stamped block in an empty slot, unless the source is at its limit. */
    void (*fill)(struct source *, struct slot *, struct random *);
    /* Frees or resizes the slot's block, which has been verified. */
    void (*change)(struct source *, struct slot *, struct random *);
    /* Makes one of the calls that are about no single block. */
    void (*disturb)(struct source *, struct random *);
    /* Compares the allocator's figures with the table's. */
    void (*audit)(struct source *, size_t blocks, size_t bytes);
    /* Leaves the table empty. */
    void (*destroy)(struct source *, struct random *);
};
extern const struct source_kind malloc_kind, arena_kind, buffer_kind, cache_kind;

struct source {
    const struct source_kind *kind;
    slabmt_lock_mode mode;
    struct gate gate;
    size_t max_size; /* of a block; in a cache, of every object */
    size_t limit;    /* bytes of an arena or objects of a cache; 0 for none */

    slabmt_arena *arena;
    char *buffer; /* the caller's memory, if the arena is in that */

    slabmt_cache *cache;
    size_t alignment;
    bool constructs;
    _Atomic size_t constructor_calls;
    _Atomic size_t constructed; /* and not yet destructed */

    struct slot slots[SLOTS];
};

/* Set in a thread's destructors, where it may be too late to bind an arena. */
extern _Thread_local bool thread_is_exiting;

/* Works on a random stretch of the table. */
void source_work(struct source *source, struct random *random);
/* Verifies every block and the allocator's figures. The caller has the source alone. */
void source_audit(struct source *source);
/* Frees every block, likewise alone. */
void source_drain(struct source *source, struct random *random);

static inline bool slot_take(struct slot *slot)
{
    return !atomic_exchange_explicit(&slot->taken, true, memory_order_acquire);
}

static inline void slot_release(struct slot *slot)
{
    atomic_store_explicit(&slot->taken, false, memory_order_release);
}

/* Records a new block in the slot and stamps it. */
void slot_set(struct slot *slot, void *ptr, size_t size, size_t usable, struct random *random);
void slot_verify(const struct slot *slot);
