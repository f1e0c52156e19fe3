/* Matrix times rows over GF(2^8), polynomial 0x11D. Nothing here needs Python. */
#ifndef STREW_GF_H
#define STREW_GF_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* targets[r] becomes, or with `add` gains, the sum over c of matrix[r][c] * sources[c].
   No target may overlap a source or another target. */
typedef struct {
    const uint8_t *matrix;
    size_t rows, columns;
    uint8_t *const *sources;
    uint8_t *const *targets;
    bool add;
} gf_product;

/* Works on a corner of a matrix whose rows lie `stride` apart, from byte `start` towards `end`,
   in whole vectors. Returns where it stopped. */
typedef size_t gf_pass(const gf_product *corner, size_t stride, size_t start, size_t end);

typedef struct {
    const char *name;
    gf_pass *pass;
} gf_kernel;

enum { GF_MAX_KERNELS = 5 };

/* Builds the tables, lists the kernels that this CPU runs, fastest first, and counts them. */
size_t gf_init(gf_kernel kernels[GF_MAX_KERNELS]);

void gf_multiply(const gf_kernel *kernel, const gf_product *product, size_t length);

#endif
