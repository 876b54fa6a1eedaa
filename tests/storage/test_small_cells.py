"""A file without rows holds no balance row or arm mean of fewer than five."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from tests.scenes import panel, pupils

from .saved_files import members_of, reloaded


def with_mayors(count, n=600):
    data = pupils(n)
    mayors = data.index[data.d == 0][:count]
    return data.assign(job=data.g.mask(data.index.isin(mayors), "mayor"), w=1 + 30 * data.index.isin(mayors))


def names_mayors(folder):
    return any(b"mayor" in content for content in members_of(folder / "result.grr").values())


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize(
    ("terms", "keywords"),
    [("x1 + job", {}), ("x1 + job", {"weights": "w"}), ("x1 * job", {}), ("x1 + job", {"riesz_method": "logit"})],
)
def test_a_small_category_is_not_named(tmp_path, count, terms, keywords):
    result = grr.att(f"y ~ d | {terms}", with_mayors(count), **keywords)
    with pytest.warns(grr.GRRWarning, match="withholds . balance row"):
        loaded = reloaded(result, tmp_path, rows=False)
    assert not names_mayors(tmp_path)
    others = result.balance().loc[lambda table: ~table.index.str.contains("mayor")]
    pd.testing.assert_frame_equal(loaded.balance(), others)
    assert loaded.tidy().equals(result.tidy()) and "withholds" in str(loaded.summary())


def test_nor_in_a_sparse_design_or_on_dask(tmp_path):
    data = with_mayors(2, 6000)
    for frame in (data, dd.from_pandas(data, 3)):
        assert len(reloaded(grr.att("y ~ d | job + C(village)", frame), tmp_path, rows=False).balance()) == 52
        assert not names_mayors(tmp_path)


def test_a_category_of_five_stays(tmp_path):
    result = grr.att("y ~ d | x1 + job", with_mayors(5))
    pd.testing.assert_frame_equal(reloaded(result, tmp_path, rows=False).balance(), result.balance())


def test_beside_a_small_arm_no_mean_of_that_fit_is_kept(tmp_path):
    data = pupils()
    data = data.drop(data.index[(data.g == "a") & (data.d == 1)][3:])
    result = grr.att("y ~ d | x1", data, by="g")
    loaded = reloaded(result, tmp_path, rows=False)
    means = result.potential_outcomes.estimate
    np.testing.assert_array_equal(loaded.potential_outcomes.estimate, means.mask(means.index.str.contains("g=a")))
    assert repr(float(means.iloc[1])).encode() not in members_of(tmp_path / "result.grr")["estimates.json"]
    assert loaded.balance().index.tolist() == [("g=b", "x1")]
    assert loaded.tidy().equals(result.tidy()) and str(loaded.summary()) and str(grr.table(loaded))
    with pytest.raises(grr.GRRError, match="withholds"):
        loaded.ratio()


def test_a_cohort_of_one_keeps_its_effect_and_not_its_covariates(tmp_path):
    data = panel(40, 4, [3, *[0] * 39]).assign(size=lambda df: np.cos(df.unit + 1.0))
    result = grr.did("y ~ on | size", data, unit="unit", time="t")
    loaded = reloaded(result, tmp_path, rows=False)
    assert loaded.balance().empty and loaded.params.equals(result.params)
    assert str(loaded.summary()) and str(grr.table(loaded.aggregate()))


@pytest.mark.parametrize(("in_data", "in_target"), [(1, 30), (30, 1)])
def test_a_target_and_the_data_are_counted_apart(tmp_path, in_data, in_target):
    result = grr.calibrate("y ~ x1 + job", with_mayors(in_data), target=with_mayors(in_target))
    with pytest.warns(grr.GRRWarning, match="withholds 1 balance row"):
        reloaded(result, tmp_path, rows=False)
    assert not names_mayors(tmp_path)
