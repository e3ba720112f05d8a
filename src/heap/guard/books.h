/* What the parts of guarded mode share: a record for each block, a ward for each arena and cache,
 * and the one lock over both. All of it is in books memory, out of the program's reach. */
#pragma once

#include "heap/guard/guard.h"
#include "os/checker.h"
#include "os/trace.h"

extern HIDDEN bool smt_debugging;
/* Nothing is called under it but the books' allocator. */
extern HIDDEN struct lock smt_guard_lock;

/* An entry of a hash table. */
struct keyed {
    struct keyed *next;
    uintptr_t key;
};

/* A distinct stack trace. Sites last as long as the process. */
struct site {
    struct keyed keyed;
    struct trace trace;
    size_t blocks, bytes; /* for the list of leaks to count in */
};

struct quarantine {
    struct record *oldest, *newest;
    size_t bytes;
};

struct ward {
    struct link link;
    struct keyed keyed;         /* by the owner's address */
    struct slabmt_arena *arena; /* the owner is one of these two, and may be gone */
    struct slabmt_cache *cache;
    char name[NAME_SIZE];
    bool alone;               /* SLABMT_LOCK_NONE */
    bool in_ranges;           /* in the caller's memory */
    bool keeps_objects;       /* an object keeps its body and its record while it is free */
    _Atomic(uintptr_t) guest; /* if `alone`, the thread that is inside */
    slabmt_cache_options options;
    struct keepsake *keepsake; /* of the options' context */

    /* Under the lock. */
    size_t holders; /* its records, and its owner */
    struct list live;
    size_t live_bytes;
    struct quarantine quarantine; /* if `in_ranges` */
};

/* Whoever has taken a record off its ward's list owns it, and needs no lock. */
struct record {
    struct link link;   /* in its ward's list, while it is live */
    struct keyed keyed; /* by the body's address, inverted so that memcheck sees no pointer */
    struct ward *ward;
    size_t size;
    void *stand_in;
    struct slabmt_arena *home; /* of the body; NULL if that is the checker's, or gone */
    size_t front;              /* bytes in the home's block before the body */
    size_t room;               /* and from the body's start on */
    struct site *allocated, *freed;
    struct keepsake *keepsake; /* of a free constructed object */
    struct record *newer;      /* in a quarantine */
    bool live;
    bool excused; /* it is no leak */
};

INLINE char *body_of(const struct record *record)
{
    return (char *)~record->keyed.key;
}

/* The heap may make a size class here, and publishes that in a way that ThreadSanitizer misses. */
INLINE void *alloc_unseen(struct slabmt_arena *arena, size_t size, size_t alignment, bool zero)
{
    smt_checker_hide_accesses(true);
    void *block = smt_block_alloc(arena, size, alignment, zero);
    smt_checker_hide_accesses(false);
    return block;
}

/* ---- books.c ---- */

extern HIDDEN struct list smt_wards;

void smt_wards_start(void);
/* For an arena or else a cache. NULL if there is no memory. */
struct ward *smt_ward_create(struct slabmt_arena *arena, struct slabmt_cache *cache);
/* The owner is gone. The ward lasts until its last record leaves the quarantine. */
void smt_ward_close(struct ward *ward);
struct ward *smt_ward_of(const struct slabmt_arena *arena);

/* These bracket each use of a ward's owner, and may nest. In debug mode they catch a second thread
 * in one that is `alone`. The second takes what the first returned, which may be NULL. */
struct ward *smt_ward_enter(struct ward *ward);
void smt_ward_leave(struct ward *entered);

/* NULL outside debug mode, or if there is no memory. */
struct site *smt_site_here(void);

struct record *smt_record_create(struct ward *ward);
void smt_record_destroy(struct record *record);
/* Makes a record that has a body live, and returns the body. */
void *smt_record_publish(struct record *record, struct site *allocated);
struct record *smt_record_lookup(const void *ptr) REQUIRES(smt_guard_lock);
/* Both abort unless `ptr` is a live block, and `owner`'s if that is not NULL. The second also
 * takes it off its ward's list. */
struct record *smt_record_find(const void *owner, const void *ptr, enum verb verb);
struct record *smt_record_claim(const void *owner, const void *ptr, enum verb verb);

/* ---- body.c ---- */

/* Gives a record its body. `spare` is room for it to grow. False if there is no memory. */
bool smt_body_create(struct record *record, size_t size, size_t alignment, size_t spare, bool zero);
/* In place. Shrinking cannot fail. */
bool smt_body_resize(struct record *record, size_t size);
/* Frees the body, and hands the record over to a quarantine. */
void smt_body_retire(struct record *record);
/* Empties the quarantine of an arena in the caller's memory. Returns whether it held anything. */
bool smt_ward_flush(struct ward *ward);
/* The first byte of its red zones that was overwritten, or NULL. */
const char *smt_body_damage(const struct record *record);
/* Aborts if there is one. */
void smt_body_check(const struct record *record);

/* Whether mistakes are found by patterns in memory. A checker does that better. */
INLINE bool painting(void)
{
    return smt_debugging && smt_checker == CHECKER_NONE;
}

/* ---- guard.c and cache.c ---- */

/* A record with a body, not yet live, or NULL. Keeps errno. */
struct record *smt_guard_new_body(struct ward *ward, size_t size, size_t alignment, size_t spare,
                                  bool zero);
/* Completes a block and returns its body, or frees the stand-in and fails with ENOMEM. */
void *smt_guard_embody(struct ward *ward, void *stand_in, size_t size, size_t alignment, bool zero);
/* Frees a claimed record's block. */
void smt_guard_release(struct record *record, struct site *site);
/* Puts a constructed object out of the program's reach, keeping its contents. */
void smt_object_seal(struct record *record);

/* ---- report.c. None of these is called under the lock. ---- */

#define REPORT __attribute__((noreturn, cold)) void

/* `ptr` is not what smt_record_find wanted. */
REPORT smt_report_pointer(bool owner_is_cache, const void *ptr, enum verb verb);
/* `byte`, if not NULL, is the one that was overwritten. */
REPORT smt_report_block(const char *what, const struct record *record, const char *byte);
REPORT smt_report_two_threads(const struct ward *ward);
