/* Anonymous mappings. Addresses and sizes are multiples of smt_os_page, and errno is kept. */
#pragma once

#include "os/base.h"

#define HUGE_PAGE (2 * MIB)

extern HIDDEN size_t smt_os_page;

void smt_os_start(void);

/* Returns zeroed memory, or NULL. */
void *smt_os_map(size_t size, size_t alignment);
/* The same for tables that are mostly never touched: no swap is reserved, no huge page used. */
void *smt_os_map_sparse(size_t size);
void smt_os_unmap(void *start, size_t size);

/* Moves the pages of `from` to the start of the fresh mapping `to`, and unmaps `from`. On failure
 * `from` is as it was and `to` is gone. */
bool smt_os_move(void *from, size_t from_size, void *to, size_t to_size);

/* Gives the pages back. Only after success do they read as zero. */
bool smt_os_purge(void *start, size_t size);
/* Faults in the whole pages within any range, which is far cheaper than one fault for each. */
void smt_os_populate(void *start, size_t size);
void smt_os_allow_huge(void *start, size_t size, bool allow);

/* The kernel's file of this process's pages. Negative without /proc, or after a change of user. */
int smt_os_open_pagemap(void);
void smt_os_close_pagemap(int pagemap);
/* The bytes of any mapped range that are in memory, or all if the kernel will not say. A negative
 * `pagemap` is allowed. */
size_t smt_os_resident(int pagemap, const void *start, size_t size);
