"""A group of by= takes the whole sample's degrees of freedom, and says so where its own are far fewer."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import genriesz_df as grr

FORMULA = "y ~ d | x"


def states(counties):
    """States with so many counties each, of 20 rows. The effect is zero on average, and varies by county."""
    random = np.random.default_rng(0)
    county = np.arange(20 * sum(counties)) // 20
    data = pd.DataFrame({"county": county, "state": np.repeat(range(len(counties)), counties)[county]})
    data["x"] = random.normal(size=len(data))
    data["d"] = data.index % 2
    data["half"] = data.index // 2 % 2
    shock = random.normal(size=sum(counties))[county]
    return data.assign(y=data.x + shock * (1 + data.d) + random.normal(size=len(data)))


@pytest.mark.parametrize("cov_type", ["CRV1", "CRV3"])
def test_groups_with_few_of_the_clusters_are_counted(cov_type):
    said = "too narrow in 2 of the 4 groups: they have as few as 9 clusters of county.* all 121. The default"
    with pytest.warns(grr.GRRWarning, match=said):
        grr.ate(FORMULA, states([12, 9, 50, 50]), by="state", cluster="county", cov_type=cov_type)


@pytest.mark.parametrize(("by", "cov_type"), [("half", "CRV3"), ("state", "CRV2")])
def test_groups_that_have_their_degrees_of_freedom_are_not(by, cov_type):
    with warnings.catch_warnings():
        warnings.simplefilter("error", grr.GRRWarning)
        grr.ate(FORMULA, states([12, 12, 12]), by=by, cluster="county", cov_type=cov_type)


def test_the_advice_gives_each_group_the_degrees_of_its_own_fit():
    data = states([12, 20, 50])
    keywords = {"cluster": "county", "cov_type": "CRV2"}
    alone = [grr.ate(FORMULA, own, **keywords).degrees_of_freedom.iloc[0] for _, own in data.groupby("state")]
    np.testing.assert_allclose(grr.ate(FORMULA, data, by="state", **keywords).degrees_of_freedom, alone)


def test_two_groups_are_compared_as_in_welchs_test():
    """With no covariates and like counties, a state's effect is the mean of its counties' differences."""
    data = states([6, 15])
    differences = data.pivot_table("y", ["state", "county"], "d").diff(axis=1)[1]
    welch = stats.ttest_ind(differences[0], differences[1], equal_var=False)
    result = grr.ate("y ~ d", data, by="state", cluster="county", cov_type="CRV2")
    assert result.t_test([1, -1]).pvalue == pytest.approx(welch.pvalue, rel=1e-8)
    assert result.equality_test().pvalue == pytest.approx(welch.pvalue, rel=1e-8)


@pytest.mark.parametrize("count", [4, 40])
def test_many_groups_pool_their_degrees_of_freedom(count):
    counties = np.resize([8, 12, 20], count)
    result = grr.ate("y ~ d", states(counties), by="state", cluster="county", cov_type="CRV2")
    precision = result.bse.to_numpy() ** -2
    mean = np.average(result.params, weights=precision)
    rank = count - 1
    degrees = rank * (rank + 1) / np.sum(2 * (1 - precision / precision.sum()) ** 2 / (counties - 1))
    statistic = precision @ (result.params - mean) ** 2 * (degrees - rank + 1) / (degrees * rank)
    test = result.equality_test()
    np.testing.assert_allclose([test.statistic, test.df_denom], [statistic, degrees - rank + 1], rtol=1e-8)


def test_groups_that_share_their_clusters_do_not():
    result = grr.ate(FORMULA, states([30]), by="half", cluster="county", cov_type="CRV2")
    assert result.equality_test().df_denom == result.degrees_of_freedom.min()


def test_a_test_over_many_groups_says_when_their_noise_adds_up():
    result = grr.ate("y ~ d", states([30] * 60), by="state", cluster="county", cov_type="CRV1")
    with pytest.warns(grr.GRRWarning, match="may reject too often.* about 30 clusters of county"):
        result.equality_test()
    with warnings.catch_warnings():
        warnings.simplefilter("error", grr.GRRWarning)
        result.wald_test(np.eye(60)[:2])
        result.with_covariance("CRV2").equality_test()
