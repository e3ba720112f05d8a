/* Dashboards depend on these names: add to them, and never change one. */
#include "observe/snapshot.h"

enum { PROCESS = 1 << SCOPE_PROCESS, ALL = (1 << SCOPES) - 1 };

#define GAUGE(name, scopes) #name, offsetof(slabmt_stats, name), scopes, false
#define COUNTER(name, scopes) #name, offsetof(slabmt_stats, name), scopes, true

const struct field smt_fields[] = {
    {GAUGE(live_bytes, ALL), "Usable bytes of the blocks that the program holds."},
    {GAUGE(cached_bytes, ALL), "Free blocks in magazines."},
    {GAUGE(free_bytes, ALL), "Free blocks in slabs, less the pages returned."},
    {GAUGE(overhead_bytes, ALL), "Slab headers, padding, and the allocator's own books."},
    {GAUGE(retained_bytes, ALL), "Free pages, kept for reuse."},
    {GAUGE(returned_bytes, ALL), "Free pages that went back to the OS, or were never touched."},
    {GAUGE(mapped_bytes, ALL), "Live, cached, free, overhead, retained and returned together."},
    {GAUGE(resident_bytes, ALL), "The mapped bytes that the kernel has in memory."},
    {GAUGE(live_blocks, ALL), "Blocks that the program holds."},
    {GAUGE(partial_slabs, ALL), "Slabs with some free blocks."},
    {GAUGE(full_slabs, ALL), "Slabs with no free block."},
    {GAUGE(empty_slabs, ALL), "Slabs with only free blocks."},
    {COUNTER(refills, ALL), "Batches that depots handed out."},
    {COUNTER(lock_waits, ALL), "Times that a lock was found taken."},
    {COUNTER(purges, ALL), "Ranges given back to the OS."},
    {COUNTER(shared_locks, PROCESS), "Times that a lock common to all CPUs was taken."},
    {COUNTER(rseq_restarts, PROCESS), "Restartable sequences that the kernel aborted."},
    {0},
};
