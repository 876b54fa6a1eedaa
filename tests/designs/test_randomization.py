"""Randomisation tests against a refit of every assignment."""

from itertools import combinations, permutations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import genriesz_df as grr
from genriesz_df.inference.randomization import Assignments
from tests.designs import witness
from tests.designs.witness import PANEL


def tiny(n, seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame({"y": random.normal(size=n), "x": random.normal(size=n), "w": random.uniform(0.5, 2, n)})


def share_as_large(statistics, observed):
    return np.mean(np.abs(statistics) >= np.abs(observed) - 1e-9, axis=0)


def arrangements(labels):
    return [np.array(one) for one in sorted(set(permutations(labels)))]


def blocked():
    i = np.arange(48)
    columns = {"y": np.round(10 * np.sin(i * i + 1), 2) + i // 12, "block": i // 12, "pair": i // 2, "v": i // 3}
    return pd.DataFrame(columns).assign(d=1 * (i * 7 % 12 < 5 + i // 24), dp=(i + i // 6) % 2, dv=1 * (i // 3 % 4 < 2))


def test_enumeration_lists_each_assignment_once():
    label = np.array([2, 0, 0, 1, 0, 1, 1, 0, 1, 5])
    stratum = np.array([3, 3, 3, 3, 3, 7, 7, 7, 7, 9])
    slots = Assignments.of(stratum, label)
    found = [tuple(slots.label[np.argsort(units)]) for batch in slots.every() for units in batch.T]
    expected = [(*first, *second, 5) for first, second in product(arrangements(label[:5]), arrangements(label[5:9]))]
    assert sorted(found) == sorted(expected)
    assert slots.number_at_most(80)
    assert not slots.number_at_most(79)


@pytest.mark.parametrize("keywords", [{}, {"cov_type": "HC2"}, {"weights": "w", "cov_type": "HC0"}, {"weights": "w"}])
def test_rows_match_a_refit_of_every_assignment(keywords):
    df = tiny(7).assign(d=[1, 0, 1, 0, 0, 1, 0])
    result = grr.ate("y ~ d", df, **keywords)
    found = result.randomization_test(df).loc["d"]
    refits = [grr.ate("y ~ d", df.assign(d=d), **keywords).tvalues["d"] for d in arrangements(df.d)]
    assert (found.draws, found.enumerated) == (35, True)
    assert (found.statistic, found.p_value) == pytest.approx(
        (result.tvalues["d"], share_as_large(refits, found.statistic))
    )


@pytest.mark.parametrize("cov_type", ["CRV1", "CRV3"])
def test_whole_clusters_are_redrawn_whole(cov_type):
    df = tiny(21).assign(g=np.repeat(np.arange(6), np.arange(1, 7)))

    def fit(treated):
        return grr.ate("y ~ d", df.assign(d=df.g.isin(treated)), cluster="g", cov_type=cov_type)

    result = fit([1, 4])
    df["d"] = df.g.isin([1, 4])
    found = result.randomization_test(df).iloc[0]
    refits = [fit(treated).tvalues.item() for treated in combinations(range(6), 2)]
    assert (found.draws, found.redrawn) == (15, "clusters of g")
    assert (found.statistic, found.p_value) == pytest.approx(
        (result.tvalues.item(), share_as_large(refits, found.statistic))
    )
    later = grr.ate("y ~ d", df).with_covariance(cov_type, "g", df)
    pd.testing.assert_series_equal(later.randomization_test(df).iloc[0], found)
    assert result.with_covariance("HC1").randomization_test(df).draws.item() == 15


@pytest.mark.parametrize("function", [grr.ate, grr.att, grr.atc])
def test_strata_match_a_refit_of_every_assignment(function):
    df = tiny(9).assign(s=[0] * 4 + [1] * 5, d=[0, 1, 1, 0, 1, 0, 0, 0, 1])

    def statistic(d):
        return function("y ~ d | C(s)", df.assign(d=d), cov_type="HC0", weights="w").tvalues["d"]

    found = function("y ~ d | C(s)", df, cov_type="HC0", weights="w").randomization_test(df).loc["d"]
    refits = [statistic(np.concatenate(parts)) for parts in product(arrangements(df.d[:4]), arrangements(df.d[4:]))]
    assert found.draws == 60
    assert (found.statistic, found.p_value) == pytest.approx((statistic(df.d), share_as_large(refits, found.statistic)))


def test_pairs_give_the_test_of_signs():
    df = blocked()
    # estimatr: difference_in_means(y ~ dp, df, blocks = pair)$statistic
    assert grr.ate("y ~ dp | C(pair)", df, interact=False).randomization_test(df).statistic.item() == pytest.approx(
        1.239332971511
    )
    df = df[:20]
    gaps = df.y[df.dp == 1].to_numpy() - df.y[df.dp == 0].to_numpy()
    flipped = np.array(list(product([-1, 1], repeat=10))) @ gaps
    found = grr.ate("y ~ dp | C(pair)", df, interact=False).randomization_test(df).loc["dp"]
    assert (found.draws, found.p_value) == (1024, pytest.approx(share_as_large(flipped, gaps.sum())))


def test_covariates_are_taken_out_of_the_outcome():
    df = tiny(12).assign(d=[0, 1] * 6)
    residuals = smf.ols("y ~ x", df).fit().resid.to_numpy()
    expected = stats.permutation_test(
        (residuals[1::2], residuals[::2]),
        lambda a, b, axis: np.abs(stats.ttest_ind(a, b, equal_var=False, axis=axis).statistic),
        alternative="greater",
    )
    found = grr.ate("y ~ d | x", df, cov_type="HC2", generator="sq").randomization_test(df).loc["d"]
    assert (abs(found.statistic), found.p_value) == pytest.approx((expected.statistic, expected.pvalue))


def test_random_draws_approach_the_enumeration():
    df = tiny(20).assign(s=np.arange(20) % 2, d=1 * (np.arange(20) < 8))
    result = grr.ate("y ~ d | C(s)", df)
    exact = result.randomization_test(df, reps=50_000).loc["d"]
    drawn = result.randomization_test(df, reps=9999).loc["d"]
    assert (exact.draws, drawn.draws, drawn.enumerated) == (210**2, 9999, False)
    assert drawn.p_value == pytest.approx(exact.p_value, abs=0.015)
    assert result.randomization_test(df).equals(result.randomization_test(df))
    assert not result.randomization_test(df).equals(result.randomization_test(df, seed=1))


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_a_binary_outcome_keeps_its_ties(scale):
    df = pd.DataFrame({"y": scale * np.array([1, 1, 1, 1, 0, 0, 0, 0, 0, 1]), "d": [1] * 5 + [0] * 5})
    found = grr.ate("y ~ d", df).randomization_test(df)
    assert found.p_value.item() == pytest.approx(stats.fisher_exact([[4, 1], [1, 4]])[1])


def test_each_arm_group_and_outcome_is_tested_on_its_own_rows():
    df = witness.cross_section()
    df["before"] = df.before.mask(df.h == 0)
    found = grr.ate("y + before ~ arm | x1", df, control="none", by="group").randomization_test(df, 199)
    part = df[(df.group == "b") & (df.arm != "cash")]
    alone = grr.ate("before ~ arm | x1", part, control="none").randomization_test(part, 199)
    assert len(found) == 8
    own = found.loc["before", "arm[T.food][group=b]"]
    assert (own.statistic, own.p_value) == pytest.approx((alone.statistic.item(), alone.p_value.item()))


def test_a_late_redraws_its_instrument_and_a_wide_panel_its_changes():
    df = witness.cross_section()
    df["y"] -= 0.8 * df.d
    columns = ["statistic", "p_value"]
    expected = grr.ate("y ~ d | x1", df).randomization_test(df, 199)[columns].to_numpy()
    late = grr.late("y ~ I(-took) | x1", df, instrument="d", control=0)
    np.testing.assert_allclose(late.randomization_test(df, 199)[columns], expected)
    wide = grr.did("I(y + before) ~ d | x1", df, pre="before")
    np.testing.assert_allclose(wide.randomization_test(df, 199)[columns], expected)


def test_nearly_whole_clusters_warn():
    df = tiny(200).assign(g=np.arange(200) // 10, d=1 * (np.arange(200) < 101))
    with pytest.warns(grr.GRRWarning, match="only 1 of the 20 clusters"):
        found = grr.ate("y ~ d", df, cluster="g").randomization_test(df, 99)
    assert found.statistic.item() == pytest.approx(grr.ate("y ~ d", df, cluster="g").tvalues.item(), rel=0.1)


def with_cohorts(df, first):
    df = df.assign(first=np.asarray(first)[df.unit])
    return df.assign(d=1 * (df.time >= df["first"]))


@pytest.mark.parametrize(
    ("first", "keywords"),
    [
        ([np.inf, 2, np.inf, np.inf, np.inf, np.inf], {}),
        ([np.inf, 2, np.inf, 3, np.inf], {"comparison": "not_yet", "base_period": "varying", "cohort": "first"}),
        ([3, 3, np.inf, 2, np.inf], {"anticipation": 1, "weights": "size"}),
    ],
)
def test_cohorts_match_a_refit_of_every_assignment(first, keywords):
    df = witness.panel(len(first), periods=4, starts=(np.inf,))
    df["size"] = 1 + df.unit % 3

    def results(cohorts):
        cells = grr.did("y ~ d", with_cohorts(df, cohorts), **PANEL, **keywords, cov_type="HC3")
        return [cells, cells.aggregate("event", window=(-2, 1)), cells.aggregate("cohort"), cells.aggregate()]

    refits = [results(cohorts) for cohorts in arrangements(first)]
    for place, result in enumerate(results(first)):
        found = result.randomization_test(with_cohorts(df, first))
        np.testing.assert_allclose(found.statistic, result.tvalues)
        np.testing.assert_allclose(
            found.p_value, share_as_large([own[place].tvalues for own in refits], result.tvalues.to_numpy())
        )


@pytest.mark.parametrize("unit", ["unit", None])
def test_two_periods_redraw_the_states(unit):
    df = witness.panel(30, periods=2, starts=(np.inf,))
    df["state"] = df.unit**2 % 11

    def fit(treated):
        data = df.assign(d=df.state.isin(treated))
        return grr.did("y ~ d", data, unit=unit, time="time", cluster="state"), data

    result, data = fit([1, 4])
    refits = [fit(treated)[0].tvalues.item() for treated in combinations(df.state.unique(), 2)]
    found = result.randomization_test(data).iloc[0]
    assert (found.statistic, found.p_value) == pytest.approx(
        (result.tvalues.item(), share_as_large(refits, found.statistic))
    )


def test_groups_of_a_panel_are_redrawn_apart():
    df = witness.panel(60)
    found = grr.did("y ~ d | x1", df, by="group", generator="sq", **PANEL).aggregate("event").randomization_test(df, 99)
    part = df[df.group == "b"]
    alone = grr.did("y ~ d | x1", part, generator="sq", **PANEL).aggregate("event").randomization_test(part, 99)
    np.testing.assert_allclose(found.statistic[alone.index + "[group=b]"], alone.statistic)


def test_draws_without_a_statistic_are_told():
    df = with_cohorts(witness.panel(8, periods=3, starts=(np.inf,)), [1] + [np.inf] * 7)
    df = df[(df.unit < 6) | (df.time < 2)]
    result = grr.did("y ~ d", df, **PANEL)
    with pytest.warns(grr.GRRWarning, match=r"2 of 8 assignments leave d\[cohort=1, time=2\]"):
        found = result.randomization_test(df)
    complete = df[df.unit < 6]
    assert found.draws.tolist() == [8, 6]
    assert found.p_value.iloc[1] == grr.did("y ~ d", complete, **PANEL).randomization_test(complete).p_value.iloc[1]


def test_a_loaded_result_is_tested_alike(tmp_path):
    df = witness.panel()
    result = grr.did("y ~ d | x1", df, cluster="g", **PANEL).aggregate("event")
    result.save(tmp_path / "all.grr")
    result.save(tmp_path / "bare.grr", rows=False)
    assert grr.load(tmp_path / "all.grr").randomization_test(df, 99).equals(result.randomization_test(df, 99))
    with pytest.raises(grr.GRRError, match="rows=False"):
        grr.load(tmp_path / "bare.grr").randomization_test(df)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda df: grr.ame("y ~ x1", df).randomization_test(df), "grr.ame does not support randomization_test"),
        (lambda df: grr.ate("y ~ d | x1", df, trim=0.1).randomization_test(df), "with trim="),
        (lambda df: grr.ate("y ~ d | x1", df).randomization_test(df[1:]), "rows of the fit"),
        (lambda df: grr.ate("y ~ d | x1", df).randomization_test(df.assign(x1=df.x2)), "same fit"),
        (lambda df: grr.ate("y ~ d | x1", df).randomization_test(df, reps=0), "reps"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(grr.GRRError, match=message):
        call(witness.cross_section())


def test_the_first_fixed_effect_gives_the_strata():
    df = blocked()
    # estimatr: difference_in_means(y ~ dp, df, blocks = pair)$statistic
    found = grr.ate("y ~ dp | 1 | pair + block", df).randomization_test(df).iloc[0]
    assert (found.statistic, found.redrawn) == (pytest.approx(1.239332971511), "rows within pair")
    df = df[:24]
    result = grr.ate("y ~ dv | 1 | block", df, cluster="v", cov_type="CRV1")
    found = result.randomization_test(df).iloc[0]
    refits = [
        grr.ate("y ~ dv | C(block)", df.assign(dv=1 * df.v.isin(first + second)), cluster="v", cov_type="CRV1").tvalues
        for first, second in product(combinations(range(4), 2), combinations(range(4, 8), 2))
    ]
    assert (found.draws, found.p_value) == (36, pytest.approx(share_as_large(refits, found.statistic).item()))


def test_clusters_across_strata_are_refused():
    df = blocked().assign(sex=np.arange(48) % 2)
    with pytest.raises(grr.DataError, match="several levels of sex"):
        grr.ate("y ~ dv | 1 | sex", df, cluster="v").randomization_test(df)


def test_cohorts_are_redrawn_within_regions():
    df = with_cohorts(witness.panel(12, periods=3, starts=(np.inf,)), [2, 2] + [np.inf] * 10)
    df["region"] = 1 * (df.unit % 3 == 0)
    found = grr.did("y ~ d | 1 | region", df, **PANEL).aggregate().randomization_test(df).iloc[0]
    assert (found.draws, found.redrawn) == (4 * 8, "units within region")


def test_cross_sections_by_cohort_match_a_refit_of_every_assignment():
    df = witness.panel(24, periods=4, starts=(np.inf,))
    df["state"] = df.unit**2 % 7

    def fit(first):
        data = with_cohorts(df.assign(unit=pd.factorize(df.state)[0]), first)
        cells = grr.did("y ~ d", data, time="time", cohort="first", cluster="state", cov_type="CRV1")
        return [cells.aggregate(kind) for kind in ("event", "calendar", "overall")], data

    first = [np.inf, 2, np.inf, 3]
    refits = [fit(cohorts)[0] for cohorts in arrangements(first)]
    results, data = fit(first)
    for place, result in enumerate(results):
        found = result.randomization_test(data)
        np.testing.assert_allclose(found.statistic, result.tvalues)
        expected = share_as_large([own[place].tvalues for own in refits], result.tvalues.to_numpy())
        np.testing.assert_allclose(found.p_value, expected)


def test_switchers_are_refused_by_name():
    df = witness.panel()
    with pytest.raises(grr.GRRError, match="with switchers="):
        grr.did("y ~ d", df, switchers=True, **PANEL).randomization_test(df)
