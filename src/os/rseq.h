/* Stacks of pointers, one for each CPU, that are changed inside restartable sequences.
 *
 * A sequence reads the CPU number, finds that CPU's stack, copies pointers and commits with one
 * store to the count. The kernel restarts it if the thread is preempted, moved or signalled before
 * that store. The stack is looked up inside the sequence, so whoever takes it out of the table and
 * then calls smt_cpu_barrier owns it. */
#pragma once

#include "os/cpu.h"
#include "os/sanitizer.h"

struct cpu_stack {
    _Atomic(uint32_t) count;
    _Atomic(uint32_t) used; /* set by each push and pop */
    void *slots[];
};

typedef _Atomic(struct cpu_stack *) cpu_stack_slot;

/* Some arm64 kernels fail to restart sequences, and ThreadSanitizer cannot see into them. */
#if defined(__x86_64__) && __has_include(<sys/rseq.h>) && !BUILT_WITH_TSAN

#include <sys/rseq.h>

INLINE unsigned rseq_cpu(void)
{
    unsigned cpu;
    __asm__ volatile("movl %%fs:%c[cpu](%[area]), %[out]"
                     : [out] "=r"(cpu)
                     : [area] "r"(__rseq_offset), [cpu] "i"(offsetof(struct rseq, cpu_id)));
    return cpu;
}

INLINE bool rseq_works(void)
{
    return __rseq_size > 0 && (int)rseq_cpu() >= 0;
}

/* Lays down the descriptor and the abort handler, enters the sequence, and loads `stack` and
 * `count`. Without a stack it leaves by label 4, with `moved` at 0. */
#define RSEQ_BEGIN                                                                                 \
    ".pushsection .data.rel.ro.rseq, \"aw\"\n"                                                     \
    ".balign 32\n"                                                                                 \
    "9: .long 0, 0\n"                                                                              \
    ".quad 1f, 4f - 1f, 8f\n"                                                                      \
    ".popsection\n"                                                                                \
    ".pushsection .text.rseq_abort, \"ax\"\n"                                                      \
    ".byte 0x0f, 0xb9, 0x3d\n"                                                                     \
    ".long %c[signature]\n"                                                                        \
    "8: lock incq %[restarts]\n"                                                                   \
    "jmp 0f\n"                                                                                     \
    ".popsection\n"                                                                                \
    "0: leaq 9b(%%rip), %[stack]\n"                                                                \
    "movq %[stack], %%fs:%c[descriptor](%[area])\n"                                                \
    "1: xorl %k[moved], %k[moved]\n"                                                               \
    "movl %%fs:%c[cpu](%[area]), %k[stack]\n"                                                      \
    "cmpl %[cpus], %k[stack]\n"                                                                    \
    "jae 4f\n"                                                                                     \
    "movq (%[table], %[stack], 8), %[stack]\n"                                                     \
    "testq %[stack], %[stack]\n"                                                                   \
    "jz 4f\n"                                                                                      \
    "movl $1, 4(%[stack])\n"                                                                       \
    "movl (%[stack]), %k[count]\n"

/* Lowers `moved` to `most`, and leaves if that is 0. */
#define RSEQ_LIMIT                                                                                 \
    "cmpq %[most], %[moved]\n"                                                                     \
    "cmova %[most], %[moved]\n"                                                                    \
    "movq %[moved], %[index]\n"                                                                    \
    "testq %[moved], %[moved]\n"                                                                   \
    "jz 4f\n"

#define RSEQ_COMMIT                                                                                \
    "movl %k[count], (%[stack])\n"                                                                 \
    "4:\n"

#define RSEQ_OUTPUTS                                                                               \
    [moved] "=&r"(moved), [stack] "=&r"(scratch[0]), [count] "=&r"(scratch[1]),                    \
        [index] "=&r"(scratch[2]), [item] "=&r"(scratch[3]), [restarts] "+m"(smt_rseq_restarts)

#define RSEQ_INPUTS                                                                                \
    [area] "r"(__rseq_offset), [table] "r"(table), [cpus] "m"(smt_cpu_slots), [batch] "r"(batch),  \
        [most] "r"(most), [signature] "i"(RSEQ_SIG),                                               \
        [descriptor] "i"(offsetof(struct rseq, rseq_cs)), [cpu] "i"(offsetof(struct rseq, cpu_id))

/* Moves up to `most` pointers from the top of this CPU's stack to `batch`, keeping their order.
 * Returns how many. */
INLINE size_t rseq_pop(cpu_stack_slot *table, void **batch, size_t most)
{
    size_t moved;
    size_t scratch[4];
    __asm__ volatile(RSEQ_BEGIN "movq %[count], %[moved]\n" RSEQ_LIMIT
                                "2: movq (%[stack], %[count], 8), %[item]\n"
                                "movq %[item], -8(%[batch], %[index], 8)\n"
                                "decq %[count]\n"
                                "decq %[index]\n"
                                "jnz 2b\n" RSEQ_COMMIT:RSEQ_OUTPUTS:RSEQ_INPUTS
                     : "memory", "cc");
    return moved;
}

/* Pushes as many of the first `most` pointers of `batch` as fit. Returns how many. */
INLINE size_t rseq_push(cpu_stack_slot *table, size_t capacity, void *const *batch, size_t most)
{
    size_t moved;
    size_t scratch[4];
    __asm__ volatile(RSEQ_BEGIN "movq %[capacity], %[moved]\n"
                                "subq %[count], %[moved]\n" RSEQ_LIMIT "xorl %k[index], %k[index]\n"
                                "2: movq (%[batch], %[index], 8), %[item]\n"
                                "incq %[count]\n"
                                "movq %[item], (%[stack], %[count], 8)\n"
                                "incq %[index]\n"
                                "cmpq %[moved], %[index]\n"
                                "jb 2b\n" RSEQ_COMMIT:RSEQ_OUTPUTS
                     : RSEQ_INPUTS, [capacity] "rm"(capacity)
                     : "memory", "cc");
    return moved;
}

#ifndef __cplusplus
_Static_assert(offsetof(struct cpu_stack, used) == 4 && offsetof(struct cpu_stack, slots) == 8,
               "the sequences have these offsets built in");
#endif

#else

#define rseq_works() false
#define rseq_cpu() 0
#define rseq_pop(table, batch, most) 0
#define rseq_push(table, capacity, batch, most) 0

#endif
