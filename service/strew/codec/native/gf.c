/* The field's tables, a kernel for each instruction set, and the choice between them. */

/* GCC would give each unrolled offset its own register, and then run out of them. */
#ifndef __clang__
#pragma GCC optimize("no-ivopts")
#endif

#include "gf.h"

enum {
    POLYNOMIAL = 0x11D,
    CACHE_LINE = 64,
    PASS_ROWS = 4,            /* targets made from one read of the sources */
    PASS_COLUMNS = 32,        /* sources read in one pass */
    USUAL_ROWS = 2,           /* 4+2, the default scheme, has sweeps compiled for it alone */
    USUAL_COLUMNS = 4,
    CACHED_BYTES = 1 << 18,   /* of rows, kept in cache from one pass to the next */
    WORTH_ALIGNING = 1 << 14, /* the row length that repays a slow, bytewise start */
    WORTH_PREFETCHING = 5,    /* sources */
    NEAR = 2, FAR = 6,        /* sources between a prefetch and its use */
    DISTANT_ROWS = 1 << 19,   /* so long that they come from the last cache, or from memory */
};

/* Three forms of "times c". A byte's product is the XOR of the products of its two nibbles,
   and is also an 8 x 8 bit matrix applied to it, which GFNI does in one instruction. */
static uint8_t products[256][256];
static struct { uint8_t low[16], high[16]; } nibbles[256];
static uint64_t bit_matrices[256];

#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#define INLINE static inline __attribute__((always_inline))
/* A loop of at most 4 turns. The fixed bound lets clang unroll it before inlining. */
#define EACH(i, count) _Pragma("GCC unroll 4") for (int i = 0; i < 4; i++) if (i < (count))
#define BY_NIBBLES(look_up, v, f) \
    (look_up((f).low, (v) & 15) ^ look_up((f).high, (v) >> 4))

/* Whether the targets add up to the sum of the sources, as when a whole rs codeword is made.
   The last target then needs no multiplying: it is the sum of all the other rows. */
static bool conserves_sum(const gf_product *p, size_t stride)
{
    for (size_t c = 0; c < p->columns; c++) {
        uint8_t sum = 0;
        for (size_t r = 0; r < p->rows; r++)
            sum ^= p->matrix[r * stride + c];
        if (sum != 1)
            return false;
    }
    return !p->add;
}

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

/* For each source, the address that is read a few sources later. Rows a power of two apart share
   a cache set, so lines fetched much sooner than that, as the CPU's own are, evict each other. */
static void look_ahead(const gf_product *p, size_t length, size_t step, uintptr_t ahead[])
{
    const size_t distance = least(length < DISTANT_ROWS ? NEAR : FAR, p->columns);
    for (size_t c = 0, next = distance; c < p->columns; c++, next++)
        ahead[c] = next < p->columns ? (uintptr_t)p->sources[next]
                                     : (uintptr_t)p->sources[next - p->columns] + step;
}

#define NAME portable
#define TARGET
#define WIDTH 1
#define UNROLL(rows) 2
#define FACTOR(c) &products[c][0]
#define TIMES(v, f) {(f)[(v)[0]]}
#include "gf_template.h"

#if defined(__x86_64__)
#include <immintrin.h>

#define LOAD_128(table) _mm_loadu_si128((const __m128i *)(table))
#define LOOK_UP_256(table, v) \
    _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(LOAD_128(table)), (__m256i)(v))
#define LOOK_UP_512(table, v) \
    _mm512_shuffle_epi8(_mm512_broadcast_i32x4(LOAD_128(table)), (__m512i)(v))

/* clang 14, for one, encodes a wrong address when it folds a broadcast from memory into a GFNI
   instruction. The empty assembly keeps the broadcast apart. */
#ifdef __clang__
#define IN_REGISTER(value) ({ __auto_type held = (value); __asm__("" : "+v"(held)); held; })
#else
#define IN_REGISTER(value) (value)
#endif

#define NAME avx2
#define TARGET __attribute__((target("avx2")))
#define WIDTH 32
#define UNROLL(rows) 2
#define FACTOR(c) nibbles[c]
#define TIMES(v, f) BY_NIBBLES(LOOK_UP_256, v, f)
#include "gf_template.h"

#define NAME avx512
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define WIDTH 64
#define UNROLL(rows) 4
#define FACTOR(c) nibbles[c]
#define TIMES(v, f) BY_NIBBLES(LOOK_UP_512, v, f)
#include "gf_template.h"

#define NAME avx2_gfni
#define TARGET __attribute__((target("avx2,gfni")))
#define WIDTH 32
#define UNROLL(rows) ((rows) <= 2 ? 4 : 2)
#define FACTOR(c) bit_matrices[c]
#define TIMES(v, f) \
    _mm256_gf2p8affine_epi64_epi8((__m256i)(v), IN_REGISTER(_mm256_set1_epi64x(f)), 0)
#include "gf_template.h"

#define NAME avx512_gfni
#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))
#define WIDTH 64
#define UNROLL(rows) 4
#define FACTOR(c) bit_matrices[c]
#define TIMES(v, f) \
    _mm512_gf2p8affine_epi64_epi8((__m512i)(v), IN_REGISTER(_mm512_set1_epi64(f)), 0)
#include "gf_template.h"

#elif defined(__aarch64__)
#include <arm_neon.h>

#define LOOK_UP_128(table, v) vqtbl1q_u8(vld1q_u8(table), (uint8x16_t)(v))

#define NAME neon
#define TARGET
#define WIDTH 16
#define UNROLL(rows) 4
#define FACTOR(c) nibbles[c]
#define TIMES(v, f) BY_NIBBLES(LOOK_UP_128, v, f)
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
            nibbles[c].low[x] = products[c][x];
            nibbles[c].high[x] = products[c][x << 4];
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

/* Adds up the sources for a few targets, from `row` on. */
static void multiply_rows(gf_pass *pass, const gf_product *whole, size_t row, size_t start,
                          size_t end)
{
    size_t column = 0;
    do {
        const gf_product part = {
            .matrix = whole->matrix + row * whole->columns + column,
            .rows = least(whole->rows - row, PASS_ROWS),
            .columns = least(whole->columns - column, PASS_COLUMNS),
            .sources = whole->sources + column,
            .targets = whole->targets + row,
            .add = whole->add || column > 0,
        };
        const size_t tail = pass(&part, whole->columns, start, end);
        if (tail < end)
            portable(&part, whole->columns, tail, end);
        column += PASS_COLUMNS;
    } while (column < whole->columns);
}

void gf_multiply(const gf_kernel *kernel, const gf_product *product, size_t length)
{
    /* With several passes, go a stretch at a time, so that only the first reads memory. */
    size_t stretch = length;
    if (product->rows > PASS_ROWS || product->columns > PASS_COLUMNS)
        stretch = (CACHED_BYTES / (product->columns + PASS_ROWS) / 1024 + 1) * 1024;

    /* A vector that straddles two cache lines is slow, so long rows begin with a short stretch. */
    size_t end = 0;
    if (length >= WORTH_ALIGNING && product->rows > 0)
        end = -(uintptr_t)product->targets[0] % CACHE_LINE;

    for (size_t start = 0; start < length; start = end, end = least(end + stretch, length))
        for (size_t row = 0; row < product->rows && start < end; row += PASS_ROWS)
            multiply_rows(kernel->pass, product, row, start, end);
}
