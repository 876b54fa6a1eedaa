"""The optimality conditions, checked from the data, and the solver against other programs."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso

import genriesz_df as grr
from genriesz_df.core.blocks import Blocks
from genriesz_df.generators import NAMED
from genriesz_df.generators.builtin import Exponential, Quadratic, WeightRange
from genriesz_df.solvers import problem as problem_module
from genriesz_df.solvers.newton import Limits, Unbounded, minimise
from genriesz_df.solvers.problem import Penalty, Problem, Weighted, independent_columns
from tests.data import NSW, load
from tests.simulation import GENERATORS, frame


def arm_problem(loss, rows=200, columns=6, shift=0.3, as_sparse=False):
    random = np.random.default_rng(0)
    features = np.column_stack([np.ones(rows), random.normal(size=(rows, columns))])
    target = np.append(1.0, shift * np.linspace(-1, 1, columns))
    parts = [sparse.csr_matrix(part) if as_sparse else part for part in np.array_split(features, 3)]
    blocks = Blocks([Weighted(part, np.full(part.shape[0], 0.5 / rows)) for part in parts])
    start = np.eye(columns + 1)[0] * loss.index_of(2.0)
    return Problem(blocks, loss, target, np.arange(columns + 1), rows), features, start


def penalty(lam, order, columns=6):
    return Penalty(np.append(0.0, np.full(columns, lam)), order)


@pytest.mark.parametrize("as_sparse", [False, True])
@pytest.mark.parametrize(("lam", "order"), [(0, 2), (0.2, 1), (0.1, 1.05), (0.1, 1.5), (1e-4, 1.5), (0.1, 2), (0.1, 4)])
@pytest.mark.parametrize("name", GENERATORS)
def test_balance_conditions(name, lam, order, as_sparse):
    loss = NAMED[name]._loss(WeightRange(1.0, 100.0))
    problem, features, start = arm_problem(loss, as_sparse=as_sparse)
    beta = minimise(problem, penalty(lam, order), start, Limits()).coefficients
    imbalance = features.T @ loss.slope(features @ beta) * 0.5 / len(features) - problem.target
    assert abs(imbalance[0]) < 1e-10
    moved = np.abs(beta[1:]) > 1e-8
    expected = -lam * np.sign(beta[1:]) * np.abs(beta[1:]) ** (order - 1)
    np.testing.assert_allclose(imbalance[1:][moved], expected[moved], atol=1e-9)
    assert np.all(np.abs(imbalance[1:][~moved]) <= lam + 1e-9)
    if order == 1:
        assert 0 < np.count_nonzero(beta[1:]) < 6  # exact zeros, which a smoothed penalty would not give


@pytest.mark.parametrize("order", [0, 1, 1.5, 2])
@pytest.mark.parametrize("generator", GENERATORS)
def test_balance_conditions_from_the_reported_weights(generator, order):
    data, lam = frame(), 0.05 if order else 0
    result = grr.ate("y ~ d | x1 + x2 + x3", data, generator=generator, riesz_lam=lam, riesz_penalty=f"l{order or 2}")
    columns = data[["x1", "x2", "x3"]]
    scaled = np.column_stack([np.ones(len(data)), (columns - columns.mean()) / columns.std(ddof=0)])
    loss = NAMED[generator]._loss(WeightRange(1.0, 100.0))
    for arm in (0, 1):
        weights, own = result.balancing_weights[data.d == arm].to_numpy(), scaled[data.d == arm]
        imbalance = (own.T @ weights / len(data) - scaled.mean(axis=0))[1:]
        inside = weights > loss.bounds[0]
        beta = np.linalg.lstsq(own[inside], [loss.index_of(weight) for weight in weights[inside]], rcond=None)[0][1:]
        moved = np.abs(beta) > 1e-9
        np.testing.assert_allclose(np.abs(imbalance[moved]), lam * np.abs(beta[moved]) ** max(order - 1, 0), atol=1e-9)
        assert np.abs(imbalance).max() <= lam * max(1, np.abs(beta).max()) + 1e-9


@pytest.mark.parametrize("columns", [6, 300])
def test_lasso_equals_scikit_learns(columns):
    problem, features, start = arm_problem(Quadratic(), rows=100, columns=columns)
    outcome = features[:, 1] - features[:, 2] + np.random.default_rng(1).normal(size=100)
    problem = Problem(problem.blocks, problem.loss, features.T @ outcome * 0.5 / 100, problem.columns, 100)
    ours = minimise(problem, penalty(0.04, 1, columns), start, Limits()).coefficients
    theirs = Lasso(alpha=0.08, tol=1e-13, max_iter=100_000).fit(features[:, 1:], outcome)
    np.testing.assert_allclose(ours, np.append(theirs.intercept_, theirs.coef_), atol=1e-8)


@pytest.mark.parametrize("as_sparse", [False, True])
def test_more_features_than_rows_never_forms_their_hessian(as_sparse, monkeypatch):
    problem, features, start = arm_problem(Exponential(), rows=40, columns=500, as_sparse=as_sparse)
    sizes, gram = [], problem_module.gram
    monkeypatch.setattr(
        problem_module, "gram", lambda matrix, weight: sizes.append(matrix.shape[1]) or gram(matrix, weight)
    )
    beta = minimise(problem, penalty(0.5, 2, 500), start, Limits()).coefficients
    imbalance = features.T @ np.exp(features @ beta) * 0.5 / 40 - problem.target
    np.testing.assert_allclose(imbalance, -penalty(0.5, 2, 500).strength * beta, atol=1e-10)
    assert set(sizes) == {40}


@pytest.mark.parametrize("name", GENERATORS[1:])
def test_an_unreachable_target_gives_a_direction_that_proves_it(name):
    problem, features, start = arm_problem(NAMED[name]._loss(WeightRange(0.0, 1e4)), shift=4)
    with pytest.raises(Unbounded) as caught:
        minimise(problem, penalty(0, 2), start, Limits(max_iter=30))
    assert problem.target @ caught.value.direction > (features @ caught.value.direction).max()


@pytest.mark.parametrize("generator", GENERATORS)
def test_newton_steps_on_nsw(generator):
    steps = grr.att(NSW, load("nsw_cps"), generator=generator).diagnostics.iterations
    assert steps == 1 if generator == "sq" else steps <= 16


@pytest.mark.parametrize("keywords", [{}, {"riesz_method": "logit"}, {"generator": "sq", "outcome_model": "logit"}])
def test_no_number_from_a_fit_that_stops_short(keywords):
    with pytest.raises(grr.ConvergenceError, match="Raise max_iter"):
        grr.ate("binary ~ d | x1 + x2", frame(), max_iter=1, **keywords)


def test_collinear_columns_go_and_earlier_ones_stay():
    columns = np.random.default_rng(0).normal(size=(400, 150))
    columns[:, [3, 70, 149]] = np.column_stack(
        [columns[:, 0] - columns[:, 1], np.zeros(400), columns[:, 60:68].sum(axis=1)]
    )
    assert np.flatnonzero(~independent_columns(columns.T @ columns)).tolist() == [3, 70, 149]


def test_a_start_from_a_subsample_and_reused_hessians_reach_the_same_optimum(monkeypatch):
    data, formula = grr.datasets.binary_treatment(40_000, 4), "y ~ d | x1 + x2 + x3 + x4"
    plain = grr.ate(formula, data).estimates
    monkeypatch.setattr("genriesz_df.solvers.newton.COSTLY_HESSIAN", 0)
    np.testing.assert_allclose(grr.ate(formula, data).estimates, plain, rtol=1e-9)
