/* The checks of the integer and Hamming codes. Buffers may have any length and alignment. */
#ifndef STREW_ECC_H
#define STREW_ECC_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    INTEGER_DEPTH = 16, /* codewords interleaved: a row holds one word of each */
    INTEGER_ROW = 4 * INTEGER_DEPTH,
    INTEGER_MAX_WORDS = 64,
    INTEGER_COEFFICIENT_BITS = 26, /* so that 64 products still fit 64 bits */
    HAMMING_ROW = 512,
    HAMMING_BAND = 8, /* rows summed in registers before any check row is touched */
};

typedef struct {
    const char *name;
    bool (*available)(void);
    /* Writes the row of checks for `rows` whole rows, each with its coefficient. */
    void (*integer_group)(const uint8_t *data, size_t rows, const uint32_t *coefficients,
                          uint8_t *checks);
    /* XORs the rows at positions `first` to `first` + 7 into the check rows that cover them. */
    void (*hamming_band)(const uint8_t *const rows[HAMMING_BAND], size_t first,
                         uint8_t (*checks)[HAMMING_ROW]);
} ecc_kernel;

/* The fastest comes first. A null name ends the list. */
extern const ecc_kernel ecc_kernels[];

size_t integer_check_size(size_t length, size_t words);
void integer_checks(const ecc_kernel *kernel, const uint8_t *data, size_t length,
                    const uint32_t *coefficients, size_t words, uint8_t *checks);

size_t hamming_check_size(size_t length);
void hamming_checks(const ecc_kernel *kernel, const uint8_t *data, size_t length, uint8_t *checks);

static inline uint32_t load_little_endian(const uint8_t *at)
{
    return at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
}

#endif
