import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

import genriesz_df as grr
from tests.designs import witness
from tests.designs.witness import FORMULA, PANEL

REPS = 19_999


@pytest.fixture
def df():
    df = witness.cross_section()
    return df.assign(y=df.y - 0.6 * df.d, near=df.y - 0.7 * df.d + 0.4 * df.before)


def step_down(t, correlation, degrees_of_freedom=np.inf):
    """Romano and Wolf's p-values from the multivariate t itself."""
    draws = np.abs(stats.multivariate_t(shape=correlation, df=degrees_of_freedom, seed=0).rvs(100_000))
    t = np.abs(np.asarray(t))
    raw = np.array([(draws[:, t <= own].max(axis=1) >= own).mean() for own in t])
    return np.array([raw[t >= own].max() for own in t])


@pytest.mark.parametrize(("n", "cluster"), [(180, None), (180, "h"), (1100, None)])
def test_pointwise_intervals_agree_with_the_analytic_ones(n, cluster):
    result = grr.ate(FORMULA, witness.cross_section(n), cluster=cluster)
    table = result.bootstrap(REPS).loc["d"]
    assert table.conf_high - table.conf_low == pytest.approx(np.ptp(result.conf_int().to_numpy()), rel=0.025)
    assert (table.band_low, table.band_high) == (table.conf_low, table.conf_high)


def test_the_band_of_independent_groups_is_sidaks(df):
    table = grr.ate("y ~ d", df, by="arm", cov_type="HC3").bootstrap(REPS, alpha=0.1)
    critical = stats.norm.ppf((1 + 0.9 ** (1 / 3)) / 2)
    np.testing.assert_allclose((table.band_high - table.estimate) / table.std_error, critical, rtol=0.02)


def test_the_seed_settles_the_draws(df):
    result = grr.ate(FORMULA, df)
    assert result.bootstrap(99, seed=1).equals(result.bootstrap(99, seed=1))
    assert not result.bootstrap(99, seed=1).equals(result.bootstrap(99, seed=2))


def test_adjusted_p_values_over_effects():
    data = witness.panel()
    events = grr.did(FORMULA, data.assign(y=data.y - data.d * 5), cluster="g", cov_type="CRV3", **PANEL).aggregate(
        "event"
    )
    np.testing.assert_allclose(events.adjusted_pvalues("holm"), multipletests(events.pvalues, method="holm")[1])
    expected = step_down(events.tvalues, events.cov_params() / np.outer(events.bse, events.bse), 13)
    np.testing.assert_allclose(events.adjusted_pvalues("romano_wolf", REPS), expected, atol=0.012)


@pytest.mark.parametrize("method", ["fdr_bh", "fdr_by"])
@pytest.mark.parametrize("formula", ["y + near + before + x2 ~ d | x1", "y ~ arm | x1"])
def test_false_discovery_rates(df, formula, method):
    df["y"] += 1.5 * df.d + 2 * (df.arm == "cash")
    results = grr.ate(formula, df, by="group", control="none" if "arm" in formula else 0)
    p = results.tidy().p_value
    penalty = 1 if method == "fdr_bh" else sum(1 / rank for rank in range(1, len(p) + 1))
    steps = penalty * p * len(p) / p.rank()
    expected = p.map(lambda own: min(1.0, steps[p >= own].min()))
    pd.testing.assert_series_equal(results.adjusted_pvalues(method), expected, check_names=False)


def test_adjusted_p_values_over_outcomes_with_their_own_rows(df):
    df.iloc[:20, df.columns.get_loc("near")] = np.nan
    results = grr.ate("y + near + before ~ d | x1", df, cov_type="HC0")
    tidy = results.tidy()
    np.testing.assert_allclose(results.adjusted_pvalues("Holm"), multipletests(tidy.p_value, method="holm")[1])
    influence = pd.concat([result.influence for result in results.values()], axis=1).fillna(0)
    expected = step_down(tidy.statistic, influence.corr())
    np.testing.assert_allclose(results.adjusted_pvalues("romano_wolf", REPS), expected, atol=0.012)


def test_copies_of_an_outcome_cost_nothing(df):
    results = grr.ate("y + I(2 * y) + I(1 - y) ~ d | x1", df, cluster="g")
    np.testing.assert_allclose(results.adjusted_pvalues("romano_wolf", REPS), results[0].pvalues["d"], atol=0.01)


@pytest.mark.parametrize("formula", ["y + z ~ d", "z + y ~ d"])
def test_outcomes_of_a_panel_may_lack_different_units_and_clusters(formula):
    data = witness.panel().assign(g=lambda df: df.unit // 5)
    data["z"] = (data.y + data.x2).where(data.unit.between(5, 89))
    results = grr.did(formula, data, cluster="g", cov_type="CRV1", **PANEL).aggregate("overall")
    table = results.bootstrap(REPS)
    np.testing.assert_allclose(table.std_error, results.tidy().std_error)
    sums = pd.concat([one.influence.groupby(data.g).sum() for one in results.values()], axis=1)
    draws = stats.multivariate_t(shape=sums.corr(), df=16, seed=0).rvs(100_000)
    critical = np.quantile(np.abs(draws).max(axis=1), 0.95)
    np.testing.assert_allclose((table.band_high - table.estimate) / table.std_error, critical, rtol=0.025)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cluster": ["g", "h"]}, "in one way"),
        ({"riesz_method": "nn_matching"}, "not valid for matching"),
        ({"repeats": 2}, "repeats=1"),
    ],
)
def test_what_has_no_single_influence_is_refused(df, keywords, message):
    for result in (grr.ate(FORMULA, df, **keywords), grr.ate("y + near ~ d | x1", df, **keywords)):
        with pytest.raises(grr.GRRError, match=message):
            result.bootstrap()
        assert (result.adjusted_pvalues("holm").to_numpy() >= result.tidy().p_value.to_numpy()).all()
