/* What the OS layer pretends, so that tests can meet machines and failures that are not at hand.
 * The library's definition is weak and all zero. A program that links the static library may
 * define its own, which then holds from the first allocation. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum os_call { OS_MAP, OS_REMAP, OS_PURGE, OS_BARRIER };

struct simulation {
    size_t page_size;
    unsigned cpus;                /* with `cpu`; CPU magazines then use their locks */
    unsigned (*cpu)(void);        /* the calling thread's CPU number, which may exceed `cpus` */
    uint64_t (*now_ms)(void);     /* the clock */
    bool (*refuse)(enum os_call); /* true makes this call fail */
    const char *root;             /* stands before /proc and /sys paths */
};

extern struct simulation smt_simulation;
