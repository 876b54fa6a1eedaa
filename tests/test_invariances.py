"""What must not move an estimate, or its standard error."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import genriesz_df as grr
from genriesz_df.core import blocks
from genriesz_df.data.formula import encoding
from tests.simulation import GENERATORS, frame

FORMULA = "y ~ d | x1 + x2 + C(g)"
seeded = settings(max_examples=20, derandomize=True, database=None, deadline=None, phases=[Phase.generate])
samples = st.integers(0, 10_000).map(lambda seed: frame(seed=seed))
functions = st.sampled_from([grr.ate, grr.att, grr.atc])
methods = st.sampled_from(
    [
        *({"generator": name} for name in GENERATORS),
        {"riesz_method": "logit"},
        {"riesz_lam": 0.1, "outcome_lam": 0.1},
        {"riesz_penalty": "l1", "riesz_lam": 0.03, "outcome_penalty": "l1.5", "outcome_lam": 0.05},
        {"interact": False},
        {"cluster": "village", "weights": "w"},
        {"max_smd": 0.05},
    ]
)


def assert_same(left, right):
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(left.estimates[columns], right.estimates[columns], rtol=1e-8, atol=1e-10)


@seeded
@given(samples, functions, methods, st.integers(0, 100))
def test_row_order(data, function, keywords, seed):
    shuffled = function(FORMULA, data.sample(frac=1, random_state=seed), **keywords)
    original = function(FORMULA, data, **keywords)
    assert_same(shuffled, original)
    np.testing.assert_allclose(shuffled.balancing_weights.sort_index(), original.balancing_weights, atol=1e-8)


@seeded
@given(
    samples,
    functions,
    methods | st.just({"cross_fit": True, "riesz_lam": "cv"}),
    st.integers(25, 100),
    st.sampled_from([1, 2]),
)
def test_block_size_and_threads(data, function, keywords, rows, jobs):
    whole = function(FORMULA, data, **keywords)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "MIN_BLOCK_ROWS", rows)
        patch.setattr(blocks, "BLOCK_CELLS", 1)
        cut = function(FORMULA, data, n_jobs=jobs, **keywords)
    assert len(cut._record.fits[0].held_rows()) > 2
    assert_same(cut, whole)
    np.testing.assert_allclose(cut.balance(), whole.balance(), atol=1e-8)


@seeded
@given(samples, functions, methods)
def test_sparse_storage(data, function, keywords):
    dense = function(FORMULA, data, **keywords)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(encoding, "SPARSE_CELLS", 0)
        patch.setattr(encoding, "SPARSE_DENSITY", 2)
        sparse = function(FORMULA, data, **keywords)
    assert not isinstance(sparse._record.fits[0].held_rows()[0].columns, np.ndarray)
    assert_same(sparse, dense)
    np.testing.assert_allclose(sparse.balance(), dense.balance(), atol=1e-8)


@seeded
@given(samples, functions, methods, st.integers(-9, 9), st.floats(-1e4, 1e4))
def test_units_and_origin_of_a_covariate(data, function, keywords, power, origin):
    changed = data.assign(x1=(data.x1 + origin) * 10.0**power)
    assert_same(function(FORMULA, changed, **keywords), function(FORMULA, data, **keywords))


def test_origin_under_a_square():
    formula, data = "y ~ d | x1 + I(x1**2)", frame()
    moved, plain = grr.ate(formula, data.assign(x1=data.x1 + 2000)), grr.ate(formula, data)
    np.testing.assert_allclose(moved.tidy().iloc[:, :2], plain.tidy().iloc[:, :2], rtol=1e-6)


@seeded
@given(samples, functions, methods)
def test_a_duplicated_column(data, function, keywords):
    doubled = function(FORMULA + " + again", data.assign(again=3 * data.x2 - 1), **keywords)
    assert_same(doubled, function(FORMULA, data, **keywords))
    assert doubled.diagnostics.dropped_terms == ["again"]
    assert "again" in str(doubled.summary())


@seeded
@given(samples, functions, methods | st.just({"cross_fit": True}), st.floats(-1e4, 1e4))
def test_a_constant_added_to_the_outcome(data, function, keywords, constant):
    assert_same(function(FORMULA, data.assign(y=data.y + constant), **keywords), function(FORMULA, data, **keywords))


@seeded
@given(samples, methods)
def test_swapping_the_arms(data, keywords):
    swapped = data.assign(d=1 - data.d, y=-data.y)
    assert_same(grr.ate(FORMULA, swapped, **keywords), grr.ate(FORMULA, data, **keywords))
    assert_same(grr.atc(FORMULA, swapped, **keywords), grr.att(FORMULA, data, **keywords))


@seeded
@given(samples, functions, methods.filter(lambda keywords: not {"weights", "max_smd"} & set(keywords)))
def test_whole_number_weights_are_repeated_rows(data, function, keywords):
    counts = 1 + data.village % 3
    weighted = function(FORMULA, data, weights=counts, **keywords)
    repeated = function(FORMULA, data.loc[data.index.repeat(counts)], **keywords)
    np.testing.assert_allclose(weighted.estimates["estimate"], repeated.estimates["estimate"], rtol=1e-8)
    means = [name for name in weighted.balance() if name.startswith("mean")]
    np.testing.assert_allclose(weighted.balance()[means], repeated.balance()[means], atol=1e-8)
