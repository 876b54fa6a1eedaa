"""Rows that are brought together: by labels of any types, from a frame that changes, and after their Client closes."""

import contextlib
import shutil

import dask
import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client

import genriesz_df as grr
from tests.dask.test_dask_did import COHORTS, PANEL, WAVES, fitted, panel
from tests.dask.test_dask_passes import Source, assert_same, from_read


@pytest.fixture(autouse=True)
def _one_thread():
    settings = {"scheduler": "synchronous", "dataframe.shuffle.method": "tasks", "dataframe.convert-string": False}
    with dask.config.set(settings):
        yield


def by_year(name, respelt):
    """The last year's file has some of a column's numbers as text."""
    data = panel(periods=3).sort_values("year", ignore_index=True)
    data[name] = data[name].astype(object).mask(data.year == 2002, data[name].map(respelt))
    return data


def one_code(number):
    return "x5" if number == 5 else number


@pytest.mark.parametrize(
    ("function", "name", "respelt", "keywords"),
    [
        (grr.did, "unit", one_code, COHORTS),
        (grr.did, "unit", str, COHORTS),
        (grr.did, "state", str, {**WAVES, "cluster": "state"}),
        (grr.ate, "state", one_code, {"cluster": "state"}),
        (grr.ate, "state", one_code, {"cluster": "state", "by": "kind"}),
    ],
)
def test_a_labels_rows_meet_whatever_the_types_beside_it(function, name, respelt, keywords):
    data = by_year(name, respelt)
    assert_same(*(fitted(function, "y ~ d", one, **keywords) for one in (Source(data).frame, data)))


@pytest.mark.parametrize(("keywords", "read"), [(PANEL, 2), (WAVES, 3)])
def test_a_did_names_rows_that_change_after_its_first_look(keywords, read):
    source = Source(panel(periods=3), from_read(read, lambda part: part.iloc[1:]))
    with pytest.raises(grr.DataError, match="it had 720 rows, and then 717"):
        fitted(grr.did, "y ~ d", source.frame, **keywords)


def test_the_temporary_directory_is_made_and_its_files_are_made_again(tmp_path):
    data = panel(periods=3)
    folder = tmp_path / "not" / "yet"
    with dask.config.set({"temporary-directory": str(folder)}):
        lazy = fitted(grr.did, "y ~ d", dd.from_pandas(data, 2), **PANEL)
        shutil.rmtree(folder)
        assert_same(lazy.aggregate(), fitted(grr.did, "y ~ d", data, **PANEL).aggregate())
    assert list(folder.glob("genriesz_df-*/*"))


def test_a_temporary_directory_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with (
        dask.config.set({"temporary-directory": str(tmp_path / "file")}),
        pytest.raises(grr.GRRError, match="temporary-directory"),
    ):
        fitted(grr.did, "y ~ d", dd.from_pandas(panel(periods=2), 2), **PANEL)


@contextlib.contextmanager
def on_a_client():
    with (
        dask.config.set({"scheduler": None, "dataframe.shuffle.method": "p2p"}),
        Client(
            n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
        ),
    ):
        yield


def test_a_result_outlives_its_client_unless_the_client_held_the_data():
    data = panel(periods=2).assign(d=lambda df: df["first"] > 0)
    frame = dd.from_pandas(data, 2)
    with on_a_client():
        lazy = fitted(grr.did, "y ~ d", frame, **PANEL)
        persisted = frame.persist()
        lost = [grr.ate("y ~ d", persisted), fitted(grr.did, "y ~ d", persisted, **PANEL)]
    assert_same(lazy.with_covariance("HC1"), fitted(grr.did, "y ~ d", data, **PANEL, cov_type="HC1"))
    for result in lost:
        with pytest.raises(grr.DataError, match="persisted on a Client that has since been closed"):
            result.with_covariance("HC1").tidy()


def test_a_client_shuffles_categories_of_intervals_and_of_periods():
    data = panel(periods=2)
    data["band"] = pd.cut(data.x, [-9, 0, 9])
    data["month"] = pd.PeriodIndex(data.year.astype(str) + "-01", freq="M").astype("category")
    calls = [(grr.ame, "y ~ z | band", {"cluster": "state"}), (grr.did, "y ~ d", {"unit": "unit", "time": "month"})]
    with on_a_client():
        for function, formula, keywords in calls:
            assert_same(*(fitted(function, formula, one, **keywords) for one in (dd.from_pandas(data, 2), data)))
