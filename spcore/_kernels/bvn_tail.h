/* log Phi2(h, k; r) with relative accuracy however small the probability.
 *
 * Integrating the density over the correlation from -1 (Plackett 1954) gives a sum of two
 * non-negative terms, so nothing cancels. With s^2 = (1 + rho) / (1 - rho),
 *
 *   Phi2 = P(-k < Z < h) + exp(-max(h^2, k^2) / 2) / pi * int_0^S exp(-w(s)^2) / (1 + s^2) ds,
 *
 * where w(s) = a / s - b s, a = |h + k| / sqrt(8), b = |h - k| / sqrt(8), S^2 = (1 + r) / (1 - r).
 * Because w falls monotonically, quadrature panels can be placed where the integrand has its mass.
 */

static double bvn_log_normal_cdf(double x)
{
    if (x < 0.0) return -0.5 * x * x + log(bvn_mills(-x));
    return log1p(-exp(-0.5 * x * x) * bvn_mills(x));
}

/* log P(-high < Z < low) for low <= high, which is log Phi2 at r = -1. */
static double bvn_log_interval(double low, double high)
{
    double width = low + high, top, bottom, sum = 0.0;
    if (width <= 0.0) return -INFINITY;
    if (width * bvn_max(high, 1.0) < 1.0) {
        /* The two tails would cancel, so integrate the density between them. */
        for (int j = 0; j < 12; j++) {
            double step = width * BVN_X12[j];
            sum += BVN_W12[j] * exp(step * (low - 0.5 * step));
        }
        return -0.5 * low * low + log(width) + log(sum / BVN_SQRT_2PI);
    }
    top = bvn_log_normal_cdf(low);
    bottom = bvn_log_normal_cdf(-high);
    return bottom < top ? top + log1p(-exp(bottom - top)) : top;
}

/* The s at which a / s - b s = w, for w != 0. */
CPU_INLINE double bvn_level_point(double a, double b, double w)
{
    double root = sqrt(w * w + 4.0 * a * b);
    if (w > 0.0) return 2.0 * a / (w + root);
    return b > 0.0 ? (root - w) / (2.0 * b) : INFINITY;
}

/* The integral of exp(least^2 - w(s)^2) / (1 + s^2) over one panel. */
CPU_INLINE double bvn_panel(double a, double b, double least, double from, double to)
{
    double terms[16], sum = 0.0;
    for (int j = 0; j < 16; j++) {
        double s = from + (to - from) * BVN_X16[j], w = a / s - b * s;
        terms[j] = BVN_W16[j] * bvn_exp_floored((least - w) * (least + w)) / (1.0 + s * s);
    }
    for (int j = 0; j < 16; j++) sum += terms[j];
    return sum * (to - from);
}

/* The log of the integral of exp(-w(s)^2) / (1 + s^2) over (0, end). */
CPU_INLINE double bvn_log_integral(double a, double b, double end)
{
    double least = bvn_max(a / end - b * end, 0.0), peak = least * least;
    double knots[4], s, sum = 0.0;
    if (peak > 1e8) {
        /* The mass lies in a sliver at the end point. Laplace's term errs by 1 / peak, which is
         * below the rounding error of peak itself. */
        return -peak - log(2.0 * least * (a / (end * end) + b) * (1.0 + end * end));
    }
    /* Past the outer knots the integrand is under exp(-36) of its peak. */
    s = bvn_min(end, bvn_level_point(a, b, -6.0));
    knots[0] = bvn_level_point(a, b, -2.5);
    knots[1] = b > 0.0 ? sqrt(a / b) : INFINITY;
    knots[2] = bvn_level_point(a, b, sqrt(peak + 9.0));
    knots[3] = bvn_level_point(a, b, sqrt(peak + 36.0));
    for (int i = 0; i < 4; i++) {
        /* A panel spans a factor of at most 2.5, to keep clear of the singularity at zero. */
        while (s > knots[i] && s > 1e-16 * sum) {
            double next = bvn_max(knots[i], 0.4 * s);
            sum += bvn_panel(a, b, least, next, s);
            s = next;
        }
    }
    return log(sum) - peak;
}

CPU_INLINE double bvn_log_tail(double h, double k, double r)
{
    double low = bvn_min(h, k), high = bvn_max(h, k), a, b, end, interval, rest;
    if (isnan(h) || isnan(k) || !(fabs(r) <= 1.0)) return NAN;
    if (low < -1e155) return -INFINITY;
    if (r == 1.0 || high > 1e155) return bvn_log_normal_cdf(low);
    interval = bvn_log_interval(low, high);
    if (r == -1.0) return interval;

    a = fabs(h + k) * 0.3535533905932738;
    b = fabs(h - k) * 0.3535533905932738;
    end = sqrt((1.0 + r) / (1.0 - r));
    rest = -(a + b) * (a + b);
    if (rest < -1e18) {
        /* Only the exponent is above the rounding error. */
        double least = bvn_max(a / end - b * end, 0.0);
        return bvn_max(interval, rest - least * least);
    }
    rest += bvn_log_integral(a, b, end) - log(BVN_PI);
    return bvn_max(interval, rest) + log1p(exp(-fabs(interval - rest)));
}
