/* Finds functions in libraries that slabmt does not link to. */
#pragma once

/* The address of `name` in `library`, if the process has that loaded already, or NULL. It takes
 * the loader's lock, and may allocate. */
void *smt_loaded_symbol(const char *library, const char *name);
