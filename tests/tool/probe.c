/* Prints the file that this process has its malloc from, or "static". With an argument, it first
 * writes past the end of a block, within the slack of its size class. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>

int main(int argc, char **argv)
{
    (void)argv;
    if (argc > 1) {
        volatile size_t size = 20;
        volatile char *block = malloc(size);
        if (block)
            block[size] = 'x';
        free((void *)block);
    }
    Dl_info info;
    return puts(dladdr((void *)malloc, &info) ? info.dli_fname : "static") < 0;
}
