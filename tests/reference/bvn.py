"""The bivariate normal in high precision, by a route the kernel does not use.

Run this file to rewrite bvn_values.csv, which the tests read.
"""

from pathlib import Path

import mpmath as mp
import numpy as np

TABLE = Path(__file__).with_name("bvn_values.csv")


def cdf(h, k, r):
    """The integral of φ(x) Φ((k − rx)/√(1 − r²)) up to h, for |r| < 1."""
    h, k, r = mp.mpf(h), mp.mpf(k), mp.mpf(r)
    s = mp.sqrt(1 - r * r)

    def log_integrand(x):
        return mp.log(mp.npdf(x) * mp.ncdf((k - r * x) / s))

    # The integrand is log-concave: find its peak, then split at widening steps around the peak
    # and around the point where Φ turns.
    low, high = min(h, -abs(k)) - 10, h
    for _ in range(45):
        middle = (low + high) / 2
        u = (k - r * middle) / s
        rising = -middle - r / s * mp.npdf(u) / mp.ncdf(u) > 0
        low, high = (middle, high) if rising else (low, middle)
    top = log_integrand(high)
    steps = [0, *(sign * s * mp.mpf(4) ** j for j in range(-6, 14) for sign in (-1, 1))]
    cuts = {centre + step for centre in (high, k / r if r else high) for step in steps}
    cuts = sorted({h, *(x for x in cuts if x < h)})
    heights = [log_integrand(x) - top for x in cuts]
    return mp.exp(top) * sum(
        mp.quad(lambda x: mp.exp(log_integrand(x) - top), cuts[i : i + 2], method="gauss-legendre")
        for i in range(len(cuts) - 1)
        if max(heights[i : i + 2]) > -60
    )


def points():
    rng = np.random.default_rng(0)
    limits = [0.3, 0.5, 0.7, 0.85, 0.925, 0.9251, 0.99, 0.999, 0.999999]
    yield -3, -3, -0.8
    for r in [*limits, *(-r for r in limits)]:
        for scale in (1, 1, 2, 2, 4, 10):
            yield *np.clip(rng.normal(0, scale, 2), -20, 20).round(3), r
        for sign in (1, -1):
            h = rng.uniform(-8, 3)
            yield h, sign * h + rng.normal() * 10 ** rng.uniform(-6, 0), r
    for r in (-0.999, -0.4, 0, 0.6, 0.999):
        yield from ((h, k, r) for h, k in [(-20, -20), (-20, 20), (20, 20), (-20, 0), (0, 0)])
    for _ in range(66):
        yield *rng.uniform(-20, 8, 2).round(3), round(rng.uniform(-0.999, 0.999), 4)


if __name__ == "__main__":
    mp.mp.dps = 25
    lines = ["h,k,r,cdf,logcdf"]
    for point in points():
        p = cdf(*map(float, point))
        lines.append(",".join(repr(float(value)) for value in (*point, p, mp.log(p))))
    TABLE.write_text("\n".join(lines) + "\n")
