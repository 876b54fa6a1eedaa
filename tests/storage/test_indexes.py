"""Rows come back on the index that the data had, whatever its type."""

import datetime as dt
import decimal
import uuid

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr
from tests.storage.cases import FORMULA
from tests.storage.saved_files import reloaded

N = 240


def people():
    return grr.datasets.binary_treatment(N, 2, clusters=24)


def repeated(*labels, dtype=object):
    return pd.Index(list(labels) * (N // len(labels)), dtype=dtype, tupleize_cols=False)


def arrow(kind, *labels):
    import pyarrow

    return pd.Index(pd.array(list(labels) * (N // len(labels)), dtype=pd.ArrowDtype(kind(pyarrow))))


def in_dateutil_zone(days):
    try:
        return days.tz_localize("dateutil/Europe/London")
    except AttributeError:
        pytest.skip("This pandas cannot use this dateutil's zones.")


DAYS = pd.date_range("2020-03-01", periods=N, name="day")
MOMENT = dt.datetime(2021, 3, 4, 5, 6, 7, 8)
INDEXES = {
    "range": lambda: pd.RangeIndex(3 * N, 0, -3, name="row"),
    "duplicated": lambda: pd.Index(np.arange(N, dtype=np.uint8) // 3),
    "floats": lambda: repeated(0.5, np.nan, np.inf, dtype="float32"),
    "text": lambda: repeated("a", "é\0", "\U0001f600", None, dtype=None).rename(("two", 2)),
    "string": lambda: repeated("a", "", None, dtype="string"),
    "object": lambda: repeated("a", "b"),
    "mixed": lambda: repeated(1, 1.0, True, "1", None, np.nan, (1, "a"), 2**70, b"\xff", np.int32(4), pd.NA, pd.NaT),
    "calendar": lambda: repeated(MOMENT, MOMENT.date(), MOMENT.time(), dt.timedelta(1, 2, 3), pd.Timedelta(5, "ns")),
    "scalars": lambda: repeated(
        decimal.Decimal("1.10"),
        uuid.UUID(int=5),
        pd.Period("2020Q1"),
        pd.Interval(0, 1),
        pd.Timestamp("2020-01-01", tz="Asia/Tokyo"),
        MOMENT.replace(tzinfo=dt.timezone.utc),
    ),
    "multi": lambda: pd.MultiIndex.from_arrays([repeated("a", None), DAYS.tz_localize("UTC"), np.arange(N) // 7]),
    "days": lambda: DAYS,
    "seconds": lambda: pd.DatetimeIndex([None, *DAYS[1:]]).as_unit("s"),
    "zoned": lambda: pd.date_range("2020-10-24", periods=N, freq="30min", tz="Europe/Berlin"),
    "dateutil": lambda: in_dateutil_zone(DAYS),
    "offset": lambda: DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5, minutes=30))),
    "timedelta": lambda: pd.timedelta_range(0, periods=N),
    "quarters": lambda: pd.period_range("1990Q1", periods=N, freq="Q-MAR"),
    "months": lambda: pd.period_range("1990-01", periods=N, freq="M"),
    "years": lambda: pd.period_range("1800", periods=N, freq="Y"),
    "categorical": lambda: pd.CategoricalIndex(repeated("b", "a", None), ["b", "unused", "a"], ordered=True),
    "bins": lambda: pd.CategoricalIndex(pd.cut(np.arange(N), 4)),
    "intervals": lambda: pd.interval_range(0, N, closed="left"),
    "nullable": lambda: repeated(2**60 + 1, None, dtype="Int64"),
    "nullable floats": lambda: repeated(0.5, None, dtype="Float64"),
    "boolean": lambda: repeated(True, None, False, dtype="boolean"),
    "arrow integers": lambda: arrow(lambda pa: pa.int64(), 2**60 + 1, None),
    "arrow text": lambda: arrow(lambda pa: pa.string(), "a", None),
    "arrow dates": lambda: arrow(lambda pa: pa.date32(), MOMENT.date(), None),
    "arrow times": lambda: arrow(lambda pa: pa.timestamp("us", "Europe/Paris"), MOMENT, None),
    "arrow decimals": lambda: arrow(lambda pa: pa.decimal128(9, 2), decimal.Decimal("1.10"), None),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_rows_come_back_on_the_original_index(kind, tmp_path):
    index = INDEXES[kind]()
    data = people().set_axis(index)
    result = grr.ate(FORMULA, data)
    loaded = reloaded(result, tmp_path)
    weights = loaded.balancing_weights
    pd.testing.assert_index_equal(weights.index, index, exact=True)
    assert list(map(type, weights.index)) == list(map(type, index))
    assert getattr(weights.index, "freq", None) == getattr(index, "freq", None)
    np.testing.assert_array_equal(weights, result.balancing_weights)
    assert loaded.with_covariance("CRV3", "village", data).cov_type == "CRV3"


def test_an_index_of_arbitrary_objects_is_refused(tmp_path):
    result = grr.ate(FORMULA, people().set_axis([object() for _ in range(N)]))
    with pytest.raises(grr.GRRError, match=r"type object.*reset_index"):
        result.save(tmp_path / "result.grr")
    assert not list(tmp_path.iterdir())
    assert reloaded(result, tmp_path, rows=False).params.equals(result.params)
