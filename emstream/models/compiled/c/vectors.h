/* The types that every kernel shares. The build sets REAL and the instruction set, which sets the vector's size. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifndef VECTOR_BYTES
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#endif

/* For functions whose loops are unrolled into registers once a caller fixes their sizes. */
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline)) /* for loops that need every register */
#define UNROLLED _Pragma("GCC unroll 16")
#define ROLLED _Pragma("GCC unroll 1") /* where unrolling would run out of registers */
#define ALIGNED __attribute__((aligned(64)))

typedef ptrdiff_t count;
typedef REAL real;
typedef real vector __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias));
typedef __typeof__(_Generic((real)0, float: (uint32_t)0, double: (uint64_t)0)) real_bits;
typedef real_bits lane_bits __attribute__((vector_size(VECTOR_BYTES)));

enum {
    CACHE_LINE = 64,
    LANES = VECTOR_BYTES / sizeof(real),
    WORD = 32, /* cells that one word of a mask describes */
};

/* A two-dimensional array whose rows are contiguous. One that was left out has no data and no size. */
typedef struct {
    char *data;
    count rows, columns;
    count stride, item; /* in bytes */
    char kind;          /* as NumPy's: f, i or u */
} matrix;

#define ROW(type, array, row) ((type *)((array).data + (row) * (array).stride))

INLINE count least(count a, count b) { return a < b ? a : b; }
INLINE count divide_up(count amount, count unit) { return (amount + unit - 1) / unit; }
INLINE vector *vectors(const real *cells) { return (vector *)cells; }

INLINE matrix from_row(matrix array, count row) {
    array.data += row * array.stride;
    array.rows -= row;
    return array;
}

INLINE matrix from_column(matrix array, count column) {
    array.data += column * array.item;
    array.columns -= column;
    return array;
}

static inline void clear(matrix array) {
    for (count i = 0; i < array.rows; i++) memset(ROW(char, array, i), 0, array.columns * array.item);
}

/* Asks for some vectors to be brought into the first-level cache. */
INLINE void fetch(const real *cells, int size) {
    UNROLLED for (int byte = 0; byte < size * VECTOR_BYTES; byte += CACHE_LINE) __builtin_prefetch((const char *)cells + byte);
}

INLINE vector magnitudes(vector cells) { return (vector)((lane_bits)cells & (real_bits)-1 >> 1); }

INLINE real sum_of_lanes(vector cells) {
    typedef real quarter __attribute__((vector_size(16)));
    union { vector whole; quarter parts[VECTOR_BYTES / 16]; } split = {cells};
    quarter sum = split.parts[0];
    UNROLLED for (int part = 1; part < VECTOR_BYTES / 16; part++) sum += split.parts[part];
    real total = sum[0];
    UNROLLED for (int lane = 1; lane < (int)(16 / sizeof(real)); lane++) total += sum[lane];
    return total;
}
