import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

from reference import kronecker as dense
from spcore.exceptions import ConvergenceError, InputError, ParameterSpaceError
from spcore.linalg import KroneckerFilter, solve_censored

DELTA = np.array([0.4, 0.3, 0.2])


def build(kinds, shape=(31, 22)):
    w, v = dense.weights(kinds[0], shape[0]), dense.weights(kinds[1], shape[1])
    return KroneckerFilter(w, v), w, v, np.random.default_rng(0).normal(-0.3, size=shape)


@pytest.mark.parametrize("kinds", dense.PAIRS, ids="-".join)
@pytest.mark.parametrize("delta", [DELTA, [-0.4, 0.3, -0.25]], ids=str)
def test_the_error_is_within_the_stated_bound(kinds, delta):
    kf, w, v, offset = build(kinds)
    exact = dense.censored(w, v, delta, offset, sweeps=800)
    assert 0 < (exact == 0).mean() < 1
    for tol in (1e-2, 1e-6, 1e-11):
        found = solve_censored(kf, delta, offset, tol=tol)
        assert found.guaranteed
        assert np.abs(found.values - exact).max() <= found.error_bound
        assert found.error_bound <= tol * found.values.max()
    assert_array_equal(found.values == 0, exact == 0)


@pytest.mark.parametrize("kinds", [("nearest", "contiguity"), ("shares", "nearest")], ids="-".join)
@pytest.mark.parametrize("delta", [DELTA, [0.57, 0.62, -0.33]], ids=str)
@pytest.mark.parametrize("floor", [1.5, -0.5, -np.inf])
def test_floors_and_masks(kinds, delta, floor):
    kf, w, v, offset = build(kinds)
    mask = np.random.default_rng(1).random(kf.shape) < 0.8
    found = solve_censored(kf, delta, np.where(mask, offset, np.nan), floor=floor, mask=mask)
    assert_allclose(found.values, dense.censored(w, v, delta, offset, floor, mask, 500), atol=1e-8)


@pytest.mark.parametrize(
    ("kinds", "delta"),
    [
        (("contiguity", "contiguity"), [0.57, 0.62, -0.33]),
        (("nearest", "nearest"), [0.57, 0.62, -0.33]),
        (("shares", "shares"), [0.65, 0.67, -0.56]),
        (("binary", "binary"), [0.5, 0.4, 0.3]),
        (("chain", "chain"), [0.8, 0.5, 0.0]),
    ],
    ids=str,
)
def test_stable_coefficients_beyond_the_contraction_bound(kinds, delta):
    kf, w, v, offset = build(kinds)
    assert kf.contraction_bound(delta) > 1 > kf.spectral_radius(delta)
    found = solve_censored(kf, delta, offset)
    assert not found.guaranteed
    assert np.abs(found.values - dense.censored(w, v, delta, offset)).max() <= found.error_bound
    assert found.error_bound <= 1e-10 * found.values.max()


@pytest.mark.parametrize("rate", [0.999, 0.99999])
def test_a_rate_near_one_takes_few_sweeps(rate):
    kf, _, _, offset = build(("nearest", "contiguity"))
    delta = DELTA * rate / DELTA.sum()
    found = solve_censored(kf, delta, offset + 1, tol=1e-8)
    linear = kf.solve(delta, offset + 1)
    assert linear.min() > 0
    assert_allclose(found.values, linear, atol=1e-8 * linear.max())
    assert found.sweeps < 5 / (1 - rate)


@pytest.mark.parametrize("unit", [1e-200, 1e-9, 1e9, 1e200])
def test_the_solution_scales_with_the_offset(unit):
    kf, _, _, offset = build(("nearest", "contiguity"))
    expected = solve_censored(kf, DELTA, offset).values
    assert_allclose(solve_censored(kf, DELTA, offset * unit).values / unit, expected, atol=1e-8)


@pytest.mark.parametrize("delta", [DELTA, [0.57, 0.62, -0.33]], ids=str)
def test_cells_at_minus_infinity_are_censored(delta):
    kf, w, v, offset = build(("nearest", "contiguity"))
    offset[3] = -np.inf
    found = solve_censored(kf, delta, offset)
    assert_allclose(found.values, dense.censored(w, v, delta, offset, sweeps=500), atol=1e-8)
    assert not solve_censored(kf, delta, np.full(kf.shape, -1.0)).values.any()


def test_a_good_start_saves_sweeps_and_is_left_alone():
    kf, _, _, offset = build(("nearest", "contiguity"))
    cold = solve_censored(kf, DELTA, offset)
    start = cold.values.copy()
    assert solve_censored(kf, DELTA, offset, start=start).sweeps < cold.sweeps / 3
    assert_array_equal(start, cold.values)


def test_sweeps_in_place_do_not_depend_on_the_thread_count():
    kf, w, v, offset = build(("nearest", "contiguity"), (400, 150))
    solutions = []
    for threads in (1, 3):
        with threadpool_limits(threads, "openmp"):
            solutions.append(solve_censored(kf, DELTA, offset, tol=1e-4).values)
    assert_array_equal(*solutions)
    assert_allclose(solutions[0], dense.censored(w, v, DELTA, offset, sweeps=90), atol=1e-3)


def test_an_unconverged_table_is_never_returned():
    kf, _, _, offset = build(("nearest", "contiguity"))
    with pytest.raises(ConvergenceError, match="in 3 sweeps"):
        solve_censored(kf, DELTA, offset, max_sweeps=3)
    with pytest.raises(ConvergenceError):
        solve_censored(kf, DELTA, offset, tol=1e-18)


def test_a_stable_system_without_a_solution_raises():
    """The first flow would need y = max(0, 2y + 1), as the second is always censored."""
    kf = KroneckerFilter([[2.0, -2.0], [2.0, -2.0]], [[0.0]])
    assert kf.is_stable([1, 0, 0])
    with pytest.raises(ConvergenceError):
        solve_censored(kf, [1, 0, 0], [[1.0], [-np.inf]])


def test_bad_input_is_named():
    kf, _, _, offset = build(("nearest", "contiguity"))
    with pytest.raises(ParameterSpaceError, match=r"spectral radius of their lags is 1\.1"):
        solve_censored(kf, [0.6, 0.5, 0], offset)
    for message, table, options in [
        ("offset holds NaN", offset * np.nan, {}),
        ("offset holds NaN", offset + np.inf, {}),
        ("offset has shape", offset.T, {}),
        ("start holds NaN", offset, {"start": offset * np.nan}),
        ("floor", offset, {"floor": np.nan}),
        ("tol", offset, {"tol": 0}),
        ("max_sweeps", offset, {"max_sweeps": 0}),
    ]:
        with pytest.raises(InputError, match=message):
            solve_censored(kf, DELTA, table, **options)
