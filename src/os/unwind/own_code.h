/* The build puts this in front of each of the library's sources. It notes where that object's code
 * lies, so that the profiler can tell slabmt's frames from the program's, in a static link too.
 *
 * Assembly at file scope comes out before any function, and subsection 1 after all of them. Each
 * note is two offsets from itself, which need no relocation at load time. */
#pragma once

#define NOTE_OWN_CODE(section)                                                                     \
    __asm__(".pushsection " section ", \"ax\", %progbits\n"                                        \
            "1:\n"                                                                                 \
            ".subsection 1\n"                                                                      \
            "2:\n"                                                                                 \
            ".popsection\n"                                                                        \
            ".pushsection slabmt_code, \"a\", %progbits\n"                                         \
            ".balign 4\n"                                                                          \
            ".long 1b - .\n"                                                                       \
            ".long 2b - .\n"                                                                       \
            ".popsection\n")

NOTE_OWN_CODE(".text");
/* Cold code, as gcc and clang name it. */
NOTE_OWN_CODE(".text.unlikely");
NOTE_OWN_CODE(".text.unlikely.");
