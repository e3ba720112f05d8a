/* Kernels that hand out other addresses than this one. The linker sends slabmt's mmap here. */
#include "heap/check.h"
#include "load.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/syscall.h>

static uintptr_t next_address; /* mappings go downwards from here; 0 leaves it to the kernel */
static size_t steered;

void *__wrap_mmap(void *address, size_t size, int protection, int flags, int file, off_t offset)
{
    if (next_address && !address) {
        next_address -= (size + 64 * KIB - 1) & -(64 * KIB);
        /* This kernel has no such address, so the block is a pretence that must not be touched. */
        if (next_address >> 48 && size >= 4 * MIB) {
            steered++;
            return (void *)next_address;
        }
        address = (void *)next_address;
    }
    void *start = (void *)syscall(SYS_mmap, address, size, protection, flags, file, offset);
    steered += address && start == address;
    return start;
}

/* glibc's name for it in a program with 64-bit file offsets. */
extern __typeof__(__wrap_mmap) __wrap_mmap64 __attribute__((alias("__wrap_mmap")));

CASE(address_spaces_of_39_bits_and_more_work)
{
    for (unsigned bits = 39; bits <= 46; bits++) {
        /* The heap straddles the power of two, where every index of the address map carries. */
        next_address = ((uintptr_t)1 << bits) + 10 * MIB;
        steered = 0;
        struct pile *pile = pile_up(24 * MIB, 3000);
        free_block(stamped_block(8 * MIB));
        exercise(bits);
        smt_heap_check();
        free_pile(pile);
        slabmt_trim();
        CHECK(steered > 0);
    }
}

CASE(addresses_wider_than_48_bits_give_enomem)
{
    exercise(0);
    next_address = (uintptr_t)1 << 52;
    errno = 0;
    CHECK(!opaque(malloc(64 * MIB)) && errno == ENOMEM);
    CHECK(steered > 0);
    next_address = 0;
    free_block(stamped_block(64 * MIB));
    smt_heap_check();
}
