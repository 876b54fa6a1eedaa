"""Columns of polars and Arrow mean what they mean in pandas."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from genriesz_df.data.frames.reader import get_column
from genriesz_df.data.frames.sources import as_frame
from tests.frames.cases import ROWS, ate, clean, numbers, refused, same

pa = pytest.importorskip("pyarrow")
pc = pytest.importorskip("pyarrow.compute")
ds = pytest.importorskip("pyarrow.dataset")
pl = pytest.importorskip("polars")


@pytest.fixture
def df():
    return clean()[["y", "d", "x", "g", "site", "w"]]


COLUMNS = {
    "zone": pd.Series(pd.to_datetime(["2020-11-01 23:30", None, "2020-07-01 08:00"])).dt.tz_localize("Asia/Tokyo"),
    "float32": pd.Series([0.1, None, 0.3], dtype="float32"),
    "boolean": pd.Series([True, None, False], dtype="boolean"),
    "bool": pd.Series([True, True, False]),
    "whole": pd.Series([2**60 + 1, None, 3], dtype="Int64"),
    "int8": pd.Series([1, 2, 3], dtype="int8"),
    "duration": pd.Series(pd.to_timedelta([1, None, 36], "h")).dt.as_unit("us"),
    "decimal": pd.Series([decimal.Decimal("0.10"), None, decimal.Decimal("2.25")]),
}


@pytest.mark.parametrize("library", [pa.table, pl.from_pandas])
@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_comes_back_as_pandas_had_it(library, name):
    frame = pd.DataFrame({name: COLUMNS[name]})
    pd.testing.assert_series_equal(as_frame(library(frame))[name], frame[name])


def test_polars_dates_and_enums():
    days = [datetime.date(2020, 3, 1), None, datetime.date(9999, 12, 31)]
    size = pl.Series(["small", None, "large"], dtype=pl.Enum(["small", "unused", "large"]))
    frame = as_frame(pl.DataFrame({"day": days, "size": size}))
    assert frame["day"].dt.year.fillna(0).tolist() == [2020, 0, 9999]
    assert frame["size"].cat.codes.tolist() == [0, -1, 2]
    assert frame["size"].cat.ordered


def test_the_hour_is_that_of_the_zone(df):
    hours = pd.to_timedelta(np.random.default_rng(1).integers(0, 1440, ROWS), "h")
    df["at"] = (pd.Timestamp("2020") + hours).tz_localize("America/New_York")
    same(ate("x + I(at.dt.hour)", pl.from_pandas(df)), ate("x + hour", df.assign(hour=df["at"].dt.hour)))


class Stream:
    def __init__(self, source):
        self.source = source

    def __arrow_c_stream__(self, requested_schema=None):
        return self.source.__arrow_c_stream__(requested_schema)


SOURCES = {
    "reader": lambda table: table.to_reader(max_chunksize=50),
    "batch": lambda table: table.combine_chunks().to_batches()[0],
    "dataset": ds.dataset,
    "scanner": lambda table: ds.dataset(table).scanner(),
    "protocol": Stream,
    "protocol with views": lambda table: Stream(pl.from_arrow(table).cast({"g": pl.Categorical})),
    "dict": lambda table: dict(zip(table.column_names, table.columns)),
}


@pytest.mark.parametrize("source", SOURCES)
def test_arrow_sources(source, df):
    same(ate("x + g", SOURCES[source](pa.table(df)), cluster="site"), ate("x + g", df, cluster="site"))


@pytest.mark.parametrize(
    "once",
    [lambda reader: reader, Stream, lambda reader: ds.Scanner.from_batches(reader)],
    ids=["reader", "protocol", "scanner"],
)
def test_a_stream_is_read_once(once, df):
    stream = once(pa.table(df).to_reader())
    ate("x", stream)
    with refused("only once", kind=grr.DataError):
        ate("x", stream)


def test_one_arrow_column_is_no_table():
    with refused("one Arrow column", kind=grr.DataError):
        ate("x", pa.chunked_array([[1.0, 2.0]]))


def _dictionary_of_views(text):
    coded = text.dictionary_encode()
    return pa.DictionaryArray.from_arrays(coded.indices.cast("uint8"), coded.dictionary.cast(pa.string_view()))


ENCODINGS = {
    "string_view": lambda text: text.cast(pa.string_view()),
    "binary_view": lambda text: text.cast(pa.binary_view()),
    "large_string": lambda text: text.cast(pa.large_string()),
    "large_binary": lambda text: text.cast(pa.large_binary()),
    "dictionary": lambda text: text.dictionary_encode(),
    "dictionary with a gap": lambda text: text.dictionary_encode(null_encoding="encode"),
    "dictionary with repeats": lambda text: pa.DictionaryArray.from_arrays(np.arange(len(text)), text),
    "dictionary of views": _dictionary_of_views,
    "two dictionaries": lambda text: pa.chunked_array([text[:3].dictionary_encode(), text[3:].dictionary_encode()]),
    "runs": pc.run_end_encode,
    "sliced runs": lambda text: pc.run_end_encode(pa.concat_arrays([text[5:12], text]))[7:],
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_arrow_encodings(encoding, df):
    text = pa.array([None, *df.g[1:]], pa.string())
    column = ENCODINGS[encoding](text)
    held = pd.Series(pd.arrays.ArrowExtensionArray(column))
    expected = ate("x + g", df[1:])
    same(ate("x + g", pa.table(df.drop(columns="g")).append_column("g", column)), expected)
    same(ate("x + g", df.assign(g=held)), expected)
    same(ate("x + g", pa.table(df.assign(g=held))), expected)
    with refused("no column 'absent'"):
        ate("absent", df.assign(g=held))

    sites = ENCODINGS[encoding](pa.array([f"s{site}" for site in df.site]))
    for given in (sites, pd.arrays.ArrowExtensionArray(sites), pd.Series(pd.arrays.ArrowExtensionArray(sites))):
        same(ate("x", df, cluster=given), ate("x", df, cluster="site"))


def test_runs_of_numbers(df):
    runs = pc.run_end_encode(pa.array(df.w))
    same(ate("x", df, weights=runs), ate("x", df, weights="w"))
    same(ate("x + w", df.assign(w=pd.arrays.ArrowExtensionArray(runs))), ate("x + w", df))


def test_an_ordered_dictionary_keeps_its_order_and_unused_levels():
    sizes = pd.Series(pd.Categorical(["large", None, "small"], ["small", "unused", "large"], ordered=True))
    held = pd.DataFrame({"size": pd.arrays.ArrowExtensionArray(pa.array(sizes))})
    for frame in (held, as_frame(pa.table({"size": pa.array(sizes)}))):
        pd.testing.assert_series_equal(get_column(frame, "size"), sizes, check_names=False)


def test_a_polars_keyword_keeps_its_gaps(df):
    site = pl.Series([None, *df.site[1:]])
    same(numbers(grr.ate("y ~ d | x", df, cluster=site)), ate("x", df[1:], cluster="site"))
