/* Size classes: steps of 16 bytes up to 128, then four to each doubling. Class 0 stands for none.
 */
#pragma once

#include "os/base.h"

#define MIN_ALIGNMENT ((size_t)16)
#define LARGEST_CLASS_SIZE (32 * KIB)
#define CLASSES 41

extern HIDDEN uint8_t smt_class_table[LARGEST_CLASS_SIZE / MIN_ALIGNMENT + 1];

void smt_classes_start(void);

/* size <= LARGEST_CLASS_SIZE. */
INLINE size_t class_of(size_t size)
{
    return smt_class_table[(size + MIN_ALIGNMENT - 1) / MIN_ALIGNMENT];
}

INLINE size_t class_size(size_t size_class)
{
    if (size_class <= 8)
        return size_class * MIN_ALIGNMENT;
    return (5 + (size_class - 9) % 4) << (5 + (size_class - 9) / 4);
}
