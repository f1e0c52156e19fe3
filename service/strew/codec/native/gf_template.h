/* The one kernel, included once for each instruction set. The includer defines:

   NAME            the gf_pass to make
   TARGET          its function attribute
   WIDTH           bytes in a vector
   UNROLL(rows)    vectors a step, at most 4: as many as keep that many sums in registers
   TIMES(v, c)     every byte of the vector v times the coefficient c */

#define VECTOR JOIN(NAME, _vector)
#define SWEEP JOIN(NAME, _sweep)

typedef uint8_t VECTOR __attribute__((vector_size(WIDTH), aligned(1), may_alias));

/* Inlined with constant `rows` and `unroll`, so the short loops vanish and `sums` is registers. */
TARGET INLINE size_t SWEEP(const gf_product *product, size_t at, size_t end, int rows, int unroll)
{
    const gf_product p = *product;
    const size_t step = (size_t)unroll * WIDTH;
    for (; end - at >= step; at += step) {
        VECTOR sums[PASS_ROWS][4];
        EACH(r, rows) EACH(u, unroll)
            sums[r][u] = p.add ? ((VECTOR *)(p.targets[r] + at))[u] : (VECTOR){0};
        for (size_t c = 0; c < p.columns; c++) {
            const VECTOR *source = (const VECTOR *)(p.sources[c] + at);
            EACH(r, rows) EACH(u, unroll)
                sums[r][u] ^= (VECTOR)TIMES(source[u], p.matrix[r * p.columns + c]);
        }
        EACH(r, rows) {
            VECTOR *target = (VECTOR *)(p.targets[r] + at);
            EACH(u, unroll) target[u] = sums[r][u];
        }
    }
    return at;
}

TARGET static size_t NAME(const gf_product *product, size_t at, size_t end)
{
    EACH(r, PASS_ROWS) {
        if (product->rows == (size_t)r + 1) {
            at = SWEEP(product, at, end, r + 1, UNROLL(r + 1));
            at = SWEEP(product, at, end, r + 1, 1);
        }
    }
    return at;
}

#undef NAME
#undef TARGET
#undef WIDTH
#undef UNROLL
#undef TIMES
#undef VECTOR
#undef SWEEP
