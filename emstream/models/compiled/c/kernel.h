/* How a C file offers a kernel to Python. Every .c file in this folder is built, so a new one needs no other change.
 *
 *     #define SCALE_ARRAYS(ARRAY)                      \
 *         ARRAY(values, INPUT, REALS, rows, features)  \
 *         ARRAY(factors, INPUT, REALS, 1, features)    \
 *         ARRAY(out, OUTPUT, DOUBLES, rows, features)
 *     KERNEL(scale, SCALE_ARRAYS) { ...; return true; }
 *
 * Python then calls `scale(values=..., factors=..., out=...)`, or gives the arrays in order. The body gets each as a
 * `matrix` of that name, runs without the GIL, and returns false if it finds that they do not fit together.
 *
 * An array's last two entries are its rows and columns: a number, a name that means the same size wherever it stands,
 * or `any`. A vector is a matrix of one row.
 */
#pragma once

#include "vectors.h"

typedef enum { INPUT, OPTIONAL_INPUT, OUTPUT, OPTIONAL_OUTPUT } array_role;
typedef enum { NUMBERS, REALS, DOUBLES, INT32S, INT64S, UINT32S, BYTES } array_type; /* NUMBERS are of any type */

typedef struct {
    const char *name;
    array_role role;
    array_type type;
    const char *rows, *columns;
} array_description;

/* A kernel or, without `run`, an integer constant. */
typedef struct export {
    const char *name;
    bool (*run)(const matrix *arrays);
    const array_description *arrays;
    count size; /* the number of arrays, or the constant */
    struct export *next;
} export;

enum { MOST_ARRAYS = 16 };

void add_export(export *entry);

#define AS_DESCRIPTION(name, role, type, rows, columns) {#name, role, type, #rows, #columns},
#define AS_PARAMETER(name, ...) , matrix name
#define AS_LOCAL(name, ...) const matrix name = *arrays_++;
#define AS_ARGUMENT(name, ...) , name
#define WITHOUT_FIRST(first, ...) __VA_ARGS__
#define LISTED(...) WITHOUT_FIRST(__VA_ARGS__)

#define ON_LOADING(name, ...)                                      \
    __attribute__((constructor)) static void export_##name(void) { \
        static export entry = {__VA_ARGS__};                       \
        add_export(&entry);                                        \
    }

#define KERNEL(name, ARRAYS)                                                                   \
    static bool kernel_##name(LISTED(ARRAYS(AS_PARAMETER)));                                   \
    static bool run_##name(const matrix *arrays_) {                                            \
        ARRAYS(AS_LOCAL)                                                                       \
        return kernel_##name(LISTED(ARRAYS(AS_ARGUMENT)));                                     \
    }                                                                                          \
    static const array_description arrays_of_##name[] = {ARRAYS(AS_DESCRIPTION)};              \
    enum { arrays_in_##name = sizeof arrays_of_##name / sizeof(array_description) };           \
    _Static_assert((int)arrays_in_##name <= (int)MOST_ARRAYS, #name " takes too many arrays"); \
    ON_LOADING(name, #name, run_##name, arrays_of_##name, arrays_in_##name)                    \
    static bool kernel_##name(LISTED(ARRAYS(AS_PARAMETER)))

/* An attribute of the Python module. */
#define CONSTANT(name, value) ON_LOADING(name, #name, NULL, NULL, value)
