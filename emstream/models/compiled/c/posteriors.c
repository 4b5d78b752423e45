/* Each row's posterior in one cluster, in double precision, with one row in each lane of a vector.
 *
 * In the symbols of posterior.py, the matrix [P b; b' c] is swept on the pivots of P (Goodnight 1979), which are the
 * squares of its Cholesky diagonal. That leaves [-P^-1, P^-1 b; b' P^-1, c - b' P^-1 b]. Matrices are upper triangles.
 */
#include <math.h>

#include "kernel.h"

enum {
    TOGETHER = VECTOR_BYTES / sizeof(double),
    PIVOTS_PER_LOG = 8, /* a product of so many stays in range */
};
CONSTANT(TOGETHER, TOGETHER)

typedef double doubles __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias));

/* Where entry (i, j), with i <= j, lies in a triangle whose last row is the k-th. */
INLINE count position(count i, count j, count k) { return i * (2 * k + 1 - i) / 2 + j; }

INLINE doubles *entry(doubles *triangle, count i, count j, count k) {
    return triangle + (i <= j ? position(i, j, k) : position(j, i, k));
}

/* On the first `pivots` of k + 1 rows. Returns log |P|, which is not finite unless P is positive definite. */
static doubles sweep(doubles *restrict triangle, doubles *restrict column, count k, count pivots) {
    doubles log_determinant = {0}, product = log_determinant + 1;
    for (count c = 0; c < pivots; c++) {
        for (count i = 0; i <= k; i++) column[i] = *entry(triangle, i, c, k);
        const doubles pivot = column[c], inverse = 1 / pivot;
        for (count i = 0; i <= k; i++) {
            doubles *row = triangle + position(i, 0, k);
            const doubles factor = column[i] * inverse;
            for (count j = i; j <= k; j++) row[j] -= factor * column[j];
        }
        for (count i = 0; i <= k; i++) *entry(triangle, i, c, k) = column[i] * inverse;
        *entry(triangle, c, c, k) = -inverse;
        product *= (doubles)((__typeof__(pivot > 0))pivot & (pivot > 0));
        if ((c + 1) % PIVOTS_PER_LOG && c + 1 < pivots) continue;
        for (int lane = 0; lane < TOGETHER; lane++) log_determinant[lane] += log(product[lane]);
        product = (doubles){0} + 1;
    }
    return log_determinant;
}

/* From a swept triangle to E[u u'], where u = (x, 1). */
static void take_moments(doubles *restrict triangle, doubles *restrict mean, count k, double uncertainty) {
    for (count i = 0; i < k; i++) mean[i] = triangle[position(i, k, k)];
    for (count i = 0; i < k; i++) {
        doubles *row = triangle + position(i, 0, k);
        for (count j = i; j < k; j++) row[j] = mean[i] * mean[j] - uncertainty * row[j];
    }
    triangle[position(k, k, k)] = (doubles){0} + 1;
}

/* Spare lanes repeat the last row. */
INLINE doubles load_lanes(const real *first, count step, count lanes) {
    doubles loaded;
    UNROLLED for (int lane = 0; lane < TOGETHER; lane++) loaded[lane] = first[least(lane, lanes - 1) * step];
    return loaded;
}

INLINE void store_lanes(double *first, doubles stored, count lanes) {
    if (lanes == TOGETHER) *(doubles *)first = stored;
    else for (count lane = 0; lane < lanes; lane++) first[lane] = stored[lane];
}

/* `sums` has a column for each row of the tile: the pairs of (W, mean) over its observed cells. `terms` gets log |P|,
 * and the Mahalanobis distance less the cells' own squares. `uncertainty` is the posterior covariance's weight. */
#define CONDITION_ARRAYS(ARRAY)                  \
    ARRAY(sums, INPUT, REALS, pairs, rows)       \
    ARRAY(projections, INPUT, REALS, rows, any)  \
    ARRAY(prior, INPUT, DOUBLES, 1, any)         \
    ARRAY(uncertainty, INPUT, DOUBLES, 1, 1)     \
    ARRAY(moments, OUTPUT, DOUBLES, pairs, rows) \
    ARRAY(terms, OUTPUT, DOUBLES, 2, rows)       \
    ARRAY(work, OUTPUT, DOUBLES, 1, any)
KERNEL(condition, CONDITION_ARRAYS) {
    const count k = prior.columns, pairs = position(k, k, k) + 1, step = projections.stride / sizeof(real);
    if (sums.rows != pairs || projections.columns != k + 1 || work.columns < (pairs + k + 1) * TOGETHER) return false;
    doubles *triangle = (doubles *)work.data, *column = triangle + pairs;
    for (count first = 0; first < sums.columns; first += TOGETHER) {
        const count lanes = least(TOGETHER, sums.columns - first);
        for (count at = 0; at < pairs; at++)
            triangle[at] = lanes == TOGETHER ? load_lanes(ROW(real, sums, at) + first, 1, TOGETHER)
                                             : load_lanes(ROW(real, sums, at) + first, 1, lanes);
        for (count i = 0; i <= k; i++) {
            const doubles projection = load_lanes(ROW(real, projections, first) + i, step, lanes);
            doubles *last = triangle + position(i, k, k);
            *last = i < k ? projection - *last : *last - 2 * projection;
            if (i < k) triangle[position(i, i, k)] += ROW(double, prior, 0)[i];
        }
        store_lanes(ROW(double, terms, 0) + first, sweep(triangle, column, k, k), lanes);
        store_lanes(ROW(double, terms, 1) + first, triangle[pairs - 1], lanes);
        take_moments(triangle, column, k, *ROW(double, uncertainty, 0));
        for (count at = 0; at < pairs; at++) store_lanes(ROW(double, moments, at) + first, triangle[at], lanes);
    }
    return true;
}

/* Each column of `triangles` is a positive definite matrix. Sweeping all its pivots leaves minus its inverse. */
#define INVERT_ARRAYS(ARRAY)                               \
    ARRAY(triangles, INPUT, DOUBLES, pairs, matrices)      \
    ARRAY(inverses, OUTPUT, DOUBLES, pairs, matrices)      \
    ARRAY(log_determinants, OUTPUT, DOUBLES, 1, matrices)  \
    ARRAY(work, OUTPUT, DOUBLES, 1, any)
KERNEL(invert, INVERT_ARRAYS) {
    const count pairs = triangles.rows, size = (count)sqrt(2.0 * pairs);
    if (size * (size + 1) / 2 != pairs || work.columns < (pairs + size) * TOGETHER) return false;
    doubles *triangle = (doubles *)work.data, *column = triangle + pairs;
    for (count first = 0; first < triangles.columns; first += TOGETHER) {
        const count lanes = least(TOGETHER, triangles.columns - first);
        for (count at = 0; at < pairs; at++) {
            const double *entries = ROW(double, triangles, at) + first;
            UNROLLED for (int lane = 0; lane < TOGETHER; lane++) triangle[at][lane] = entries[least(lane, lanes - 1)];
        }
        store_lanes(ROW(double, log_determinants, 0) + first, sweep(triangle, column, size - 1, size), lanes);
        for (count at = 0; at < pairs; at++) store_lanes(ROW(double, inverses, at) + first, -triangle[at], lanes);
    }
    return true;
}
