/* The inner loops, once for each instruction set. */
#include "ecc.h"

/* One body serves every set: the compiler maps a vector of `width` bytes to its registers. */
#define DEFINE_HAMMING_BAND(name, width)                                                    \
    void name(const uint8_t *const rows[HAMMING_BAND], size_t first,                        \
              uint8_t (*checks)[HAMMING_ROW]) {                                             \
        typedef uint8_t vector __attribute__((vector_size(width), aligned(1), may_alias));  \
        enum { COUNT = HAMMING_ROW / width };                                               \
        const vector *r0 = (const vector *)rows[0], *r1 = (const vector *)rows[1],          \
                     *r2 = (const vector *)rows[2], *r3 = (const vector *)rows[3],          \
                     *r4 = (const vector *)rows[4], *r5 = (const vector *)rows[5],          \
                     *r6 = (const vector *)rows[6], *r7 = (const vector *)rows[7];          \
        vector totals[COUNT];                                                               \
        for (size_t i = 0; i < COUNT; i++) {                                                \
            vector odd = r1[i] ^ r3[i] ^ r5[i] ^ r7[i], r23 = r2[i] ^ r3[i];                \
            vector r67 = r6[i] ^ r7[i], upper = r4[i] ^ r5[i] ^ r67;                        \
            totals[i] = r0[i] ^ r1[i] ^ r23 ^ upper;                                        \
            ((vector *)checks[0])[i] ^= odd;                                                \
            ((vector *)checks[1])[i] ^= r23 ^ r67;                                          \
            ((vector *)checks[2])[i] ^= upper;                                              \
        }                                                                                   \
        for (; first; first &= first - 1) {                                                 \
            vector *check = (vector *)checks[__builtin_ctzll(first)];                       \
            for (size_t i = 0; i < COUNT; i++)                                              \
                check[i] ^= totals[i];                                                      \
        }                                                                                   \
    }

static bool always(void) { return true; }

static void integer_group_portable(const uint8_t *data, size_t rows, const uint32_t *coefficients,
                                   uint8_t *checks)
{
    uint64_t sums[INTEGER_DEPTH] = {0};
    for (size_t row = 0; row < rows; row++, data += INTEGER_ROW)
        for (size_t lane = 0; lane < INTEGER_DEPTH; lane++)
            sums[lane] += (uint64_t)coefficients[row] * load_little_endian(data + 4 * lane);
    for (size_t lane = 0; lane < INTEGER_DEPTH; lane++) {
        uint32_t check = (uint32_t)(sums[lane] % UINT32_MAX);
        for (size_t byte = 0; byte < 4; byte++)
            *checks++ = (uint8_t)(check >> 8 * byte);
    }
}

static DEFINE_HAMMING_BAND(hamming_band_portable, 16)

/*
 * The vector kernels reduce without dividing. 2^32 is 1 modulo 2^32 - 1, so a sum's residue is
 * its two halves added, plus the carry of that addition; and 2^32 - 1 itself is 0.
 */
#if defined(__x86_64__)
#include <immintrin.h>

#define AVX512 __attribute__((target("avx512f")))
#define AVX2 __attribute__((target("avx2")))

static bool has_avx512(void) { return __builtin_cpu_supports("avx512f"); }
static bool has_avx2(void) { return __builtin_cpu_supports("avx2"); }

static AVX512 void integer_group_avx512(const uint8_t *data, size_t rows,
                                        const uint32_t *coefficients, uint8_t *checks)
{
    __m512i even = _mm512_setzero_si512(), odd = even, ones = _mm512_set1_epi32(-1);
    for (size_t row = 0; row < rows; row++, data += INTEGER_ROW) {
        __m512i words = _mm512_loadu_si512(data), by = _mm512_set1_epi32((int)coefficients[row]);
        even = _mm512_add_epi64(even, _mm512_mul_epu32(words, by));
        odd = _mm512_add_epi64(odd, _mm512_mul_epu32(_mm512_srli_epi64(words, 32), by));
    }
    __m512i low = _mm512_mask_blend_epi32(0xAAAA, even, _mm512_slli_epi64(odd, 32));
    __m512i high = _mm512_mask_blend_epi32(0xAAAA, _mm512_srli_epi64(even, 32), odd);
    __m512i sum = _mm512_add_epi32(low, high);
    sum = _mm512_mask_sub_epi32(sum, _mm512_cmplt_epu32_mask(sum, low), sum, ones);
    _mm512_storeu_si512(checks, _mm512_maskz_mov_epi32(_mm512_cmpneq_epi32_mask(sum, ones), sum));
}

static AVX2 __m256i reduce_avx2(__m256i even, __m256i odd)
{
    __m256i low = _mm256_blend_epi32(even, _mm256_slli_epi64(odd, 32), 0xAA);
    __m256i high = _mm256_blend_epi32(_mm256_srli_epi64(even, 32), odd, 0xAA);
    __m256i sum = _mm256_add_epi32(low, high), ones = _mm256_set1_epi32(-1);
    __m256i no_carry = _mm256_cmpeq_epi32(_mm256_max_epu32(sum, low), sum);
    sum = _mm256_add_epi32(sum, _mm256_sub_epi32(no_carry, ones));
    return _mm256_andnot_si256(_mm256_cmpeq_epi32(sum, ones), sum);
}

static AVX2 void integer_group_avx2(const uint8_t *data, size_t rows, const uint32_t *coefficients,
                                    uint8_t *checks)
{
    __m256i even[2] = {{0}}, odd[2] = {{0}};
    for (size_t row = 0; row < rows; row++, data += INTEGER_ROW) {
        __m256i by = _mm256_set1_epi32((int)coefficients[row]);
#pragma GCC unroll 2
        for (size_t i = 0; i < 2; i++) {
            __m256i words = _mm256_loadu_si256((const void *)(data + 32 * i));
            even[i] = _mm256_add_epi64(even[i], _mm256_mul_epu32(words, by));
            odd[i] = _mm256_add_epi64(odd[i], _mm256_mul_epu32(_mm256_srli_epi64(words, 32), by));
        }
    }
    _mm256_storeu_si256((void *)checks, reduce_avx2(even[0], odd[0]));
    _mm256_storeu_si256((void *)(checks + 32), reduce_avx2(even[1], odd[1]));
}

static AVX512 DEFINE_HAMMING_BAND(hamming_band_avx512, 64)
static AVX2 DEFINE_HAMMING_BAND(hamming_band_avx2, 32)

#elif defined(__AARCH64EL__)
#include <arm_neon.h>

static uint8x16_t reduce_neon(uint64x2_t first, uint64x2_t second)
{
    uint32x4_t low = vmovn_high_u64(vmovn_u64(first), second);
    uint32x4_t sum = vaddq_u32(low, vshrn_high_n_u64(vshrn_n_u64(first, 32), second, 32));
    sum = vsubq_u32(sum, vcltq_u32(sum, low));
    return vreinterpretq_u8_u32(vbicq_u32(sum, vceqq_u32(sum, vdupq_n_u32(UINT32_MAX))));
}

static void integer_group_neon(const uint8_t *data, size_t rows, const uint32_t *coefficients,
                               uint8_t *checks)
{
    uint64x2_t first[4] = {{0}}, second[4] = {{0}};
    for (size_t row = 0; row < rows; row++, data += INTEGER_ROW) {
#pragma GCC unroll 4
        for (size_t i = 0; i < 4; i++) {
            uint32x4_t words = vreinterpretq_u32_u8(vld1q_u8(data + 16 * i));
            first[i] = vmlal_n_u32(first[i], vget_low_u32(words), coefficients[row]);
            second[i] = vmlal_high_n_u32(second[i], words, coefficients[row]);
        }
    }
    for (size_t i = 0; i < 4; i++)
        vst1q_u8(checks + 16 * i, reduce_neon(first[i], second[i]));
}
#endif

const ecc_kernel ecc_kernels[] = {
#if defined(__x86_64__)
    {"avx512", has_avx512, integer_group_avx512, hamming_band_avx512},
    {"avx2", has_avx2, integer_group_avx2, hamming_band_avx2},
#elif defined(__AARCH64EL__)
    /* The portable band's 16-byte vectors are NEON's own. */
    {"neon", always, integer_group_neon, hamming_band_portable},
#endif
    {"portable", always, integer_group_portable, hamming_band_portable},
    {0},
};
