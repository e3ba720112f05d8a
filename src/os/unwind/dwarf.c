#include "os/unwind/dwarf.h"

#include <string.h>

/* The names are DWARF's, less their prefixes. */
enum encoding {
    PE_ABSPTR = 0x00,
    PE_UDATA4 = 0x03,
    PE_UDATA8 = 0x04,
    PE_SDATA4 = 0x0b,
    PE_SDATA8 = 0x0c,
    PE_FORMAT = 0x0f,
    PE_DATAREL = 0x30,
};

enum instruction {
    CFA_NOP = 0x00,
    CFA_ADVANCE_LOC1 = 0x02,
    CFA_ADVANCE_LOC2 = 0x03,
    CFA_ADVANCE_LOC4 = 0x04,
    CFA_OFFSET_EXTENDED = 0x05,
    CFA_RESTORE_EXTENDED = 0x06,
    CFA_UNDEFINED = 0x07,
    CFA_SAME_VALUE = 0x08,
    CFA_REGISTER = 0x09,
    CFA_REMEMBER_STATE = 0x0a,
    CFA_RESTORE_STATE = 0x0b,
    CFA_DEF_CFA = 0x0c,
    CFA_DEF_CFA_REGISTER = 0x0d,
    CFA_DEF_CFA_OFFSET = 0x0e,
    CFA_DEF_CFA_EXPRESSION = 0x0f,
    CFA_EXPRESSION = 0x10,
    CFA_OFFSET_EXTENDED_SF = 0x11,
    CFA_NEGATE_RA_STATE = 0x2d,
    CFA_GNU_ARGS_SIZE = 0x2e,
    /* These three have an operand in their low bits. */
    CFA_ADVANCE_LOC = 0x40,
    CFA_OFFSET = 0x80,
    CFA_RESTORE = 0xc0,
    CFA_OPERAND = 0x3f,
};

enum operation { OP_DEREF = 0x06, OP_BREG0 = 0x70 };

/* ---- Numbers ---- */

/* Both supported CPUs are little-endian. */
INLINE uint64_t read_fixed(const uint8_t **at, size_t size)
{
    uint64_t value = 0;
    memcpy(&value, *at, size);
    *at += size;
    return value;
}

static uint64_t read_leb128(const uint8_t **at, bool is_signed)
{
    uint64_t value = 0;
    unsigned shift = 0;
    uint8_t byte;
    do {
        byte = *(*at)++;
        value |= (uint64_t)(byte & 0x7f) << (shift % 64);
        shift += 7;
    } while (byte & 0x80);
    return is_signed && (byte & 0x40) && shift < 64 ? value | UINT64_MAX << shift : value;
}

INLINE uint64_t read_unsigned(const uint8_t **at)
{
    return **at < 0x80 ? *(*at)++ : read_leb128(at, false);
}

static int32_t read_signed(const uint8_t **at)
{
    return (int32_t)read_leb128(at, true);
}

/* 0 for an encoding that linkers do not produce. */
static size_t encoded_size(uint8_t encoding)
{
    uint8_t format = encoding & PE_FORMAT;
    if (format == PE_UDATA4 || format == PE_SDATA4)
        return 4;
    return format == PE_ABSPTR || format == PE_UDATA8 || format == PE_SDATA8 ? 8 : 0;
}

/* ---- Entries: an FDE describes a function, and a CIE what many FDEs share ---- */

struct program {
    const uint8_t *at;
    const uint8_t *end;
};

struct cie {
    struct program program;
    uint64_t code_unit;
    int32_t data_unit;
    uint64_t pc_register;
    size_t address_size;
    bool augmented;
};

static struct program open_entry(const uint8_t *entry)
{
    uint32_t length = (uint32_t)read_fixed(&entry, 4);
    return (struct program){entry, entry + (length == UINT32_MAX ? 0 : length)};
}

/* Returns the size of an address in the FDEs, or 0. A signal's frame, 'S', ends the walk. */
static size_t read_augmentation(const char *letters, const uint8_t *data)
{
    size_t address_size = sizeof(uintptr_t);
    for (; *letters; letters++) {
        if (*letters == 'R')
            address_size = encoded_size(*data++);
        else if (*letters == 'L')
            data++;
        else if (*letters == 'P' && encoded_size(*data))
            data += 1 + encoded_size(*data);
        else if (*letters != 'B' && *letters != 'G')
            return 0;
    }
    return address_size;
}

static bool read_cie(const uint8_t *entry, struct cie *cie)
{
    cie->program = open_entry(entry);
    const uint8_t **at = &cie->program.at;
    if (*at == cie->program.end || read_fixed(at, 4) != 0)
        return false;
    uint8_t version = *(*at)++;
    const char *letters = (const char *)*at;
    *at += strlen(letters) + 1;
    cie->code_unit = read_unsigned(at);
    cie->data_unit = read_signed(at);
    cie->pc_register = version == 1 ? *(*at)++ : read_unsigned(at);
    cie->augmented = *letters == 'z';
    size_t length = cie->augmented ? read_unsigned(at) : 0;
    cie->address_size =
        cie->augmented || !*letters ? read_augmentation(letters + cie->augmented, *at) : 0;
    *at += length;
    return version <= 3 && cie->address_size;
}

/* Searches .eh_frame_hdr for the last function that starts at or before `pc`. */
static const uint8_t *find_fde(const uint8_t *section, uintptr_t pc, uintptr_t *function)
{
    const struct index {
        uint8_t version, frames_encoding, count_encoding, table_encoding;
        int32_t frames;
        uint32_t count;
        struct {
            int32_t function, fde; /* from the start of the index */
        } table[];
    } *index = (const struct index *)section;
    if (!index || index->version != 1 || encoded_size(index->frames_encoding) != 4 ||
        index->count_encoding != PE_UDATA4 || index->table_encoding != (PE_DATAREL | PE_SDATA4))
        return NULL;
    intptr_t wanted = (intptr_t)(pc - (uintptr_t)index);
    if (!index->count || wanted < index->table[0].function)
        return NULL;
    size_t low = 0;
    for (size_t count = index->count; count > 1; count -= count / 2)
        low += index->table[low + count / 2].function <= wanted ? count / 2 : 0;
    *function = (uintptr_t)index + (uintptr_t)(intptr_t)index->table[low].function;
    return (const uint8_t *)index + index->table[low].fde;
}

/* ---- The instructions, which build the rule up as the function goes on ---- */

struct machine {
    struct cie cie;
    uintptr_t location;
    struct frame_rule rule;
    struct frame_rule initial;
    struct frame_rule remembered[4];
    size_t depth;
};

static enum base base_of(uint64_t number)
{
    if (number == (uint64_t)DWARF_SP)
        return BASE_SP;
    return number == (uint64_t)DWARF_FP ? BASE_FP : BASE_UNKNOWN;
}

static void save(struct machine *machine, uint64_t number, struct place place)
{
    if (number == machine->cie.pc_register)
        machine->rule.saved_pc = place;
    else if (base_of(number) == BASE_FP)
        machine->rule.saved_fp = place;
}

static void save_in_frame(struct machine *machine, uint64_t number, uint64_t units)
{
    save(machine, number,
         (struct place){BASE_CFA, (int32_t)(units * (uint64_t)machine->cie.data_unit)});
}

static void restore(struct machine *machine, uint64_t number)
{
    const struct frame_rule *initial = &machine->initial;
    save(machine, number, base_of(number) == BASE_FP ? initial->saved_fp : initial->saved_pc);
}

/* Knows "register + offset", perhaps dereferenced, as in a function that realigns its stack. */
static struct place read_expression(const uint8_t **at, bool dereferenced)
{
    size_t length = read_unsigned(at);
    const uint8_t *next = *at;
    *at += length;
    if (length < 2 || base_of((uint64_t)*next - OP_BREG0) == BASE_UNKNOWN)
        return (struct place){0};
    struct place place = {.base = base_of((uint64_t)*next++ - OP_BREG0)};
    place.offset = read_signed(&next);
    bool known = next + dereferenced == *at && (!dereferenced || *next == OP_DEREF);
    return known ? place : (struct place){0};
}

static bool execute_on_register(struct machine *machine, uint8_t instruction, const uint8_t **at)
{
    uint64_t number = read_unsigned(at);
    switch (instruction) {
    case CFA_OFFSET_EXTENDED:
    case CFA_OFFSET_EXTENDED_SF:
        save_in_frame(machine, number, read_leb128(at, instruction == CFA_OFFSET_EXTENDED_SF));
        return true;
    case CFA_RESTORE_EXTENDED:
        restore(machine, number);
        return true;
    case CFA_SAME_VALUE:
        save(machine, number, (struct place){.base = BASE_UNCHANGED});
        return true;
    case CFA_REGISTER:
    case CFA_UNDEFINED:
        if (instruction == CFA_REGISTER)
            read_unsigned(at);
        save(machine, number, (struct place){.base = BASE_UNKNOWN});
        return true;
    case CFA_EXPRESSION:
        save(machine, number, read_expression(at, false));
        return true;
    case CFA_DEF_CFA:
    case CFA_DEF_CFA_REGISTER:
        if (instruction == CFA_DEF_CFA)
            machine->rule.cfa.offset = (int32_t)read_unsigned(at);
        machine->rule.cfa.base = base_of(number);
        machine->rule.cfa_is_saved = false;
        return true;
    default:
        return false;
    }
}

static bool execute_extended(struct machine *machine, uint8_t instruction, const uint8_t **at)
{
    switch (instruction) {
    case CFA_NOP:
    case CFA_NEGATE_RA_STATE:
        return true;
    case CFA_ADVANCE_LOC1:
        machine->location += read_fixed(at, 1) * machine->cie.code_unit;
        return true;
    case CFA_ADVANCE_LOC2:
        machine->location += read_fixed(at, 2) * machine->cie.code_unit;
        return true;
    case CFA_ADVANCE_LOC4:
        machine->location += read_fixed(at, 4) * machine->cie.code_unit;
        return true;
    case CFA_REMEMBER_STATE:
        if (machine->depth == COUNT_OF(machine->remembered))
            return false;
        machine->remembered[machine->depth++] = machine->rule;
        return true;
    case CFA_RESTORE_STATE:
        if (!machine->depth)
            return false;
        machine->rule = machine->remembered[--machine->depth];
        return true;
    case CFA_DEF_CFA_OFFSET:
        machine->rule.cfa.offset = (int32_t)read_unsigned(at);
        return true;
    case CFA_DEF_CFA_EXPRESSION:
        machine->rule.cfa = read_expression(at, true);
        machine->rule.cfa_is_saved = true;
        return true;
    case CFA_GNU_ARGS_SIZE:
        read_unsigned(at);
        return true;
    default:
        return execute_on_register(machine, instruction, at);
    }
}

static bool run(struct machine *machine, struct program program, uintptr_t pc)
{
    while (program.at < program.end && machine->location <= pc) {
        uint8_t instruction = *program.at++;
        uint8_t operand = instruction & CFA_OPERAND;
        if (instruction >= CFA_RESTORE)
            restore(machine, operand);
        else if (instruction >= CFA_OFFSET)
            save_in_frame(machine, operand, read_unsigned(&program.at));
        else if (instruction >= CFA_ADVANCE_LOC)
            machine->location += operand * machine->cie.code_unit;
        else if (!execute_extended(machine, instruction, &program.at))
            return false;
    }
    return true;
}

bool smt_dwarf_rule(const uint8_t *index, uintptr_t pc, struct frame_rule *rule)
{
    struct machine machine = {.rule.saved_fp.base = BASE_UNCHANGED};
    const uint8_t *entry = find_fde(index, pc, &machine.location);
    if (!entry)
        return false;
    struct program fde = open_entry(entry);
    const uint8_t *origin = fde.at;
    if (fde.at == fde.end || !read_cie(origin - read_fixed(&fde.at, 4), &machine.cie))
        return false;
    fde.at += machine.cie.address_size; /* the function's start, which the index gave */
    uint64_t size = machine.cie.address_size == 4 ? read_fixed(&fde.at, 4) : read_fixed(&fde.at, 8);
    size_t skipped = machine.cie.augmented ? read_unsigned(&fde.at) : 0;
    fde.at += skipped;
    if (pc - machine.location >= size || !run(&machine, machine.cie.program, pc))
        return false;
    machine.initial = machine.rule;
    if (!run(&machine, fde, pc))
        return false;
    *rule = machine.rule;
    return true;
}
