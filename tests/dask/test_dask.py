"""A Dask frame gives the pandas result, also on a cluster that loses a worker."""

import os
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import genriesz_df as grr
from tests.simulation import frame

FORMULA = "y ~ d | x1 + bs(x2, df=5) + scale(x3):C(g) + g"


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set({"scheduler": "synchronous", "dataframe.shuffle.method": "tasks"}):
        yield


def awkward():
    """Sorted so that partitions lack levels and arms, with gaps, and with one partition that has no complete row."""
    data = frame(1200).sort_values(["g", "d"]).reset_index(drop=True)
    data.loc[300:599, "x1"] = np.nan
    data.loc[::50, "w"] = 0.0
    return data.assign(village=data.village.map("village {}".format))


def assert_same(lazy, eager):
    np.testing.assert_allclose(lazy.tidy(), eager.tidy(), rtol=1e-8, atol=1e-12)
    assert lazy.nobs == eager.nobs


@pytest.mark.parametrize(
    ("function", "formula", "keywords"),
    [
        (grr.ate, FORMULA, {"weights": "w", "generator": "sq"}),
        (grr.att, "y ~ d | x1 + C(g)", {"cluster": "village", "weights": "w"}),
        (
            grr.atc,
            "binary ~ d | x1",
            {"outcome_model": "logit", "riesz_method": "logit", "cluster": "village", "cov_type": "CRV1"},
        ),
        (grr.ate, "y ~ g | x1", {"control": "a", "interact": False, "generator": "sq"}),
        (grr.ame, "y ~ np.log(p) | x1 + poly(p, 2)", {"cluster": "village"}),
    ],
)
def test_equals_pandas(function, formula, keywords):
    data = awkward()
    assert_same(function(formula, dd.from_pandas(data, npartitions=4), **keywords), function(formula, data, **keywords))


def test_tables_are_computed_and_per_row_results_stay_lazy():
    data = awkward()
    lazy, eager = (grr.att("y ~ d | x1 + g", one, weights="w") for one in (dd.from_pandas(data, npartitions=4), data))
    for member in ("sample", "balancing_weights", "riesz", "influence"):
        assert isinstance(getattr(lazy, member), dd.Series)
        pd.testing.assert_series_equal(getattr(lazy, member).compute(), getattr(eager, member), rtol=1e-7, atol=1e-9)
    pd.testing.assert_frame_equal(lazy.nuisances.compute(), eager.nuisances)
    np.testing.assert_allclose(lazy.balance(), eager.balance(), atol=1e-8)
    np.testing.assert_allclose(lazy.estimates, eager.estimates, rtol=1e-7)
    assert lazy.diagnostics.missing_by_arm == eager.diagnostics.missing_by_arm
    assert f"{eager.nobs} of 1,200" in str(lazy.summary())


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"basis": grr.Polynomial(2)}, "basis="),
        ({"cross_fit": True}, "cross_fit="),
        ({"trim": (0.1, 0.9)}, "trim="),
        ({"riesz_lam": "cv"}, "riesz_lam='cv'"),
        ({"cluster": ["village", "g"]}, "two-way"),
        ({"weights": np.ones(300)}, "weights="),
        ({"formula": "y ~ d | I(x1 - x1.mean())"}, "mixes each row"),
        ({"formula": "scale(y) ~ d | x1"}, "mixes each row"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(keywords, named):
    with pytest.raises(grr.GRRError, match=named):
        grr.ate(**{"formula": "y ~ d | x1", **keywords}, data=dd.from_pandas(frame(), npartitions=2))


def test_other_estimands_and_methods_that_need_the_rows_are_refused():
    lazy = dd.from_pandas(frame(), npartitions=2)
    result = grr.ate("y ~ d", lazy)
    for ask in (
        lambda: grr.qte("y ~ d", lazy),
        result.sensitivity,
        lambda: pickle.dumps(result),
    ):
        with pytest.raises(grr.GRRError, match="Dask"):
            ask()


def test_faults_in_one_partition_are_found():
    data = frame().assign(x3=lambda df: df.x3.astype(str).mask(df.index == 250, "n/a"))
    with pytest.raises(grr.DataError, match="'n/a'"):
        grr.ate("y ~ d | x3", dd.from_pandas(data, npartitions=3))
    with pytest.raises(grr.OverlapError, match="x1"):
        grr.ate("y ~ d | x1", dd.from_pandas(data.assign(x1=data.x1 + 20 * data.d), npartitions=3))


def test_two_worker_processes_survive_the_loss_of_one(tmp_path):
    data, counter = frame(2000), tmp_path / "reads"
    dd.from_pandas(data, npartitions=4).to_parquet(tmp_path / "data")
    counter.touch()

    def dies_once(part):
        with counter.open("a") as log:
            log.write(".")
        if counter.stat().st_size > 20 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return part

    lazy = dd.read_parquet(tmp_path / "data")
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster),
    ):
        result = grr.att(
            "y ~ d | x1 + x2", lazy.map_partitions(dies_once, meta=lazy._meta), cluster="village", weights="w"
        )
    assert (tmp_path / "died").exists()
    assert_same(result, grr.att("y ~ d | x1 + x2", data, cluster="village", weights="w"))


def test_several_outcomes():
    lazy, eager = (grr.ate("y + x3 ~ d | x1", one) for one in (dd.from_pandas(frame(), npartitions=2), frame()))
    np.testing.assert_allclose(lazy.tidy(), eager.tidy(), rtol=1e-8)


def in_parts(data):
    return dd.from_pandas(data, npartitions=3)


def sorted_frame():
    data = frame(600).sort_values("g", ignore_index=True)
    return data.assign(k=data.g.map({"a": 2, "b": 1, "c": 0}))


@pytest.mark.parametrize("term", ["children", "children.str.strip()", "I(children.str[:2])", "children:x1"])
def test_a_column_is_labels_in_every_partition_if_it_is_in_one(term):
    data = sorted_frame().assign(children=lambda df: df.k.map({2: "0", 1: "1", 0: "2+"}))
    assert_same(*(grr.ate(f"y ~ d | {term}", one) for one in (in_parts(data), data)))


def test_labels_are_not_taken_for_numbers_by_a_partition_that_has_few():
    data = sorted_frame().assign(rooms=lambda df: df.g.where(df.index < 420, np.where(df.index % 9, "1", "c")))
    assert_same(*(grr.ate("y ~ d | rooms", one) for one in (in_parts(data), data)))


@pytest.mark.parametrize("term", ["k", "I(k.cat.codes)", "k.fillna(0)"])
def test_levels_that_each_partition_found_for_itself(term):
    data = sorted_frame()
    lazy = grr.ate(f"y ~ d | {term}", in_parts(data).astype({"k": "category"}))
    eager = grr.ate(f"y ~ d | {term}", data.astype({"k": "category"}))
    assert_same(lazy, eager)
    assert lazy.balance().index.equals(eager.balance().index)


def test_partitions_that_disagree_on_an_order_are_refused():
    parts = [frame().astype({"g": pd.CategoricalDtype(list(order), ordered=True)}) for order in ("abc", "cba")]
    lazy = dd.from_map(lambda number: parts[number], [0, 1], meta=parts[0].iloc[:0])
    with pytest.raises(grr.DataError, match="'g' do not agree on the order"):
        grr.ate("y ~ d | I(g > 'a')", lazy)


def filled(values):
    return np.where(np.isnan(values), np.nansum(np.asarray(values)) / len(values), values)


def common(values):
    return values.groupby(values).transform("size") > 250


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ d | I(gappy.fillna(gappy.mean()))",
        "y ~ d | scale(gappy.fillna(gappy.median()))",
        "y ~ d | I(filled(gappy) + gappy.isna())",
        "I(y + gappy.fillna(gappy.mean())) ~ d | x1",
        "y ~ d | I(1e-14 * (x1 - x1.mean()) ** 2)",
        "y ~ d | I(1e10 + x1 - x1.mean())",
        "y ~ d | I(x1.clip(upper=x1.quantile(0.999)))",
        "y ~ d | common(rare)",
        "y ~ d | I(x1 * (len(x1) > 400))",
        "y ~ d | I(g.astype('category').cat.codes)",
        "y ~ d | pd.cut(x1, 3)",
        "y ~ d | pd.qcut(x1, 3)",
        "y ~ d | I(x1 * (x1.index > 300))",
        "y ~ I(x1 > x1.median()) | x2",
        "y ~ d | I(dose.where(gappy.notna(), x1) > 0.1)",
        "y ~ d | I(rare.where(gappy.notna(), 0.5).astype(str) == '1.0')",
    ],
)
def test_no_statistic_is_taken_by_partition(formula):
    data = sorted_frame().assign(rare=lambda df: (df.index % 3 == 0) * 1)
    data["dose"] = (data.rare / 10).astype("float32")
    data["gappy"] = data.x2.mask(data.index == 301)
    with pytest.raises(grr.FormulaError, match="mixes each row"):
        grr.ate(formula, in_parts(data))


def test_a_row_wise_function_of_the_users_is_accepted():
    def bent(values):
        return np.maximum(values, 0) ** 2

    lazy, eager = (
        grr.ate("y ~ d | bent(x1)", in_parts(frame()), cluster="village"),
        grr.ate("y ~ d | z", frame().assign(z=bent(frame().x1)), cluster="village"),
    )
    assert_same(lazy, eager)


def test_warnings_are_for_the_whole_frame():
    data = sorted_frame().assign(x3=lambda df: df.x3.astype(str).mask(df.index % 100 == 0, "."))
    data["g"] = np.where(data.index < 200, "North", "north")
    told = grr.ate("y ~ d | x3 + g", in_parts(data)).diagnostics.warnings
    assert sorted(told) == sorted(grr.ate("y ~ d | x3 + g", data).diagnostics.warnings)
    assert len(told) == 2
