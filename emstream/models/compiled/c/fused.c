/* Both products of a pass, X = Z Q' and X' Z, from one visit to the data.
 *
 * A band of a few rows is read, converted and centred once, and stays in the second-level cache for both products.
 * Vectors run along the features in both, so the basis Q may have any number of rows, and each costs the same.
 */
#include "bands.h"
#include "kernel.h"

enum {
#if defined(__AVX512F__) || defined(__aarch64__)
    CELLS = 4, /* vectors of Z in registers */
    GROUP = 6, /* rows of the basis that they meet there */
#else
    CELLS = 3,
    GROUP = 4,
#endif
    PANEL = 4096 / sizeof(real), /* features of a group that stay in the first-level cache */
};

CONSTANT(BAND_UNIT, CELLS * LANES)

/* Adds to the scores of CELLS rows from `top` on, of which the band may lack some. */
INLINE void project_rows(const band *rows, count top, span features, matrix basis, matrix scores, int group) {
    vector sums[CELLS][GROUP];
    const real *cells[CELLS];
    UNROLLED for (int r = 0; r < CELLS; r++) {
        cells[r] = ROW(real, rows->cells, least(top + r, rows->size - 1));
        UNROLLED for (int b = 0; b < group; b++) sums[r][b] = (vector){0};
    }
    ROLLED for (count j = features.start; j < features.stop; j += LANES) {
        vector z[CELLS];
        UNROLLED for (int r = 0; r < CELLS; r++) z[r] = *vectors(cells[r] + j);
        UNROLLED for (int b = 0; b < group; b++) {
            const vector q = *vectors(ROW(real, basis, b) + j);
            UNROLLED for (int r = 0; r < CELLS; r++) sums[r][b] += z[r] * q;
        }
    }
    UNROLLED for (int r = 0; r < CELLS; r++) {
        if (top + r >= rows->size) break;
        UNROLLED for (int b = 0; b < group; b++) ROW(real, scores, top + r)[b] += sum_of_lanes(sums[r][b]);
    }
}

/* Adds the band's rows, times their scores, to CELLS vectors of each row of the image. */
INLINE void combine_rows(const band *rows, count left, matrix scores, matrix image, int group) {
    vector sums[GROUP][CELLS];
    UNROLLED for (int b = 0; b < group; b++) {
        fetch(ROW(real, image, b) + left + CELLS * LANES, CELLS);
        UNROLLED for (int v = 0; v < CELLS; v++) sums[b][v] = (vector){0};
    }
    ROLLED for (count r = 0; r < rows->size; r++) {
        const real *cells = ROW(real, rows->cells, r) + left;
        vector z[CELLS];
        UNROLLED for (int v = 0; v < CELLS; v++) z[v] = vectors(cells)[v];
        fetch(cells + CELLS * LANES, CELLS);
        UNROLLED for (int b = 0; b < group; b++)
            UNROLLED for (int v = 0; v < CELLS; v++) sums[b][v] += z[v] * ROW(real, scores, r)[b];
    }
    UNROLLED for (int b = 0; b < group; b++)
        UNROLLED for (int v = 0; v < CELLS; v++) vectors(ROW(real, image, b) + left)[v] += sums[b][v];
}

/* The size of the group of basis rows from `first` on. Groups are even, as a short one would be slow. */
INLINE count group_from(count first, count width) {
    const unsigned left = width - first;
    return left % GROUP == 0 || left > GROUP * (GROUP - 1) ? GROUP : divide_up(left, divide_up(left, GROUP));
}

APART void project_panel(const band *rows, span features, matrix basis, matrix scores) {
    for (count first = 0, size; first < basis.rows; first += size) {
        size = group_from(first, basis.rows);
        UNROLLED for (int group = 1; group <= GROUP; group++) {
            if (group != size) continue;
            for (count top = 0; top < rows->size; top += CELLS)
                project_rows(rows, top, features, from_row(basis, first), from_column(scores, first), group);
        }
    }
}

APART void combine_strip(const band *rows, count left, matrix scores, matrix image) {
    for (count first = 0, size; first < image.rows; first += size) {
        size = group_from(first, image.rows);
        UNROLLED for (int group = 1; group <= GROUP; group++)
            if (group == size) combine_rows(rows, left, from_column(scores, first), from_row(image, first), group);
    }
}

/* Adds the weighted sums of z, z^2 and |z| to the three rows of `sums`. */
static void measure_strip(const band *rows, count left, const real *weights, matrix sums) {
    vector plain[CELLS] = {0}, squares[CELLS] = {0}, sizes[CELLS] = {0};
    for (count r = 0; r < rows->size; r++) {
        const real weight = weights ? weights[r] : 1;
        UNROLLED for (int v = 0; v < CELLS; v++) {
            const vector z = vectors(ROW(real, rows->cells, r) + left)[v], weighted = weight * z;
            plain[v] += weighted;
            squares[v] += weighted * z;
            sizes[v] += magnitudes(z);
        }
    }
    UNROLLED for (int v = 0; v < CELLS; v++) {
        vectors(ROW(real, sums, 0) + left)[v] += plain[v];
        vectors(ROW(real, sums, 1) + left)[v] += squares[v];
        vectors(ROW(real, sums, 2) + left)[v] += sizes[v];
    }
}

static void weigh(matrix scores, count rows, const real *weights) {
    for (count r = 0; r < rows; r++)
        for (count b = 0; b < scores.columns; b++) ROW(real, scores, r)[b] *= weights[r];
}

/* scores = Z basis', times each row's weight, and image = scores' Z. bands.h describes the arrays that define Z.
 * The rows of `basis`, `image`, `sums`, `mask` and `work` are padded to whole BAND_UNITs, `basis` with zeros. */
#define MULTIPLY_ARRAYS(ARRAY)                          \
    ARRAY(values, INPUT, NUMBERS, any, any)             \
    ARRAY(place, OPTIONAL_INPUT, INT64S, 1, 2)          \
    ARRAY(shift, INPUT, REALS, 1, features)             \
    ARRAY(row_shift, OPTIONAL_INPUT, REALS, 1, rows)    \
    ARRAY(tables, OPTIONAL_INPUT, REALS, rows, 4)       \
    ARRAY(weights, OPTIONAL_INPUT, REALS, 1, rows)      \
    ARRAY(basis, INPUT, REALS, width, padded)           \
    ARRAY(scores, OUTPUT, REALS, rows, width)           \
    ARRAY(image, OPTIONAL_OUTPUT, REALS, width, padded) \
    ARRAY(sums, OPTIONAL_OUTPUT, REALS, 3, padded)      \
    ARRAY(mask, OPTIONAL_OUTPUT, UINT32S, any, padded)  \
    ARRAY(work, OUTPUT, REALS, any, padded)
KERNEL(multiply, MULTIPLY_ARRAYS) {
    band rows = {values, place, shift, row_shift, tables, mask, .cells = work};
    if (work.columns % (CELLS * LANES) || !band_fits(&rows, scores.rows)) return false;
    clear(scores);
    clear(image);
    clear(sums);
    clear(mask);
    for (count top = 0; top < scores.rows; top += work.rows) {
        const matrix band_scores = from_row(scores, top);
        const real *band_weights = weights.data ? ROW(real, weights, 0) + top : NULL;
        if (!turn_to_rows(&rows, top, least(work.rows, scores.rows - top))) return false;
        for (count left = 0; left < work.columns; left += PANEL) {
            const span features = {left, least(left + PANEL, work.columns)};
            centre_panel(&rows, features);
            project_panel(&rows, features, basis, band_scores);
        }
        if (band_weights) weigh(band_scores, rows.size, band_weights);
        for (count left = 0; left < work.columns; left += CELLS * LANES) {
            combine_strip(&rows, left, band_scores, image);
            if (sums.data) measure_strip(&rows, left, band_weights, sums);
        }
    }
    return true;
}

/* out = Z, for products that are wide enough to leave to BLAS. */
#define CENTRE_ARRAYS(ARRAY)                           \
    ARRAY(values, INPUT, NUMBERS, rows, features)      \
    ARRAY(shift, INPUT, REALS, 1, features)            \
    ARRAY(weights, OPTIONAL_INPUT, REALS, 1, rows)     \
    ARRAY(sums, OPTIONAL_OUTPUT, REALS, 3, padded)     \
    ARRAY(mask, OPTIONAL_OUTPUT, UINT32S, any, padded) \
    ARRAY(out, OUTPUT, REALS, rows, padded)
KERNEL(centre, CENTRE_ARRAYS) {
    enum { HEIGHT = 8 };
    band rows = {.values = values, .shift = shift, .mask = mask, .cells = out};
    if (out.columns % (CELLS * LANES) || !band_fits(&rows, out.rows)) return false;
    clear(sums);
    clear(mask);
    for (count top = 0; top < out.rows; top += HEIGHT) {
        rows.cells = from_row(out, top);
        turn_to_rows(&rows, top, least(HEIGHT, out.rows - top));
        centre_panel(&rows, (span){0, out.columns});
        for (count left = 0; sums.data && left < out.columns; left += CELLS * LANES)
            measure_strip(&rows, left, weights.data ? ROW(real, weights, 0) + top : NULL, sums);
    }
    return true;
}
