/* The calls that peers offer beyond malloc. They are looked up in the preloaded library at run
 * time, so the benchmark builds without any peer. */
#pragma once

#include <dlfcn.h>
#include <stdbool.h>
#include <stddef.h>

/* Sets a function pointer to the function of the same name, or to NULL. */
#define LOOK_UP(pointer) ((pointer) = (__typeof__(pointer))dlsym(RTLD_DEFAULT, #pointer))

typedef int (*mallctl_function)(const char *name, void *old_value, size_t *old_size,
                                void *new_value, size_t new_size);
