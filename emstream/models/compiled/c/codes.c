/* Counts of genotype calls that are packed four to a byte, as 2-bit codes. */
#include "kernel.h"

enum { CODES = 4, WORD_BYTES = sizeof(uint64_t) };

INLINE uint64_t word_at(const uint8_t *bytes, count size) {
    uint64_t word = 0;
    memcpy(&word, bytes, size);
    return word;
}

/* Takes `size` bytes of one row. `valued` is all ones for a code that stands for a value, and zero for a gap's. */
INLINE void count_word(const uint8_t *packed, const uint8_t *chosen, uint8_t *seen, count size,
                       const uint64_t valued[CODES], int32_t counts[CODES]) {
    const uint64_t word = word_at(packed, size), wanted = word_at(chosen, size);
    const uint64_t low = word & wanted, high = word >> 1 & wanted;
    const uint64_t calls[CODES] = {wanted & ~(low | high), low & ~high, high & ~low, low & high};
    uint64_t any = word_at(seen, size);
    UNROLLED for (int code = 0; code < CODES; code++) {
        counts[code] += __builtin_popcountll(calls[code]);
        any |= calls[code] & valued[code];
    }
    memcpy(seen, &any, size);
}

/* How often each row has each code, among the calls whose lower bit is set in `chosen`. `seen` gets that bit set
 * where any row's call stands for a value, which is to say that its entry in `tables` is not NaN. */
#define COUNT_CODES_ARRAYS(ARRAY)            \
    ARRAY(packed, INPUT, BYTES, rows, bytes) \
    ARRAY(chosen, INPUT, BYTES, 1, bytes)    \
    ARRAY(tables, INPUT, DOUBLES, rows, 4)   \
    ARRAY(counts, OUTPUT, INT32S, rows, 4)   \
    ARRAY(seen, OUTPUT, BYTES, 1, bytes)
KERNEL(count_codes, COUNT_CODES_ARRAYS) {
    const uint8_t *wanted = ROW(uint8_t, chosen, 0);
    uint8_t *any = ROW(uint8_t, seen, 0);
    clear(seen);
    for (count r = 0; r < packed.rows; r++) {
        const uint8_t *row = ROW(uint8_t, packed, r);
        const double *table = ROW(double, tables, r);
        uint64_t valued[CODES];
        int32_t found[CODES] = {0};
        for (int code = 0; code < CODES; code++) valued[code] = table[code] == table[code] ? UINT64_MAX : 0;
        count j = 0;
        for (; j + WORD_BYTES <= packed.columns; j += WORD_BYTES)
            count_word(row + j, wanted + j, any + j, WORD_BYTES, valued, found);
        count_word(row + j, wanted + j, any + j, packed.columns - j, valued, found);
        memcpy(ROW(int32_t, counts, r), found, sizeof found);
    }
    return true;
}
