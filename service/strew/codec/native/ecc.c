/* Cuts a buffer into the whole rows that the kernels work on. */
#include "ecc.h"

#include <string.h>

static size_t divide_up(size_t count, size_t unit) { return count / unit + (count % unit != 0); }

size_t integer_check_size(size_t length, size_t words)
{
    size_t group = words * INTEGER_ROW, rest = length % group;
    /* A last group of less than a row has checks only for the codewords that hold a word. */
    size_t last = rest < INTEGER_ROW ? 4 * divide_up(rest, 4) : INTEGER_ROW;
    return length / group * INTEGER_ROW + last;
}

void integer_checks(const ecc_kernel *kernel, const uint8_t *data, size_t length,
                    const uint32_t *coefficients, size_t words, uint8_t *checks)
{
    size_t group = words * INTEGER_ROW;
    for (; length >= group; length -= group, data += group, checks += INTEGER_ROW)
        kernel->integer_group(data, words, coefficients, checks);
    if (length == 0)
        return;

    uint8_t padded[INTEGER_MAX_WORDS * INTEGER_ROW], last[INTEGER_ROW];
    size_t rows = divide_up(length, INTEGER_ROW);
    memcpy(padded, data, length);
    memset(padded + length, 0, rows * INTEGER_ROW - length);
    kernel->integer_group(padded, rows, coefficients, last);
    memcpy(checks, last, integer_check_size(length, words));
}

size_t hamming_check_size(size_t length)
{
    size_t rows = divide_up(length, HAMMING_ROW), check_rows = 0;
    while (rows + check_rows + 1 > (size_t)1 << check_rows)
        check_rows++;
    return check_rows * HAMMING_ROW;
}

void hamming_checks(const ecc_kernel *kernel, const uint8_t *data, size_t length, uint8_t *checks)
{
    static const uint8_t zeros[HAMMING_ROW];
    _Alignas(64) uint8_t sums[8 * sizeof length][HAMMING_ROW];
    uint8_t padded[HAMMING_ROW] = {0};
    size_t check_rows = hamming_check_size(length) / HAMMING_ROW;
    size_t rest = length % HAMMING_ROW, whole = length - rest;

    /* Even the first band touches three check rows. */
    memset(sums, 0, (check_rows < 3 ? 3 : check_rows) * HAMMING_ROW);
    if (rest)
        memcpy(padded, data + whole, rest);
    for (size_t first = 0, at = 0; at < length; first += HAMMING_BAND) {
        const uint8_t *rows[HAMMING_BAND];
        for (size_t i = 0; i < HAMMING_BAND; i++) {
            size_t position = first + i;
            bool holds_data = (position & (position - 1)) && at < length;
            rows[i] = !holds_data ? zeros : at < whole ? data + at : padded;
            at += holds_data ? HAMMING_ROW : 0;
        }
        kernel->hamming_band(rows, first, sums);
    }

    /* The checks go on from the column at which the data ends, so no burst hits a column twice. */
    for (size_t row = 0; row < check_rows; row++, checks += HAMMING_ROW) {
        memcpy(checks, sums[row] + rest, HAMMING_ROW - rest);
        memcpy(checks + HAMMING_ROW - rest, sums[row], rest);
    }
}
