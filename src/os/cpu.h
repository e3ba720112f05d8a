/* CPUs: how many there are, which one this is, and a barrier across all of them. */
#pragma once

#include "os/base.h"

/* The CPUs that the process could use at start-up. */
extern HIDDEN unsigned smt_cpu_count;
/* The entries in a table indexed by CPU. This covers every CPU that the kernel can bring online,
 * so it holds when affinity widens. */
extern HIDDEN unsigned smt_cpu_slots;
/* Decided once, for the whole process. */
extern HIDDEN bool smt_cpu_uses_rseq;
extern HIDDEN _Atomic(size_t) smt_rseq_restarts;

void smt_cpu_start(void);

/* Below smt_cpu_slots. The thread may have moved by the time this returns. */
unsigned smt_cpu_current(void);

/* Makes every other running thread execute a full fence, and restarts its restartable sequence if
 * it is in one. Fails if the kernel refuses, and smt_cpu_has_barrier is false from then on. */
bool smt_cpu_barrier(void);
bool smt_cpu_has_barrier(void);
