/* Finds the libraries that belong to this copy of the command, installed or in a build tree. */
#pragma once

#define MALLOC_LIBRARY "libslabmt-malloc.so." SOVERSION

/* The absolute path of their directory, which the caller frees. */
char *library_directory(void);

/* Prints the settings that the library knows on stdout. */
void library_print_options(void);
