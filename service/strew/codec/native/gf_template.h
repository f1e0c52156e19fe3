/* The one kernel, included once for each instruction set. The includer defines:

   NAME          the gf_pass to make
   TARGET        its function attribute
   WIDTH         bytes in a vector
   UNROLL(rows)  vectors a step, at most 4: as many as keep that many rows' sums in registers
   FACTOR(c)     the coefficient c, in the form that TIMES takes
   TIMES(v, f)   every byte of the vector v times the factor f */

#define VECTOR JOIN(NAME, _vector)
#define FACTORS JOIN(NAME, _factors)
#define SWEEP JOIN(NAME, _sweep)

typedef uint8_t VECTOR __attribute__((vector_size(WIDTH), aligned(1), may_alias));
typedef __typeof__(FACTOR(0)) FACTORS[PASS_COLUMNS][PASS_ROWS];

#define SHARE(v, c, r) (conserved && r == rows - 1 ? (v) : (VECTOR)TIMES(v, factors[c][r]))

/* The last three arguments are constants, so the short loops vanish and `sums` is registers. */
TARGET INLINE size_t SWEEP(gf_product p, FACTORS factors, size_t at, size_t end, size_t columns,
                           int rows, int unroll, bool conserved)
{
    const size_t step = (size_t)unroll * WIDTH;
    /* In arrays of our own, which the compiler knows that no store to a target changes. */
    const uint8_t *sources[PASS_COLUMNS];
    uint8_t *targets[PASS_ROWS];
    for (size_t c = 0; c < columns; c++)
        sources[c] = p.sources[c];
    EACH(r, rows) targets[r] = p.targets[r];

    /* With less arithmetic a step, the CPU looks far enough ahead by itself. */
    const bool prefetching = rows > 2 && step >= CACHE_LINE && columns >= WORTH_PREFETCHING;
    uintptr_t ahead[PASS_COLUMNS];
    if (prefetching)
        look_ahead(&p, end - at, step, ahead);

    for (; end - at >= step; at += step) {
        VECTOR sums[PASS_ROWS][4] = {0};
        if (!conserved && p.add)
            EACH(r, rows) EACH(u, unroll) sums[r][u] = ((VECTOR *)(targets[r] + at))[u];

        /* Two sources at a time: AVX-512 adds both in one three-way XOR. */
        size_t c = 0;
        for (; c + 1 < columns; c += 2) {
            const VECTOR *a = (VECTOR *)(sources[c] + at), *b = (VECTOR *)(sources[c + 1] + at);
            if (prefetching)
                EACH(line, (int)step / CACHE_LINE) EACH(next, 2)
                    __builtin_prefetch((void *)(ahead[c + next] + at + line * CACHE_LINE));
            EACH(r, rows) EACH(u, unroll) sums[r][u] ^= SHARE(a[u], c, r) ^ SHARE(b[u], c + 1, r);
        }
        if (c < columns) {
            const VECTOR *a = (VECTOR *)(sources[c] + at);
            EACH(r, rows) EACH(u, unroll) sums[r][u] ^= SHARE(a[u], c, r);
        }
        if (conserved)
            EACH(r, rows - 1) EACH(u, unroll) sums[rows - 1][u] ^= sums[r][u];

        EACH(r, rows) EACH(u, unroll) ((VECTOR *)(targets[r] + at))[u] = sums[r][u];
    }
    return at;
}

#define UNROLLED(columns, rows)                                                 \
    (conserved ? SWEEP(*p, factors, at, end, columns, rows, UNROLL(rows), true) \
               : SWEEP(*p, factors, at, end, columns, rows, UNROLL(rows), false))

TARGET static size_t NAME(const gf_product *p, size_t stride, size_t at, size_t end)
{
    /* Side by side, the factors take few cache lines from the rows that stream past. */
    FACTORS factors;
    for (size_t r = 0; r < p->rows; r++)
        for (size_t c = 0; c < p->columns; c++)
            factors[c][r] = FACTOR(p->matrix[r * stride + c]);

    const bool conserved = conserves_sum(p, stride);
    EACH(r, PASS_ROWS) {
        if (p->rows == (size_t)r + 1) {
            at = r < USUAL_ROWS && p->columns == USUAL_COLUMNS ? UNROLLED(USUAL_COLUMNS, r + 1)
                                                               : UNROLLED(p->columns, r + 1);
            at = SWEEP(*p, factors, at, end, p->columns, r + 1, 1, false);
        }
    }
    return at;
}

#undef NAME
#undef TARGET
#undef WIDTH
#undef UNROLL
#undef FACTOR
#undef TIMES
#undef VECTOR
#undef FACTORS
#undef SWEEP
#undef SHARE
#undef UNROLLED
