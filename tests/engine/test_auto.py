import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import BayesianRidge, Ridge
from sklearn.tree import DecisionTreeRegressor

import genriesz_df as grr
from genriesz_df.learners.auto import AutoRegressor, Cases, trees
from genriesz_df.learners.auto.adaptive import Proposer, Shape, SplineFactor, evaluate, find_terms, stepwise
from genriesz_df.learners.auto.ridge import Bends, grouped_ridge, ridge
from genriesz_df.learners.auto.stack import consensus, convex_weights
from genriesz_df.learners.auto.trees import Bins
from tests.flexible import FORMULA, assert_recovers, confounded, curved, dosed


def cases(columns, outcome, weight=None, arm=None):
    arm = np.zeros(len(outcome), dtype=int) if arm is None else arm
    return Cases(columns, outcome, np.ones(len(outcome)) if weight is None else weight, arm, arm.max() + 1)


def regression(rows, width):
    random = np.random.default_rng(0)
    columns = random.normal(size=(rows, width))
    return columns, columns @ random.normal(size=width) / np.sqrt(width) + 0.7 * random.normal(size=rows)


@pytest.mark.parametrize("shape", [(80, 10), (40, 60)])
def test_ridge_has_the_least_generalised_cross_validation_error(shape):
    columns, outcome = regression(*shape)
    centred, n = columns - columns.mean(axis=0), len(outcome)

    def criterion(alpha):
        hat = 1 / n + centred @ np.linalg.solve(centred.T @ centred + alpha * np.eye(shape[1]), centred.T)
        freedom = n - np.trace(hat)
        return np.sum((outcome - hat @ outcome) ** 2) / freedom**2 if freedom >= 1 else np.inf

    expected = Ridge(min(n * 10 ** np.arange(4, -8, -0.25), key=criterion)).fit(columns, outcome)
    found = ridge(cases(columns, outcome))
    assert_allclose([*found.intercepts, *found.slopes], [expected.intercept_, *expected.coef_], atol=1e-8)


def test_one_group_is_bayesian_ridge():
    columns, outcome = regression(500, 10)
    found = grouped_ridge(cases(columns, outcome), columns, np.zeros(10, dtype=int))
    assert_allclose(found.slopes, BayesianRidge().fit(columns, outcome).coef_, rtol=1e-4)


def test_bends_are_natural_splines_with_unit_roughness():
    bends = Bends.fit(np.random.default_rng(0).exponential(size=50), 4)
    grid = np.linspace(bends.knots[0], bends.knots[-1], 20_001)
    spline = CubicSpline(bends.knots, bends(bends.knots), bc_type="natural")
    assert_allclose(bends(grid), spline(grid), atol=1e-10)
    assert_allclose(bends.slope(grid), spline(grid, 1), atol=1e-10)
    assert_allclose(spline(grid, 2).T @ spline(grid, 2) * (grid[1] - grid[0]), np.eye(4), atol=1e-5)


def test_an_unshrunk_tree_is_scikit_learns(monkeypatch):
    monkeypatch.setattr(trees, "LEAF_PRIOR", 1e-9)
    monkeypatch.setattr(trees, "LEARNING_RATE", 1.0)
    columns, outcome = regression(200, 3)
    columns = columns.round()
    expected = DecisionTreeRegressor(max_depth=3, min_samples_leaf=5).fit(columns, outcome).predict(columns)
    assert_allclose(trees.Booster(cases(columns, outcome)).grow()(columns), expected, atol=1e-7)


def test_convex_weights_against_a_general_optimiser():
    random = np.random.default_rng(0)
    errors = random.normal(size=(5, 100)) * [[0.3], [0.5], [1], [0.1], [3]] + np.outer(
        [1, 1, 1, 2, 1], random.normal(size=100)
    )
    best = minimize(
        lambda weights: np.mean((weights @ errors) ** 2),
        np.full(5, 0.2),
        bounds=[(0, 1)] * 5,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        tol=1e-12,
    )
    assert_allclose(convex_weights(errors), best.x, atol=1e-4)


def test_one_wild_split_barely_moves_the_prediction():
    assert_allclose(consensus(np.array([[1.0, 1.0], [1.1, 1.0], [1.2, 1.0], [1.5, 300.0]])), [1.2, 1.125])


SHAPES = {
    "linear": (5, lambda x: x[:, 0] - x[:, 1] + 0.5 * x[:, 2]),
    "additive": (5, lambda x: np.sin(2 * x[:, 0]) + np.abs(x[:, 1])),
    "index": (8, lambda x: np.exp(0.3 * x.sum(axis=1))),
    "ripple": (4, lambda x: 2 * np.sin(x[:, 0] + x[:, 1]) * np.cos(x[:, 1])),
    "steps": (5, lambda x: 3.0 * (x[:, 0] > 0.3) * (x[:, 1] > -0.5) - (x[:, 2] > 0)),
    "noise columns": (150, lambda x: x[:, 70] ** 2 + x[:, 5] + x[:, 5] * x[:, 70]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_stack_explains_nine_tenths_of_each_shape(shape):
    (width, truth), random = SHAPES[shape], np.random.default_rng(0)
    train, test = random.uniform(-2, 2, (2, 600, width))
    predict = AutoRegressor().fit(cases(train, truth(train) + 0.5 * random.normal(size=600)), None, 0)
    assert np.mean((predict(test, np.zeros(600, dtype=int)) - truth(test)) ** 2) < 0.1 * truth(test).var()


def test_a_step_is_fitted_at_its_full_height():
    """A shrunken step leaves confounding."""
    random = np.random.default_rng(0)
    train, test = random.normal(size=(2, 600, 6))

    def inside(x):
        return (x[:, 1] > 0) & (x[:, 2] > 0)

    outcome = 3 * inside(train) + train[:, 0] * train[:, 3] + 0.5 * random.normal(size=600)
    predicted = AutoRegressor().fit(cases(train, outcome), None, 0)(test, np.zeros(600, dtype=int))
    left = predicted - test[:, 0] * test[:, 3]
    assert_allclose(np.median(left[inside(test)]) - np.median(left[~inside(test)]), 3, atol=0.15)


def test_steps_are_found_where_they_are_and_seldom_in_lines():
    samples = np.random.default_rng(0).normal(size=(40, 300, 5))
    in_lines = [find_terms(cases(rows[:, 1:], rows[:, 0] + rows[:, 1])) for rows in samples]
    assert np.mean([terms == [(SplineFactor(0, Shape.LINE),)] for terms in in_lines]) > 0.8
    for rows in samples:
        inside = rows[:, 3] > 0.4
        (step,) = find_terms(cases(rows[:, 1:], 0.3 * rows[:, 0] + 2 * inside))[0]
        assert (step.column, step.is_step) == (2, True)
        assert rows[~inside, 3].max() < step.cut < rows[inside, 3].min()


def test_a_product_of_a_line_a_kink_and_a_step_is_found_within_one_arm():
    random = np.random.default_rng(0)
    train, test = random.normal(size=(2, 2000, 12))
    arm = np.arange(2000) % 2

    def truth(x):
        return x[:, 0] + np.maximum(x[:, 3] - 0.5, 0) * (1 + 2 * arm * x[:, 5] * (x[:, 7] > -0.3))

    predict = AutoRegressor().fit(cases(train, truth(train) + 0.2 * random.normal(size=2000), arm=arm), None, 0)
    assert np.mean((predict(test, arm) - truth(test)) ** 2) < 0.01 * truth(test).var()


def test_sums_over_bins_are_those_of_a_comparison():
    random = np.random.default_rng(0)
    by_column = np.array([random.normal(size=200), random.random(200) < 0.1, np.zeros(200), random.poisson(1, 200)])
    values = random.normal(size=(3, 200))
    bins = Bins(by_column, 16)
    above, totals = bins.above(bins.sums(values))
    assert_allclose(above, values @ (by_column[bins.owner] > bins.cuts[:, None]).T, atol=1e-10)
    assert_allclose(totals, np.tile(values.sum(axis=1)[:, None], 4))


def test_a_proposal_s_gain_is_that_of_least_squares():
    random = np.random.default_rng(0)
    columns = random.integers(-5, 6, (400, 3)) / 3
    sample = cases(columns, random.normal(size=400), weight=random.uniform(0.5, 2, 400))
    proposer = Proposer(sample, columns.T.copy())
    parent = (SplineFactor(0, Shape.RISING, -0.5),)
    values = evaluate([parent], columns.T)
    line, step, kink = proposer._gains([parent], values, sample.outcome)

    def explained(*features):
        rooted = (np.column_stack(features).T * values * np.sqrt(sample.share)).T
        return np.sum((rooted @ np.linalg.lstsq(rooted, sample.outcome * np.sqrt(sample.share), rcond=None)[0]) ** 2)

    place = proposer.bins.first[1] + 4
    x, ones, cut = columns[:, 1], np.ones(400), proposer.bins.cuts[place]
    assert_allclose(line[0, 1], explained(ones, x) - explained(ones))
    assert_allclose(step[0, place], explained(ones, x, x > cut) - explained(ones, x))
    assert_allclose(kink[0, place], explained(ones, x, np.maximum(x - cut, 0)) - explained(ones, x))


def test_stepwise_drops_what_later_features_make_idle():
    random = np.random.default_rng(0)
    first, second, idle, blur, noise = random.normal(size=(5, 500))
    features = np.column_stack([first + second + 0.5 * blur, idle, first, second, 2 * first])
    outcome = first + second + 0.3 * noise
    both = np.column_stack([features, outcome])
    places, coefficients = stepwise(both.T @ both, np.full(5, 12.0), 500, start=2, most=10)
    assert list(places) == [2, 3]
    assert_allclose(coefficients, np.linalg.lstsq(features[:, 2:4], outcome, rcond=None)[0])


def test_a_small_arm_borrows_from_a_large_one():
    random = np.random.default_rng(0)
    train, test = random.normal(size=(2, 600, 20))
    arm, slopes = (np.arange(600) < 40).astype(int), random.normal(size=20)
    outcome = train @ slopes + arm + random.normal(size=600)
    together = AutoRegressor().fit(cases(train, outcome, arm=arm), None, 0)(test, np.ones(600, dtype=int))
    alone = Ridge().fit(train[:40], outcome[:40]).predict(test)
    assert np.mean((together - test @ slopes - 1) ** 2) < 0.3 * np.mean((alone - test @ slopes - 1) ** 2)


def test_sampling_weights_choose_the_population():
    data = confounded(800)
    counted = np.arange(800) % 2 == 0
    data = data.assign(y=np.where(counted, data.y, 4 * data.d - 3 * data.x1), w=np.where(counted, 1e3, 1e-3))
    result = grr.ate(FORMULA, data, basis="auto", weights="w", folds=2)
    assert_recovers(result, 1.0, largest_error=0.08)
    assert np.std(result.nuisances.gamma_control - 1.5 * data.x1 - 0.5 * data.x2) < 0.2
    rescaled = grr.ate(FORMULA, data, basis="auto", weights=data.w * 1e-4, folds=2)
    assert_allclose(rescaled.params, result.params, rtol=1e-6)


def test_a_binary_outcome_gets_probabilities():
    data = confounded(1000)
    chances = [expit(2.5 * data.x1 + arm) for arm in (0, 1)]
    data["y"] = np.random.default_rng(1).random(1000) < np.where(data.d, chances[1], chances[0])
    result = grr.ate(FORMULA, data, basis="auto", folds=2)
    assert_recovers(result, np.mean(chances[1] - chances[0]), largest_error=0.03)
    assert result.nuisances[["gamma_control", "gamma_treated"]].stack().between(0, 1).all()


def test_several_arms():
    data = confounded(600)
    arm = data.d * (1 + np.arange(600) % 2)
    result = grr.ate(FORMULA, data.assign(d=arm, y=data.y + (arm == 2) * 2), basis="auto", control=0, folds=2)
    assert (result.bse < 0.08).all()
    assert (abs(result.params - [1, 3]) < 4 * result.bse).all()


def test_a_curved_dose_response():
    data = dosed(1200)
    data["y"] += np.sin(data.d) + data.x1**2
    result = grr.ame(FORMULA, data, basis="auto", folds=2)
    assert_recovers(result, 1 + np.cos(data.d).mean(), largest_error=0.04)


def test_the_weights_bend_when_the_propensity_does():
    data = curved(2000)
    result = grr.balance("d ~ x1 + x2", data, basis="auto", folds=2)
    square = ((data.x1 - 5e4) / 2e4) ** 2

    def gap(weights):
        return np.average(square, weights=weights * data.d) - np.average(square, weights=weights * (1 - data.d))

    assert abs(gap(result.balancing_weights)) < 0.25 * gap(1)


def test_the_seed_alone_decides():
    first, again, other = (grr.ate(FORMULA, confounded(100), basis="auto", folds=2, seed=seed) for seed in (3, 3, 4))
    pd.testing.assert_frame_equal(first.estimates, again.estimates, check_exact=True)
    assert first.params.iloc[0] != other.params.iloc[0]


@pytest.mark.parametrize("rows", [24, 60])
def test_an_outcome_without_noise_is_fitted_exactly(rows):
    data = confounded(rows)
    result = grr.ate(FORMULA, data.assign(y=2 * data.d + data.x1), basis="auto", folds=3)
    assert_allclose(result.params, 2, atol=1e-4)


def test_without_covariates_it_is_the_difference_in_means():
    data = confounded(100)
    data = pd.concat([data[data.d == arm][:40] for arm in (0, 1)])
    assert_allclose(grr.ate("y ~ d", data, basis="auto").params, data.groupby("d").y.mean().diff().iloc[1])


def test_no_extra_is_needed(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("sklearn")] + ["torch"]:
        monkeypatch.setitem(sys.modules, name, None)
    assert_recovers(grr.ate(FORMULA, confounded(200), basis="auto", folds=2), 1.0, largest_error=0.12)


def test_many_rows_need_no_square_matrix():
    columns, outcome = regression(20_000, 2)
    tracemalloc.start()
    try:
        predicted = AutoRegressor().fit(cases(columns, outcome), None, 0)(columns, np.zeros(20_000, dtype=int))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.1 * 8 * 20_000**2
    assert_allclose(np.std(outcome - predicted), 0.7, rtol=0.02)
