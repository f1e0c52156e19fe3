/* Compares each kernel with the plain definitions. Every buffer ends where its allocation does,
   so that a sanitizer sees any overrun. Prints the names of the kernels that it checked. */
#include <stdio.h>
#include <stdlib.h>

#include "ecc.h"

enum { TRIALS = 400 };

static uint8_t integer_byte(const uint8_t *data, size_t length, const uint32_t *coefficients,
                            size_t words, size_t at)
{
    const size_t codeword = at / 4, start = codeword / 16 * 64 * words + codeword % 16 * 4;
    uint64_t sum = 0;
    for (size_t word = 0; word < words; word++)
        for (size_t byte = 0; byte < 4 && start + 64 * word + byte < length; byte++)
            sum += (uint64_t)coefficients[word] * data[start + 64 * word + byte] << 8 * byte;
    return (uint8_t)(sum % 0xFFFFFFFF >> 8 * (at % 4));
}

static uint8_t hamming_byte(const uint8_t *data, size_t length, size_t at)
{
    uint8_t sum = 0;
    size_t position = 2;
    for (size_t offset = (length + at) % 512; offset < length; offset += 512) {
        position++;
        position += (position & (position - 1)) == 0;
        sum ^= position >> at / 512 & 1 ? data[offset] : 0;
    }
    return sum;
}

static bool integer_agrees(const ecc_kernel *kernel, const uint8_t *data, size_t length)
{
    const size_t words = rand() % 2 ? 64 : 1 + rand() % 64, shift = 1 + rand() % 64;
    const uint32_t largest = (1 << INTEGER_COEFFICIENT_BITS) - 1, spread = rand() % 4 ? largest : 1;
    uint32_t *coefficients = malloc(words * sizeof *coefficients);
    for (size_t word = 0; word < words; word++)
        coefficients[word] = largest - rand() % spread;

    const size_t size = integer_check_size(length, words);
    uint8_t *memory = malloc(shift + size);
    integer_checks(kernel, data, length, coefficients, words, memory + shift);
    bool same = true;
    for (size_t at = 0; at < size; at++)
        same &= memory[shift + at] == integer_byte(data, length, coefficients, words, at);
    free(memory);
    free(coefficients);
    return same;
}

static bool hamming_agrees(const ecc_kernel *kernel, const uint8_t *data, size_t length)
{
    const size_t size = hamming_check_size(length), shift = 1 + rand() % 64;
    uint8_t *memory = malloc(shift + size);
    hamming_checks(kernel, data, length, memory + shift);
    bool same = true;
    for (size_t at = 0; at < size; at++)
        same &= memory[shift + at] == hamming_byte(data, length, at);
    free(memory);
    return same;
}

static bool agrees(const ecc_kernel *kernel, size_t length)
{
    const size_t shift = 1 + rand() % 64;
    const bool all_ones = rand() % 4 == 0;
    uint8_t *memory = malloc(shift + length), *data = memory + shift;
    for (size_t at = 0; at < length; at++)
        data[at] = all_ones ? 0xFF : (uint8_t)rand();
    const bool same = integer_agrees(kernel, data, length) && hamming_agrees(kernel, data, length);
    free(memory);
    return same;
}

int main(void)
{
    for (const ecc_kernel *kernel = ecc_kernels; kernel->name; kernel++) {
        if (!kernel->available())
            continue;
        srand(1);
        for (size_t trial = 0; trial < TRIALS; trial++) {
            /* Every short length, then either side of whole rows, then anything. */
            const size_t length = trial < 130   ? trial
                                  : trial < 250 ? (trial - 127) / 3 * 512 + trial % 3 - 1
                                                : (size_t)rand() % (trial % 16 ? 9000 : 140000);
            if (!agrees(kernel, length)) {
                fprintf(stderr, "%s is wrong at length %zu\n", kernel->name, length);
                return 1;
            }
        }
        puts(kernel->name);
    }
    return 0;
}
