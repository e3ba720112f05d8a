/* Reads the call frame information in .eh_frame, which compilers emit with or without frame
 * pointers. It follows only the three registers of struct frame, which is enough for compiled code.
 *
 * libgcc's unwinder is not used: it would be loaded into every process, and it calls malloc under a
 * lock that a sample taken in that call would need. */
#pragma once

#include "os/unwind/frame.h"

enum base {
    BASE_UNKNOWN,
    BASE_UNCHANGED, /* the register still holds the caller's value */
    BASE_SP,
    BASE_FP,
    BASE_CFA,
};

struct place {
    enum base base;
    int32_t offset;
};

/* How to find the caller's frame. The CFA is the caller's stack pointer. */
struct frame_rule {
    struct place cfa;
    bool cfa_is_saved; /* at that place, and not the place itself */
    struct place saved_pc;
    struct place saved_fp;
};

/* `index` is from smt_frame_index. False, with `rule` as it was, if no table covers `pc`, or the
 * table uses something that this reader does not know. */
bool smt_dwarf_rule(const uint8_t *index, uintptr_t pc, struct frame_rule *rule);
