"""Tables 1 and 2 of Meng and Yang (2024): bias (spread) [mean standard error] beside theirs.

python -m benchmarks.replication.panel [--draws 1000] [--jobs 1] [--only table1|table2|large]
"""

import argparse
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from spcore import Panel, Weights, monte_carlo

TRUTH = {"x1": 1.0, "lag": 0.2, "error": 0.2, "ma": 0.5, "sigma2": 1.0}
# In standard errors: far below what the tables show.
TOL = 1e-3
ERRORS = {1: "normal", 2: "mixture", 3: "χ²"}


@dataclass(frozen=True)
class Block:
    """One design of the paper's tables."""

    n: int
    periods: int
    missing: float
    errors: int
    ma: int = 0

    @property
    def names(self):
        return [name for name in TRUTH if self.ma or name != "ma"]

    @property
    def methods(self):
        return ["QML", "M"] if self.ma else ["QML", "Deletion", "M"]


# For each design and method, the paper's entries for β, λ, ρ, (τ,) σ².
PAPER = {
    Block(100, 5, 0.1, 1): (
        ".0010(.027) -.0120(.052) -.0182(.133) -.2408(.058)",
        ".0042(.027)[.027] -.0438(.054)[.051] -.0147(.105)[.106] .0068(.076)[.076]",
        ".0007(.027)[.027] -.0009(.051)[.051] -.0095(.114)[.103] -.0122(.075)[.075]",
    ),
    Block(100, 5, 0.1, 2): (
        "-.0003(.027) -.0190(.055) -.0200(.131) -.2354(.127)",
        ".0028(.027)[.027] -.0496(.054)[.051] -.0158(.103)[.106] .0130(.167)[.159]",
        "-.0005(.027)[.027] -.0077(.054)[.052] -.0121(.108)[.103] -.0052(.165)[.158]",
    ),
    Block(100, 5, 0.1, 3): (
        "-.0002(.027) -.0181(.053) -.0125(.133) -.2433(.095)",
        ".0030(.027)[.027] -.0471(.051)[.051] -.0084(.104)[.105] .0023(.125)[.116]",
        "-.0004(.027)[.027] -.0068(.052)[.052] -.0049(.114)[.102] -.0154(.124)[.115]",
    ),
    Block(100, 10, 0.1, 1): (
        "-.0005(.018) -.0122(.033) -.0271(.071) -.1238(.043)",
        ".0025(.018)[.018] -.0221(.034)[.034] -.0018(.065)[.066] .0083(.049)[.051]",
        "-.0007(.018)[.018] -.0016(.033)[.033] -.0044(.064)[.064] -.0050(.049)[.050]",
    ),
    Block(100, 10, 0.1, 2): (
        ".0003(.019) -.0111(.032) -.0278(.068) -.1295(.105)",
        ".0033(.019)[.018] -.0206(.034)[.034] -.0025(.062)[.066] .0013(.120)[.113]",
        ".0000(.019)[.018] -.0006(.032)[.032] -.0051(.061)[.064] -.0115(.119)[.112]",
    ),
    Block(100, 10, 0.1, 3): (
        ".0007(.018) -.0148(.034) -.0296(.072) -.1201(.074)",
        ".0037(.018)[.018] -.0241(.035)[.034] -.0044(.066)[.066] .0118(.084)[.082]",
        ".0005(.018)[.018] -.0041(.033)[.033] -.0066(.064)[.064] -.0007(.084)[.082]",
    ),
    Block(100, 5, 0.3, 1): (
        "-.0002(.035) -.0182(.064) -.0515(.246) -.3128(.073)",
        ".0019(.035)[.035] -.0994(.055)[.055] -.0098(.158)[.161] .0227(.098)[.093]",
        "-.0003(.034)[.035] -.0087(.064)[.061] -.0099(.145)[.145] -.0202(.092)[.091]",
    ),
    Block(100, 5, 0.3, 2): (
        "-.0003(.034) -.0161(.064) -.0393(.259) -.3205(.140)",
        ".0015(.034)[.035] -.1003(.055)[.055] -.0011(.163)[.161] .0153(.184)[.182]",
        "-.0008(.036)[.035] -.0040(.064)[.061] -.0170(.144)[.147] -.0087(.200)[.182]",
    ),
    Block(100, 5, 0.3, 3): (
        "-.0033(.036) -.0140(.066) -.0683(.246) -.3183(.102)",
        "-.0013(.035)[.035] -.0989(.057)[.055] -.0224(.157)[.162] .0161(.138)[.133]",
        "-.0017(.035)[.035] -.0049(.061)[.062] -.0082(.144)[.148] -.0174(.141)[.136]",
    ),
    Block(100, 10, 0.3, 1): (
        ".0014(.021) -.0117(.036) -.0408(.095) -.1576(.050)",
        ".0045(.020)[.021] -.0615(.035)[.039] .0015(.086)[.090] .0272(.058)[.060]",
        "-.0006(.021)[.021] -.0020(.039)[.039] -.0145(.089)[.087] -.0046(.063)[.059]",
    ),
    Block(100, 10, 0.3, 2): (
        ".0014(.020) -.0156(.039) -.0475(.103) -.1473(.115)",
        ".0045(.020)[.021] -.0632(.040)[.039] -.0052(.093)[.091] .0381(.133)[.132]",
        "-.0004(.021)[.021] -.0042(.039)[.039] -.0057(.088)[.086] -.0137(.125)[.128]",
    ),
    Block(100, 10, 0.3, 3): (
        "-.0016(.022) -.0159(.039) -.0350(.098) -.1573(.088)",
        ".0015(.022)[.021] -.0638(.041)[.039] .0060(.090)[.089] .0258(.100)[.095]",
        ".0016(.020)[.021] -.0018(.041)[.039] -.0058(.082)[.086] -.0103(.100)[.092]",
    ),
    Block(100, 5, 0.1, 1, ma=1): (
        ".0024(.028) -.0150(.052) -.0098(.147) -.6263(.573) -.3089(.156)",
        ".0011(.024)[.024] -.0038(.043)[.044] -.0039(.096)[.094] "
        ".0183(.082)[.079] -.0195(.077)[.077]",
    ),
    Block(100, 5, 0.1, 2, ma=1): (
        ".0005(.032) -.0123(.052) -.0054(.139) -.6840(.594) -.3171(.182)",
        ".0007(.025)[.024] -.0028(.044)[.044] -.0034(.094)[.094] "
        ".0163(.095)[.096] -.0084(.153)[.157]",
    ),
    Block(100, 10, 0.1, 1, ma=1): (
        "-.0002(.015) -.0089(.030) -.0142(.065) -.0829(.045) -.1159(.044)",
        "-.0004(.015)[.016] -.0001(.029)[.029] -.0051(.057)[.057] "
        ".0019(.038)[.040] -.0080(.049)[.050]",
    ),
    Block(100, 10, 0.1, 2, ma=1): (
        ".0006(.016) -.0097(.030) -.0158(.066) -.0785(.049) -.1186(.097)",
        ".0003(.016)[.016] -.0003(.029)[.029] -.0064(.057)[.057] "
        ".0061(.043)[.045] -.0113(.109)[.108]",
    ),
    Block(400, 5, 0.1, 1): (
        ".0004(.013) -.0083(.036) .0426(.064) -.2286(.030)",
        ".0008(.013)[.013] -.0457(.036)[.035] -.0005(.053)[.053] .0092(.038)[.039]",
        ".0003(.013)[.013] -.0033(.036)[.036] -.0025(.052)[.051] -.0005(.038)[.039]",
    ),
}


def group_weights(n, rng):
    """√n groups of consecutive units, with sizes uniform on 0.5 to 1.5 times their mean."""
    shares = rng.uniform(0.5, 1.5, round(n**0.5))
    sizes = np.diff(np.round(n * np.r_[0, shares.cumsum()] / shares.sum())).astype(int)
    return Weights(sparse.block_diag([1 - np.eye(size) for size in sizes])).standardize("row")


def queen_weights(n, rng):
    """Queen contiguity, with the units placed on the lattice at random."""
    side, order = round(n**0.5), rng.permutation(n)
    return Weights(Weights.lattice(side, side, "queen").sparse[order][:, order]).standardize("row")


def innovations(kind, shape, rng):
    if kind == 3:
        return (rng.chisquare(3, shape) - 3) / np.sqrt(6)
    normal = rng.standard_normal(shape)
    return normal * np.where(rng.random(shape) < 0.1, 4, 1) / np.sqrt(2.5) if kind == 2 else normal


class Design:
    """Section 4: the weights, regressor, effects and gaps, which stay fixed over the draws."""

    def __init__(self, block):
        rng = np.random.default_rng([block.n, block.periods])
        n, periods = shape = block.n, block.periods
        self.block = block
        self.lag = {t: group_weights(n, rng) for t in range(periods)}
        self.error = {t: queen_weights(n, rng) for t in range(periods)}
        self.x = rng.normal(2, 2, shape)
        self.trend = self.x + (self.x.mean(axis=1) + rng.normal(size=n))[:, None]
        self.trend += rng.normal(size=periods)
        self.observed = rng.random(shape) >= block.missing
        # The theory needs two responses from every unit.
        while (thin := self.observed.sum(axis=1) < 2).any():
            self.observed[thin] = rng.random((thin.sum(), periods)) >= block.missing
        self._inverses = [
            np.linalg.inv([np.eye(n) - TRUTH[name] * w.sparse.toarray() for w in weights.values()])
            for name, weights in (("lag", self.lag), ("error", self.error))
        ]

    def response(self, rng):
        block = self.block
        e = innovations(block.errors, (block.n, block.periods + 1), rng)
        v = e[:, 1:] + block.ma * TRUTH["ma"] * e[:, :-1]
        u = np.einsum("tij,jt->it", self._inverses[1], v)
        y = np.einsum("tij,jt->it", self._inverses[0], self.trend + u)
        return np.where(self.observed, y, np.nan)

    def model(self, y, **options):
        return Panel.from_arrays(
            y, self.x, lag=self.lag, error=self.error, ma=self.block.ma, **options
        )


def one_draw(design, probes, rng):
    """Estimates and standard errors by method; NaN where the search found no solution."""
    y = design.response(rng)
    model, out = design.model(y), []
    for method in design.block.methods:
        if method == "QML":
            # The paper gives QML no standard errors, so the fewest probes do.
            fit = model.fit("qml", draws=1, tol=TOL, progress=False)
        else:
            deleted = method == "Deletion"
            chosen = design.model(y, present=design.observed, absent="unlink") if deleted else model
            fit = chosen.fit(draws=probes, tol=TOL, rng=rng, progress=False)
        out.append(np.array([fit.estimates, fit.std_errors]) * (1 if fit.converged else np.nan))
    return np.array(out)


def short(value):
    return f"{value:.3f}".replace("0.", ".", 1) if abs(value) < 1 else f"{value:.2f}"


def report(block, arguments):
    task = partial(one_draw, Design(block), arguments.probes)
    seed = [block.n, block.periods, block.errors, block.ma, round(100 * block.missing)]
    draws = monte_carlo(
        task, arguments.draws, rng=np.random.SeedSequence(seed), n_jobs=arguments.jobs
    )
    for j, name in enumerate(block.names):
        cells = [f"{block.missing:.0%}, {block.periods}, {ERRORS[block.errors]}" * (j == 0), name]
        for m, method in enumerate(block.methods):
            estimates, errors = draws.values[:, m, :, j].T
            bias, spread = np.nanmean(estimates) - TRUTH[name], np.nanstd(estimates, ddof=1)
            ours = f"{short(bias)}({short(spread)})"
            cells += [ours if method == "QML" else f"{ours}[{short(np.nanmean(errors))}]"]
            cells += [PAPER[block][m].split()[j]]
        print("|", " | ".join(cells), "|", flush=True)
    return draws.failed * len(block.methods) + int(np.isnan(draws.values[:, :, 0, 0]).sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--probes", type=int, help="simulate the covariances; by default exact")
    tables = {
        "table1": [block for block in PAPER if block.n == 100 and not block.ma],
        "table2": [block for block in PAPER if block.ma],
        "large": [block for block in PAPER if block.n == 400],
    }
    parser.add_argument("--only", choices=list(tables))
    arguments = parser.parse_args()
    for title, blocks in tables.items():
        if arguments.only in (None, title):
            header = ["Missing, T, errors", ""]
            header += [text for method in blocks[0].methods for text in (method, "paper")]
            print(f"\n{title}: n = {blocks[0].n}, {arguments.draws} draws\n")
            print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
            print(f"\nFits without a solution: {sum(report(b, arguments) for b in blocks)}")


if __name__ == "__main__":
    main()
