/* Work for the allocator, through malloc, and what the kernel says of the process meanwhile. */
#pragma once

#include "footprint.h"
#include "random.h"
#include "runner.h"
#include "stamp.h"

#include <pthread.h>
#include <slabmt/slabmt.h>

/* A stamped block of at least 16 bytes, which knows its own size. */
void *stamped_block(size_t size);
/* These verify it first. Both accept NULL. */
void verify_block(const void *block);
void free_block(void *block);

/* Allocates, verifies and frees blocks of all sizes, and leaves none behind. Any seed will do. */
void exercise(size_t seed);

/* A list of stamped blocks of one size, `bytes` in all. */
struct pile *pile_up(size_t bytes, size_t block_size);
void free_pile(struct pile *pile);

pthread_t spawn(void *(*run)(void *), void *argument);
void *join(pthread_t thread);
/* Runs `body(i)` on thread i, for `count` threads at once, and waits for them. */
void on_threads(size_t count, void (*body)(size_t));
/* Runs `body(argument)` on a thread that then blocks for good, and waits for the body. */
void on_parked_thread(void (*body)(size_t), size_t argument);

/* A crowd's threads call `step` over and over, until it is stopped. There is one at a time. */
void crowd_start(size_t threads, void (*step)(struct random *));
void crowd_stop(void);
/* A step: swaps a few new blocks for those that other threads left in a common table. */
void trade_blocks(struct random *random);
/* Another: mostly trades, but also takes every kind of lock, by trims, arenas and caches. */
void use_everything(struct random *random);
void free_traded_blocks(void);

void set_option(const char *key, const char *value);
/* Keeps this thread, and those that it starts, on the CPU where it runs. */
void pin_to_one_cpu(void);
size_t page_faults(void);
/* Counts the pages in memory among those that lie wholly in the range. */
size_t resident_pages(const void *start, size_t size);
/* The maintenance thread's id, or 0. */
int maintenance_thread(void);
/* Gives the process a second thread and a large heap, and waits for the maintenance thread. */
int summon_maintenance_thread(void);
/* A number in /proc/self/task/THREAD/status. */
uint64_t thread_status(int thread, const char *field, int base);
