/* The field's tables, a kernel for each instruction set, and the choice between them. */
#include "gf.h"

enum {
    POLYNOMIAL = 0x11D,
    PASS_ROWS = 4,          /* targets made from one read of the sources */
    CACHED_BYTES = 1 << 18, /* of sources, kept in cache from one pass to the next */
};

/* Three forms of "times c". A byte's product is the XOR of the products of its two nibbles,
   and is also an 8 x 8 bit matrix applied to it, which GFNI does in one instruction. */
static uint8_t products[256][256];
static _Alignas(32) uint8_t nibbles[256][2][16];
static uint64_t bit_matrices[256];

#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("GCC unroll 4") for (int i = 0; i < (count); i++)
#define BY_NIBBLES(look_up, v, c) (look_up(nibbles[c][0], (v) & 15) ^ look_up(nibbles[c][1], (v) >> 4))

#define NAME portable
#define TARGET
#define WIDTH 1
#define UNROLL(rows) 2
#define TIMES(v, c) {products[c][(v)[0]]}
#include "gf_template.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define LOAD_128(table) _mm_load_si128((const __m128i *)(table))
#define LOOK_UP_256(table, v) _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(LOAD_128(table)), (__m256i)(v))
#define LOOK_UP_512(table, v) _mm512_shuffle_epi8(_mm512_broadcast_i32x4(LOAD_128(table)), (__m512i)(v))

#define NAME avx2
#define TARGET __attribute__((target("avx2")))
#define WIDTH 32
#define UNROLL(rows) 2
#define TIMES(v, c) BY_NIBBLES(LOOK_UP_256, v, c)
#include "gf_template.h"

#define NAME avx512
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define WIDTH 64
#define UNROLL(rows) 4
#define TIMES(v, c) BY_NIBBLES(LOOK_UP_512, v, c)
#include "gf_template.h"

#define NAME avx2_gfni
#define TARGET __attribute__((target("avx2,gfni")))
#define WIDTH 32
#define UNROLL(rows) 2
#define TIMES(v, c) _mm256_gf2p8affine_epi64_epi8((__m256i)(v), _mm256_set1_epi64x(bit_matrices[c]), 0)
#include "gf_template.h"

#define NAME avx512_gfni
#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))
#define WIDTH 64
#define UNROLL(rows) 4
#define TIMES(v, c) _mm512_gf2p8affine_epi64_epi8((__m512i)(v), _mm512_set1_epi64(bit_matrices[c]), 0)
#include "gf_template.h"

#elif defined(__aarch64__)
#include <arm_neon.h>

#define LOOK_UP_128(table, v) vqtbl1q_u8(vld1q_u8(table), (uint8x16_t)(v))

#define NAME neon
#define TARGET
#define WIDTH 16
#define UNROLL(rows) 4
#define TIMES(v, c) BY_NIBBLES(LOOK_UP_128, v, c)
#include "gf_template.h"
#endif

static uint8_t times(unsigned a, unsigned b)
{
    unsigned sum = 0;
    for (; b; b >>= 1) {
        sum ^= b & 1 ? a : 0;
        a = a << 1 ^ (a & 0x80 ? POLYNOMIAL : 0);
    }
    return (uint8_t)sum;
}

/* In GFNI's layout, byte 7 - i selects the input bits that sum to output bit i. */
static uint64_t bit_matrix(unsigned c)
{
    uint64_t matrix = 0;
    for (int in = 0; in < 8; in++)
        for (int out = 0; out < 8; out++)
            matrix |= (uint64_t)(times(c, 1u << in) >> out & 1) << (8 * (7 - out) + in);
    return matrix;
}

static void build_tables(void)
{
    for (unsigned c = 0; c < 256; c++) {
        for (unsigned x = 0; x < 256; x++)
            products[c][x] = times(c, x);
        for (unsigned x = 0; x < 16; x++) {
            nibbles[c][0][x] = products[c][x];
            nibbles[c][1][x] = products[c][x << 4];
        }
        bit_matrices[c] = bit_matrix(c);
    }
}

size_t gf_init(gf_kernel kernels[GF_MAX_KERNELS])
{
    size_t count = 0;
    build_tables();
#if defined(__x86_64__)
    /* These also ask whether the operating system saves the wide registers. */
    const bool has_avx2 = __builtin_cpu_supports("avx2");
    const bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw");
    const bool has_gfni = __builtin_cpu_supports("gfni");
    if (has_avx512 && has_gfni)
        kernels[count++] = (gf_kernel){"avx512-gfni", avx512_gfni};
    if (has_avx2 && has_gfni)
        kernels[count++] = (gf_kernel){"avx2-gfni", avx2_gfni};
    if (has_avx512)
        kernels[count++] = (gf_kernel){"avx512", avx512};
    if (has_avx2)
        kernels[count++] = (gf_kernel){"avx2", avx2};
#elif defined(__aarch64__)
    kernels[count++] = (gf_kernel){"neon", neon};
#endif
    kernels[count++] = (gf_kernel){"portable", portable};
    return count;
}

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

void gf_multiply(const gf_kernel *kernel, const gf_product *product, size_t length)
{
    /* With several passes, go a stretch at a time, so that only the first reads memory. */
    size_t stretch = length;
    if (product->rows > PASS_ROWS)
        stretch = (CACHED_BYTES / (product->columns + PASS_ROWS) / 1024 + 1) * 1024;

    for (size_t start = 0; start < length; start += stretch) {
        const size_t end = least(start + stretch, length);
        for (size_t row = 0; row < product->rows; row += PASS_ROWS) {
            gf_product part = *product;
            part.matrix += row * part.columns;
            part.targets += row;
            part.rows = least(part.rows - row, PASS_ROWS);
            portable(&part, kernel->pass(&part, start, end), end);
        }
    }
}
