"""Print the constants of the bivariate normal kernel.

python tools/bvn_tables.py > spcore/_kernels/bvn_tables.h
"""

import textwrap

import mpmath as mp

RULE_SIZES = (7, 9, 12, 16, 20)
MILLS_SHIFT = 5


def shifted_mills(t):
    """(x + c) Φ(−x) exp(x²/2) at x = c(1 + t)/(1 − t), which maps [−1, 1) onto [0, ∞)."""
    x = MILLS_SHIFT * (1 + t) / (1 - t)
    return (x + MILLS_SHIFT) * mp.ncdf(-x) * mp.exp(x * x / 2)


def print_array(name, values, comment=None):
    if comment:
        print(f"\n/* {comment} */")
    numbers = ", ".join(repr(float(value)) for value in values)
    print(f"static const double {name}[{len(values)}] = {{")
    print(textwrap.indent(textwrap.fill(numbers, 92), "    "))
    print("};")


def main():
    mp.mp.dps = 60
    print("/* Written by tools/bvn_tables.py. Polynomials list their highest power first. */")
    print(f"#define BVN_MILLS_SHIFT {MILLS_SHIFT}.0")
    half_log_two = mp.log(2) / 2
    print_array(
        "BVN_EXP",
        [*mp.chebyfit(lambda x: mp.expm1(x) / x, [-half_log_two, half_log_two], 12), 1],
        "exp(x) for |x| <= log(2) / 2",
    )
    print_array(
        "BVN_MILLS",
        mp.chebyfit(shifted_mills, [-1, 1 - mp.mpf(10) ** -18], 24),
        "(x + c) Phi(-x) exp(x^2 / 2) in t = (x - c) / (x + c), c = BVN_MILLS_SHIFT",
    )
    for size in RULE_SIZES:
        nodes, weights = mp.gauss_quadrature(size, "legendre")
        print_array(f"BVN_X{size}", [(x + 1) / 2 for x in nodes], "Gauss-Legendre on [0, 1]")
        print_array(f"BVN_W{size}", [w / 2 for w in weights])


if __name__ == "__main__":
    main()
