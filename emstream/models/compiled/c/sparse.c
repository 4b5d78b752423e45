/* Products with a CSR tile. Each value meets one row of a dense matrix that has a row for each feature, so the tile
 * is walked in bands of features whose dense rows fit the second-level cache. Unsorted indices are only slower. */
#include "kernel.h"

enum {
    BAND_BYTES = 192 << 10,
    VALUES_PER_VISIT = 16, /* a row's visit to a band must meet about so many, or starting it costs more than it saves */
    MOST_VECTORS = 8,      /* of a dense row, in registers */
    ROWS_AHEAD = 4,
};

typedef struct {
    const real *values;
    const uint32_t *indices;
    const int32_t *starts;
    count rows;
} csr;

/* Has no rows if its pointers are unsound. Indices are checked as they are used. */
static csr as_csr(matrix values, matrix indices, matrix starts) {
    csr tile = {ROW(real, values, 0), ROW(uint32_t, indices, 0), ROW(int32_t, starts, 0), starts.columns - 1};
    bool sound = tile.rows > 0 && tile.starts[0] >= 0 && tile.starts[tile.rows] <= values.columns;
    for (count r = 0; r < tile.rows; r++) sound &= tile.starts[r] <= tile.starts[r + 1];
    return sound ? tile : (csr){0};
}

/* Takes each row's values below feature `limit`, from its cursor on. */
INLINE void visit_band(csr tile, int32_t *cursors, uint32_t limit, matrix by_row, matrix by_feature, bool gather, int width) {
    for (count r = 0; r < tile.rows; r++) {
        const count soon = cursors[least(r + ROWS_AHEAD, tile.rows - 1)], stop = tile.starts[r + 1];
        UNROLLED for (int byte = 0; byte < 3 * CACHE_LINE; byte += CACHE_LINE) {
            __builtin_prefetch((const char *)(tile.values + soon) + byte);
            __builtin_prefetch((const char *)(tile.indices + soon) + byte);
        }
        vector own[MOST_VECTORS];
        UNROLLED for (int v = 0; v < width; v++) own[v] = ROW(vector, by_row, r)[v];
        count at = cursors[r];
        for (; at < stop && tile.indices[at] < limit; at++) {
            vector *feature = ROW(vector, by_feature, tile.indices[at]);
            const real value = tile.values[at];
            UNROLLED for (int v = 0; v < width; v++) {
                if (gather) own[v] += value * feature[v];
                else feature[v] += value * own[v];
            }
        }
        cursors[r] = at;
        if (!gather) continue;
        UNROLLED for (int v = 0; v < width; v++) ROW(vector, by_row, r)[v] = own[v];
    }
}

INLINE bool multiply_sparse(csr tile, matrix by_row, matrix by_feature, int32_t *cursors, bool gather) {
    if (!tile.rows || tile.rows != by_row.rows || by_row.columns % LANES) return false;
    const count features = by_feature.rows, most_bands = tile.starts[tile.rows] / tile.rows / VALUES_PER_VISIT;
    for (count left = by_row.columns / LANES; left > 0; left -= MOST_VECTORS) {
        const count width = least(left, MOST_VECTORS);
        const count bands = 1 + least(features * width * VECTOR_BYTES / BAND_BYTES, most_bands);
        memcpy(cursors, tile.starts, tile.rows * sizeof *cursors);
        for (count band = 1; band <= bands; band++)
            UNROLLED for (int fixed = 1; fixed <= MOST_VECTORS; fixed++)
                if (width == fixed) visit_band(tile, cursors, features * band / bands, by_row, by_feature, gather, fixed);
        if (memcmp(cursors, tile.starts + 1, tile.rows * sizeof *cursors)) return false;
        by_row.data += width * VECTOR_BYTES;
        by_feature.data += width * VECTOR_BYTES;
    }
    return true;
}

#define CSR_ARRAYS(ARRAY)                    \
    ARRAY(values, INPUT, REALS, 1, stored)   \
    ARRAY(indices, INPUT, INT32S, 1, stored) \
    ARRAY(starts, INPUT, INT32S, 1, any)

/* by_row += tile by_feature */
#define PROJECT_SPARSE_ARRAYS(ARRAY)            \
    CSR_ARRAYS(ARRAY)                           \
    ARRAY(by_row, OUTPUT, REALS, rows, width)   \
    ARRAY(by_feature, INPUT, REALS, any, width) \
    ARRAY(cursors, OUTPUT, INT32S, 1, rows)
KERNEL(project_sparse, PROJECT_SPARSE_ARRAYS) {
    return multiply_sparse(as_csr(values, indices, starts), by_row, by_feature, ROW(int32_t, cursors, 0), true);
}

/* by_feature += tile' by_row */
#define COMBINE_SPARSE_ARRAYS(ARRAY)             \
    CSR_ARRAYS(ARRAY)                            \
    ARRAY(by_row, INPUT, REALS, rows, width)     \
    ARRAY(by_feature, OUTPUT, REALS, any, width) \
    ARRAY(cursors, OUTPUT, INT32S, 1, rows)
KERNEL(combine_sparse, COMBINE_SPARSE_ARRAYS) {
    return multiply_sparse(as_csr(values, indices, starts), by_row, by_feature, ROW(int32_t, cursors, 0), false);
}

/* Adds each feature's stored values to its row of `out`: their count, weight, deviations from the shift, and squares. */
#define MEASURE_SPARSE_ARRAYS(ARRAY)                \
    CSR_ARRAYS(ARRAY)                               \
    ARRAY(shift, INPUT, REALS, 1, features)         \
    ARRAY(weights, OPTIONAL_INPUT, DOUBLES, 1, any) \
    ARRAY(out, OUTPUT, DOUBLES, features, 4)
KERNEL(measure_sparse, MEASURE_SPARSE_ARRAYS) {
    const csr tile = as_csr(values, indices, starts);
    if (!tile.rows || (weights.data && weights.columns != tile.rows)) return false;
    for (count r = 0; r < tile.rows; r++) {
        const double weight = weights.data ? ROW(double, weights, 0)[r] : 1;
        for (count at = tile.starts[r]; at < tile.starts[r + 1]; at++) {
            const count feature = tile.indices[at];
            if (feature >= out.rows) return false;
            const double deviation = (double)tile.values[at] - ROW(real, shift, 0)[feature];
            double *sums = ROW(double, out, feature);
            sums[0] += 1;
            sums[1] += weight;
            sums[2] += weight * deviation;
            sums[3] += weight * deviation * deviation;
        }
    }
    return true;
}
