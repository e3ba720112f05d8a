/* What unwinding needs of the CPU and of the loader. */
#pragma once

#include "os/base.h"

/* The registers that lead from one stack frame to the next. */
struct frame {
    uintptr_t pc;
    uintptr_t sp;
    uintptr_t fp;
};

/* Each port gives DWARF's numbers for the two pointers, and reads the registers of the function
 * that frame_here is inlined in. */
#if defined(__x86_64__)

enum { DWARF_FP = 6, DWARF_SP = 7 };

INLINE struct frame frame_here(void)
{
    struct frame frame;
    __asm__ volatile("movq %%rbp, %2\n"
                     "movq %%rsp, %1\n"
                     "leaq 0(%%rip), %0"
                     : "=a"(frame.pc), "=c"(frame.sp), "=d"(frame.fp));
    return frame;
}

#define CODE_ADDRESS_MASK UINTPTR_MAX

#elif defined(__aarch64__)

enum { DWARF_FP = 29, DWARF_SP = 31 };

INLINE struct frame frame_here(void)
{
    struct frame frame;
    /* Naming the link register makes the function save it first. */
    __asm__ volatile("mov %2, x29\n"
                     "mov %1, sp\n"
                     "adr %0, ."
                     : "=r"(frame.pc), "=r"(frame.sp), "=r"(frame.fp)
                     :
                     : "x30");
    return frame;
}

/* The bits above may hold a pointer authentication code. */
#define CODE_ADDRESS_MASK (((uintptr_t)1 << 48) - 1)

#else

enum { DWARF_FP = -1, DWARF_SP = -2 };
#define frame_here() ((struct frame){0})
#define CODE_ADDRESS_MASK UINTPTR_MAX

#endif

/* A word that some function saved on this thread's stack. */
uintptr_t smt_frame_read(uintptr_t address);

/* The .eh_frame_hdr section of the loaded object that holds `pc`, or NULL. It allocates nothing.
 * Before glibc 2.35, and with musl, it takes the loader's lock on the list of objects. */
const uint8_t *smt_frame_index(uintptr_t pc);
