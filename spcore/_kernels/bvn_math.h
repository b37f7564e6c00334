/* The exponential and the normal distribution function, free of branches and library calls so
 * that a compiler can vectorise the loops that use them. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "bvn_tables.h"
#include "cpu.h"

#if defined(__GNUC__)
#define BVN_UNROLL _Pragma("GCC unroll 24")
#else
#define BVN_UNROLL
#endif

#define BVN_PI 3.141592653589793
#define BVN_SQRT_2PI 2.5066282746310007

CPU_INLINE double bvn_min(double a, double b) { return a < b ? a : b; }
CPU_INLINE double bvn_max(double a, double b) { return a > b ? a : b; }
CPU_INLINE double bvn_clip(double x, double limit) { return bvn_max(bvn_min(x, limit), -limit); }

/* exp(x) for |x| <= 708. */
CPU_INLINE double bvn_exp_in_range(double x)
{
    /* Adding 1.5 * 2^52 rounds to an integer and leaves it, biased, in the low bits. */
    const double shift = 6755399441055744.0 + 1023.0;
    double shifted = x * 1.4426950408889634 + shift, power = shifted - shift, scale;
    double rest = (x - power * 0.6931471803691238) - power * 1.9082149292705877e-10;
    double sum = BVN_EXP[0];
    uint64_t bits;
    BVN_UNROLL
    for (int i = 1; i < 13; i++) sum = sum * rest + BVN_EXP[i];
    memcpy(&bits, &shifted, sizeof bits);
    bits <<= 52;
    memcpy(&scale, &bits, sizeof bits);
    return sum * scale;
}

/* exp(x), flushed to zero below -708 and held at exp(708) above 708. */
CPU_INLINE double bvn_exp(double x)
{
    double value = bvn_exp_in_range(bvn_clip(x, 708.0));
    return x < -708.0 ? 0.0 : value;
}

/* exp(x) for x <= 0, held at about 1e-100 so that later products are never subnormal, and slow. */
CPU_INLINE double bvn_exp_floored(double x) { return bvn_exp_in_range(bvn_max(x, -230.0)); }

/* Phi(-x) exp(x^2 / 2) for x >= 0. */
CPU_INLINE double bvn_mills(double x)
{
    double reciprocal = 1.0 / (x + BVN_MILLS_SHIFT);
    double t = 1.0 - 2.0 * BVN_MILLS_SHIFT * reciprocal, square = t * t;
    /* Two interleaved Horner chains halve the latency. */
    double odd = BVN_MILLS[0], even = BVN_MILLS[1];
    BVN_UNROLL
    for (int i = 2; i < 24; i += 2) {
        odd = odd * square + BVN_MILLS[i];
        even = even * square + BVN_MILLS[i + 1];
    }
    return (odd * t + even) * reciprocal;
}

/* Phi(x), to absolute accuracy. */
CPU_INLINE double bvn_normal_cdf(double x)
{
    double tail = bvn_exp_floored(-0.5 * x * x) * bvn_mills(fabs(x));
    return x < 0.0 ? tail : 1.0 - tail;
}
