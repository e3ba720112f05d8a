#include "os/unwind/frame.h"

#include <dlfcn.h>
#include <link.h>

/* NOLINTBEGIN(performance-no-int-to-ptr): these addresses come from registers and the loader. */

uintptr_t smt_frame_read(uintptr_t address)
{
    return *(const uintptr_t *)address;
}

#ifdef DLFO_EH_SEGMENT_TYPE

const uint8_t *smt_frame_index(uintptr_t pc)
{
    struct dl_find_object object;
    return _dl_find_object((void *)pc, &object) == 0 ? object.dlfo_eh_frame : NULL;
}

#else

struct search {
    uintptr_t pc;
    uintptr_t index;
};

static int search_object(struct dl_phdr_info *object, size_t size, void *context)
{
    (void)size;
    struct search *search = context;
    bool holds_pc = false;
    uintptr_t index = 0;
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *part = &object->dlpi_phdr[i];
        uintptr_t start = object->dlpi_addr + part->p_vaddr;
        holds_pc |= part->p_type == PT_LOAD && search->pc - start < part->p_memsz;
        if (part->p_type == PT_GNU_EH_FRAME)
            index = start;
    }
    search->index = holds_pc ? index : 0;
    return holds_pc;
}

const uint8_t *smt_frame_index(uintptr_t pc)
{
    struct search search = {pc, 0};
    dl_iterate_phdr(search_object, &search);
    return (const uint8_t *)search.index;
}

#endif

/* NOLINTEND(performance-no-int-to-ptr) */
