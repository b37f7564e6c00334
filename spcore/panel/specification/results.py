"""The part of a panel's result that tests the model."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spcore._base.checks import check_count, check_option
from spcore._threads import serial_blas
from spcore._typing import FloatArray, Seed
from spcore.exceptions import InputError
from spcore.inference import ErrorDependence, HypothesisTest, ModelResult, Result
from spcore.panel.absorb import within_effects
from spcore.panel.assumptions import breusch_pagan
from spcore.panel.effects import EFFECT_NAMES, demean
from spcore.panel.inputs import PanelInputs
from spcore.panel.prediction import FittedCells
from spcore.panel.problem import PanelProblem
from spcore.panel.specification import hausman, lagrange, nesting, residuals
from spcore.panel.specification.fitted import FittedPanel
from spcore.weights import WeightsLike


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PanelTests(ModelResult):
    """The fields of `PanelResult` that its tests need, and those tests."""

    _inputs: PanelInputs
    _problem: PanelProblem
    _cells: FittedCells
    _cov_kind: str
    _dependence: ErrorDependence | None

    @serial_blas()
    def lm_tests(self, weights: WeightsLike, *, small_sample: bool = True) -> pd.DataFrame:
        """Lagrange multiplier tests of this fit against an error process, a lag, or both.

        Each "robust" test allows for the other alternative. All allow for the effects and the
        gaps, and for whatever dependence the fit's `cov_type` does.

        Parameters
        ----------
        weights
            The weights of the alternatives, or a mapping from periods to weights.
        small_sample
            False gives the textbook tests of splm, which take the demeaned data of a balanced
            panel as independent, and so reject too often.

        Returns
        -------
        DataFrame
            A row for each test: statistic, df and p_value.
        """
        check_option("small_sample", small_sample, (True, False))
        return lagrange.lm_tests(self._fitted, weights, small_sample)

    @serial_blas()
    def hausman_test(self, other: Result | None = None) -> HypothesisTest:
        """Test that random effects are uncorrelated with the regressors, as fixed ones need not be.

        Parameters
        ----------
        other
            Without it, a fit with random effects is refitted with the units' means of its
            regressors, which are tested under its own `cov_type`: that form holds under
            clustering. Given the same model with the other kind of effects, the test is the
            classical contrast of the two fits' slopes.

        Returns
        -------
        HypothesisTest
        """
        if other is None and self._inputs.options.random:
            return hausman.regression_test(self._fitted)
        if other is not None and not isinstance(other, PanelTests):
            raise TypeError(f"other must be a fitted Panel, not {type(other).__name__}.")
        fits = sorted([self, other or self], key=lambda fit: fit._inputs.options.random)
        fixed, random = fits
        if not (fixed._problem.effects.unit_count and random._inputs.options.random):
            raise InputError(
                'The Hausman test is of a fit with effects="random": call it on that fit, alone or '
                "with one that has fixed unit effects."
            )
        if any(fit._fitted.dependence for fit in fits):
            raise InputError(
                "The classical contrast needs independent innovations with one variance. Call "
                "hausman_test() on the random fit alone, which then follows its cov_type."
            )
        return hausman.contrast_test(fixed, random, fixed._shared_slopes(random))

    @serial_blas()
    def effects_test(self, effects: str | None = None) -> HypothesisTest:
        """Test the effects against none, with the spatial coefficients refitted.

        It is an F test of fixed effects, and a likelihood ratio for random ones, which a pooled
        fit tests too. After a `cov_type` for dependent errors, unit effects get Wooldridge's test,
        which allows for unequal variances. Serial correlation looks like a unit effect to them all.

        Parameters
        ----------
        effects
            "unit" or "time", to test one kind of two-way effects beside the other.

        Returns
        -------
        HypothesisTest
        """
        check_option("effects", effects, (None, *EFFECT_NAMES))
        return nesting.effects_test(self._fitted, effects)

    @serial_blas()
    def serial_test(self, lag: int = 1) -> HypothesisTest:
        """Test that the innovations are uncorrelated over time.

        It allows for the effects, for gaps, and for any variance in each unit.

        Parameters
        ----------
        lag
            How many periods apart the correlated innovations lie.

        Returns
        -------
        HypothesisTest
        """
        check_count("lag", lag, 1)
        return residuals.serial_test(self._fitted, self._cells.innovations, lag)

    def cd_test(self, *, small_sample: bool = True, rng: Seed = None) -> HypothesisTest:
        """Pesaran's test that the innovations of different units are at most weakly dependent.

        Time effects bias it, so that with those it is Juodis and Reese's weighted test.

        Parameters
        ----------
        small_sample
            False gives Pesaran's own statistic in every case. The default divides by the spread of
            the correlations, which allows for few periods and for serial correlation.
        rng
            The seed of the weighted test's random signs; fixed by default.

        Returns
        -------
        HypothesisTest
        """
        check_option("small_sample", small_sample, (True, False))
        return residuals.residual_cd_test(self._fitted, self._cells.innovations, small_sample, rng)

    def breusch_pagan(self) -> HypothesisTest:
        """Test whether the innovations' variance follows the regressors.

        Returns
        -------
        HypothesisTest
            A score test that allows for any distribution and for correlation within units.
        """
        if self._inputs.design.instruments:
            raise InputError("The Breusch-Pagan test needs regressors that are all exogenous.")
        problem, v = self._problem, self._cells.innovations
        if self._inputs.options.random:
            # Within units, the residuals are free of the effects and of their own variance.
            weights = self._inputs.obs_weights
            v = within_effects(v[..., None], problem.gaps.observed, "unit", None, weights)
            problem = replace(problem, effects=replace(problem.effects, unit_count=problem.units))
        return breusch_pagan(problem, v)

    @serial_blas()
    def lr_test(self, restricted: Result) -> HypothesisTest:
        """The likelihood-ratio test against a smaller model.

        Default fits with the same fixed effects are compared by the likelihood of the contrasts
        that are free of those. A test that removes random effects allows for the bound at zero.

        Parameters
        ----------
        restricted
            A fit to the same data. That it is nested in this one is for you to ensure.

        Returns
        -------
        HypothesisTest
        """
        if not isinstance(restricted, PanelTests):
            return Result.lr_test(self, restricted)
        random, other = self._inputs.options.random, restricted._inputs.options.random
        if other > random or (random and restricted._problem.effects.unit_count):
            raise InputError(
                "The restricted fit's unit effects are not nested in this fit's. Compare fixed "
                "and random effects with hausman_test, and either with none by effects_test."
            )
        fits = [self, restricted]
        if self.loglik is None or restricted.loglik is None:
            heights = [fit._contrast_loglik() for fit in fits]
            if self._fixed_effects_key != restricted._fixed_effects_key:
                raise InputError(
                    "These fits have different fixed effects, and no likelihood in common. Test "
                    'the effects with effects_test, or fit fixed ones with method="qml".'
                )
            fits = [replace(fit, loglik=value) for fit, value in zip(fits, heights, strict=True)]
        test = Result.lr_test(*fits)
        return nesting.on_bound(test) if random > other else test

    @property
    def _delta(self) -> FloatArray:
        parameters = self._inputs.parameters
        return self.estimates[parameters.positions(parameters.searched)]

    @property
    def _fitted(self) -> FittedPanel:
        ratio = self.estimates[-2] / self.estimates[-1] if self._inputs.options.random else 0
        return FittedPanel(
            self._inputs,
            self._problem,
            self._delta,
            float(ratio) or None,
            self._cov_kind,
            self._dependence,
        )

    @property
    def _fixed_effects_key(self) -> tuple[object, ...]:
        absorb = self._inputs.absorb
        return self._inputs.options.fixed, absorb and absorb.describe()

    def _contrast_loglik(self) -> float:
        """The log-likelihood of what the fixed effects leave of y, up to a constant of theirs."""
        if self.method not in ("m", "ml"):
            raise InputError(
                f'A fit with method="{self.method}" has no likelihood in common with the other. '
                'Fit both with the default method, or both with "qml"; or use wald_test.'
            )
        if self._inputs.options.lags and len(self._problem.moved_effects):
            raise InputError("With time lags the default maximises no likelihood: use wald_test.")
        if len(self._problem.moved_effects):
            raise InputError(
                "With these lag weights and effects the default estimator maximises no "
                'likelihood. Use wald_test, or fit both with method="qml" if there are many '
                "units and many periods."
            )
        return self._fitted.regression().objective()[0]

    def _shared_slopes(self, random: "PanelTests") -> list[str]:
        """This fit's slopes, after checking that `random` is the same model."""
        names = [self._inputs.design.names[j] for j in self._problem.varying]
        same = (self.nobs, self.response, self._inputs.parameters.searched) == (
            random.nobs,
            random.response,
            random._inputs.parameters.searched,
        )
        # The random fit may add what the fixed effects absorb, and nothing else.
        extra = [j for j, name in enumerate(random._inputs.design.names) if name not in names]
        periods = self._problem.effects.time_count > 0, random._problem.effects.time_count > 0
        x, observed = random._inputs.design.x[..., extra], random._problem.gaps.observed
        left = demean(x, observed, "twoway" if periods[0] else "unit")
        same &= not self._inputs.absorb and np.abs(left).sum() <= 1e-9 * np.abs(x).sum()
        if not (same and names and set(names) <= set(random.names) and periods[0] == periods[1]):
            raise InputError(
                "The two fits must have the same data, spatial terms, time effects and regressors "
                'that vary: effects="unit" goes with "random", and "twoway" with "random+time".'
            )
        return names
