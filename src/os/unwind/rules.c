#include "os/unwind/rules.h"

#include <sys/auxv.h>

enum { SLOT_BITS = 10, WORD = sizeof(uintptr_t) };

/* The usual kind of rule, in one word. Offsets are in words, and the low bits of the address are
 * those of the slot. */
union packed {
    struct {
        uint64_t address : 48 - SLOT_BITS;
        uint64_t is_own : 1;
        uint64_t cfa_from_fp : 1;
        uint64_t cfa_above : 12;
        uint64_t pc_below : 6;
        uint64_t fp_below : 6; /* 0 if unchanged */
    };
    uint64_t word;
};

static _Atomic(uint64_t) cache[1 << SLOT_BITS];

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

static union packed pack(uintptr_t pc, const struct code *code)
{
    return (union packed){.address = pc >> SLOT_BITS,
                          .is_own = code->is_own,
                          .cfa_from_fp = code->rule.cfa.base == BASE_FP,
                          .cfa_above = (uint32_t)code->rule.cfa.offset / WORD,
                          .pc_below = -(uint32_t)code->rule.saved_pc.offset / WORD,
                          .fp_below = -(uint32_t)code->rule.saved_fp.offset / WORD};
}

static struct code unpack(union packed packed)
{
    struct frame_rule rule = {
        .cfa = {packed.cfa_from_fp ? BASE_FP : BASE_SP, packed.cfa_above * WORD},
        .saved_pc = {BASE_CFA, packed.pc_below * -WORD},
        .saved_fp = {packed.fp_below ? BASE_CFA : BASE_UNCHANGED, packed.fp_below * -WORD},
    };
    return (struct code){rule, packed.is_own};
}

static bool is_same(struct place a, struct place b)
{
    return a.base == b.base && a.offset == b.offset;
}

static bool survives_packing(uintptr_t pc, const struct code *code)
{
    const struct frame_rule *rule = &code->rule;
    struct frame_rule copy = unpack(pack(pc, code)).rule;
    return !(pc >> 48) && !rule->cfa_is_saved && is_same(rule->cfa, copy.cfa) &&
           is_same(rule->saved_pc, copy.saved_pc) && is_same(rule->saved_fp, copy.saved_fp);
}

/* Looks an object's index up once. */
static const uint8_t *index_for(_Atomic(const uint8_t *) *known, uintptr_t pc)
{
    if (!LOAD(*known))
        STORE(*known, smt_frame_index(pc));
    return LOAD(*known);
}

/* Only the program's rules and slabmt's are kept: another library may be unloaded, and different
 * code loaded in its place. */
static NOINLINE struct code look_up(uintptr_t pc)
{
    static _Atomic(const uint8_t *) own, program;
    const uint8_t *index = smt_frame_index(pc);
    struct code code = {.is_own = index == index_for(&own, (uintptr_t)is_own) && is_own(pc)};
    if (smt_dwarf_rule(index, pc, &code.rule) &&
        (code.is_own || index == index_for(&program, getauxval(AT_ENTRY))) &&
        survives_packing(pc, &code))
        STORE(cache[pc % COUNT_OF(cache)], pack(pc, &code).word);
    return code;
}

struct code smt_code_at(uintptr_t pc)
{
    union packed packed = {.word = LOAD(cache[pc % COUNT_OF(cache)])};
    return packed.word && packed.address == pc >> SLOT_BITS ? unpack(packed) : look_up(pc);
}
