/* From any stored type to `real`. */
#pragma once

#include "vectors.h"

INLINE float from_half(uint16_t half) {
    union { uint32_t bits; float value; } size = {(uint32_t)(half & 0x7fff) << 13};
    size.value *= 0x1p112f; /* the difference between the two types' exponent biases */
    size.bits |= ((half & 0x7c00) == 0x7c00 ? 0x7f800000 : 0) | (uint32_t)(half & 0x8000) << 16;
    return size.value;
}

#define CONVERT(kind_, type, decode)                                                \
    if (values->kind == kind_ && values->item == sizeof(type)) {                    \
        typedef type unaligned __attribute__((aligned(1)));                         \
        for (count j = 0; j < size; j++) to[j] = decode(((const unaligned *)from)[j]); \
        return;                                                                     \
    }

static inline void convert(const matrix *values, const char *restrict from, real *restrict to, count size) {
    CONVERT('f', float, (real))
    CONVERT('u', uint8_t, (real))
    CONVERT('i', int16_t, (real))
    CONVERT('u', uint16_t, (real))
    CONVERT('f', uint16_t, from_half)
    CONVERT('i', int8_t, (real))
    CONVERT('f', double, (real))
    CONVERT('i', int32_t, (real))
    CONVERT('u', uint32_t, (real))
    CONVERT('i', int64_t, (real))
    CONVERT('u', uint64_t, (real))
}
