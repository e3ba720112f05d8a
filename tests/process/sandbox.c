#include "sandbox.h"

#include "runner.h"

#include <errno.h>
#include <signal.h>
#include <stdint.h>
#include <sys/prctl.h>
#include <unistd.h>

/* The kernel's ABI, spelled out because musl's compiler wrapper sees no kernel headers. */
struct instruction {
    uint16_t code;
    uint8_t skip_if_true;
    uint8_t skip_if_false;
    uint32_t operand;
};
enum { LOAD = 0x20, IF_EQUAL = 0x15, IF_ANY_BIT = 0x45, RETURN = 0x06 };
enum { CALL_NUMBER = 0, FIRST_ARGUMENT = 16, SECOND_ARGUMENT = 24 };
enum { TRAP = 0x30000, FAIL_WITH = 0x50000, ALLOW = 0x7fff0000 };
enum { SET_FILTER = 1, ALL_THREADS = 1, MAX_INSTRUCTIONS = 128 };

static void on_forbidden_call(int number, siginfo_t *info, void *context)
{
    (void)number;
    (void)context;
    fail(__FILE__, __LINE__, "system call %d was forbidden", info->si_syscall);
}

static void install(const struct instruction *code, size_t length)
{
    struct {
        uint16_t length;
        const struct instruction *code;
    } program = {(uint16_t)length, code};
    struct sigaction action = {.sa_sigaction = on_forbidden_call, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGSYS, &action, NULL) == 0);
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
        syscall(SYS_seccomp, SET_FILTER, ALL_THREADS, &program) != 0)
        skip("no seccomp");
}

static void filter(const int *calls, uint32_t listed, uint32_t others)
{
    struct instruction code[MAX_INSTRUCTIONS] = {{LOAD, 0, 0, CALL_NUMBER}};
    size_t length = 1;
    for (; *calls != END_OF_CALLS; calls++) {
        CHECK(length + 3 <= MAX_INSTRUCTIONS);
        code[length++] = (struct instruction){IF_EQUAL, 0, 1, (uint32_t)*calls};
        code[length++] = (struct instruction){RETURN, 0, 0, listed};
    }
    code[length++] = (struct instruction){RETURN, 0, 0, others};
    install(code, length);
}

void refuse_calls(const int *calls)
{
    filter(calls, FAIL_WITH | EPERM, ALLOW);
}

void forbid_calls(const int *calls)
{
    filter(calls, TRAP, ALLOW);
}

void allow_only_calls(const int *calls)
{
    filter(calls, ALLOW, TRAP);
}

void forbid_misaligned_madvise(size_t page_size)
{
    uint32_t low_bits = (uint32_t)page_size - 1;
    const struct instruction code[] = {
        {LOAD, 0, 0, CALL_NUMBER},    {IF_EQUAL, 0, 4, SYS_madvise}, {LOAD, 0, 0, FIRST_ARGUMENT},
        {IF_ANY_BIT, 3, 0, low_bits}, {LOAD, 0, 0, SECOND_ARGUMENT}, {IF_ANY_BIT, 1, 0, low_bits},
        {RETURN, 0, 0, ALLOW},        {RETURN, 0, 0, TRAP},
    };
    install(code, COUNT(code));
}
