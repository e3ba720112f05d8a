/* What the unwinder knows about a code address, with a cache in front that needs no lock. */
#pragma once

#include "os/unwind/dwarf.h"

struct code {
    struct frame_rule rule; /* its CFA has BASE_UNKNOWN if the walk cannot go on from here */
    bool is_own;            /* it is part of slabmt */
};

struct code smt_code_at(uintptr_t pc);
