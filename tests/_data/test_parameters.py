import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spcore._base.checks import check_option
from spcore._data import check_gram_rank, check_rank, column_scales, parameter_vector
from spcore.exceptions import InputError


def by_columns(x, names, before=None, **options):
    check_rank(x, names, before=before, **options)


def by_gram(x, names, before=None, **options):
    squares = None if before is None else (before**2).sum(axis=0)
    check_gram_rank(x.T @ x, names, before=squares, **options)


@pytest.fixture
def x():
    return np.random.default_rng(0).normal(size=(40, 3))


@pytest.mark.parametrize("check", [by_columns, by_gram])
def test_collinear_columns_are_named_whatever_their_units(x, check):
    units = np.array([1e9, 1, 1e-9, 1e5])
    check(x * units[:3], "abc")
    check(np.c_[x, x[:, 0] + 1e-5 * x[::-1, 1]] * units, "abcd")
    with pytest.raises(InputError, match=r"'d' is a combination of 'a', 'c'\. Drop 1 column"):
        check(np.c_[x, x[:, 0] - x[:, 2]] * units, "abcd")
    with pytest.raises(InputError, match="'b' is all zero"):
        check(x * [1, 0, 1], "abc")


@pytest.mark.parametrize("check", [by_columns, by_gram])
def test_a_column_that_effects_reduce_to_rounding_noise_is_named(x, check):
    x[:, 1] = 0.1 * (1 + 1e-16 * np.arange(40))
    with pytest.raises(InputError, match="after demeaning: 'b' has no variation left"):
        check(x - x.mean(axis=0), "abc", before=x, after="demeaning")


def test_more_regressors_than_rows(x):
    with pytest.raises(InputError, match="3 regressors but only 2 rows"):
        check_rank(x[:2], "abc")


def test_column_scales_are_exact_powers_of_two():
    assert_array_equal(column_scales(np.full((2, 3, 3), [0, 1000, -0.13])), [1, 1024, 0.125])


def test_parameters_go_by_name_or_by_position():
    for params in ({"b": 2, "a": 1}, pd.Series({"b": 2, "a": 1}), [1, 2]):
        assert_array_equal(parameter_vector(params, ["a", "b"]), [1, 2])
    with pytest.raises(InputError, match="lacks 'b' and has the unknown 'c'"):
        parameter_vector({"a": 1, "c": 2}, ["a", "b"])
    with pytest.raises(InputError, match="must hold 2 values"):
        parameter_vector([1], ["a", "b"])


def test_an_unknown_option_lists_the_choices():
    for value in ("ML", ["ml"], np.ones(2)):
        with pytest.raises(InputError, match="method must be one of 'ml', None, not"):
            check_option("method", value, ("ml", None))
