import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.ensemble import RandomForestRegressor

import genriesz_df as grr
from genriesz_df.designs import sorted_effects
from tests.postestimation.frames import people

DF = people()


def test_by_hand_each_fold_is_ranked_by_the_earlier_ones():
    result = grr.sorted_effects("y ~ d | x + z", DF, groups=4, folds="fold", cov_type="HC0")
    groups = pd.Series(np.nan, DF.index)
    for fold in (1, 2, 3):
        ols = smf.ols("y ~ d * (x + z)", DF[DF.fold < fold]).fit()
        own = DF[DF.fold == fold]
        groups[own.index] = 1 + pd.qcut(ols.predict(own.assign(d=1)) - ols.predict(own.assign(d=0)), 4, labels=False)
    np.testing.assert_array_equal(result.sorted_groups, groups)

    average = grr.ate("y ~ d | x + z", DF, folds="fold")
    rows = average.nuisances
    signal = rows["m"] + average.riesz * (rows["outcome"] - rows["gamma"])
    ols = smf.ols("signal ~ 0 + C(group)", pd.DataFrame({"signal": signal, "group": groups})).fit(cov_type="HC0")
    expected = ols.t_test(np.vstack([np.eye(4), [-1, 0, 0, 1]]))
    np.testing.assert_allclose(result.params, expected.effect)
    np.testing.assert_allclose(result.bse, expected.sd)
    equal = ols.wald_test(np.diff(np.eye(4), axis=0), scalar=True)
    assert result.equality_test().pvalue == pytest.approx(equal.pvalue)
    assert list(result.params.index[[0, -1]]) == ["d[group=1]", "d[top-bottom]"]


def test_groups_have_equal_weight_and_clusters_stay_whole():
    result = grr.sorted_effects("y ~ d | x + z", DF, groups=2, weights="w", cluster="g")
    groups = result.sorted_groups
    np.testing.assert_allclose(DF.w.groupby(groups).sum() / DF.w[groups.notna()].sum(), 0.5, atol=0.01)
    assert (groups.isna().groupby(DF.g).nunique() == 1).all()


def test_a_learner_finds_what_a_line_cannot():
    df = DF.assign(y=DF.y + 6 * DF.d * (DF.z.abs() > 0.7))
    forest = RandomForestRegressor(8, min_samples_leaf=3)
    result = grr.sorted_effects("y ~ d | x + z", df, groups=2, outcome_model=forest, folds=3)
    truths = (1 + 0.5 * df.x + df.young + 6 * (df.z.abs() > 0.7)).groupby(result.sorted_groups).mean()
    low, high = result.conf_int().loc["d[top-bottom]"]
    assert 2 < low < truths[2] - truths[1] < high


def test_each_outcome_has_its_own_ranking_on_the_rows_that_trimming_keeps():
    keywords = {"groups": 2, "trim": (0.35, 0.7)}
    both = grr.sorted_effects("y + event ~ d | x + z", DF, **keywords)
    alone = grr.sorted_effects("event ~ d | x + z", DF, **keywords)
    np.testing.assert_allclose(both["event"].tidy(), alone.tidy())
    assert alone.sorted_groups[~alone.sample].isna().all()
    assert not alone.sample.all()


@pytest.mark.parametrize("values", [2, 7, 300])
def test_ties_are_drawn_by_lot_and_counted(values):
    effect = np.random.default_rng(0).integers(values, size=400) * 1.0
    group = 1 + sorted_effects._groups_of_equal_weight(effect, np.ones(400), 8, np.random.default_rng(1))
    order = np.lexsort((np.random.default_rng(1).random(400), effect))
    np.testing.assert_array_equal(group[order], 1 + np.arange(400) // 50)
    spread = pd.Series(group).groupby(effect).transform("nunique")
    assert sorted_effects._tied_across_groups(effect, group) == (spread > 1).sum() > 0


def test_ties_are_told():
    assert "shared out at random" in " ".join(grr.sorted_effects("y ~ d | young", DF, groups=3).diagnostics.notes)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"interact": False}, "nothing to sort by"),
        ({"groups": 1}, "groups"),
        ({"groups": 100}, "fewer groups"),
        ({"by": "young"}, "by="),
        ({"repeats": 2}, "repeats=1"),
        ({"outcome_model": "none"}, "ranks by the outcome model"),
    ],
)
def test_calls_without_a_ranking_are_refused(keywords, cause):
    with pytest.raises(grr.GRRError, match=cause):
        grr.sorted_effects("y ~ d | x + z", DF, **keywords)
