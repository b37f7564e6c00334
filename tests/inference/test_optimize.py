import numpy as np
import pytest
from scipy import optimize
from scipy.sparse.linalg import aslinearoperator

from spcore.exceptions import ConvergenceWarning, InputError, ParameterSpaceError
from spcore.inference import maximize, rival_notices, warn

HESSIANS = {"array": lambda h: h, "bfgs": lambda h: None, "operator": aslinearoperator}


def rosenbrock(wrap):
    return lambda x: (-optimize.rosen(x), -optimize.rosen_der(x), wrap(-optimize.rosen_hess(x)))


@pytest.mark.parametrize("kind", HESSIANS)
@pytest.mark.parametrize("start", [[-1.2, 1.0], [0.0, 1.0], [2.0, 2.0, 2.0, 2.0]])
def test_reaches_the_top_of_a_curved_ridge(kind, start):
    found = maximize(rosenbrock(HESSIANS[kind]), start, max_iter=200)
    assert found.converged
    assert found.notices == ()
    np.testing.assert_allclose(found.x, 1, atol=1e-6)


@pytest.mark.parametrize("kind", HESSIANS)
@pytest.mark.parametrize("seed", range(10))
def test_bounded_least_squares_matches_an_active_set_solver(kind, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(30, 15)) + rng.normal(size=(30, 1)), 4 * rng.normal(size=30)

    def objective(x):
        residual = b - a @ x
        return -residual @ residual / 2, a.T @ residual, HESSIANS[kind](-a.T @ a)

    found = maximize(objective, np.zeros(15), lower=-0.4, upper=0.5)
    exact = optimize.lsq_linear(a, b, bounds=(-0.4, 0.5), method="bvls", tol=1e-14)
    assert found.converged
    np.testing.assert_allclose(found.x, exact.x, atol=1e-6)
    np.testing.assert_array_equal(found.at_bound, exact.active_mask != 0)


def test_steps_back_into_the_parameter_space_and_keeps_the_state():
    def objective(x):
        if x[0] >= 1:
            raise ParameterSpaceError("outside")
        gap = 1 - x
        return np.log(gap[0]) + 1000 * x[0], 1000 - 1 / gap, -np.diag(gap**-2), x[0]

    found = maximize(objective, [0.0])
    assert found.x[0] == pytest.approx(0.999, abs=1e-9)
    assert found.state == found.x[0]


def test_units_do_not_change_the_path():
    scale = np.array([1e9, 1e-9])

    def scaled(x):
        value, gradient, hessian = rosenbrock(np.asarray)(x * scale)
        return value, gradient * scale, hessian * np.outer(scale, scale)

    plain = maximize(rosenbrock(np.asarray), [0.0, 1.0])
    found = maximize(scaled, [0.0, 1.0] / scale)
    assert found.iterations == plain.iterations
    np.testing.assert_allclose(found.x * scale, plain.x, rtol=1e-8)


def test_running_out_of_iterations_warns_at_the_callers_line():
    found = maximize(rosenbrock(np.asarray), [-1.2, 1.0], max_iter=2)
    assert not found.converged
    with pytest.warns(ConvergenceWarning, match="all 2 iterations") as caught:
        warn(found.notices)
    assert caught[0].filename == __file__


def test_a_wrong_gradient_is_not_reported_as_converged():
    assert not maximize(lambda x: (-x @ x, 1 - x, -np.eye(1)), [0.0]).converged


def test_nothing_to_choose():
    assert maximize(lambda x: (3.0, x, np.empty((0, 0))), []).converged


@pytest.mark.parametrize("option", [{"tol": 0}, {"tol": np.nan}, {"max_iter": -1}])
def test_bad_stopping_rules(option):
    with pytest.raises(InputError, match=next(iter(option))):
        maximize(rosenbrock(np.asarray), [0.0, 0.0], **option)


@pytest.mark.parametrize(("tilt", "warns"), [(1.0, True), (5.0, False)])
def test_a_second_peak_warns_only_when_it_is_close(tilt, warns):
    def objective(x):
        return tilt * x[0] - 20 * (x[0] ** 2 - 1) ** 2, tilt - 80 * x * (x**2 - 1), None

    peaks = [maximize(objective, [start]) for start in (1.0, -1.0)]
    (notice,) = rival_notices(peaks, ["lag"])
    assert (notice.category is not None) == warns
    assert "lag = -0.9" in notice.message
    assert rival_notices(peaks[:1], ["lag"]) == ()
