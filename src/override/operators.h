/* What new.c and nothrow.c share. */
#pragma once

#include "override/entry.h"

#define OPERATOR(name) __asm__(name) EXPORT __attribute__((weak))

typedef void new_handler(void);

/* The throwing forms, which may be the program's. */
void *cxx_new(size_t) OPERATOR("_Znwm");
void *cxx_new_array(size_t) OPERATOR("_Znam");
void *cxx_new_aligned(size_t, size_t) OPERATOR("_ZnwmSt11align_val_t");
void *cxx_new_array_aligned(size_t, size_t) OPERATOR("_ZnamSt11align_val_t");

/* Whether a call to that form ends in slabmt's own. */
bool smt_new_is_ours(bool array, bool aligned);

new_handler *smt_new_handler(void);
/* `weak` if that is not NULL, else the function of that name in the program's C++ runtime. */
void *smt_from_runtime(void *weak, const char *name);
