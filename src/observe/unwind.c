#include "observe/unwind.h"

#include "observe/dwarf.h"

/* A step that is longer has left the stack. */
#define LARGEST_FRAME (64 * MIB)

/* The linker gathers the notes of own_code.h between these two. */
struct code_note {
    int32_t start, end;
};
extern HIDDEN const struct code_note first_note[] __asm__("__start_slabmt_code")
    __attribute__((weak));
extern HIDDEN const struct code_note end_of_notes[] __asm__("__stop_slabmt_code")
    __attribute__((weak));

static uintptr_t target_of(const int32_t *offset)
{
    return (uintptr_t)offset + (uintptr_t)(intptr_t)*offset;
}

static bool is_own(uintptr_t pc)
{
    for (const struct code_note *note = first_note; note != end_of_notes; note++)
        if (pc - target_of(&note->start) < target_of(&note->end) - target_of(&note->start))
            return true;
    return false;
}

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
static bool step(struct frame *frame)
{
    /* A return address may already belong to the next function. */
    struct frame_rule rule;
    if (!smt_dwarf_rule(frame->pc - 1, &rule))
        return false;
    uintptr_t cfa = address_of(rule.cfa, frame, 0);
    if (rule.cfa_is_saved)
        cfa = saved_at(cfa, frame, frame->sp + LARGEST_FRAME);
    if (cfa <= frame->sp || cfa - frame->sp > LARGEST_FRAME)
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
    bool more = true;
    while (more && is_own(frame.pc - 1)) {
        pcs[0] = frame.pc;
        more = step(&frame);
    }
    size_t depth = 0;
    for (; more; more = depth < most && step(&frame))
        pcs[depth++] = frame.pc;
    return max_size(depth, 1);
}

bool smt_can_unwind(void)
{
    return smt_frame_index(frame_here().pc);
}
