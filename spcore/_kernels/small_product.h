/* Matrix products on small operands, without the packing and locking of a BLAS call.
 *
 * Most fronts of a sparse factor have a few dozen rows. Tiles of 12 x 4 stay in AVX2 registers.
 * Where the processor or compiler lacks AVX2, cpu_has_avx2() is 0 and BLAS serves.
 */
#ifndef SPCORE_SMALL_PRODUCT_H
#define SPCORE_SMALL_PRODUCT_H

#include <stdint.h>

#include "cpu.h"

#if CPU_BUILDS_AVX2
#include <immintrin.h>

#define TILE_INLINE CPU_INLINE CPU_AVX2

/* Σ AₜBₜ over `count` terms, whose operands have the same strides. Bₜ[p, j] is
 * b[t][p * b_row + j * b_col]. */
typedef struct {
    int count;
    const double *const *a, *const *b;
    int64_t k, lda, b_row, b_col;
} product_terms;

/* `vectors`, `columns` and `masked` are constants at each call, so the loops over them unroll. */
TILE_INLINE void product_tile(
    const int vectors, const int columns, const int masked, __m256i mask, const product_terms terms,
    int64_t row, int64_t column, double alpha, int add, double *c, int64_t ldc)
{
    __m256d sum[4][3], left[3];
    _Pragma("GCC unroll 4") for (int j = 0; j < columns; j++)
        _Pragma("GCC unroll 3") for (int v = 0; v < vectors; v++)
            sum[j][v] = _mm256_setzero_pd();
    for (int t = 0; t < terms.count; t++) {
        const double *a = terms.a[t] + row, *b = terms.b[t] + column * terms.b_col;
        for (int64_t p = 0; p < terms.k; p++, a += terms.lda, b += terms.b_row) {
            _Pragma("GCC unroll 3") for (int v = 0; v < vectors; v++)
                left[v] = masked && v == vectors - 1 ? _mm256_maskload_pd(a + 4 * v, mask)
                                                     : _mm256_loadu_pd(a + 4 * v);
            _Pragma("GCC unroll 4") for (int j = 0; j < columns; j++) {
                __m256d right = _mm256_set1_pd(b[j * terms.b_col]);
                _Pragma("GCC unroll 3") for (int v = 0; v < vectors; v++)
                    sum[j][v] = _mm256_fmadd_pd(left[v], right, sum[j][v]);
            }
        }
    }
    const __m256d scale = _mm256_set1_pd(alpha);
    _Pragma("GCC unroll 4") for (int j = 0; j < columns; j++)
        _Pragma("GCC unroll 3") for (int v = 0; v < vectors; v++) {
            double *to = c + j * ldc + 4 * v;
            __m256d value = _mm256_mul_pd(scale, sum[j][v]);
            if (masked && v == vectors - 1) {
                /* Masked stores are microcoded on AMD; two plain ones are much cheaper. */
                const int lanes = _mm256_movemask_pd(_mm256_castsi256_pd(mask));
                if (add) value = _mm256_add_pd(value, _mm256_maskload_pd(to, mask));
                if (lanes & 2) _mm_storeu_pd(to, _mm256_castpd256_pd128(value));
                else _mm_store_sd(to, _mm256_castpd256_pd128(value));
                if (lanes & 4) _mm_store_sd(to + 2, _mm256_extractf128_pd(value, 1));
            } else {
                _mm256_storeu_pd(to, add ? _mm256_add_pd(value, _mm256_loadu_pd(to)) : value);
            }
        }
}

TILE_INLINE void product_strip(
    const int vectors, const int masked, __m256i mask, const product_terms terms,
    int64_t row, int64_t n, double alpha, int add, double *c, int64_t ldc)
{
#define TILE(columns) \
    product_tile(vectors, columns, masked, mask, terms, row, j, alpha, add, c + j * ldc, ldc)
    int64_t j = 0;
    for (; n >= 4; n -= 4, j += 4) TILE(4);
    if (n == 3) TILE(3);
    else if (n == 2) TILE(2);
    else if (n == 1) TILE(1);
#undef TILE
}

/* C = alpha Σ AₜBₜ, or C += that. With `lower`, tiles above the diagonal are skipped. */
static CPU_AVX2 void small_product(
    int64_t m, int64_t n, int64_t k, double alpha, int count, const double *const *a, int64_t lda,
    const double *const *b, int64_t b_row, int64_t b_col, int add, double *c, int64_t ldc, int lower)
{
    const product_terms terms = {count, a, b, k, lda, b_row, b_col};
    const __m256i mask =
        _mm256_cmpgt_epi64(_mm256_set1_epi64x(m & 3), _mm256_set_epi64x(3, 2, 1, 0));
#define STRIP(vectors, masked) \
    product_strip(vectors, masked, mask, terms, i, width, alpha, add, c + i, ldc)
    for (int64_t i = 0, rows; i < m; i += rows) {
        /* Two strips of 8 keep more sums in flight than one of 12 and one of 4. */
        rows = m - i > 16 ? 12 : m - i > 12 ? 8 : m - i;
        const int64_t width = lower && i + rows < n ? i + rows : n;
        if (rows == 12) STRIP(3, 0);
        else if (rows > 8) STRIP(3, 1);
        else if (rows == 8) STRIP(2, 0);
        else if (rows > 4) STRIP(2, 1);
        else if (rows == 4) STRIP(1, 0);
        else STRIP(1, 1);
    }
#undef STRIP
}

#else
#define small_product(m, n, k, alpha, count, a, lda, b, b_row, b_col, add, c, ldc, lower) ((void)0)
#endif

#if defined(__GNUC__)
#define prefetch_line(at) __builtin_prefetch(at)
#else
#define prefetch_line(at) ((void)0)
#endif
#endif
