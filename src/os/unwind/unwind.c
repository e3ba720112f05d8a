#include "os/unwind/unwind.h"

#include "os/unwind/rules.h"

/* A step that is longer has left the stack. */
#define LARGEST_FRAME (64 * MIB)

static uintptr_t address_of(struct place place, const struct frame *frame, uintptr_t cfa)
{
    const uintptr_t bases[] = {[BASE_SP] = frame->sp, [BASE_FP] = frame->fp, [BASE_CFA] = cfa};
    return bases[place.base] + (uintptr_t)(intptr_t)place.offset;
}

/* Reads a saved word, or gives 0 if the table points outside the frame. */
static uintptr_t saved_at(uintptr_t address, const struct frame *frame, uintptr_t end)
{
    bool inside = address >= frame->sp && address < end && address % sizeof(uintptr_t) == 0;
    return inside ? smt_frame_read(address) : 0;
}

/* Turns `frame` into its caller's. */
static bool step(struct frame *frame, struct frame_rule rule)
{
    uintptr_t cfa = address_of(rule.cfa, frame, 0);
    if (rule.cfa_is_saved)
        cfa = saved_at(cfa, frame, frame->sp + LARGEST_FRAME);
    if (rule.cfa.base == BASE_UNKNOWN || cfa <= frame->sp || cfa - frame->sp > LARGEST_FRAME)
        return false;
    frame->pc = saved_at(address_of(rule.saved_pc, frame, cfa), frame, cfa) & CODE_ADDRESS_MASK;
    if (rule.saved_fp.base != BASE_UNCHANGED)
        frame->fp = saved_at(address_of(rule.saved_fp, frame, cfa), frame, cfa);
    frame->sp = cfa;
    return frame->pc;
}

NOINLINE size_t smt_unwind(uintptr_t *pcs, size_t most)
{
    struct frame frame = frame_here();
    frame.pc++; /* as if it were a return address */
    size_t depth = 0;
    for (;;) {
        /* A return address may already belong to the next function. */
        struct code code = smt_code_at(frame.pc - 1);
        pcs[depth] = frame.pc;
        depth += depth || !code.is_own;
        if (depth == most || !step(&frame, code.rule))
            break;
    }
    return max_size(depth, 1);
}

bool smt_can_unwind(void)
{
    return smt_frame_index(frame_here().pc);
}
