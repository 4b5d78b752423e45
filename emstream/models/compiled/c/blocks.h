/* A block of a tile, converted, centred and with its gaps set to zero, small enough for the first-level cache. */
#pragma once

#include "conversion.h"

enum {
    BLOCK_ROWS = WORD,
    BLOCK_BYTES = 512, /* in a row */
    BLOCK_COLUMNS = BLOCK_BYTES / sizeof(real),
    BLOCK_VECTORS = BLOCK_BYTES / VECTOR_BYTES,
};

/* The rows of the next block, which the products fetch bit by bit so that the wait hides behind their arithmetic. */
typedef struct {
    const char *row;
    count rows, stride;
} upcoming;

typedef struct {
    real cells[BLOCK_ROWS][BLOCK_COLUMNS] ALIGNED; /* zeros pad the last vector of each row */
    real shift[BLOCK_COLUMNS], gain[BLOCK_COLUMNS];
    matrix values;
    count left, rows, columns, vectors;
    bool scaled;
    upcoming next;
} block;

INLINE void fetch_a_row(upcoming *next) {
    if (next->rows <= 0) return;
    UNROLLED for (count byte = 0; byte < BLOCK_BYTES; byte += CACHE_LINE) __builtin_prefetch(next->row + byte, 0, 2);
    next->row += next->stride;
    next->rows--;
}

/* Turns to the columns from `left` on. */
static inline void choose_columns(block *self, matrix values, matrix shift, matrix gain, count left) {
    self->values = values;
    self->left = left;
    self->columns = least(BLOCK_COLUMNS, values.columns - left);
    self->vectors = divide_up(self->columns, LANES);
    self->scaled = gain.data != NULL;
    for (count j = 0; j < self->vectors * LANES; j++) {
        self->shift[j] = j < self->columns ? ROW(real, shift, 0)[left + j] : 0;
        self->gain[j] = j < self->columns && self->scaled ? ROW(real, gain, 0)[left + j] : 1;
    }
}

INLINE void centre_rows(block *self, count top, bool scaled, lane_bits *observed) {
    const matrix values = self->values;
    const count rows = self->rows, columns = self->columns, size = self->vectors;
    const bool as_stored = values.kind == 'f' && values.item == sizeof(real) && columns % LANES == 0;
    for (count r = 0; r < rows; r++) {
        const char *stored = ROW(char, values, top + r) + self->left * values.item;
        vector *to = vectors(self->cells[r]);
        if (!as_stored) {
            to[size - 1] = (vector){0};
            convert(&values, stored, self->cells[r], columns);
        }
        const vector *from = as_stored ? (const vector *)stored : to;
        const lane_bits bit = ((lane_bits){0} + 1) << r;
        _Pragma("GCC unroll 4") for (count v = 0; v < size; v++) {
            vector cell = from[v] - vectors(self->shift)[v];
            lane_bits seen = (lane_bits)(cell == cell);
            if (scaled) cell *= vectors(self->gain)[v];
            to[v] = (vector)((lane_bits)cell & seen);
            if (observed) observed[v] |= seen & bit;
        }
    }
}

/* Loads the rows from `top` on. A `mask` gets a word for each column, whose bit r says that row r has a value. */
static inline void load_rows(block *self, count top, matrix mask) {
    const matrix values = self->values;
    self->rows = least(BLOCK_ROWS, values.rows - top);
    if (mask.data) {
        lane_bits observed[BLOCK_VECTORS] = {0};
        centre_rows(self, top, true, observed);
        uint32_t *words = ROW(uint32_t, mask, top / WORD) + self->left;
        for (count j = 0; j < self->columns; j++) words[j] = observed[j / LANES][j % LANES];
    } else if (self->scaled) {
        centre_rows(self, top, true, NULL);
    } else {
        centre_rows(self, top, false, NULL);
    }
    const bool last = top + BLOCK_ROWS >= values.rows;
    const count next_top = last ? 0 : top + BLOCK_ROWS, next_left = last ? self->left + self->columns : self->left;
    self->next = (upcoming){
        .row = ROW(char, values, next_top) + next_left * values.item,
        .rows = values.stride > BLOCK_BYTES ? least(BLOCK_ROWS, values.rows - next_top) : 0, /* else one plain stream */
        .stride = values.stride,
    };
}

static inline void square_cells(block *self) {
    const count rows = self->rows, size = self->vectors;
    for (count r = 0; r < rows; r++)
        for (count v = 0; v < size; v++) vectors(self->cells[r])[v] *= vectors(self->cells[r])[v];
}
