/* A band: a few whole rows of Z, which is a tile converted and centred, with its gaps set to zero. */
#pragma once

#include <errno.h>
#include <sys/uio.h>

#include "conversion.h"

enum { MOST_ROWS = 96, CODES = 4 };

typedef struct {
    count start, stop;
} span;

typedef struct {
    matrix values;    /* the tile; with a `place`, room for one band of it, which may be `cells` itself */
    matrix place;     /* a file's descriptor, and the offset at which the tile's rows lie end to end */
    matrix shift;     /* subtracted from each row */
    matrix row_shift; /* subtracted from each column */
    matrix tables;    /* if `values` packs four codes into a byte, lowest bits first: each row's Z for each code */
    matrix mask;      /* gets bit r % WORD of row r / WORD set where row r has a value */
    matrix cells;
    count top, size; /* which of the tile's rows these are */
} band;

static inline bool band_fits(const band *self, count rows) {
    const count features = self->shift.columns;
    const bool packed = self->tables.data != NULL;
    if (packed && (self->values.item != 1 || self->mask.data)) return false;
    if (self->mask.data && self->mask.rows != divide_up(rows, WORD)) return false;
    if (self->place.data && self->cells.rows > MOST_ROWS) return false;
    return self->values.columns == (packed ? divide_up(features, CODES) : features) && features <= self->cells.columns &&
           self->values.rows == (self->place.data ? self->cells.rows : rows) && (self->cells.rows > 0 || rows == 0);
}

static inline bool read_rows(const band *self) {
    const int64_t *place = ROW(int64_t, self->place, 0);
    const count row_bytes = self->values.columns * self->values.item;
    struct iovec rows[MOST_ROWS];
    for (count r = 0; r < self->size; r++) rows[r] = (struct iovec){ROW(char, self->values, r), row_bytes};
    ssize_t bytes;
    do bytes = preadv(place[0], rows, self->size, place[1] + self->top * row_bytes);
    while (bytes < 0 && errno == EINTR);
    return bytes == self->size * row_bytes;
}

/* Returns false if the file does not give the rows. */
static inline bool turn_to_rows(band *self, count top, count size) {
    self->top = top;
    self->size = size;
    return !self->place.data || read_rows(self);
}

/* `table` repeats its CODES values along the lanes, so the higher bits of an index do not matter. */
INLINE vector look_up(vector table, lane_bits indices) {
#if defined(__clang__)
    vector found;
    UNROLLED for (int lane = 0; lane < LANES; lane++) found[lane] = table[indices[lane] % LANES];
    return found;
#else
    return __builtin_shuffle(table, indices);
#endif
}

INLINE void unpack_row(const uint8_t *packed, const real *table, real *to, span features) {
    count j = features.start;
    if ((int)LANES >= (int)CODES) {
        vector repeated;
        lane_bits places;
        UNROLLED for (int lane = 0; lane < LANES; lane++) {
            repeated[lane] = table[lane % CODES];
            places[lane] = 2 * lane;
        }
        for (; j + 16 <= features.stop; j += 16) {
            const uint8_t *bytes = packed + (size_t)j / CODES;
            const uint32_t word = bytes[0] | bytes[1] << 8 | bytes[2] << 16 | (uint32_t)bytes[3] << 24;
            UNROLLED for (int first = 0; first < 16; first += LANES)
                *vectors(to + j + first) = look_up(repeated, ((lane_bits){0} + word) >> (places + 2 * first));
        }
    }
    for (; j < features.stop; j++) to[j] = table[packed[j / CODES] >> 2 * (j % CODES) & (CODES - 1)];
}

/* `from` may be `to`. `words`, if given, gets `bit` set where there is a value. */
INLINE void centre_row(const real *from, const real *shift, real own_shift, real *to, span features, uint32_t *words, uint32_t bit) {
    typedef uint32_t lane_words __attribute__((vector_size(4 * LANES), aligned(1), may_alias));
    count j = features.start;
    _Pragma("GCC unroll 4") for (; j + LANES <= features.stop; j += LANES) {
        const vector cells = *vectors(from + j) - *vectors(shift + j) - own_shift;
        const lane_bits seen = (lane_bits)(cells == cells);
        *vectors(to + j) = (vector)((lane_bits)cells & seen);
        if (words) *(lane_words *)(words + j) |= __builtin_convertvector(seen, lane_words) & bit;
    }
    for (; j < features.stop; j++) {
        real cell;
        memcpy(&cell, (const char *)from + j * sizeof cell, sizeof cell); /* it may not be aligned */
        cell = cell - shift[j] - own_shift;
        to[j] = cell == cell ? cell : 0;
        if (words && cell == cell) words[j] |= bit;
    }
}

/* Fills some columns of the band. Those beyond the tile's get zeros. */
static inline void centre_panel(const band *self, span padded) {
    const matrix values = self->values;
    const span features = {least(padded.start, self->shift.columns), least(padded.stop, self->shift.columns)};
    const real *shift = ROW(real, self->shift, 0);
    for (count r = 0, row = self->top; r < self->size; r++, row++) {
        const char *stored = ROW(char, values, self->place.data ? r : row);
        real *to = ROW(real, self->cells, r);
        for (count j = features.stop; j < padded.stop; j++) to[j] = 0;
        if (self->tables.data) {
            unpack_row((const uint8_t *)stored, ROW(real, self->tables, row), to, features);
            continue;
        }
        const real *from = (const real *)stored;
        if (values.kind != 'f' || values.item != sizeof(real)) {
            convert(&values, stored + features.start * values.item, to + features.start, features.stop - features.start);
            from = to;
        }
        const real own_shift = self->row_shift.data ? ROW(real, self->row_shift, 0)[row] : 0;
        if (self->mask.data) centre_row(from, shift, own_shift, to, features, ROW(uint32_t, self->mask, row / WORD), 1u << row % WORD);
        else centre_row(from, shift, own_shift, to, features, NULL, 0);
    }
}
