/* Guarded mode stands between the public calls and the heap. */
#pragma once

#include "os/lock.h"

extern HIDDEN bool smt_guarding;

void smt_guard_start(void);
void smt_guard_visit_locks(lock_visitor *visit);
