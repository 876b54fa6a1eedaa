"""Several arms, and groups."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import genriesz_df as grr
from tests.designs import witness
from tests.designs.witness import FORMULA, assert_matches, assert_same, balanced_mean, sandwich, scores

ARMS = "y ~ arm | x1 + x2"


@pytest.fixture
def df():
    return witness.cross_section()


@pytest.mark.parametrize(("estimand", "target"), [("ate", None), ("att", "food"), ("atc", "none")])
def test_several_arms_match_the_witness(df, estimand, target):
    x, y, arm = witness.columns(df), df.y.to_numpy(), df.arm.to_numpy()
    population = np.ones(len(df), dtype=bool) if target is None else arm == target

    def means(w):
        return np.array([balanced_mean(x, y, w, arm == level, population) for level in ("none", "cash", "food")])

    keywords = {"control": "none", "weights": "w"} | ({"treated": target} if estimand == "att" else {})
    result = getattr(grr, estimand)(ARMS, df, cov_type="HC0", **keywords)
    contrast, values, rows = np.array([[-1, 1, 0], [-1, 0, 1]]), means(df.w.to_numpy()), scores(means, df.w.to_numpy())
    assert list(result.params.index) == ["arm[T.cash]", "arm[T.food]"]
    assert_matches(result, contrast @ values, sandwich(rows @ contrast.T))
    assert_matches(result.with_covariance("CRV1", "g", df), contrast @ values, sandwich(rows @ contrast.T, df.g))
    np.testing.assert_allclose(result.potential_outcomes.estimate, values)
    np.testing.assert_allclose(result.potential_outcomes.std_error, np.linalg.norm(rows, axis=0), rtol=1e-5)


@pytest.mark.parametrize("cov_type", ["HC0", "HC2", "HC3"])
def test_without_interactions_the_arms_match_each_other_and_ra_is_ols(df, cov_type):
    result = grr.ate(ARMS, df, control="cash", generator="sq", interact=False, cov_type=cov_type)
    means = [np.average(df.x1, weights=result.balancing_weights * (df.arm == arm)) for arm in df.arm.unique()]
    assert np.ptp(means) < 1e-9
    result = result.with_estimator("ra")
    ols = smf.ols("y ~ arm + x1 + x2", df).fit(cov_type=cov_type)
    names = result.params.index
    assert_matches(result, ols.params[names], ols.cov_params().loc[names, names].to_numpy())
    assert result.equality_test().pvalue == pytest.approx(ols.wald_test([0, 1, -1, 0, 0], scalar=True).pvalue)


def test_the_att_of_several_arms_needs_its_arm(df):
    with pytest.raises(grr.DataError, match="treated="):
        grr.att(ARMS, df, control="none")


CALLS = {
    "ate": (grr.ate, FORMULA, {}),
    "att": (grr.att, FORMULA, {}),
    "atc": (grr.atc, FORMULA, {}),
    "arms": (grr.ate, ARMS, {"control": "none"}),
    "late": (grr.late, "y ~ took | x1 + x2", {"instrument": "d"}),
    "wide": (grr.did, FORMULA, {"pre": "before"}),
    "cross-sections": (grr.did, FORMULA, {"time": "time"}),
    "ame": (grr.ame, "y ~ x1 | x2", {}),
    "policy": (grr.policy_effect, "y ~ x1 | x2", {"policy": lambda df: 0.9 * df.x1 + 0.2}),
    "functional": (grr.functional, FORMULA, {"m": lambda df, gamma: df.x1 * (gamma(df.assign(d=1)) - gamma(df))}),
}


@pytest.mark.parametrize("cluster", [None, "h"])
@pytest.mark.parametrize("call", CALLS)
def test_groups_equal_separate_calls(call, cluster):
    df, (function, formula, keywords) = witness.cross_section(400), CALLS[call]
    together = function(formula, df, by="group", weights="w", cluster=cluster, **keywords)
    for group, part in df.groupby("group"):
        alone = function(formula, part, weights="w", cluster=cluster, **keywords)
        names = [f"{name}[group={group}]" for name in alone.params.index]
        np.testing.assert_allclose(together.params[names], alone.params, rtol=1e-7)
        np.testing.assert_allclose(together.cov_params().loc[names, names], alone.cov_params(), rtol=1e-6)
    test = together.equality_test()
    assert (test.df_num) == len(alone.params)


def test_clusters_that_span_groups_correlate_their_effects(df):
    x, y, d, group = witness.columns(df), df.y.to_numpy(), df.d.to_numpy() == 1, df.group.to_numpy()

    def effects(w):
        members = [group == "a", group == "b"]
        return np.array(
            [balanced_mean(x, y, w, d & own, own) - balanced_mean(x, y, w, ~d & own, own) for own in members]
        )

    values, covariance = effects(df.w.to_numpy()), sandwich(scores(effects, df.w.to_numpy()), df.g)
    result = grr.ate(FORMULA, df, by="group", weights="w", cluster="g", cov_type="CRV1")
    assert_matches(result, values, covariance)
    t = np.diff(values)[0] / np.sqrt(np.array([1, -1]) @ covariance @ [1, -1])
    assert result.equality_test().pvalue == pytest.approx(2 * stats.t(17).sf(abs(t)), rel=1e-4)


def test_a_term_that_is_constant_within_a_group_is_dropped_there(df):
    df["only_b"] = df.before * (df.group == "b")
    result = grr.att(FORMULA + " + only_b + C(group)", df, by="group")
    a, b = grr.att(FORMULA, df[df.group == "a"]), grr.att(FORMULA + " + only_b", df[df.group == "b"])
    assert_matches(result, [a.params["d"], b.params["d"]], np.diag([a.bse["d"], b.bse["d"]]) ** 2)


def test_a_group_without_an_arm_is_named_or_left_out(df):
    df.loc[df[df.d == 0].index[:9], "group"] = "c"
    with pytest.raises(grr.OverlapError, match=r"group=c.*d=1"):
        grr.ate(FORMULA, df, by="group")
    with pytest.warns(grr.GRRWarning, match="left out the group group=c"):
        result = grr.ate(FORMULA, df, by="group", overlap="drop")
    assert_same(result, grr.ate(FORMULA, df[df.group != "c"], by="group"))
    assert result.sample.equals((df.group != "c").rename("sample"))


def test_groups_with_gaps_keep_whole_number_names(df):
    df["group"] = np.where(np.arange(len(df)) < 4, np.nan, df.time)
    result = grr.ate(FORMULA, df, by="group")
    assert list(result.params.index) == ["d[group=0]", "d[group=1]"]
    assert result.nobs == len(df) - 4


@pytest.mark.parametrize("generator", witness.GENERATORS)
@pytest.mark.parametrize("call", ["arms", "late", "wide", "cross-sections"])
def test_each_design_has_the_derivative_of_its_estimate_as_influence(df, call, generator):
    """Growing one cluster's weights moves the estimate by that cluster's summed influence."""
    function, formula, keywords = CALLS[call]
    if generator == "pu":
        generator = grr.PU(upper=60)  # the default bound moves with the weights

    def fit(growth):
        weights = df.w * (1 + growth * (df.g == 3))
        return function(formula, df, generator=generator, cluster="g", weights=weights, tol=1e-12, **keywords)

    influence = pd.DataFrame(fit(0).influence).mul(df.w / df.w.sum(), axis=0)[df.g == 3].sum()
    np.testing.assert_allclose((fit(1e-4).params - fit(-1e-4).params) / 2e-4, influence, atol=2e-6)
