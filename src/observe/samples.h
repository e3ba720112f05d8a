/* The profile's contents: each call stack that was ever sampled, and the sampled blocks that are
 * still live. One lock guards it all, and a free of any other block hardly ever takes that. */
#pragma once

#include "observe/index.h"
#include "observe/poisson.h"
#include "os/lock.h"

#define DEEPEST_STACK 64

struct tally {
    struct weight live;
    struct weight ever;
};

/* Never freed. Only the tally changes. */
struct site {
    struct indexed indexed;
    const struct site *older;
    struct tally tally;
    size_t depth;
    uintptr_t pcs[];
};

/* False if there is no memory to remember the block. */
bool smt_samples_add(const void *owner, void *block, struct weight weight, const uintptr_t *pcs,
                     size_t depth);
/* These three are the observer's (heap/sample.h). */
bool smt_samples_forget(void *block);
void smt_samples_forget_all(const void *holder);
void smt_samples_visit_locks(lock_visitor *visit);

/* Returns the newest site, or NULL, and the sum of all sites. */
const struct site *smt_samples_sites(struct tally *total);
struct tally smt_samples_tally(const struct site *site);
