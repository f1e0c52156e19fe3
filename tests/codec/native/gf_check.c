/* Runs every kernel on the cases from standard input, and prints the count and the kernels.

   A case is five 32-bit numbers (rows, columns, length, offset, add), the matrix, the sources,
   the targets before, and the targets after. Each row ends where its allocation does. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "gf.h"

static void require(bool condition, const char *message)
{
    if (!condition) {
        fprintf(stderr, "%s\n", message);
        exit(1);
    }
}

static uint8_t **read_rows(size_t count, size_t length, size_t offset)
{
    uint8_t **rows = calloc(count, sizeof *rows);
    for (size_t i = 0; i < count; i++) {
        rows[i] = (uint8_t *)malloc(offset + length) + offset;
        require(fread(rows[i], 1, length, stdin) == length, "short input");
    }
    return rows;
}

static void check(const gf_kernel *kernel, gf_product product, size_t length, size_t offset,
                  uint8_t **before, uint8_t **after)
{
    uint8_t **targets = calloc(product.rows, sizeof *targets);
    for (size_t r = 0; r < product.rows; r++)
        targets[r] = memcpy((uint8_t *)malloc(offset + length) + offset, before[r], length);
    product.targets = targets;
    gf_multiply(kernel, &product, length);
    for (size_t r = 0; r < product.rows; r++) {
        require(memcmp(targets[r], after[r], length) == 0, kernel->name);
        free(targets[r] - offset);
    }
    free(targets);
}

int main(void)
{
    gf_kernel kernels[GF_MAX_KERNELS];
    const size_t kernel_count = gf_init(kernels);
    struct { uint32_t rows, columns, length, offset, add; } c;
    int cases = 0;
    for (; fread(&c, sizeof c, 1, stdin) == 1; cases++) {
        gf_product product = {.rows = c.rows, .columns = c.columns, .add = c.add};
        product.matrix = read_rows(1, c.rows * c.columns, 0)[0];
        product.sources = read_rows(c.columns, c.length, c.offset / 2);
        uint8_t **before = read_rows(c.rows, c.length, 0), **after = read_rows(c.rows, c.length, 0);
        for (size_t i = 0; i < kernel_count; i++)
            check(&kernels[i], product, c.length, c.offset, before, after);
    }
    printf("%d", cases);
    for (size_t i = 0; i < kernel_count; i++)
        printf(" %s", kernels[i].name);
    return 0;
}
