"""Quantile effects, against R's quantreg and against distribution functions from grr.ate."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import genriesz_df as grr
from tests.designs.curve_checks import assert_is_a_whole_result, study

DF = study()


def weighted_quantile(values, weights, q):
    ordered = values.sort_values()
    return ordered[weights[ordered.index].cumsum() >= q * weights[ordered.index].sum()].iloc[0]


def test_agrees_with_quantreg():
    # rq(y ~ d, tau = c(.25, .5, .75), weights = bw), with bw from grr.balance("d ~ x1 + x2")
    np.testing.assert_allclose(grr.qte("y ~ d | x1 + x2", DF).params, [1.907882514, 2.121146181, 2.156309822])
    # summary(rq(y ~ d, tau = t), se = "nid"), whose bandwidth is that of both arms together
    result = grr.qte("y ~ d", DF, q=[0.21, 0.52, 0.77])
    np.testing.assert_allclose(result.params, [2.1682827922, 2.4022389931, 2.5986083120])
    np.testing.assert_allclose(result.bse, [0.2386877873, 0.1870047749, 0.2365684115], rtol=0.1)
    assert list(result.params.index) == ["d[q=0.21]", "d[q=0.52]", "d[q=0.77]"]


@pytest.mark.parametrize(
    ("estimand", "keywords"),
    [
        ("att", {"weights": "w"}),
        ("atc", {"generator": "bkl"}),
        ("ate", {"trim": (0.3, 0.7)}),
        ("ate", {"riesz_method": "logit"}),
        ("ate", {"cross_fit": True}),
    ],
)
def test_weights_alone_give_weighted_quantiles(estimand, keywords):
    weights = grr.balance("d ~ x1 + c", DF, estimand=estimand, **keywords).balancing_weights.dropna()
    arms = [DF.y[weights.index][DF.d == arm] for arm in (0, 1)]
    expected = [weighted_quantile(arms[1], weights, q) - weighted_quantile(arms[0], weights, q) for q in (0.3, 0.8)]
    result = grr.qte("y ~ d | x1 + c", DF, q=[0.3, 0.8], estimand=estimand, estimator="rw", **keywords)
    np.testing.assert_allclose(result.params, expected)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"outcome_model": "logit"}, {"outcome_model": LogisticRegression(), "folds": 2}, {"interact": False}],
)
def test_the_outcome_model_mends_weights_that_miss_a_confounder(keywords):
    """The effect is 1 at every quantile, and x1 confounds it."""
    df = study(4000)
    df["y"] = df.d + 4 * df.x1 + df.x2
    result = grr.qte("y ~ d | c", df, outcome_basis="x1 + c", **keywords)
    assert (abs(result.params - 1) < 3 * result.bse).all()
    assert (result.bse < 0.16).all()
    assert (result.with_estimator("rw").params > 2.4).all()


@pytest.mark.parametrize("keywords", [{"cluster": "g"}, {"riesz_lam": 0.3}, {"outcome_model": "logit"}])
def test_influence_is_that_of_the_distribution_function_over_a_density(keywords):
    """With the controls' outcome constant, the effect is the treated arm's quantile alone."""
    df = DF.assign(y=DF.y * DF.d)
    keywords = {"outcome_model": "linear"} | keywords
    result = grr.qte("y ~ d | x1 + x2", df, q=[0.2, 0.5, 0.9], **keywords)
    for name, quantile in result.params.items():
        below = grr.ate("below ~ d | x1 + x2", df.assign(below=(df.y <= quantile) * df.d), **keywords)
        assert below.params.iloc[0] == pytest.approx(float(name[4:-1]), abs=0.01)
        assert np.corrcoef(result.influence[name], below.influence)[0, 1] < -0.97


def test_errors_have_the_normal_closed_form():
    df = study(20_000)
    q = np.array([0.1, 0.5])
    result = grr.qte("x2 ~ half", df, q=q)
    density = np.exp(-(np.array([1.281552, 0]) ** 2) / 2) / np.sqrt(2 * np.pi)
    expected = 4 / len(df) * (np.minimum.outer(q, q) - np.outer(q, q)) / np.outer(density, density)
    np.testing.assert_allclose(result.cov_params(), expected, rtol=0.15)


def test_the_density_too_is_mended_by_the_outcome_model():
    """Each arm's own density is far from everyone's, and would make the error 31% too large."""
    random = np.random.default_rng(1)
    df = study(8000).assign(wide=lambda df: df.half)
    df["d"] = (random.random(len(df)) < np.where(df.wide, 0.15, 0.85)).astype(int)
    df["y"] = df.x2 * np.where(df.wide, 4, 1)
    mended = grr.qte("y ~ d", df, q=0.5, outcome_basis="wide")
    density = (1 + 1 / 4) / 2 / np.sqrt(2 * np.pi)
    efficient = np.sqrt((1 / 0.15 + 1 / 0.85) / 4 / len(df)) / density
    assert mended.bse.iloc[0] == pytest.approx(efficient, rel=0.1)  # a density from 400 rows is good to 5%


def test_several_arms():
    result = grr.qte("y ~ c", DF, q=[0.333, 0.777], control="a")
    arms = {arm: np.quantile(rows.y, [0.333, 0.777], method="inverted_cdf") for arm, rows in DF.groupby("c")}
    np.testing.assert_allclose(result.params, np.concatenate([arms["b"] - arms["a"], arms["c"] - arms["a"]]))
    assert result.potential_outcomes.loc["c=b[q=0.777]", "estimate"] == arms["b"][1]
    assert result.params.index[1] == "c[T.b][q=0.777]"


def test_a_mass_point_and_a_far_tail_get_warnings():
    assert not grr.qte("y ~ d | x1", DF).diagnostics.warnings
    with pytest.warns(grr.GRRWarning, match=r"y has a mass point at d=0\[q=0\.1\], d=1\[q=0\.1\]: ") as caught:
        result = grr.qte("y ~ d | x1", DF.assign(y=DF.y.clip(lower=0)), q=[0.1, 0.8], cov_type="HC3")
    assert len(caught) == 1
    assert result.params.iloc[0] == 0 < result.bse.iloc[0]
    with pytest.warns(grr.GRRWarning, match="beyond q=0.995"):
        grr.qte("y ~ d | x1", DF, q=0.995)


def test_groups_and_outcomes_are_their_own_fits(tmp_path):
    both = grr.qte("y + z ~ d | x1", DF, by="half", cluster="g")
    alone = grr.qte("z ~ d | x1", DF[DF.half == 1], cluster="g")
    np.testing.assert_allclose(both["z"].tidy().iloc[3:, :2], alone.tidy().iloc[:, :2])
    assert_is_a_whole_result(both["z"], tmp_path)
    assert "Control mean" not in str(alone.summary())


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ d", {"q": [25, 50]}, "between 0 and 1"),
        ("y ~ d", {"q": 0}, "between 0 and 1"),
        ("y ~ d", {"q": None}, "one finite number"),
        ("y ~ d", {"estimand": "late"}, "estimand"),
        ("y ~ d | x1", {"riesz_method": "nn_matching"}, "no covariance"),
        ("b ~ d", {}, "two values"),
        ("y ~ c", {"control": "a", "estimand": "att"}, "Pass treated="),
    ],
)
def test_refusals(formula, keywords, message):
    with pytest.raises(grr.GRRError, match=message):
        grr.qte(formula, DF, **keywords)


def test_poor_overlap_is_not_sent_to_extrapolation():
    rare = DF.assign(c=DF.c.mask(DF.index == DF.d.idxmin(), "z"))
    with pytest.raises(grr.OverlapError, match="overlap='drop'") as caught:
        grr.qte("y ~ d | x1 + c", rare)
    assert "extrapolate" not in str(caught.value)
    with pytest.raises(grr.GRRError, match="does not take overlap='extrapolate'"):
        grr.qte("y ~ d | x1 + c", rare, overlap="extrapolate")
