#include "heap/guard.h"

bool smt_guarding;

void smt_guard_start(void) {}

void smt_guard_visit_locks(lock_visitor *visit)
{
    (void)visit;
}
