"""Whether spillovers among flows die out."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stability:
    """Two sizes of A = λ(I ⊗ W) + γ(M′ ⊗ I) + ρ(M′ ⊗ W).

    Spillovers die out if the spectral radius is below one. The stronger ‖A‖∞ < 1 (Assumption 3.1)
    makes the Tobit's map a contraction, which proves that its equilibrium is unique.

    Attributes
    ----------
    spectral_radius, contraction_bound
        The largest modulus of an eigenvalue of A, and ‖A‖∞.

    Examples
    --------
    >>> print(Stability(0.8, 1.2))
    stable (spectral radius 0.8000); contraction bound fails (1.2000)
    """

    spectral_radius: float
    contraction_bound: float

    @property
    def stable(self) -> bool:
        """Whether the spectral radius is below one."""
        return self.spectral_radius < 1

    @property
    def contracts(self) -> bool:
        """Whether ‖A‖∞ is below one."""
        return self.contraction_bound < 1

    def __str__(self) -> str:
        state = "stable" if self.stable else "NOT stable"
        verdict = "holds" if self.contracts else "fails"
        return (
            f"{state} (spectral radius {self.spectral_radius:.4f}); "
            f"contraction bound {verdict} ({self.contraction_bound:.4f})"
        )
