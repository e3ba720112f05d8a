#include "flags.h"

#include "mix.h"

#include <ctype.h>
#include <errno.h>
#include <getopt.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { DEFAULT_THREADS = 8, DEFAULT_SECONDS = 10, MAX_SECONDS = 999999 };

void usage_error(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fputs("slabmt-stress: ", stderr);
    vfprintf(stderr, format, arguments);
    fputs("\nTry 'slabmt-stress --help'.\n", stderr);
    va_end(arguments);
    exit(2);
}

uint64_t parse_number(const char *what, const char *text, uint64_t least, uint64_t most)
{
    char *end = NULL;
    errno = 0;
    uint64_t number = strtoull(text, &end, 10);
    if (!isdigit((unsigned char)*text) || *end || errno || number < least || number > most)
        usage_error("%s takes a whole number from %llu to %llu, not '%s'", what,
                    (unsigned long long)least, (unsigned long long)most, text);
    return number;
}

static double parse_seconds(const char *text)
{
    char *end = NULL;
    double seconds = strtod(text, &end);
    if (*end || !(seconds > 0 && seconds <= MAX_SECONDS))
        usage_error("--seconds takes a number above 0 and up to %d, not '%s'", MAX_SECONDS, text);
    return seconds;
}

static _Noreturn void help(void)
{
    printf("Usage: slabmt-stress [--threads N] [--seconds S] [--seed N] [--mix LIST]\n"
           "Drives all of slabmt from many threads. It verifies every block, and checks the\n"
           "heap's invariants at quiet points. A failure prints how to rerun it.\n\n"
           "  --threads N   worker threads (default %d)\n"
           "  --seconds S   how long to run (default %d)\n"
           "  --seed N      seed of the random choices (default: a new one)\n"
           "  --mix LIST    NAME or NAME=WEIGHT, with commas between (default: all).\n"
           "                'malloc,fork=50' runs two activities; 'all,fork=0' all but one.\n"
           "  --help        print this\n\n"
           "SLABMT_OPTIONS applies. Unless it sets decay, the run uses decay=1ms.\n"
           "Exit status: 0 for a pass, 2 for a bad flag, anything else for a failure.\n\n",
           DEFAULT_THREADS, DEFAULT_SECONDS);
    mix_print_help();
    exit(0);
}

struct flags flags_parse(int argc, char **argv)
{
    static const struct option known[] = {
        {"threads", required_argument, NULL, 't'}, {"seconds", required_argument, NULL, 's'},
        {"seed", required_argument, NULL, 'r'},    {"mix", required_argument, NULL, 'm'},
        {"help", no_argument, NULL, 'h'},          {NULL, 0, NULL, 0},
    };
    struct flags flags = {DEFAULT_THREADS, DEFAULT_SECONDS,
                          (uint64_t)time(NULL) ^ (uint64_t)getpid() << 16, "all"};
    for (;;) {
        const char *word = argv[optind];
        switch (getopt_long(argc, argv, "+:h", known, NULL)) {
        case 't':
            flags.threads = (unsigned)parse_number("--threads", optarg, 1, MAX_THREADS);
            break;
        case 's':
            flags.seconds = parse_seconds(optarg);
            break;
        case 'r':
            flags.seed = parse_number("--seed", optarg, 0, UINT64_MAX);
            break;
        case 'm':
            flags.mix = optarg;
            break;
        case 'h':
            help();
        case ':':
            usage_error("%s needs a value", word);
        case -1:
            if (optind < argc)
                usage_error("unexpected argument '%s'", argv[optind]);
            mix_set(flags.mix);
            return flags;
        default:
            usage_error("unknown flag '%s'", word);
        }
    }
}
