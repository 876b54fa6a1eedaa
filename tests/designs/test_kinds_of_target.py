"""A target's clusters, a census, margins as people type them, and a survey's domain."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from tests.scenes import pupils, refusal


def test_other_errors_keep_the_targets_clusters_or_ask_for_a_refit(tmp_path):
    random, village = np.random.default_rng(0), np.arange(1200) // 30
    data = pd.DataFrame({"v": village, "x": random.normal(size=40)[village] + 0.3 * random.normal(size=1200)})
    data = data.assign(d=village % 2, y=village % 2 * (1 + 2 * data.x) + random.normal(size=1200))
    target = pd.DataFrame({"v": village + 40, "x": 0.7 * random.normal(size=40)[village]})
    result = grr.ate("y ~ d | x", data, target=target, cluster="v")
    expected = grr.ate("y ~ d | x", data, target=target, cluster="v", cov_type="CRV1")
    np.testing.assert_allclose(result.with_covariance("CRV1", "v", data).bse, expected.bse)
    grr.ate("y ~ d | x", data, target=target).save(tmp_path / "fit.grr")
    assert "needs a refit" in refusal(grr.load(tmp_path / "fit.grr").with_covariance, cluster="v", data=data)


@pytest.mark.parametrize("keywords", [{}, {"cluster": "block"}, {"cov_type": "HC0", "generator": "sq"}])
def test_a_census_table_gives_the_errors_of_its_margins(keywords):
    random = np.random.default_rng(0)
    cells = pd.DataFrame(itertools.product("fm", "abcde"), columns=["sex", "age"])
    cells["people"] = random.integers(500_000, 900_000, len(cells))
    data = cells.sample(2000, replace=True, random_state=0).reset_index(drop=True)
    data = data.assign(y=(data.sex == "f") + 2.0 * (data.age > "b") + random.normal(size=2000), block=data.index % 40)
    margins = {name: cells.groupby(name).people.sum() / cells.people.sum() for name in ("sex", "age")}
    census = {"formula": "y ~ sex + age", "data": data, "target": cells, "target_weights": "people"} | keywords
    assert "target_known=True" in refusal(grr.calibrate, **census)
    expected = grr.calibrate("y ~ sex + age", data, target=margins, **keywords)
    pd.testing.assert_frame_equal(grr.calibrate(**census, target_known=True).tidy(), expected.tidy())
    assert grr.calibrate(**census, target_known=False).bse.item() > 5 * expected.bse.item()


def test_series_are_shares_or_means_unless_they_are_long():
    data = pupils().assign(urban=lambda df: df.index % 2)

    def mean(column, target):
        weights = grr.calibrate(f"~ {' + '.join(target.keys())}", data, target=target).balancing_weights
        return np.average(column, weights=weights)

    assert mean(data.urban, {"urban": pd.Series({0: 0.2, 1: 0.8})}) == pytest.approx(0.8)
    assert mean(data.g == "a", {"g": pd.Series({"a": 0.3, "b": 0.7})}) == pytest.approx(0.3)
    assert mean(data.x1, pd.Series({"x1": 0.2, "x2": 0.1})) == pytest.approx(0.2)
    assert mean(data.x1, {"x1": data.x1[:200]}) == pytest.approx(data.x1[:200].mean())
    assert "add up to 100" in refusal(mean, data.urban, {"urban": pd.Series({0: 20, 1: 80})})
    assert "finite number" in refusal(mean, data.urban, {"urban": [0.2, 0.8]})


def test_a_statistic_in_a_term_is_the_datas_or_is_refused():
    data = pupils(800)
    target = data.loc[data.x1 > -0.5, ["x1"]]
    assert "Write its constants out" in refusal(grr.ate, "y ~ d | I(x1 > x1.median())", data, target=target)
    found, expected = (
        grr.ate(f"y ~ d | I({term})", data, target=target) for term in ("center(x1) > 0", f"x1 > {data.x1.mean()}")
    )
    np.testing.assert_allclose(found.tidy(), expected.tidy())


def test_a_domain_keeps_the_units_of_a_survey_without_strata(tmp_path):
    data = pupils(400).assign(w=lambda df: 1.0 * (df.village < 5), one=0)
    design = {"weights": "w", "cluster": "village", "cov_type": "CRV1"}
    totals = (grr.ate("y ~ d", data, **design).influence / data.w.sum()).groupby(data.village).sum()
    expected = np.sqrt(len(totals) / (len(totals) - 1) * totals @ totals)
    grr.ate("y ~ d", data, weights="w").save(tmp_path / "fit.grr")
    for result in (
        grr.ate("y ~ d", data, **design),
        grr.ate("y ~ d", data, survey_strata="one", **design),
        grr.ate("y ~ d", dd.from_pandas(data, 3), **design),
        grr.load(tmp_path / "fit.grr").with_covariance("CRV1", "village", data),
    ):
        assert result.bse["d"] == pytest.approx(expected) and result.df_resid == 4
