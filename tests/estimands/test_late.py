import numpy as np
import pytest
import statsmodels.formula.api as smf

import genriesz_df as grr
from tests.estimands import witness
from tests.estimands.witness import assert_matches, assert_same, balanced_mean, sandwich, scores

LATE = "y ~ took | x1 + x2"


@pytest.fixture
def df():
    return witness.cross_section()


def test_late_matches_the_witness(df):
    x, offered, everyone = witness.columns(df), df.d.to_numpy() == 1, np.ones(len(df), dtype=bool)

    def ratio_and_first_stage(w):
        reduced, first = (
            balanced_mean(x, y, w, offered, everyone) - balanced_mean(x, y, w, ~offered, everyone)
            for y in (df.y.to_numpy(), df.took.to_numpy())
        )
        return np.array([reduced / first, first])

    values = ratio_and_first_stage(df.w.to_numpy())
    covariance = sandwich(scores(ratio_and_first_stage, df.w.to_numpy()), df.g)
    result = grr.late(LATE, df, instrument="d", weights="w", cluster="g", cov_type="CRV1")
    assert_matches(result, values[:1], covariance[:1, :1])
    first = result.first_stage.loc["took"]
    assert (first.estimate, first.f_statistic) == pytest.approx((values[1], values[1] ** 2 / covariance[1, 1]), 1e-5)


def test_without_interactions_it_is_two_stage_least_squares(df):
    x, z = (np.column_stack([df[first], witness.columns(df)]) for first in ("took", "d"))
    bread = np.linalg.inv(z.T @ x)
    slopes = bread @ z.T @ df.y.to_numpy()
    rows = z * (df.y.to_numpy() - x @ slopes)[:, None] @ bread.T
    result = grr.late(LATE, df, instrument="d", generator="sq", interact=False, cov_type="HC0")
    assert_matches(result, slopes[:1], sandwich(rows[:, :1]))


def test_the_instruments_coding_does_not_matter(df):
    result = grr.late(LATE, df, instrument="d")
    assert_same(grr.late(LATE, df.assign(z=np.where(df.d, "early", "late")), instrument="z"), result)
    assert_same(grr.late(LATE, df, instrument="I(d < 0.5)"), result)
    assert_same(grr.late(LATE, df, instrument=df.d.to_numpy()), result)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_anderson_rubin_ends_where_the_adjusted_outcome_is_just_significant(df, cluster):
    ((low, high),) = grr.late(LATE, df, instrument="d", cluster=cluster).anderson_rubin(0.1)
    for end in (low, high):
        test = grr.ate(witness.FORMULA, df.assign(y=df.y - end * df.took), cluster=cluster)
        assert test.pvalues["d"] == pytest.approx(0.1)


@pytest.mark.parametrize(("direct", "pieces"), [(2.0, 2), (-1.0, 1)])
def test_a_weak_instrument_warns_and_its_set_is_unbounded(df, direct, pieces):
    df = df.assign(took=df.time, y=df.y + direct * df.d)
    with pytest.warns(grr.GRRWarning, match="weak.*anderson_rubin"):
        accepted = grr.late(LATE, df, instrument="d").anderson_rubin()
    assert not accepted.is_bounded
    assert len(accepted.intervals) == pieces
    for value in (-1e4, -100, -30, -10, -3, 0, 3, 10, 30, 100, 1e4):
        test = grr.ate(witness.FORMULA, df.assign(y=df.y - value * df.took))
        assert (value in accepted) == (test.pvalues["d"] > 0.05)


def test_each_group_has_its_own_set_and_first_stage(df):
    together = grr.late(LATE, df, instrument="d", by="group")
    alone = grr.late(LATE, df[df.group == "b"], instrument="d")
    np.testing.assert_allclose(together.anderson_rubin()["took[group=b]"].intervals, alone.anderson_rubin().intervals)
    np.testing.assert_allclose(together.first_stage.loc["took[group=b]"], alone.first_stage.loc["took"])


@pytest.mark.parametrize("cross_fit", [False, True])
@pytest.mark.parametrize("model", ["linear", "logit", "poisson", "none", "classifier"])
def test_one_sided_compliance_is_ordinary(df, model, cross_fit):
    from sklearn.linear_model import LogisticRegression

    df = df.assign(took=df.took * df.d, y=(df.y > 1).astype(int))
    keywords = {"outcome_model": LogisticRegression() if model == "classifier" else model, "cross_fit": cross_fit}
    result, reduced = grr.late(LATE, df, instrument="d", **keywords), grr.ate(witness.FORMULA, df, **keywords)
    first = result.first_stage.loc["took"]
    assert result.params["took"] * first.estimate == pytest.approx(reduced.params["d"])
    share = smf.ols("took ~ 1", df[df.d == 1]).fit()
    assert first.estimate == pytest.approx(share.params["Intercept"], abs=share.bse["Intercept"])
    assert first.std_error == pytest.approx(share.bse["Intercept"], rel=0.25)


def test_a_logit_outcome_has_the_derivative_of_its_estimate_as_influence(df):
    df = df.assign(took=df.took * df.d, y=(df.y > 1).astype(int))

    def fit(growth):
        return grr.late(LATE, df, instrument="d", outcome_model="logit", weights=1 + growth * (df.g == 3), tol=1e-12)

    moved = (fit(1e-4).params["took"] - fit(-1e-4).params["took"]) / 2e-4
    assert moved == pytest.approx(fit(0).influence[df.g == 3].sum() / len(df), rel=1e-5)


def test_full_compliance_gives_the_ate(df):
    result, ate = grr.late(LATE, df.assign(took=df.d), instrument="d"), grr.ate(witness.FORMULA, df)
    assert_same(result, ate)
    np.testing.assert_allclose(result.anderson_rubin().intervals, ate.conf_int())


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        (LATE, {"instrument": "g"}, "must be binary"),
        (LATE + " + d", {"instrument": "d"}, "reads the treatment or the instrument"),
        ("y ~ arm | x1", {"instrument": "d", "control": "none"}, "takes two"),
        (LATE, {"instrument": "d", "riesz_method": "nn_matching"}, "no covariance between"),
    ],
)
def test_refusals(df, formula, keywords, message):
    with pytest.raises(grr.GRRError, match=message):
        grr.late(formula, df, **keywords)
