"""`by=` with several columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import genriesz_df as grr

BY = ["sex", "region"]
GROUPS = [(sex, region) for sex in ("f", "m") for region in ("west", "east")]
LABELS = [f"sex={sex}, region={region}" for sex, region in GROUPS]
FORMULA = "y ~ d | x1 + x2"


def with_groups(data, key):
    region = pd.Categorical(np.where(key // 2 % 2, "west", "east"), categories=["west", "north", "east"])
    return data.assign(sex=np.where(key % 2, "f", "m"), region=region)


@pytest.fixture
def df():
    data = grr.datasets.binary_treatment(800)
    random = np.random.default_rng(0)
    data["z"] = np.where(random.random(len(data)) < 0.85, data.d, 1 - data.d)
    data["before"] = random.normal(size=len(data))
    data["dose"] = data.x1 + random.normal(size=len(data))
    return with_groups(data, np.arange(len(data)))


def in_each_group(fit, data):
    return [fit(data[(data.sex == sex) & (data.region == region)]) for sex, region in GROUPS]


@pytest.mark.parametrize(
    ("function", "formula", "keywords"),
    [
        ("ate", FORMULA, {}),
        ("att", FORMULA, {}),
        ("atc", FORMULA, {}),
        ("late", FORMULA, {"instrument": "z"}),
        ("did", FORMULA, {"pre": "before"}),
        ("ame", "y ~ dose | x1", {}),
        ("policy_effect", "y ~ dose | x1", {"policy": lambda data: data.dose + 0.1}),
        ("functional", FORMULA, {"m": lambda data, gamma: gamma(data.assign(d=1))}),
    ],
)
def test_each_combination_is_fitted_on_its_own_rows(df, function, formula, keywords):
    def fit(data, **more):
        return getattr(grr, function)(formula, data, cov_type="HC0", **keywords, **more)

    result = fit(df, by=BY)
    parts = in_each_group(fit, df)
    assert list(result.params.index) == [f"{part.params.index[0]}[{label}]" for part, label in zip(parts, LABELS)]
    np.testing.assert_allclose(result.params, [part.params.iloc[0] for part in parts], rtol=1e-6)
    np.testing.assert_allclose(result.bse, [part.bse.iloc[0] for part in parts], rtol=1e-6)


def test_a_staggered_design():
    panel = grr.datasets.staggered_panel(400)
    panel = with_groups(panel, panel.unit)

    def fit(data, **more):
        return grr.did("y ~ d", data, unit="unit", time="year", **more).aggregate("overall")

    result = fit(panel, by=BY)
    assert list(result.params.index) == [f"d[{label}]" for label in LABELS]
    np.testing.assert_allclose(result.params, [part.params.iloc[0] for part in in_each_group(fit, panel)])
    with pytest.raises(grr.DataError, match="late"):
        fit(panel.assign(late=panel.year > 2002), by=["sex", "late"])


def test_equality_is_tested_across_all_combinations(df):
    result = grr.ate(FORMULA, df, by=BY, cov_type="HC3")
    precision = 1 / result.bse**2
    statistic = precision @ (result.params - np.average(result.params, weights=precision)) ** 2
    assert result.equality_test().pvalue == pytest.approx(stats.chi2.sf(statistic, 3))


def test_lists_of_values_and_of_series(df):
    single = grr.ate(FORMULA, df, by="sex").params
    pd.testing.assert_series_equal(grr.ate(FORMULA, df, by=["sex"]).params, single)
    # These values are also names of columns.
    values = grr.ate(FORMULA, df, by=df.sex.map({"f": "x1", "m": "x2"}).tolist()).params
    assert values.to_dict() == {"d[by=x1]": single.iloc[0], "d[by=x2]": single.iloc[1]}
    both = grr.ate(FORMULA, df, by=BY).params
    for by in (tuple(BY), pd.Index(BY), ["sex", df.region[::-1]]):
        pd.testing.assert_series_equal(grr.ate(FORMULA, df, by=by).params, both)
    assert grr.ate(FORMULA, df, by=[df.sex.to_numpy(), "region"]).params.index[0] == "d[by1=f, region=west]"


def test_gaps_are_counted_by_column_and_the_dot_leaves_the_columns_out(df):
    data = df[["y", "d", "x1", "x2", *BY]].copy()
    data.loc[:2, "sex"] = None
    data.loc[2:6, "region"] = None
    result = grr.ate("y ~ d | .", data, by=BY)
    assert dict(result.diagnostics.missing_by_column) == {"sex": 3, "region": 5}
    pd.testing.assert_series_equal(result.params, grr.ate(FORMULA, data.dropna(), by=BY).params)


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ([], "empty list"),
        (["sex", "sex"], "'sex' twice"),
        (["sex", "regoin"], "region"),
        (["sex", "d"], "the treatment itself"),
        (["sex", "x3"], "List fewer columns"),
        (["f", "m"] * 10, "800 rows"),
    ],
)
def test_wrong_lists(df, by, message):
    with pytest.raises(grr.GRRError, match=message):
        grr.ate(FORMULA, df, by=by)


def test_a_combination_without_an_arm(df):
    data = df[~((df.sex == "m") & (df.region == "east") & (df.d == 1))]
    with pytest.raises(grr.OverlapError, match="In sex=m, region=east") as failure:
        grr.ate(FORMULA, data, by=BY)
    assert failure.value.terms == BY
    with pytest.warns(grr.GRRWarning, match="sex=m, region=east"):
        assert len(grr.ate(FORMULA, data, by=BY, overlap="drop").params) == 3


def test_labels_reach_each_column_in_tables_and_plots(df):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    result = grr.ate(FORMULA, df, by=BY)
    labels = {"region": "Area", "region=east": "East"}
    expected = ["d (sex = f, Area = west)", "d (sex = f, East)", "d (sex = m, Area = west)", "d (sex = m, East)"]
    assert list(grr.table(result, labels=labels, show=None, footer=False).to_frame().index) == expected
    assert [tick.get_text() for tick in result.plot(labels=labels).get_yticklabels()] == expected
    pyplot.close("all")
    assert "Area = west" in str(grr.balance_table(grr.balance("d ~ x1", df, by=BY), labels=labels))


@pytest.mark.parametrize("as_series", [False, True])
def test_saving_and_benchmarks(df, tmp_path, as_series):
    result = grr.ate(FORMULA, df, by=["sex", df.region] if as_series else BY)
    parts = in_each_group(lambda data: grr.ate(FORMULA, data).sensitivity(benchmark="x1", data=data).benchmarks, df)
    result.save(tmp_path / "rows.grr")
    result.save(tmp_path / "bare.grr", rows=False)
    for copy in (result, grr.load(tmp_path / "rows.grr"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(copy.sensitivity(benchmark="x1", data=df).benchmarks, pd.concat(parts), rtol=1e-6)
    assert grr.load(tmp_path / "bare.grr").equality_test().pvalue == pytest.approx(result.equality_test().pvalue)
