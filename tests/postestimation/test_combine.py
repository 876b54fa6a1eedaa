import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import genriesz_df as grr
from tests.designs import witness
from tests.postestimation.frames import people

DF = people()


def stacked_covariance(frames, cluster):
    """Of d's coefficient in each frame, from one regression on them all, as suest has it."""
    long = pd.concat([frame.assign(part=place, row=frame.index) for place, frame in enumerate(frames)])
    options = {"groups": long[cluster].to_numpy(), "use_correction": False}
    ols = smf.ols("y ~ 0 + C(part) + C(part):d", long.reset_index(drop=True)).fit(cov_type="cluster", cov_kwds=options)
    return ols.cov_params().to_numpy()[2:, 2:]


@pytest.mark.parametrize(
    ("keywords", "cluster", "factor"),
    [({"cov_type": "HC0"}, "row", 1), ({"cov_type": "CRV1", "cluster": "g"}, "g", 25 / 24)],
)
def test_fits_on_different_rows_match_a_stacked_regression(keywords, cluster, factor):
    df = DF.assign(y=DF.y.mask(DF.g < 4), other=(DF.y + DF.z).mask(DF.g > 19))
    first = df.dropna(subset="y")
    second = df.assign(y=df.other).dropna(subset="y")
    expected = factor * stacked_covariance([first, second], cluster)
    both = grr.combine(grr.ate("y + other ~ d", df, **keywords))
    assert list(both.params.index) == ["d[y]", "d[other]"]
    assert both.nobs == len(df)
    np.testing.assert_allclose(both.cov_params(), expected, rtol=1e-7)

    parts = {"a": grr.ate("y ~ d", first, **keywords), "b": grr.ate("other ~ d", df[df.g <= 19][::-1], **keywords)}
    np.testing.assert_allclose(grr.combine(parts, data=df).cov_params(), expected, rtol=1e-7)
    with pytest.raises(grr.DataError, match="pass it as data="):
        grr.combine(parts)


def test_parts_of_a_frame_are_the_groups_of_by():
    parts = {young: grr.ate("y ~ d | x", part, cluster="g") for young, part in DF.groupby("young")}
    by = grr.ate("y ~ d | x", DF, by="young", cluster="g")
    both = grr.combine(parts, data=DF)
    np.testing.assert_allclose(both.cov_params(), by.cov_params())
    np.testing.assert_allclose(both.with_covariance("HC3").cov_params(), by.with_covariance("HC3").cov_params())
    assert both.equality_test().pvalue == pytest.approx(by.equality_test().pvalue)


def test_each_fit_keeps_its_own_headline_and_scale():
    result = grr.ate("y ~ d | x + z", DF)
    fits = {"ra": result.with_estimator("ra"), "ratio": result.ratio(), "dose": grr.ame("y ~ dose | x", DF)}
    both = grr.combine(fits)
    np.testing.assert_allclose(both.tidy(), pd.concat(fit.tidy() for fit in fits.values()))
    assert both.with_estimator("arw").params.iloc[0] == pytest.approx(result.params["d"])
    assert grr.combine({"a": result, "b": fits["dose"]}).equality_test().pvalue < 1e-6
    assert "ATE by RA" in str(both.summary())


def test_panels_are_joined_by_unit():
    df = witness.panel().assign(other=lambda df: (df.y + df.x2).mask(df.unit > 80))
    fits = {
        name: grr.did(f"{name} ~ d | x1", df, cov_type="HC0", **witness.PANEL).aggregate() for name in ("y", "other")
    }
    scores = np.column_stack([(fit.influence / fit.nobs).groupby(df.unit).first().fillna(0) for fit in fits.values()])
    np.testing.assert_allclose(grr.combine(fits).cov_params(), scores.T @ scores)
    with pytest.raises(grr.DataError, match="same units"):
        grr.combine({"panel": fits["y"], "rows": grr.ate("y ~ d", df, cov_type="HC0")})


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: grr.ate("y ~ d", DF[::-1].reset_index(drop=True)), "different frames"),
        (lambda: grr.ate("y ~ d", DF, cluster="g"), "one kind of standard error"),
        (lambda: grr.ate("y ~ d | x", DF, riesz_method="nn_matching"), "matching"),
        (lambda: grr.ate("y ~ d | x", DF, repeats=2), "repeats=1"),
        (lambda: grr.ate("y ~ d | x", DF, cross_fit=True, estimator="ra"), "borrows"),
        (lambda: grr.balance("d ~ x", DF), "without an outcome"),
        (lambda: smf.ols("y ~ d", DF).fit(), "not a result"),
    ],
)
def test_fits_without_a_joint_covariance_are_refused(other, cause):
    with pytest.raises(grr.GRRError, match=cause):
        grr.combine({"a": grr.ate("y ~ d", DF), "b": other()})


def test_other_clusters_of_the_same_name_are_refused():
    fits = {"a": grr.ate("y ~ d", DF, cluster="g"), "b": grr.ate("y ~ d", DF.assign(g=DF.g // 2), cluster="g")}
    with pytest.raises(grr.DataError, match="other clusters"):
        grr.combine(fits)


def test_frames_that_cannot_be_compared_get_a_warning():
    fits = {"a": grr.ate("y ~ d", DF), "b": grr.ate("event ~ offer", DF[::-1].reset_index(drop=True))}
    with pytest.warns(grr.GRRWarning, match="only their index"):
        grr.combine(fits)
    with pytest.raises(grr.DataError, match="For 'b'"):
        grr.combine(fits, data=DF)


def test_one_estimate_under_two_names_has_no_contrast():
    result = grr.ate("y ~ d | x", DF)
    with pytest.raises(grr.GRRError, match="same in every sample"):
        grr.combine({"a": result, "b": result.with_estimator("rw")}).contrast("d[a] - d[b]")
