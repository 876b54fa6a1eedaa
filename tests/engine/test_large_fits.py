"""The shortcuts of large and of wide fits give what the plain steps give."""

import pickle

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from genriesz_df.core import matrices
from genriesz_df.data.samples import moments
from genriesz_df.engine import folds as driver
from genriesz_df.learners.rank import RankFinder
from genriesz_df.solvers import newton


@pytest.mark.parametrize("function", [grr.ate, grr.att])
def test_shortcuts_change_no_number(monkeypatch, function):
    data = grr.datasets.binary_treatment(60_000, 12).assign(x2=lambda df: df.x2 + 1e4, x3=lambda df: df.x3 > 0)
    formula = "y ~ d | " + " + ".join(f"x{number + 1}" for number in range(12))
    monkeypatch.setattr(driver, "MANY_ROWS", 0)
    monkeypatch.setattr(newton, "COSTLY_HESSIAN", 2e6)
    quick = pickle.loads(pickle.dumps(function(formula, data)))
    estimates = quick.estimates
    monkeypatch.setattr(newton, "MODEST", 0)
    for module, name in (
        (driver, "MANY_ROWS"),
        (newton, "COSTLY_HESSIAN"),
        (moments, "MANY_CELLS"),
        (matrices, "PANELLED_CELLS"),
    ):
        monkeypatch.setattr(module, name, np.inf)
    plain = function(formula, data)
    np.testing.assert_allclose(estimates.iloc[:, :2], plain.estimates.iloc[:, :2], rtol=1e-8)
    np.testing.assert_allclose(quick.balance(), plain.balance(), atol=1e-8, rtol=1e-9)
    pd.testing.assert_frame_equal(quick.nuisances, plain.nuisances, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("spread", [1.0, 1e-5])
def test_leverages_keep_their_digits_for_an_outlier_and_for_near_copies(spread):
    matrix = np.random.default_rng(0).normal(size=(40_000, 30))
    matrix[:, 1] = matrix[:, 0] + spread * matrix[:, 1]
    matrix[777, 2] = 1e3
    orthogonal, triangle = np.linalg.qr(matrix)
    found = matrices.leverages(matrix, np.linalg.inv(triangle), np.ones(len(matrix)))
    np.testing.assert_allclose(found, (orthogonal**2).sum(axis=1), rtol=0, atol=1e-9)


def wide(rows, columns, treated):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(rows, columns))).add_prefix("x")
    return data.assign(d=np.arange(rows) < treated, y=random.normal(size=rows))


def test_more_columns_than_rows_are_refused_with_no_solve(monkeypatch):
    monkeypatch.delattr(RankFinder, "rank")
    with pytest.raises(grr.OverlapError, match=r"(?s)more columns than.*riesz_lam='cv'") as caught:
        grr.ate("y ~ d | .", wide(60, 320, 20))
    assert caught.value.rows.tolist() == list(range(20))
    assert "grr.att" not in str(caught.value)


def test_many_columns_that_are_copies_are_not_refused():
    data = wide(200, 2, 100)
    copies = pd.DataFrame({f"copy{number}": data.x0 * (number + 2) for number in range(310)})
    result = grr.ate("y ~ d | .", data.join(copies))
    np.testing.assert_allclose(result.tidy(), grr.ate("y ~ d | .", data).tidy(), rtol=1e-8)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(60_001, 1), (9_973, 21), (131, 600)])
def test_sums_in_runs_count_every_row_once(order, shape):
    random = np.random.default_rng(0)
    matrix = np.asarray(random.integers(-9, 9, shape), dtype=float, order=order)[3:]
    weight = random.integers(1, 9, len(matrix)) * 1.0
    np.testing.assert_array_equal(matrices.column_sums(matrix, weight), (matrix * weight[:, None]).sum(axis=0))
    np.testing.assert_array_equal(matrices.column_squares(matrix), (matrix**2).sum(axis=0))
