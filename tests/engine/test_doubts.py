"""An interval that cannot be trusted says so, and a warning says what is true."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import genriesz_df as grr
from genriesz_df import messages
from genriesz_df.engine.preparation import HANDFUL, Tally
from tests.data import load


def told(result, kind=None):
    notices = (one["notice"] if one.is_a(messages.in_parts) else one for one in result._record.cautions)
    return [notice for notice in notices if kind is None or notice.is_a(kind)]


def rare(events, size=1.0):
    data = grr.datasets.binary_treatment(600)
    happened = np.where(data.d == 1, data.d.cumsum() <= events, data.index % 5 == 0)
    return data.assign(y=happened * size)


@pytest.mark.parametrize("function", [grr.ate, grr.att, grr.atc])
@pytest.mark.parametrize("events", [0, 1, HANDFUL, HANDFUL + 1])
def test_an_arm_with_a_handful_of_events(function, events):
    data = rare(events, size=np.arange(1, 601))
    expected = [messages.few_events("y", "d=1", 0, events, data.d.sum())] * (events <= HANDFUL)
    assert told(function("y ~ d | x1", data), messages.few_events) == expected


def test_few_events_in_groups_partitions_and_a_continuous_treatment():
    data = rare(2).assign(y=lambda data: 1 - data.y)
    assert (
        told(grr.ate("y ~ d | x1", dd.from_pandas(data, npartitions=7), cov_type="HC3"), messages.few_events)[0][
            "events"
        ]
        == 2
    )
    assert told(grr.ate("y ~ d | x1", data.assign(half=data.index % 2), by="half", cov_type="HC3"), messages.few_events)
    assert told(grr.ame("y ~ x2 | x1", data.query("d == 1"), cov_type="HC3"), messages.few_events)[0]["usual"] == 1


def few_treated(events):
    """60 of 2,000 rows are treated, and a fifth of the others have an event."""
    random = np.random.default_rng(0)
    row = np.arange(2000)
    return pd.DataFrame(
        {
            "d": (row < 60) * 1,
            "dose": (row < 60) * random.uniform(1, 2, 2000),
            "x": random.normal(size=2000),
            "y": np.where(row < 60, row < events, row % 5 == 0) * 1,
        }
    )


def contrast(df, gamma):
    return gamma(df.assign(d=1)) - gamma(df.assign(d=0))


WITHOUT_ARMS = {
    "policy": lambda df: grr.policy_effect("y ~ d", df, policy=lambda rows: rows.assign(d=1)),
    "functional": lambda df: grr.functional("y ~ d", df, m=contrast),
    "signed": lambda df: grr.functional("y ~ d", df, m=contrast, sign=lambda rows: 2 * rows.d - 1),
    "cross-fitted": lambda df: grr.functional("y ~ d", df, m=contrast, cross_fit=True),
    "dose": lambda df: grr.ame("y ~ dose | x", df, interact=False),
    "dask": lambda df: grr.ame("y ~ dose | x", dd.from_pandas(df, npartitions=3), interact=False),
}


@pytest.mark.parametrize("estimand", WITHOUT_ARMS)
@pytest.mark.parametrize("events", [0, HANDFUL, HANDFUL + 1])
def test_few_events_on_the_rows_that_carry_an_estimand_without_arms(estimand, events):
    expected = [messages.few_events("y", "large positive weights", 0, events, 60)] * (events <= HANDFUL)
    assert told(WITHOUT_ARMS[estimand](few_treated(events)), messages.few_events) == expected


def test_few_events_among_the_negative_weights_and_for_one_outcome():
    data = few_treated(0).assign(d=lambda df: 1 - df.d)
    results = grr.functional("x + y ~ d", data, m=contrast)
    assert told(results["y"], messages.few_events) == [messages.few_events("y", "large negative weights", 0, 0, 60)]
    assert not told(results["x"], messages.few_events)


@pytest.mark.parametrize(
    ("keywords", "remedy"),
    [
        ({}, {"max_smd": 0.3}),
        ({"riesz_lam": 1e-6}, {"riesz_lam": 1.0}),
        ({"riesz_method": "logit"}, {"riesz_lam": 1.0}),
        ({"riesz_method": "nn_matching"}, {"neighbors": 30}),
    ],
)
def test_the_advice_on_concentrated_weights_spreads_them(keywords, remedy):
    data = grr.datasets.binary_treatment(300)
    data["x1"] += 1.3 * data.d
    notice = told(grr.att("y ~ d | x1", data, **keywords), messages.concentrated_weights)[0]
    assert notice["keywords"] == ("trim", *remedy)
    assert ("max_smd" in str(notice)) == ("max_smd" in remedy)
    weights = grr.att("y ~ d | x1", data, **keywords | remedy).balancing_weights[data.d == 0]
    assert weights.sum() ** 2 / (weights**2).sum() > 1.2 * notice["ess"]


def test_one_sided_noncompliance_is_no_lack_of_events():
    data = grr.datasets.noncompliance(400)
    assert not told(grr.late("y ~ d | x1", data.assign(d=data.d * data.z), instrument="z"), messages.few_events)


def test_the_tally_counts_as_pandas_does_however_the_rows_are_cut():
    random = np.random.default_rng(0)
    for _ in range(300):
        values = np.zeros(random.integers(1, 60))
        values[random.random(len(values)) < random.random() / 4] = random.integers(1, 3)
        first, *others = (Tally.of(part) for part in np.split(values, np.sort(random.integers(len(values), size=2))))
        counts = pd.Series(values).value_counts()
        assert sum(others, first).counts == (counts.to_dict() if counts.iloc[1:].sum() <= HANDFUL else None)


def test_a_false_rejection_for_want_of_events_comes_with_the_warning():
    silent = 0
    for seed in range(150):
        random = np.random.default_rng(seed)
        data = pd.DataFrame({"d": np.arange(2000) < 60, "y": random.random(2000) < 0.02})
        result = grr.ate("y ~ d", data)
        silent += result.pvalues.iloc[0] < 0.05 and not told(result, messages.few_events)
    assert silent <= 0.05 * 150


@pytest.mark.parametrize(
    ("keywords", "biased"),
    [
        ({"max_smd": 0.1}, "RW"),
        ({"riesz_lam": 0.1}, "RW"),
        ({"riesz_lam": 0.1, "riesz_method": "logit"}, "RW"),
        ({"outcome_lam": 0.1}, "RA"),
        ({}, None),
    ],
)
def test_a_penalised_headline_is_not_debiased(keywords, biased):
    result = grr.ate("y ~ d | x1 + x2", grr.datasets.binary_treatment(400), **keywords)
    for name in ("RA", "RW", "ARW", "TMLE"):
        assert told(result.with_estimator(name), messages.penalised_headline) == [messages.penalised_headline(name)] * (
            name == biased
        )


def test_regression_alone_is_least_squares_in_each_arm():
    data = grr.datasets.binary_treatment(400)
    data["x1"] += 8 * data.d
    with pytest.warns(grr.GRRWarning, match="RA extrapolates"):
        result = grr.ate("y ~ d | x1", data, estimator="ra", overlap="raise")
    ols = smf.ols("y ~ d * center(x1)", data).fit()
    assert result.params["d"] == pytest.approx(ols.params["d"])
    assert list(result.estimates.index) == ["RA"]
    assert told(result, messages.regression_alone) == [messages.regression_alone(("x1",))]
    with pytest.raises(grr.GRRError, match="only RA"):
        result.with_estimator("arw")
    with pytest.raises(grr.GRRError, match="No weights can balance"):
        _ = result.balancing_weights


def test_uneven_sampling_weights_are_told_from_poor_overlap():
    data = grr.datasets.binary_treatment(60).assign(w=np.exp(2 * np.random.default_rng(2).normal(size=60)))
    result = grr.ate("y ~ d", data, weights="w")
    kish = data.groupby("d").w.agg(lambda w: w.sum() ** 2 / (w**2).sum())
    assert [notice["sampling_ess"] for notice in told(result, messages.uneven_sampling_weights)] == pytest.approx(
        kish.tolist()
    )
    assert not told(result, messages.concentrated_weights)


def test_each_kind_of_warning_is_told_once_with_a_count():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        formula = "np.log(violent) ~ law | np.log(income) + density + afam"
        result = grr.did(formula, load("guns"), unit="state", time="year", overlap="drop")
    [left_out] = told(result, messages.cells_left_out)
    assert (len(left_out["cells"]), left_out["out_of"], len(result.params)) == (86, 220, 134)
    kinds = [notice.topic for notice in told(result)]
    assert len(seen) == len(kinds) == len(set(kinds)) < 10


def test_parts_with_other_figures_are_counted():
    parts = {f"g={number}": [messages.few_events("y", "d=1", 0, number, 50)] for number in range(4)} | {"g=9": []}
    [notice] = messages.merged(parts)
    assert (notice["places"], notice["others"], notice["parts"]) == (("g=0",), ("g=1", "g=2", "g=3"), 5)


def test_a_covariate_that_one_group_lacks():
    data = grr.datasets.binary_treatment(400).assign(half=lambda data: data.index % 2)
    result = grr.ate("y ~ d | x1", data.assign(x1=data.x1.where(data.half == 0)), by="half", missing="indicator")
    assert told(result, messages.unrecorded_in_group) == [messages.unrecorded_in_group("x1")]


def test_a_learner_without_folds_is_not_called_cross_fitted():
    model = pytest.importorskip("sklearn.linear_model").Ridge()
    with pytest.warns(grr.GRRWarning, match="With a learner, RA is not debiased"):
        grr.ate("y ~ d | x1", grr.datasets.binary_treatment(200), outcome_model=model, cross_fit=False, estimator="ra")
