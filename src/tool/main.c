/* The slabmt command: runs an unmodified program on slabmt, and lists the settings. */
#include "environment.h"
#include "fail.h"
#include "library.h"
#include "program.h"

#include <errno.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SEE_HELP " (see slabmt --help)"

static void print_help(void)
{
    puts("Usage: slabmt run [OPTION...] [--] PROGRAM [ARGUMENT...]\n"
         "       slabmt options | --help | --version\n"
         "\n"
         "'run' starts PROGRAM with slabmt in place of malloc. 'options' lists the settings.\n"
         "\n"
         "  --stats             print statistics on stderr at exit\n"
         "  --profile FILE      write a heap profile for pprof at exit; %p is the process id\n"
         "  --debug             turn on the checks of debug mode\n"
         "  --option KEY=VALUE  change any setting; may be repeated\n"
         "\n"
         "These add to SLABMT_OPTIONS, and reach PROGRAM's children too. The exit status is\n"
         "PROGRAM's; 125 if slabmt fails, 126 if PROGRAM cannot run, 127 if it is not found.");
}

static void print_version(void)
{
    puts("slabmt " VERSION);
}

static _Noreturn void print_and_exit(void (*print)(void))
{
    print();
    if (fflush(stdout) != 0 || ferror(stdout))
        fail("cannot write the output: %m");
    exit(EXIT_SUCCESS);
}

/* The path is made absolute, since the program may change directory. */
static void add_profile(const char *file)
{
    if (!*file)
        fail("--profile needs a file name" SEE_HELP);
    char *directory = file[0] == '/' ? NULL : getcwd(NULL, 0);
    char *path = directory ? format("%s/%s", directory, file) : format("%s", file);
    environment_add_option("profile_file", path);
    free(path);
    free(directory);
}

/* The library judges keys and values, and reports those that it does not accept. */
static void add_setting(const char *setting)
{
    int key_length = (int)strcspn(setting, "=,\"'");
    if (key_length == 0 || setting[key_length] != '=')
        fail("--option needs KEY=VALUE, not '%s'" SEE_HELP, setting);
    char *key = format("%.*s", key_length, setting);
    environment_add_option(key, setting + key_length + 1);
    free(key);
}

/* Applies the options of `run`, and returns the program and its arguments. */
static char **apply_options(int argc, char **argv)
{
    static const struct option options[] = {
        {"stats", no_argument, NULL, 's'}, {"profile", required_argument, NULL, 'p'},
        {"debug", no_argument, NULL, 'd'}, {"option", required_argument, NULL, 'o'},
        {"help", no_argument, NULL, 'h'},  {0},
    };
    for (;;) {
        const char *word = argv[optind];
        /* '+' stops at the program's name, and ':' leaves the messages to us. */
        switch (getopt_long(argc, argv, "+:h", options, NULL)) {
        case 's':
            environment_add_option("stats_at_exit", "on");
            break;
        case 'd':
            environment_add_option("debug", "on");
            break;
        case 'p':
            add_profile(optarg);
            break;
        case 'o':
            add_setting(optarg);
            break;
        case 'h':
            print_and_exit(print_help);
        case ':':
            fail("%s needs a value" SEE_HELP, word);
        case -1:
            return argv + optind;
        default:
            fail("unknown option '%s'" SEE_HELP, word);
        }
    }
}

/* Becomes the program, whose process id, signals and exit status are therefore the caller's. */
static int run(int argc, char **argv)
{
    char **program = apply_options(argc, argv);
    if (!program[0])
        fail("run needs a program" SEE_HELP);

    char *directory = library_directory();
    environment_preload(directory);
    free(directory);
    program_warn_if_not_preloadable(program[0]);

    execvp(program[0], program);
    int status = errno == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN;
    fprintf(stderr, "slabmt: cannot run %s: %m\n", program[0]);
    return status;
}

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*print)(void);
    } listings[] = {
        {"options", library_print_options},
        {"--version", print_version},
        {"--help", print_help},
        {"-h", print_help},
        {"help", print_help},
    };

    if (argc < 2)
        fail("a command is needed: run or options" SEE_HELP);
    if (strcmp(argv[1], "run") == 0)
        return run(argc - 1, argv + 1);
    for (size_t i = 0; i < sizeof listings / sizeof *listings; i++) {
        if (strcmp(argv[1], listings[i].name) != 0)
            continue;
        if (argc > 2)
            fail("%s takes no arguments" SEE_HELP, argv[1]);
        print_and_exit(listings[i].print);
    }
    fail("unknown command '%s'" SEE_HELP, argv[1]);
}
