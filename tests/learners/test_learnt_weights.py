"""RieszBoost, RieszForest and RieszNet, against known representers and known effects."""

import pickle
import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from genriesz_df.generators import NAMED, SQ, UKL
from genriesz_df.generators.builtin import WeightRange
from genriesz_df.learners.weights.learnt import learner as side_fit
from genriesz_df.learners.weights.learnt import trees
from genriesz_df.learners.weights.learnt.learner import SideFit
from genriesz_df.learners.weights.learnt.loss import RieszLoss, Stopping, WeightLink
from tests.benchmarks.populations import Population
from tests.benchmarks.representers import draw, squared_error
from tests.flexible import FORMULA, assert_recovers, ate_functional, confounded, dosed, encouraged

pytest.importorskip("lightgbm")
NEEDS_TORCH = pytest.mark.skipif(find_spec("torch") is None, reason="needs torch")
DEFAULT = [grr.RieszBoost(), grr.RieszForest(), pytest.param(grr.RieszNet(), marks=NEEDS_TORCH)]
SMALL = [grr.RieszBoost(8), grr.RieszForest(8), pytest.param(grr.RieszNet(max_steps=12), marks=NEEDS_TORCH)]
BOOST = {"riesz_method": grr.RieszBoost(), "folds": 2}
LINEAR = {"outcome_model": "linear"}
ALONE = {"outcome_model": "none"}


def stepped(n=1200, seed=0):
    """The propensity is 0.25 or 0.75, by the sign of a product, so every linear term is balanced already."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.uniform(-1, 1, (n, 2)), columns=["x1", "x2"])
    p = np.where(data.x1 * data.x2 > 0, 0.75, 0.25)
    d = (random.random(n) < p).astype(int)
    return data.assign(d=d, y=d + p + random.normal(size=n), p=p, alpha=d / p - (1 - d) / (1 - p))


@pytest.mark.parametrize("method", DEFAULT, ids=repr)
def test_steps_and_interactions_are_learnt_far_better_than_by_linear_balance(method):
    formula, data = draw("steps", "ate", 3000, seed=0)
    result = grr.ate(formula, data, riesz_method=method, folds=3, **LINEAR)
    assert squared_error(result, data) < 0.6 * squared_error(grr.ate(formula, data), data)


@pytest.mark.parametrize("method", DEFAULT, ids=repr)
def test_an_average_derivative_is_recovered_where_the_linear_fit_misses_it(method):
    formula, data = draw("curves", "ame", 2000, seed=0, covariates=2)
    data["y"] = np.sin(data.d) + 0.3 * (data.d - data.alpha) + np.random.default_rng(1).normal(size=len(data))
    truth = np.cos(data.d).mean()
    result = grr.ame(formula, data, riesz_method=method, folds=2, **ALONE)
    assert_recovers(result, truth, largest_error=0.04)
    linear_fit = grr.ame(formula, data)
    assert squared_error(result, data) < 0.6 * squared_error(linear_fit, data)
    assert abs(result.params.iloc[0] - truth) < abs(linear_fit.params.iloc[0] - truth)


@pytest.mark.parametrize("generator", [*NAMED, grr.Bregman(lambda t: t * np.log(t) - t, np.log, np.exp, np.reciprocal)])
def test_every_generator_is_boosted(generator):
    data = stepped(2000)
    result = grr.ate(FORMULA, data, generator=generator, **BOOST, **ALONE)
    assert squared_error(result, data) < 0.5 * squared_error(grr.ate(FORMULA, data), data)


@pytest.mark.parametrize("generator", NAMED.values(), ids=NAMED)
def test_the_gradient_is_that_of_the_loss_and_vanishes_at_the_ratio(generator):
    mass = np.array([3.0, 2.0, 1.0] * 20)
    target_moments = np.array([5.0, 6.0, 4.0] * 20)
    loss = RieszLoss.of(generator._loss(WeightRange(1.0, 100.0)), mass, target_moments, np.zeros((60, 1)))
    index = np.linspace(-0.2, 0.2, 60)
    slopes = [(loss.corrected(index + step) - loss.corrected(index - step)) / 2e-6 for step in 1e-6 * np.eye(60)]
    np.testing.assert_allclose(loss.descent(index)[0], slopes, atol=1e-6)
    link = loss.link
    best = np.array([link.index_of(ratio) for ratio in target_moments / mass])
    np.testing.assert_allclose(loss.descent(best)[0], 0, atol=1e-9)
    np.testing.assert_allclose(link.weight(best), target_moments / mass)


@pytest.mark.parametrize("generator", [SQ(), UKL()], ids=repr)
def test_the_correction_bounds_a_loss_that_would_fall_without_end(generator):
    is_own = np.arange(200) % 2 == 0
    loss = RieszLoss.of(generator._loss(WeightRange(0.0, 100.0)), 1.0 * is_own, 1.0 * ~is_own, np.zeros((200, 1)))
    loss = replace(loss, link=replace(loss.link, high=np.inf))
    path = [height * ~is_own for height in (0.0, 2.0, 100.0, 200.0)]  # ever larger where only the target has rows
    assert np.all(np.diff([loss.plain(index)[0] for index in path]) < 0)
    assert loss.corrected(path[0]) == loss.plain(path[0])[0]
    assert loss.corrected(path[3]) > loss.corrected(path[2]) > loss.corrected(path[0])
    assert np.all(loss.descent(path[2])[0][~is_own] > 0)


def test_without_the_correction_the_weights_run_away_where_an_arm_has_no_rows(monkeypatch):
    """No treated row has x1 above 0.3, so even the held-out loss falls without end. No range holds the index here."""
    data = stepped(600)
    data.loc[data.x1 > 0.3, "d"] = 0
    link_of = WeightLink.of
    with_learnt = SideFit.with_learnt
    indexes = []

    def recorded(fit, found, places):
        indexes.append((fit.task.start + found.out_of_fold).max())
        return with_learnt(fit, found, places)

    def largest_weight():
        indexes.clear()
        grr.atc(FORMULA, data, riesz_method=grr.RieszBoost(300, learning_rate=1.0), folds=2, **ALONE)
        return np.exp(max(indexes))  # over the mean weight

    monkeypatch.setattr(SideFit, "with_learnt", recorded)
    monkeypatch.setattr(WeightLink, "of", lambda *given, largest: link_of(*given, largest=1e30))
    corrected = largest_weight()
    monkeypatch.setattr(RieszLoss, "_surplus", property(lambda self: self.mass))
    assert corrected < 300  # the rows of a training fold
    assert largest_weight() > 1e6


def test_held_out_stopping_keeps_an_experiments_weights_equal(monkeypatch):
    data = stepped(1000).assign(d=np.random.default_rng(1).permutation(1000) % 2)
    result = grr.ate(FORMULA, data, riesz_method=grr.RieszBoost(learning_rate=1.0), **ALONE)
    assert np.mean((result.riesz.abs() - 2) ** 2) < 0.1
    assert result.diagnostics.iterations < 10
    monkeypatch.setattr(Stopping, "is_over", lambda self, number: False)
    monkeypatch.setattr(Stopping, "improves", lambda self, number, values: setattr(self, "best", values) or True)
    monkeypatch.setattr(side_fit, "rebalanced", lambda loss, features, *indexes: (1.0, np.zeros(features.shape[1])))
    unguarded = grr.ate(FORMULA, data, riesz_method=grr.RieszBoost(60, learning_rate=1.0), folds=2, **ALONE)
    assert unguarded.diagnostics.riesz_loss.sum() > result.diagnostics.riesz_loss.sum() + 1


@pytest.mark.parametrize("method", SMALL, ids=repr)
def test_units_weights_scale_and_threads_change_nothing_and_the_seed_does(method):
    data = stepped(300).assign(w=lambda df: 1 + df.p, x2=lambda df: (3 * df.x2).round(), fold=np.arange(300) % 2)
    keywords = {"riesz_method": method, "weights": "w", "folds": "fold", **LINEAR}
    result = grr.ate(FORMULA, data, **keywords)
    other_units = data.assign(x1=5e4 + 2e4 * data.x1, x2=1e-3 * data.x2, w=1e3 * data.w, y=100 * data.y + 7)
    np.testing.assert_allclose(grr.ate(FORMULA, other_units, n_jobs=2, **keywords).riesz, result.riesz, rtol=1e-4)
    assert not np.allclose(grr.ate(FORMULA, data, seed=1, **keywords).riesz, result.riesz, rtol=1e-3)


def test_a_derivatives_weights_follow_the_treatments_unit():
    data = dosed(300)
    keywords = {"riesz_method": grr.RieszBoost(8), "folds": 2, **ALONE}
    in_millions = grr.ame(FORMULA, data.assign(d=1e6 * data.d), **keywords)
    np.testing.assert_allclose(1e6 * in_millions.riesz, grr.ame(FORMULA, data, **keywords).riesz, rtol=1e-4, atol=1e-6)


def test_sampling_weights_set_the_population():
    """The sample is an experiment. In the population that the weights describe, the propensity is p."""
    data = stepped(2000).assign(d=np.random.default_rng(1).permutation(2000) % 2)
    data = data.assign(w=np.where(data.d, data.p, 1 - data.p))
    result = grr.ate(FORMULA, data, weights="w", **BOOST, **ALONE)
    assert np.average((result.riesz.abs() - 1 / data.w) ** 2, weights=data.w) < 0.4  # equal weights have 1.33


@pytest.mark.parametrize("method", SMALL[:2], ids=repr)
def test_inner_splits_keep_clusters_whole(method, monkeypatch):
    data = stepped(80).loc[np.repeat(np.arange(80), 4)].reset_index(names="village")
    grow = trees.Grower.grow
    checked = []

    def grown(self, gradient, curvature):
        checked.extend(np.atleast_2d(curvature > 0).sum(axis=1) % 4)  # a village has four like rows
        grow(self, gradient, curvature)

    monkeypatch.setattr(trees.Grower, "grow", grown)
    grr.ate(FORMULA, data, riesz_method=method, cluster="village", folds=2, **ALONE)
    assert checked and not any(checked)


def test_other_estimands_are_recovered_by_the_weights_alone():
    data = confounded(1500)
    for estimand in (grr.att, grr.atc):
        assert_recovers(estimand(FORMULA, data, **BOOST, **ALONE), 1, 0.2)
    assert_recovers(grr.did("after ~ d | x1 + x2", data, pre="before", **BOOST, **ALONE), 1, 0.2)
    assert_recovers(grr.late(FORMULA, encouraged(1500), instrument="z", **BOOST, **ALONE), 1, 0.25)
    assert_recovers(grr.policy_effect(FORMULA, dosed(1500), policy=lambda df: df.d + 0.5, **BOOST, **ALONE), 0.5, 0.06)
    arms = grr.ate(
        "y ~ d | x0 + x1", Population(3000, 2).three_arms(np.random.default_rng(0)), control=0, **BOOST, **ALONE
    )
    assert np.all(np.abs(arms.params - [1, 2]) < 4 * arms.bse) and arms.bse.max() < 0.12


def test_a_mediator_and_another_population_are_weighted_to():
    data = confounded(1200)
    data["m"] = data.d + np.random.default_rng(1).normal(size=len(data))
    parts = grr.mediate(FORMULA, data.assign(y=data.y + data.m), mediator="m", **BOOST, **LINEAR)
    assert np.all(np.abs(parts.params - [2, 1, 1]) < 4 * parts.bse) and parts.bse.max() < 0.1
    target = data.loc[data.x2 > 0, ["x1", "x2"]]
    result = grr.ate(FORMULA, data.assign(y=data.y + data.d * (data.x2 > 0)), target=target, **BOOST, **ALONE)
    assert_recovers(result, 2, 0.2)


@pytest.mark.parametrize("sign", [None, lambda df: 2 * df.d - 1])
def test_a_functional_has_its_representer_learnt(sign):
    data = stepped(2000)
    result = grr.functional(FORMULA, data, m=ate_functional, sign=sign, **BOOST, **ALONE)
    assert squared_error(result, data) < 0.6 * squared_error(grr.ate(FORMULA, data), data)


@NEEDS_TORCH
def test_the_networks_outcome_head_shapes_the_weights_unless_it_is_switched_off():
    import torch

    data = stepped(400)
    state = torch.random.get_rng_state()

    def weights(outcome, importance):
        method = grr.RieszNet(outcome_weight=importance, max_steps=16)
        return grr.ate(FORMULA, data.assign(y=outcome), riesz_method=method, folds=2, **LINEAR).riesz

    with torch.no_grad():
        assert weights(data.y, 0).equals(weights(data.x1**2, 0))
    assert not weights(data.y, 1).equals(weights(data.x1**2, 1))
    assert torch.equal(state, torch.random.get_rng_state())


def test_the_default_is_cross_fitted_with_the_stack_and_survives_files(tmp_path):
    result = grr.ate(FORMULA, confounded(150), riesz_method=grr.RieszBoost(max_trees=5))
    text = str(result.summary())
    assert all(words in text for words in ("RieszBoost(max_trees=5)", "stacked learners", "5 folds"))
    assert_recovers(result, 1, 0.2)
    result.save(tmp_path / "whole.grr")
    result.save(tmp_path / "bare.grr", rows=False)
    for copy in (pickle.loads(pickle.dumps(result)), grr.load(tmp_path / "whole.grr"), grr.load(tmp_path / "bare.grr")):
        pd.testing.assert_frame_equal(copy.tidy(), result.tidy())
        pd.testing.assert_series_equal(copy.diagnostics.riesz_loss, result.diagnostics.riesz_loss)


def test_the_riesz_loss_is_the_held_out_squared_one_whatever_the_generator():
    """With one dummy, every generator's weight is a cell's rows over its arm's rows, in the other fold."""
    data = stepped(400).assign(cell=lambda df: df.p > 0.5, fold=np.arange(400) % 2)
    expected = []
    for arm in (0, 1):
        shares = (data.d == arm).groupby([1 - data.fold, data.cell]).mean()
        omega = 1 / shares[list(zip(data.fold, data.cell))].to_numpy()
        omega /= np.mean(omega * (data.d == arm))
        expected.append(np.mean((data.d == arm) * omega**2 - 2 * omega))
    for keywords in ({"generator": "sq"}, {"generator": "bkl"}, {"riesz_method": "logit"}):
        result = grr.ate("y ~ d | cell", data, folds="fold", **keywords)
        np.testing.assert_allclose(result.diagnostics.riesz_loss, expected, rtol=1e-6)
    assert "riesz_loss" not in grr.ate("y ~ d | cell", data).diagnostics


def test_the_riesz_loss_of_a_derivative_is_near_minus_the_mean_square_of_its_representer():
    result = grr.ame(FORMULA, dosed(4000).assign(d=lambda df: 2 * df.d), cross_fit=True)
    assert result.diagnostics.riesz_loss.sum() == pytest.approx(-1 / 4, rel=0.1)


def test_a_rigid_outcome_model_and_too_few_rows_are_told():
    data = stepped(100).assign(d=np.arange(100) < 4)
    told = " ".join(grr.att(FORMULA, data, **BOOST, **LINEAR).diagnostics.warnings)
    assert "remove only part of the bias" in told
    assert "are equal in some folds" in told


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: grr.RieszBoost(learning_rate=2), "at most 1"),
        (lambda df: grr.RieszForest(n_trees=0.5), "n_trees=0.5 must be a whole number"),
        (lambda df: grr.RieszNet(outcome_weight=-1), "non-negative"),
        (lambda df: grr.ate(FORMULA, df, riesz_method=grr.RieszBoost), "with its brackets"),
        (lambda df: grr.ate(FORMULA, df, outcome_model=grr.RieszNet()), "Pass it as riesz_method="),
        (lambda df: grr.ate(FORMULA, df, basis="auto", **BOOST), "Leave out basis="),
        (lambda df: grr.ate(FORMULA, df, generator=grr.UKL(floor=3), **BOOST), "must average"),
        (lambda df: grr.ame("y ~ x1 | x2", df, generator="ukl", **BOOST), "either sign"),
        (lambda df: grr.dose_response("y ~ x1 | x2", df, **BOOST), "no representer"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(grr.GRRError, match=message):
        call(stepped(100))


@pytest.mark.parametrize(("method", "extra"), [(grr.RieszForest(), "lightgbm"), (grr.RieszNet(), "torch")])
def test_a_missing_extra_is_named(method, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(ImportError, match=rf"genriesz_df\[{extra}\]"):
        grr.ate(FORMULA, stepped(100), riesz_method=method)


def test_dask_refuses_a_learner_by_name():
    frames = pytest.importorskip("dask.dataframe")
    with pytest.raises(grr.GRRError, match=r"riesz_method=RieszBoost\(\)"):
        grr.ate(FORMULA, frames.from_pandas(stepped(100), npartitions=2), riesz_method=grr.RieszBoost())
