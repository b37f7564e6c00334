"""The filter S = I − A of a flow table, where A Y = λ W Y + γ Y Vᵀ + ρ W Y Vᵀ."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from spcore._typing import Seed
from spcore.linalg.kronecker.axis import FlowAxis, checked_weights
from spcore.linalg.kronecker.subset import KroneckerSubset
from spcore.linalg.kronecker.whole import WholeTable
from spcore.linalg.sparse.pattern import MatrixLike


class KroneckerFilter(WholeTable):
    """The filter S Y = Y − λ W Y − γ Y Vᵀ − ρ W Y Vᵀ on tables indexed [destination, origin].

    No matrix with a row for each flow is ever formed. Methods take the coefficients as
    (λ, γ, ρ), which the flow models call `lag_dest`, `lag_origin` and `lag_both`. A_a are the three
    lag operators and G_a = A_a S⁻¹.

    Parameters
    ----------
    destination : sparse matrix or array_like
        The weights W; row i lists the neighbours of i.
    origin : sparse matrix or array_like, optional
        The weights V in the same convention and of any size, by default W.

    Examples
    --------
    >>> pair = KroneckerFilter([[0, 1], [1, 0]])
    >>> pair.product([0.5, 0.25, 0], [[4, 0], [0, 0]]).tolist()
    [[0.0, 1.0], [2.0, 0.0]]
    >>> round(pair.logdet([0.5, 0, 0]).value, 4)
    -0.5754
    """

    def __init__(self, destination: MatrixLike, origin: MatrixLike | None = None) -> None:
        w = checked_weights(destination, "destination")
        v = w if origin is None or origin is destination else checked_weights(origin, "origin")
        axis = FlowAxis(w)
        same = v is w or (v.shape == w.shape and (v != w).nnz == 0)
        super().__init__(axis, axis if same else FlowAxis(v))

    def restrict(
        self,
        mask: ArrayLike,
        *,
        route: Literal["auto", "complement", "sparse", "series"] = "auto",
        rng: Seed = None,
    ) -> KroneckerSubset:
        """The principal submatrix of the filter on the cells where `mask` is true.

        Parameters
        ----------
        mask : array_like of bool
            A table that is true on the cells to keep.
        route : {"auto", "complement", "sparse", "series"}
            The way to the log-determinant. "complement" is exact and suits few cells left out,
            "sparse" is exact and suits few cells kept, "series" is simulated and suits the rest,
            and "auto" chooses by predicted cost.
        rng : int, SeedSequence or Generator, optional
            Seeds the probes; by default they are always the same.

        Returns
        -------
        KroneckerSubset
            The determinant, solves and traces on those cells.
        """
        seed = 0 if rng is None else int(np.random.default_rng(rng).integers(2**63))
        return KroneckerSubset(self, mask, seed, route)
