/* Names no allocation function, so the linker sees no reason to keep slabmt. Only libc allocates,
 * for streams that stay open until the statistics are written. */
#include <stdio.h>

int main(void)
{
    for (int i = 0; i < 100; i++) {
        if (!fopen("/dev/null", "r"))
            return 1;
    }
    return 0;
}
