/* What applying a model needs besides projections: each row's distance from its reconstruction, and filling gaps. */
#include <math.h>

#include "blocks.h"
#include "kernel.h"

enum {
#if defined(__AVX512F__) || defined(__aarch64__)
    WIDTH = 4, /* vectors of each row that stay in registers */
#else
    WIDTH = 2,
#endif
    HEIGHT = 6, /* rows that meet a pattern together */
    STEP = WIDTH * LANES,
    PANEL = 2048 / sizeof(real), /* features that are centred at a time */
    MOST_WEIGHTS = 4,
};

/* Part of a row less the shift, padded with gaps to whole steps. */
INLINE void centre_part(matrix values, count row, const real *shift, count left, count size, real *restrict to) {
    const char *stored = ROW(char, values, row) + left * values.item;
    if (values.kind == 'f' && values.item == sizeof(real)) {
        typedef real unaligned __attribute__((aligned(1)));
        for (count j = 0; j < size; j++) to[j] = ((const unaligned *)stored)[j] - shift[left + j];
    } else {
        convert(&values, stored, to, size);
        for (count j = 0; j < size; j++) to[j] -= shift[left + j];
    }
    for (count j = size; j % STEP; j++) to[j] = NAN;
}

/* Adds the weighted squares of one step of each row's residual to its sums. `cells` are those of that step. */
INLINE void add_step(const real *cells, const real *coefficients[HEIGHT], matrix patterns, matrix weights, count left,
                     vector sums[MOST_WEIGHTS][HEIGHT]) {
    vector residuals[HEIGHT][WIDTH];
    UNROLLED for (int r = 0; r < HEIGHT; r++)
        UNROLLED for (int v = 0; v < WIDTH; v++) residuals[r][v] = vectors(cells + r * PANEL)[v];
    ROLLED for (count b = 0; b < patterns.rows; b++) {
        const vector *pattern = vectors(ROW(real, patterns, b) + left);
        UNROLLED for (int r = 0; r < HEIGHT; r++)
            UNROLLED for (int v = 0; v < WIDTH; v++) residuals[r][v] -= coefficients[r][b] * pattern[v];
    }
    UNROLLED for (int r = 0; r < HEIGHT; r++)
        UNROLLED for (int v = 0; v < WIDTH; v++) {
            const vector cell = vectors(cells + r * PANEL)[v];
            residuals[r][v] = (vector)((lane_bits)(residuals[r][v] * residuals[r][v]) & (lane_bits)(cell == cell));
        }
    ROLLED for (count w = 0; w < weights.rows; w++) {
        const vector *weight = vectors(ROW(real, weights, w) + left);
        UNROLLED for (int r = 0; r < HEIGHT; r++) {
            vector sum = sums[w][r];
            UNROLLED for (int v = 0; v < WIDTH; v++) sum += residuals[r][v] * weight[v];
            sums[w][r] = sum;
        }
    }
}

/* out = weights (values - shift - coefficients patterns)^2', over the observed cells. Nothing cancels in it.
 * The rows of `patterns` and `weights` are padded to whole STEPs. */
#define SUM_RESIDUALS_ARRAYS(ARRAY)               \
    ARRAY(values, INPUT, NUMBERS, rows, features) \
    ARRAY(shift, INPUT, REALS, 1, features)       \
    ARRAY(coefficients, INPUT, REALS, rows, rank) \
    ARRAY(patterns, INPUT, REALS, rank, padded)   \
    ARRAY(weights, INPUT, REALS, kinds, padded)   \
    ARRAY(out, OUTPUT, DOUBLES, kinds, rows)
KERNEL(sum_residuals, SUM_RESIDUALS_ARRAYS) {
    if (weights.rows > MOST_WEIGHTS || patterns.columns < divide_up(values.columns, STEP) * STEP) return false;
    real cells[HEIGHT][PANEL] ALIGNED;
    for (count top = 0; top < values.rows; top += HEIGHT) {
        const count last = values.rows - 1; /* repeated in place of the rows beyond it */
        const real *own[HEIGHT];
        vector sums[MOST_WEIGHTS][HEIGHT] ALIGNED = {0};
        for (int r = 0; r < HEIGHT; r++) own[r] = ROW(real, coefficients, least(top + r, last));
        for (count left = 0; left < values.columns; left += PANEL) {
            const count size = least(PANEL, values.columns - left);
            for (int r = 0; r < HEIGHT; r++)
                centre_part(values, least(top + r, last), ROW(real, shift, 0), left, size, cells[r]);
            for (count j = 0; j < size; j += STEP) add_step(cells[0] + j, own, patterns, weights, left + j, sums);
        }
        for (count w = 0; w < weights.rows; w++)
            for (count r = 0; r < least(HEIGHT, values.rows - top); r++) {
                double total = 0;
                for (int lane = 0; lane < LANES; lane++) total += sums[w][r][lane];
                ROW(double, out, w)[top + r] = total;
            }
    }
    return true;
}

/* Where `values` has a value, that replaces the estimate, and its deviation becomes zero. */
#define KEEP_OBSERVED_ARRAYS(ARRAY)                 \
    ARRAY(values, INPUT, REALS, rows, features)     \
    ARRAY(estimates, OUTPUT, REALS, rows, features) \
    ARRAY(deviations, OPTIONAL_OUTPUT, REALS, rows, features)
KERNEL(keep_observed, KEEP_OBSERVED_ARRAYS) {
    for (count i = 0; i < values.rows; i++) {
        const real *restrict cells = ROW(real, values, i);
        real *restrict estimate = ROW(real, estimates, i);
        for (count j = 0; j < values.columns; j++) estimate[j] = cells[j] == cells[j] ? cells[j] : estimate[j];
        if (!deviations.data) continue;
        real *restrict deviation = ROW(real, deviations, i);
        for (count j = 0; j < values.columns; j++) deviation[j] = cells[j] == cells[j] ? 0 : deviation[j];
    }
    return true;
}
