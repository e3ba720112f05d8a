#include "slab/classes.h"

uint8_t smt_class_table[LARGEST_CLASS_SIZE / MIN_ALIGNMENT + 1];

void smt_classes_start(void)
{
    uint8_t size_class = 1;
    for (size_t step = 0; step < COUNT_OF(smt_class_table); step++) {
        size_class += step * MIN_ALIGNMENT > class_size(size_class);
        smt_class_table[step] = size_class;
    }
}
