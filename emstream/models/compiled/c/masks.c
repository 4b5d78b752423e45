#include "kernel.h"
#include "masks.h"

CONSTANT(MASK_WORK, SPAN * SLICE)

#define MULTIPLY_MASK_ARRAYS(ARRAY)               \
    ARRAY(left, INPUT, REALS, rows, any)          \
    ARRAY(mask, INPUT, UINT32S, any, columns)     \
    ARRAY(out, OUTPUT, REALS, rows, columns)      \
    ARRAY(work, OUTPUT, REALS, 1, any)
KERNEL(multiply_mask, MULTIPLY_MASK_ARRAYS) { return multiply_mask((matrix[]){left, mask, out, work}); }

#define TRANSPOSE_MASK_ARRAYS(ARRAY)      \
    ARRAY(mask, INPUT, UINT32S, any, any) \
    ARRAY(out, OUTPUT, UINT32S, any, any)
KERNEL(transpose_mask, TRANSPOSE_MASK_ARRAYS) { return transpose_mask((matrix[]){mask, out}); }
