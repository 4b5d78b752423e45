/* Products with a tile's centred cells Z, which exist only a block at a time. */
#include "blocks.h"
#include "kernel.h"

enum {
    STRIP = 2 * LANES, /* columns of a product that stay in registers */
#if defined(__AVX512F__) || defined(__aarch64__)
    HEIGHT = 8, /* and its rows, by the number of registers */
#else
    HEIGHT = 6,
#endif
    STEPS_PER_FETCH = 16,
    BURST = 4, /* steps in one turn of the commonest loops */
};

CONSTANT(STRIP, STRIP)
CONSTANT(BLOCK_COLUMNS, BLOCK_COLUMNS)

/* out += left right. An entry (i, l) of `left` lies at i * left_row + l * left_step. */
typedef struct {
    const real *left, *right;
    real *out;
    count left_row, left_step, right_row, out_row, depth;
} product;

INLINE void multiply_in_registers(product of, int height, int width, int burst, upcoming *next) {
    vector sums[HEIGHT][2];
    UNROLLED for (int i = 0; i < height; i++) sums[i][0] = sums[i][1] = (vector){0};
    for (count steps = of.depth; steps > 0; steps -= STEPS_PER_FETCH) {
        fetch_a_row(next);
        const real *stop = of.right + least(steps, STEPS_PER_FETCH) * of.right_row;
        ROLLED do {
            UNROLLED for (int step = 0; step < burst; step++, of.left += of.left_step, of.right += of.right_row)
                UNROLLED for (int i = 0; i < height; i++)
                    UNROLLED for (int v = 0; v < width; v++)
                        sums[i][v] += of.left[i * of.left_row] * vectors(of.right)[v];
        } while (of.right != stop);
    }
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int v = 0; v < width; v++) vectors(of.out + i * of.out_row)[v] += sums[i][v];
}

/* One strip of a product, of which `columns` are wanted. Its rows go in even shares, as a short one would be slow. */
INLINE void multiply_strip(product of, count rows, count columns, upcoming *next) {
    for (unsigned shares = divide_up(rows, HEIGHT); shares > 0; shares--) {
        const count height = (unsigned)rows / shares;
        UNROLLED for (int fixed = 1; fixed <= HEIGHT; fixed++) {
            if (height != fixed) continue;
            if (columns <= LANES) multiply_in_registers(of, fixed, 1, 1, next);
            else if (fixed < HEIGHT - 1 || of.depth % BURST) multiply_in_registers(of, fixed, 2, 1, next);
            else multiply_in_registers(of, fixed, 2, BURST, next);
        }
        of.left += height * of.left_row;
        of.out += height * of.out_row;
        rows -= height;
    }
}

/* `strips` is a matrix with a row for each feature, cut into strips that lie one below the other. */
static void project_block(block *cells, count top, matrix strips, matrix out) {
    for (count column = 0; column < out.columns; column += STRIP) {
        product of = {
            .left = cells->cells[0], .left_row = BLOCK_COLUMNS, .left_step = 1,
            .right = ROW(real, strips, column / STRIP) + cells->left * STRIP, .right_row = STRIP,
            .out = ROW(real, out, top) + column, .out_row = out.stride / sizeof(real),
            .depth = cells->columns,
        };
        multiply_strip(of, cells->rows, out.columns - column, &cells->next);
    }
}

/* Adds the block's rows, times their coefficients, to `sums`, whose rows are as long as the block's. */
static void combine_block(block *cells, const real *coefficients, count stride, count size, real *sums) {
    for (count column = 0; column < cells->columns; column += STRIP) {
        product of = {
            .left = coefficients, .left_row = 1, .left_step = stride,
            .right = cells->cells[0] + column, .right_row = BLOCK_COLUMNS,
            .out = sums + column, .out_row = BLOCK_COLUMNS,
            .depth = cells->rows,
        };
        multiply_strip(of, size, cells->columns - column, &cells->next);
    }
}

static bool strips_fit(matrix strips, matrix out, count features) {
    return !out.data || (strips.rows == divide_up(out.columns, STRIP) && strips.columns == features * STRIP &&
                         out.columns % LANES == 0);
}

/* out = Z strips, and square_out = Z^2 square_strips. The mask is filled on the way. */
#define PROJECT_ARRAYS(ARRAY)                             \
    ARRAY(values, INPUT, NUMBERS, rows, features)         \
    ARRAY(shift, INPUT, REALS, 1, features)               \
    ARRAY(gain, OPTIONAL_INPUT, REALS, 1, features)       \
    ARRAY(mask, OPTIONAL_OUTPUT, UINT32S, any, features)  \
    ARRAY(strips, INPUT, REALS, any, any)                 \
    ARRAY(out, OUTPUT, REALS, rows, any)                  \
    ARRAY(square_strips, OPTIONAL_INPUT, REALS, any, any) \
    ARRAY(square_out, OPTIONAL_OUTPUT, REALS, rows, any)
KERNEL(project, PROJECT_ARRAYS) {
    if (!strips_fit(strips, out, values.columns) || !strips_fit(square_strips, square_out, values.columns)) return false;
    if (mask.data && mask.rows != divide_up(values.rows, WORD)) return false;
    block cells;
    clear(out);
    clear(square_out);
    for (count left = 0; left < values.columns; left += BLOCK_COLUMNS) {
        choose_columns(&cells, values, shift, gain, left);
        for (count top = 0; top < values.rows; top += BLOCK_ROWS) {
            load_rows(&cells, top, mask);
            project_block(&cells, top, strips, out);
            if (!square_out.data) continue;
            square_cells(&cells);
            project_block(&cells, top, square_strips, square_out);
        }
    }
    return true;
}

/* out = plain' Z, above square' Z^2. */
#define COMBINE_ARRAYS(ARRAY)                       \
    ARRAY(values, INPUT, NUMBERS, rows, features)   \
    ARRAY(shift, INPUT, REALS, 1, features)         \
    ARRAY(gain, OPTIONAL_INPUT, REALS, 1, features) \
    ARRAY(plain, INPUT, REALS, rows, any)           \
    ARRAY(square, OPTIONAL_INPUT, REALS, rows, any) \
    ARRAY(out, OUTPUT, REALS, any, features)        \
    ARRAY(work, OUTPUT, REALS, 1, any)
KERNEL(combine, COMBINE_ARRAYS) {
    if (out.rows != plain.columns + square.columns || work.columns < out.rows * BLOCK_COLUMNS) return false;
    real(*sums)[BLOCK_COLUMNS] = (void *)work.data;
    block cells;
    for (count left = 0; left < values.columns; left += BLOCK_COLUMNS) {
        choose_columns(&cells, values, shift, gain, left);
        memset(sums, 0, out.rows * sizeof *sums);
        for (count top = 0; top < values.rows; top += BLOCK_ROWS) {
            load_rows(&cells, top, (matrix){0});
            combine_block(&cells, ROW(real, plain, top), plain.stride / sizeof(real), plain.columns, sums[0]);
            if (!square.data) continue;
            square_cells(&cells);
            combine_block(&cells, ROW(real, square, top), square.stride / sizeof(real), square.columns, sums[plain.columns]);
        }
        for (count i = 0; i < out.rows; i++) memcpy(ROW(real, out, i) + left, sums[i], cells.columns * sizeof(real));
    }
    return true;
}
