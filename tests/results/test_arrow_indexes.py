"""An index of any Arrow type is saved as it is."""

import datetime as dt
from decimal import Decimal

import pandas as pd
import pytest

import genriesz_df as grr
from tests.report.tabled import frame

pa = pytest.importorskip("pyarrow")

LABELS = {
    "dictionary": (["b", "a"], pa.dictionary(pa.int8(), pa.string())),
    "ordered dictionary": ([7, 3], pa.dictionary(pa.uint16(), pa.int64(), ordered=True)),
    "large text": (["b", "a"], pa.large_string()),
    "text view": (["b", "a"], pa.string_view()),
    "bytes": ([b"\xff", b""], pa.binary()),
    "fixed bytes": ([b"ab", b"cd"], pa.binary(2)),
    "wide decimals": ([Decimal("1.10"), Decimal("2")], pa.decimal256(50, 2)),
    "duration": ([1, 2], pa.duration("ns")),
    "time": ([1, 2], pa.time64("ns")),
    "date64": ([dt.date(2020, 1, 1), dt.date(9999, 1, 1)], pa.date64()),
    "boolean": ([True, False], pa.bool_()),
    "unsigned": ([2**64 - 1, 0], pa.uint64()),
    "float32": ([0.1, 2.0], pa.float32()),
    "null": ([None, None], pa.null()),
    "list": ([[1, 2], []], pa.list_(pa.int8())),
    "struct": ([{"a": 1}, {"a": None}], pa.struct([("a", pa.int16())])),
}


@pytest.mark.parametrize("kind", LABELS)
def test_an_arrow_index_reloads_equal(kind, tmp_path):
    labels, arrow_type = LABELS[kind]
    column = pa.chunked_array([pa.array([*own, None, own[0]] * 50, arrow_type) for own in (labels, labels[::-1])])
    data = frame().set_axis(pd.Index(pd.arrays.ArrowExtensionArray(column), name="row"))
    grr.ate("y ~ d | x1", data).save(tmp_path / "result.grr")
    loaded = grr.load(tmp_path / "result.grr")
    index = loaded.balancing_weights.index
    assert (index.dtype, index.name) == (data.index.dtype, "row")
    assert index.array.__arrow_array__().equals(column)
    if "view" not in kind:  # pandas cannot compare views
        assert loaded.with_covariance("CRV3", "village", data).cov_type == "CRV3"
