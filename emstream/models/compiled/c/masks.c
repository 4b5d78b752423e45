/* Products with a matrix of zeros and ones. Bit b of mask[w][j] is its entry (WORD w + b, j).
 *
 * Every GROUP rows of the mask pick one of 2^GROUP subset sums, which are tabulated first (the method of Arlazarov,
 * Dinic, Kronrod and Faradzev, 1970). One addition then does the work of GROUP, at any density, and nothing cancels.
 * Where gaps are few or clustered, only the words that mix zeros and ones are looked up. The full ones form a mask
 * WORD times smaller, which selects from each word's total in the same way.
 */
#include "kernel.h"

enum {
    GROUP = 4,
    GROUPS = WORD / GROUP,
    SUBSETS = 1 << GROUP,
    SLICE_VECTORS = 3,
    SLICE = SLICE_VECTORS * LANES, /* rows of the product that are made together */
    SPAN = 1024,                   /* and its columns */
};
CONSTANT(MASK_WORK, SPAN * SLICE)

typedef real terms[WORD][SLICE];
typedef real totals[SLICE];

static const uint32_t FULL = UINT32_MAX;

INLINE bool is_mixed(uint32_t word) { return word - 1 < FULL - 1; }

/* The slice's columns that one word of the mask selects from, each made contiguous. Zeros pad them. */
static void gather_terms(matrix left, count top, count word, terms to) {
    const count rows = least(SLICE, left.rows - top), columns = least(WORD, left.columns - word * WORD);
    if (rows < SLICE || columns < WORD) memset(to, 0, sizeof(terms));
    for (count i = 0; i < rows; i++) {
        const real *from = ROW(real, left, top + i) + word * WORD;
        for (count byte = 0; byte < WORD * (count)sizeof(real); byte += CACHE_LINE)
            __builtin_prefetch((const char *)(from + columns) + byte, 0, 2);
        _Pragma("GCC unroll 8") for (count b = 0; b < columns; b++) to[b][i] = from[b];
    }
}

/* Adds to each chosen column's sums the terms that its word selects. */
INLINE void add_subsets(terms from, const uint32_t *words, const uint16_t *chosen, count size, totals *sums, int width) {
    vector table[SLICE_VECTORS][GROUPS][SUBSETS] ALIGNED;
    for (int v = 0; v < width; v++)
        ROLLED for (int g = 0; g < GROUPS; g++) {
            vector *subsets = table[v][g];
            subsets[0] = (vector){0};
            UNROLLED for (int s = 1; s < SUBSETS; s++)
                subsets[s] = subsets[s & (s - 1)] + vectors(from[g * GROUP + __builtin_ctz(s)])[v];
        }
    for (count at = 0; at < size; at++) {
        const uint64_t word = (uint64_t)words[chosen[at]] * VECTOR_BYTES;
        vector sum[SLICE_VECTORS], *total = vectors(sums[chosen[at]]);
        UNROLLED for (int g = 0; g < GROUPS; g++) {
            const size_t offset = word >> g * GROUP & (SUBSETS - 1) * VECTOR_BYTES;
            UNROLLED for (int v = 0; v < width; v++) {
                const vector subset = *(vector *)((char *)table[v][g] + offset);
                if (g == 0) sum[v] = subset;
                else sum[v] += subset;
            }
        }
        UNROLLED for (int v = 0; v < width; v++) total[v] += sum[v];
    }
}

static void add_selected(terms from, const uint32_t *words, const uint16_t *chosen, count size, totals *sums, count rows) {
    UNROLLED for (int width = 1; width <= SLICE_VECTORS; width++)
        if (size && width == divide_up(rows, LANES)) add_subsets(from, words, chosen, size, sums, width);
}

/* Lists the words that are neither full nor empty, and sets `bit` in `full` for the full ones. */
static count list_mixed(const uint32_t *restrict words, count size, uint16_t *mixed, uint32_t *restrict full, uint32_t bit) {
    count listed = 0;
    for (count j = 0; j < size; j++) full[j] |= words[j] == FULL ? bit : 0;
    for (count j = 0; j < size; j++) {
        mixed[listed] = j;
        listed += is_mixed(words[j]);
    }
    return listed;
}

/* `size` columns of the product from `first` on, for the slice of rows from `top` on. */
static void sum_slice(matrix left, matrix mask, count top, count first, count size, totals *sums) {
    const count rows = least(SLICE, left.rows - top);
    terms from ALIGNED, word_totals ALIGNED = {0};
    uint32_t full[SPAN] = {0};
    uint16_t every[SPAN], mixed[SPAN];
    bool deferred = false;
    for (count j = 0; j < size; j++) every[j] = j;
    memset(sums, 0, size * sizeof *sums);
    for (count word = 0; word < mask.rows; word++) {
        const uint32_t *words = ROW(uint32_t, mask, word) + first;
        int32_t busy = 0;
        for (count j = 0; j < size; j++) busy += is_mixed(words[j]);
        gather_terms(left, top, word, from);
        if (4 * busy > 3 * size) {
            add_selected(from, words, every, size, sums, rows);
        } else {
            add_selected(from, words, mixed, list_mixed(words, size, mixed, full, 1u << word % WORD), sums, rows);
            for (int b = 0; b < WORD; b++)
                for (int v = 0; v < SLICE_VECTORS; v++) vectors(word_totals[word % WORD])[v] += vectors(from[b])[v];
            deferred = true;
        }
        if (deferred && ((word + 1) % WORD == 0 || word + 1 == mask.rows)) {
            add_selected(word_totals, full, every, size, sums, rows);
            memset(word_totals, 0, sizeof word_totals);
            memset(full, 0, sizeof full);
            deferred = false;
        }
    }
}

/* out = left mask */
#define MULTIPLY_MASK_ARRAYS(ARRAY)               \
    ARRAY(left, INPUT, REALS, rows, any)          \
    ARRAY(mask, INPUT, UINT32S, any, columns)     \
    ARRAY(out, OUTPUT, REALS, rows, columns)      \
    ARRAY(work, OUTPUT, REALS, 1, any)
KERNEL(multiply_mask, MULTIPLY_MASK_ARRAYS) {
    if (mask.rows != divide_up(left.columns, WORD) || work.columns < SPAN * SLICE) return false;
    totals *sums = (totals *)work.data;
    for (count first = 0; first < out.columns; first += SPAN)
        for (count top = 0; top < out.rows; top += SLICE) {
            const count rows = least(SLICE, out.rows - top), size = least(SPAN, out.columns - first);
            sum_slice(left, mask, top, first, size, sums);
            for (count start = 0; start < size; start += 4 * WORD)
                for (count i = 0; i < rows; i++)
                    for (count j = start; j < least(start + 4 * WORD, size); j++)
                        ROW(real, out, top + i)[first + j] = sums[j][i];
        }
    return true;
}

/* Swaps the off-diagonal quarters of ever smaller squares. */
static void transpose_bits(uint32_t words[WORD]) {
    uint32_t low = 0xffff;
    UNROLLED for (int half = WORD / 2; half > 0; half /= 2, low ^= low << half)
        UNROLLED for (int start = 0; start < WORD; start += 2 * half)
            for (int i = start; i < start + half; i++) {
                const uint32_t difference = (words[i] >> half ^ words[i + half]) & low;
                words[i] ^= difference << half;
                words[i + half] ^= difference;
            }
}

#define TRANSPOSE_MASK_ARRAYS(ARRAY)      \
    ARRAY(mask, INPUT, UINT32S, any, any) \
    ARRAY(out, OUTPUT, UINT32S, any, any)
KERNEL(transpose_mask, TRANSPOSE_MASK_ARRAYS) {
    if (mask.rows != divide_up(out.columns, WORD) || out.rows != divide_up(mask.columns, WORD)) return false;
    for (count i = 0; i < mask.rows; i++)
        for (count j = 0; j < out.rows; j++) {
            uint32_t words[WORD] = {0};
            memcpy(words, ROW(uint32_t, mask, i) + j * WORD, least(WORD, mask.columns - j * WORD) * sizeof *words);
            transpose_bits(words);
            memcpy(ROW(uint32_t, out, j) + i * WORD, words, least(WORD, out.columns - i * WORD) * sizeof *words);
        }
    return true;
}
