/* One way to allocate from each of slabmt's faces, for the programs in this folder. */
#pragma once

#include <slabmt/rcu.h>

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

#define CHECK(condition)                                                                           \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(3)))
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

enum { BLOCK_SIZE = 64, RANGE_SIZE = 1 << 20 };

/* With neither, it stands for slabmt_malloc. */
struct owner {
    slabmt_arena *arena;
    slabmt_cache *cache;
};

/* A case of a program, which its first argument picks. */
struct scenario {
    const char *name;
    void (*run)(void);
};
#define SCENARIO(function) ((struct scenario){#function, function})

/* Made by run_scenario, and named after the second argument: malloc, arena, caller, cache,
 * constructed or stable. */
extern struct owner owner;

struct owner make_owner(const char *kind, slabmt_lock_mode mode);
void *take_from(struct owner from);
void give_to(struct owner to, void *block);
void destroy_owner(struct owner gone);

/* Overwrites the dead part of the stack, where a leak checker could find a lost pointer. */
void wipe_stack(void);

/* A third argument asks for SLABMT_LOCK_NONE. */
int run_scenario(const struct scenario *scenarios, size_t count, int argc, char **argv);
