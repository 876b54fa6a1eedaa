import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import genriesz_df as grr
from tests.designs import witness
from tests.designs.witness import FORMULA, PANEL, sandwich, scores

FACTOR = np.sqrt(0.1 * 0.2 / 0.8)


@pytest.fixture
def df():
    return witness.cross_section()


def linear_fit(df, w, target, terms=("x1", "x2")):
    """The estimate, σ² and ν² of linear weights and a linear outcome model in each arm."""
    x, y, w = np.column_stack([np.ones(len(df)), *(df[term] for term in terms)]), df.y.to_numpy(), w / w.sum()
    goal, estimate, sigma2, nu2 = w[target] @ x[target] / w[target].sum(), 0, 0, 0
    for sign, arm in ((1, df.d.to_numpy() == 1), (-1, df.d.to_numpy() == 0)):
        inverse = np.linalg.inv((x[arm].T * w[arm]) @ x[arm])
        slopes = inverse @ x[arm].T @ (w * y)[arm]
        estimate += sign * goal @ slopes
        sigma2 += w[arm] @ (y - x @ slopes)[arm] ** 2
        nu2 += goal @ inverse @ goal
    return np.array([estimate, sigma2, nu2])


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_bounds_and_their_limits_match_the_witness(df, estimand, cluster):
    target = df.d.isin({"ate": [0, 1], "att": [1], "atc": [0]}[estimand]).to_numpy()

    def ends(w):
        estimate, sigma2, nu2 = linear_fit(df, w, target)
        return estimate + np.array([-0.5, 0.5]) * FACTOR * np.sqrt(sigma2 * nu2)

    keywords = {"generator": "sq", "weights": "w", "cluster": cluster, "cov_type": "CRV1" if cluster else "HC0"}
    bounds = getattr(grr, estimand)(FORMULA, df, **keywords).sensitivity(0.1, 0.2, rho=-0.5).bounds.loc["d"]
    values = ends(df.w.to_numpy())
    errors = np.sqrt(sandwich(scores(ends, df.w.to_numpy()), df.g if cluster else None).diagonal())
    critical = (stats.t(17) if cluster else stats.norm).ppf(0.95)
    np.testing.assert_allclose(bounds[["lower", "upper"]], values)
    np.testing.assert_allclose(bounds[["conf_low", "conf_high"]], values + [-critical, critical] * errors, atol=1e-5)


@pytest.mark.parametrize("function", [grr.ate, grr.ame])
def test_the_bound_is_the_omitted_variable_bias_of_ols(df, function):
    """Cinelli and Hazlett: with a left-out covariate's own partial R², the bound is exactly the long coefficient."""
    df["d"] = df.d + 0.1 * df.before * (function is grr.ame)
    short, long = smf.ols("y ~ d + x2", df).fit(), smf.ols("y ~ d + x2 + x1", df).fit()
    cf_d = 1 - smf.ols("d ~ x2 + x1", df).fit().ssr / smf.ols("d ~ x2", df).fit().ssr
    result = function("y ~ d | x2", df, generator="sq", interact=False)
    assert result.sensitivity(1 - long.ssr / short.ssr, cf_d).bounds.lower["d"] == pytest.approx(long.params["d"])


@pytest.mark.parametrize(
    ("function", "formula", "keywords"),
    [
        (grr.ame, "y ~ x1 | x2 + I(x1**2)", {}),
        (grr.policy_effect, "y ~ x1 | x2", {"policy": lambda df: df.x1 + 0.5}),
        (grr.did, FORMULA, {"time": "time"}),
        (grr.ate, "y ~ arm | x1", {"control": "none"}),
        (grr.ate, FORMULA, {"interact": False}),
    ],
)
def test_the_limits_of_other_estimands_follow_the_derivative_of_the_bound(df, function, formula, keywords):
    df["quarter"] = df.g % 4

    def bounds(grown):
        weights = 1 + 1e-5 * (df.quarter == grown)
        result = function(formula, df, generator="sq", weights=weights, cluster="quarter", cov_type="CRV1", **keywords)
        return result.sensitivity(0.3, 0.3).bounds

    centre = bounds(-1)
    rows = np.array([(bounds(quarter).upper - centre.upper) / 1e-5 for quarter in range(4)])
    errors = np.sqrt(sandwich(rows, range(4)).diagonal())
    np.testing.assert_allclose(centre.conf_high - centre.upper, stats.t(3).ppf(0.95) * errors, rtol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_at_the_robustness_values_the_bound_and_its_limit_reach_zero(df, sign):
    result = grr.att(FORMULA, df.assign(y=sign * df.y), cluster="g")
    found = result.sensitivity(rho=0.8)
    bound, limit = ("lower", "conf_low") if sign > 0 else ("upper", "conf_high")
    for value, column in ((found.robustness_value, bound), (found.robustness_value_alpha, limit)):
        assert result.sensitivity(value, value, rho=0.8).bounds.loc["d", column] == pytest.approx(0, abs=1e-9)
    assert grr.att("x2 ~ d", df).sensitivity(alpha=1e-6).robustness_value_alpha == 0


def test_a_benchmark_matches_a_refit_by_hand_on_the_same_rows(df):
    df.iloc[:15, df.columns.get_loc("x1")] = np.nan
    found = grr.ate(FORMULA, df, generator="sq", weights="w").sensitivity(rho=0.5, benchmark="x1", data=df)
    rows = df.dropna()
    long, short = (linear_fit(rows, rows.w.to_numpy(), rows.w.to_numpy() > 0, own) for own in (["x1", "x2"], ["x2"]))
    cf_y, cf_d, change = short[1] / long[1] - 1, long[2] / short[2] - 1, short[0] - long[0]
    bias = 0.5 * np.sqrt(cf_y * cf_d / (1 - cf_d) * long[1] * long[2])
    rho = change / np.sqrt((short[1] - long[1]) * (long[2] - short[2]))
    np.testing.assert_allclose(found.benchmarks.loc["x1"], [cf_y, cf_d, rho, change, long[0] - bias, long[0] + bias])


def test_a_benchmark_keeps_the_trimmed_sample(df):
    result = grr.ate(FORMULA, df, trim=(0.35, 0.65), missing="raise")
    kept, sets = df[result.sample], ["x1", ["x1", "x2"]]
    expected = grr.ate(FORMULA, kept).sensitivity(benchmark=sets, data=kept).benchmarks
    pd.testing.assert_frame_equal(result.sensitivity(benchmark=sets, data=df).benchmarks, expected)


def test_groups_equal_separate_calls(df):
    part = df[df.group == "b"]
    together = grr.att(FORMULA, df, by="group").sensitivity(benchmark="x1", data=df)
    alone = grr.att(FORMULA, part).sensitivity(benchmark="x1", data=part)
    np.testing.assert_allclose(together.bounds.loc["d[group=b]"], alone.bounds.loc["d"])
    np.testing.assert_allclose(together.benchmarks.loc["x1", "d[group=b]"], alone.benchmarks.loc["x1"])
    assert together.robustness_value["d[group=b]"] == pytest.approx(alone.robustness_value)


def test_an_aggregates_bound_is_the_average_of_its_cells():
    data = witness.panel(99)
    result = grr.did(FORMULA, data, **PANEL)
    cells = result.sensitivity().bounds.loc[["d[cohort=2, time=2]", "d[cohort=3, time=3]"]]
    found = result.aggregate("event").sensitivity(benchmark="x1", data=data)
    assert found.bounds.lower["d[event=0]"] == pytest.approx(cells.lower.mean())
    change = grr.did("y ~ d | x2", data, **PANEL).aggregate("event").params - result.aggregate("event").params
    np.testing.assert_allclose(found.benchmarks.change, change)


def test_a_benchmark_that_would_change_a_cells_units_is_refused():
    data = witness.panel()
    data.loc[(data.unit == 2) & (data.time == 2), "x2"] = np.nan
    with pytest.raises(grr.DataError, match="other units enter"):
        grr.did(FORMULA, data, **PANEL).sensitivity(benchmark="x2", data=data)


def test_refusals(df):
    plain = grr.ate(FORMULA, df)
    for result, keywords, message in [
        (plain, {"cf_d": 1}, "between 0 and 1"),
        (plain, {"benchmark": "x1"}, "Pass data="),
        (plain, {"benchmark": "x3", "data": df}, "not among the covariates"),
        (plain, {"benchmark": [1], "data": df}, "names of covariates"),
        (plain, {"benchmark": "x1", "data": df.assign(x2=df.before)}, "does not give the same fit"),
        (grr.ate(FORMULA, df, outcome_model="none"), {}, "outcome model"),
        (grr.ate(FORMULA, df, riesz_method="nn_matching"), {}, "matching"),
        (grr.late("y ~ took | x1", df, instrument="d"), {}, "reduced form"),
    ]:
        with pytest.raises(grr.GRRError, match=message):
            result.sensitivity(**keywords)
