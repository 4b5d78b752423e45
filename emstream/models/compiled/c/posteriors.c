#include "kernel.h"
#include "posteriors.h"

CONSTANT(TOGETHER, TOGETHER)

#define CONDITION_ARRAYS(ARRAY)                  \
    ARRAY(sums, INPUT, REALS, pairs, rows)       \
    ARRAY(projections, INPUT, REALS, rows, any)  \
    ARRAY(prior, INPUT, DOUBLES, 1, any)         \
    ARRAY(uncertainty, INPUT, DOUBLES, 1, 1)     \
    ARRAY(moments, OUTPUT, DOUBLES, pairs, rows) \
    ARRAY(terms, OUTPUT, DOUBLES, 2, rows)       \
    ARRAY(work, OUTPUT, DOUBLES, 1, any)
KERNEL(condition, CONDITION_ARRAYS) {
    return condition((matrix[]){sums, projections, prior, uncertainty, moments, terms, work});
}
