"""The warning that a basis misses confounding, against the bias that it really leaves."""

import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import genriesz_df as grr
from genriesz_df.core import blocks
from genriesz_df.engine import remaining_bias
from tests.bases.designs import Design
from tests.flexible import assert_recovers

FORMULA = "y ~ d | x1 + x2"
LINES = grr.Polynomial(1)


def bent(n=2000, in_outcome=1.0, in_treatment=1.0, seed=0):
    """The effect is 1. A step in x1, which no line can see, may move the outcome and the treatment."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.uniform(-2, 2, (n, 2)), columns=["x1", "x2"])
    step = (data.x1.abs() > 1) - 0.5
    d = 1 * (random.random(n) < 0.5 + 0.4 * in_treatment * step)
    dose = in_treatment * step + random.normal(size=n)
    rest = in_outcome * step + data.x2 + random.normal(size=n)
    return data.assign(d=d, dose=dose, y=d + rest, response=dose + rest, village=np.arange(n) // 10)


def stated_bias(function, *arguments, **keywords):
    """The result, and the bias that its warning states in standard errors, if it has one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", grr.GRRWarning)
        result = function(*arguments, **keywords)
    found = re.search(r"depend on x1.*about ([\d.]+) standard errors", " ".join(result.diagnostics.warnings))
    return result, found and float(found[1])


@pytest.mark.parametrize(
    "fit",
    [
        partial(grr.ate, FORMULA),
        partial(grr.att, FORMULA),
        partial(grr.ate, FORMULA, folds=2),
        partial(grr.ate, FORMULA, cluster="village"),
        partial(grr.ate, FORMULA, weights="w"),
        partial(grr.ate, FORMULA, target=bent(1500, seed=1)[["x1", "x2"]]),
        partial(grr.ame, "response ~ dose | x1 + x2"),
    ],
    ids=["ate", "att", "cross-fitted", "clusters", "weights", "target", "ame"],
)
def test_the_stated_bias_is_the_real_one(fit):
    result, stated = stated_bias(fit, bent(6000).assign(w=1 + np.arange(6000) % 3), basis=LINES)
    real = (result.params.iloc[0] - 1) / result.bse.iloc[0]
    assert real > 8
    assert stated == pytest.approx(real, rel=0.3)


@pytest.mark.parametrize("right", ["in_outcome", "in_treatment"])
def test_one_right_model_is_enough(right):
    draws = [bent(600, seed=seed, **{right: 0.0}) for seed in range(20)]
    assert sum(bool(stated_bias(grr.ate, FORMULA, data, basis=LINES)[1]) for data in draws) <= 1


def test_copies_within_a_cluster_are_no_evidence():
    draws = [bent(150, in_outcome=0.0, seed=seed).rename_axis("row").reset_index() for seed in range(10)]
    copied = [data.loc[data.index.repeat(8)].reset_index(drop=True) for data in draws]
    assert sum(bool(stated_bias(grr.ate, FORMULA, data, basis=LINES, cluster="row")[1]) for data in copied) <= 1


def test_a_shape_in_the_treated_outcome_does_not_bias_the_att():
    data = bent(in_outcome=0.0)
    data["y"] += 2 * data.d * (data.x1.abs() > 1)
    assert stated_bias(grr.att, FORMULA, data, basis=LINES)[1] is None
    assert stated_bias(grr.atc, FORMULA, data, basis=LINES)[1] > 5


def test_the_advice_works():
    result, stated = stated_bias(grr.ate, FORMULA + " + I(abs(x1) > 1)", bent(), basis=LINES)
    assert stated is None
    assert_recovers(result, 1.0, largest_error=0.06)


def test_units_and_blocks_change_nothing(monkeypatch):
    data = bent()
    plain = stated_bias(grr.ate, FORMULA, data, basis=LINES)[1]
    monkeypatch.setattr(blocks, "MIN_BLOCK_ROWS", 300)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 1)
    moved = data.assign(x1=1e4 * data.x1 + 3e5, y=data.y / 1e3 + 40)
    assert stated_bias(grr.ate, FORMULA, moved, basis=LINES)[1] == plain > 5


def test_a_part_of_many_rows_stands_for_them_all(monkeypatch):
    data = bent(8000)
    whole = stated_bias(grr.ate, FORMULA, data, basis=LINES)[1]
    monkeypatch.setattr(remaining_bias, "MAX_ROWS", 2000)
    assert_allclose(stated_bias(grr.ate, FORMULA, data, basis=LINES)[1], whole, rtol=0.25)


@pytest.mark.parametrize("basis", [grr.Nystroem(40), grr.RandomFourier(40)], ids=str)
def test_kernels_see_a_curve_beside_forty_dummies(basis):
    design = Design("dummies", n=1500)
    result = stated_bias(grr.ate, design.formula, design.draw(np.random.default_rng(0)), basis=basis, folds=2)[0]
    assert_recovers(result, 1.0, largest_error=0.075)


def test_a_curve_warns_once():
    curves = [
        grr.dose_response("response ~ dose | x1 + x2", bent(), basis=LINES, at=[-1, 0, 1]),
        grr.qte(FORMULA, bent(), basis=LINES),
    ]
    assert [sum("misses confounding" in text for text in one.diagnostics.warnings) for one in curves] == [1, 1]


@pytest.mark.parametrize(
    ("keywords", "is_told"),
    [({"outcome_model": "linear"}, True), ({}, False), ({"outcome_basis": grr.Polynomial(2)}, False)],
)
def test_forest_leaves_for_both_models_bring_a_warning(keywords, is_told):
    result = grr.ate(FORMULA, bent(300, in_outcome=0.0), basis=grr.ForestLeaves(3), folds=2, **keywords)
    assert any("With ForestLeaves for both models" in text for text in result.diagnostics.warnings) == is_told
