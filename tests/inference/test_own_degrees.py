"""An effect keeps its own degrees of freedom beside one that has few."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import genriesz_df as grr

CRV2 = {"cluster": "c", "cov_type": "CRV2"}
DATA = grr.datasets.noncompliance(1680).assign(
    c=np.arange(1680) // 20, g=lambda df: np.where(df.c < 81, "big", "small")
)
BIG = DATA[DATA.g == "big"]


def test_romano_wolf_and_the_bootstrap():
    result = grr.ate("y ~ z | x1", DATA.assign(y=DATA.y - 0.35 * DATA.z), by="g", **CRV2)
    assert result.degrees_of_freedom.min() < 2.1 < 70 < result.degrees_of_freedom.max()
    # The groups are independent, so Šidák's correction is exact.
    drawn = result.bootstrap(40_000)
    for column, level in (("conf_low", 0.95), ("band_low", 0.95**0.5)):
        expected = stats.t.ppf((1 + level) / 2, result.degrees_of_freedom)
        np.testing.assert_allclose((drawn.estimate - drawn[column]) / drawn.std_error, expected, rtol=0.05)
    assert result.adjusted_pvalues("romano_wolf").iloc[0] < 2 * result.pvalues.iloc[0] + 0.002


def test_anderson_rubin_sensitivity_and_moderators_are_those_of_the_group_alone():
    together, alone = (
        grr.late("y ~ d | x1", data, instrument="z", **CRV2, by=by) for data, by in ((DATA, "g"), (BIG, None))
    )
    np.testing.assert_allclose(
        together.anderson_rubin()["d[g=big]"].intervals, alone.anderson_rubin().intervals, rtol=1e-3
    )
    together, alone = (grr.ate("y ~ z | x1", data, **CRV2, by=by) for data, by in ((DATA, "g"), (BIG, None)))
    np.testing.assert_allclose(together.sensitivity().bounds.iloc[0], alone.sensitivity().bounds.iloc[0], rtol=1e-3)
    found = together.heterogeneity("x1", DATA).predict({"x1": 1.0}).iloc[0]
    expected = alone.heterogeneity("x1", BIG).predict({"x1": 1.0}).iloc[0]
    assert found.conf_low == pytest.approx(expected.conf_low, rel=1e-3)
    assert (found.estimate - found.band_low) / found.std_error < 2.4


def test_each_restriction_of_a_t_test_and_each_effect_in_a_file_without_rows(tmp_path):
    result = grr.ate("y ~ z | x1", DATA, by="g", **CRV2)
    np.testing.assert_allclose(result.t_test(np.eye(2)).pvalue, result.pvalues)
    result.save(tmp_path / "fit.grr", rows=False)
    doubled = grr.load(tmp_path / "fit.grr").contrast("2 * z[g=big]")
    assert doubled.pvalues.item() == pytest.approx(result.pvalues.iloc[0], abs=0, rel=1e-9)


def test_bounds_on_trends():
    data = grr.datasets.staggered_panel(300).assign(g=lambda df: np.where(df.unit < 260, "big", "small"))
    data["c"] = np.where(data.unit < 260, data.unit, 1000 + data.unit % 3)
    together, alone = (
        grr.did("y ~ d", frame, unit="unit", time="year", by=by, **CRV2).trend_sensitivity(M=[0.5])
        for frame, by in ((data, "g"), (data[data.g == "big"], None))
    )
    np.testing.assert_allclose(together.intervals.iloc[0], alone.intervals.iloc[0], rtol=1e-3)


def test_a_surveys_subgroup_counts_its_own_units_less_its_own_strata():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"stratum": np.arange(40).repeat(60), "psu": np.tile(np.arange(3).repeat(20), 40)})
    data = data.assign(north=data.stratum < 5, d=random.integers(2, size=2400), y=random.normal(size=2400))
    result = grr.ate("y ~ d", data, by="north", survey_strata="stratum", cluster="psu")
    assert result.degrees_of_freedom.tolist() == [105 - 35, 15 - 5]
    assert result.contrast("d[north=True] - d[north=False]").df_resid == 120 - 40
