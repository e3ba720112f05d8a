/* Prepares the environment that the program inherits, keeping what the user already put there. */
#pragma once

/* Adds a setting to the end of SLABMT_OPTIONS, where it overrides any earlier one. */
void environment_add_option(const char *key, const char *value);

/* Puts the library in `directory` first in LD_PRELOAD, so that it wins over other allocators. */
void environment_preload(const char *directory);
