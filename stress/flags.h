/* The command line. */
#pragma once

#include <stdint.h>

enum { MAX_THREADS = 1024 };

struct flags {
    unsigned threads;
    double seconds;
    uint64_t seed;
    const char *mix;
};

/* Also sets the mix. Exits after --help, and with status 2 on a bad flag. */
struct flags flags_parse(int argc, char **argv);

_Noreturn void usage_error(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* The whole of `text` as a number from `least` to `most`, or a usage error about `what`. */
uint64_t parse_number(const char *what, const char *text, uint64_t least, uint64_t most);
