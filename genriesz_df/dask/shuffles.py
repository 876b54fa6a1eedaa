"""A Dask frame whose rows were brought together by a key once, and are kept so for every later pass."""

from __future__ import annotations

import math
import numbers
import operator
import os
import re
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from ..core.errors import GRRError, require
from ..core.matrices import Array
from ..core.passes import check_not_lost, has_lost_rows, over_partitions

# A number for each label, which does not depend on the labels beside it, and so is the same in every partition.


# Long enough for any 64-bit integer. Longer digits would mostly round to the same few floats.
NUMBER = re.compile(r"-?[0-9]{1,20}(\.[0-9]{1,20})?")


def number_codes(values: Array) -> Array:
    plain = np.add(values, 0.0, dtype=float)  # which takes the sign off a zero
    plain[np.isnan(plain)] = np.nan
    return plain.view(np.uint64)


def label_codes(labels: Any) -> Array:
    """7, 7.0 and '7' get one code, since they are read as one label where they meet. Other labels may share one too."""
    if labels.dtype.kind in "fiub":
        return number_codes(np.asarray(labels, dtype=float))
    if labels.dtype.kind in "mM":  # one instant, whatever its unit and its time zone
        return pd.Index(labels).as_unit("us").asi8.view(np.uint64)
    cells = [one.decode(errors="backslashreplace") if isinstance(one, bytes) else one for one in labels.tolist()]
    values = np.array([_number(cell) for cell in cells], dtype=float)
    texts = np.array([str(cell) for cell in cells], dtype=object)
    return np.where(np.isnan(values), pd.util.hash_array(texts, categorize=False), number_codes(values))


def _number(cell: Any) -> float:
    if isinstance(cell, str):
        return float(cell) if NUMBER.fullmatch(cell) else np.nan
    return float(cell) if isinstance(cell, (numbers.Real, np.bool_, Decimal)) else np.nan


KEY = "genriesz_df: the key"
NARROWER = 4  # two columns fit in fewer partitions, and a shuffle's cost grows with their number


class ShuffledOnce:
    """A frame's rows, shuffled by each of the `keys` in turn. A key gives a number for each row of a partition.

    It has what a pass needs of a Dask frame. The rows are shuffled again if those that were kept are out of reach, as
    when a result outlives its Client.
    """

    def __init__(self, frame: Any, keys: Sequence[Callable[[Any], Array]], partitions: int) -> None:
        self._frame = frame
        self._keys = keys
        self._partitions = partitions
        self._meta = frame._meta
        self._name = f"shuffled-once-{uuid4().hex}"
        self._shuffle()

    def to_delayed(self) -> list[Any]:
        if not self._is_in_reach():
            self._shuffle()
        trimmed = require("dask", "dask", "A Dask frame").delayed(_trimmed)
        return [trimmed(part) for part in self._kept.to_delayed()]

    def _shuffle(self) -> None:
        frame = self._frame
        check_not_lost(frame)
        for key in self._keys:
            keyed = frame.map_partitions(_Keyed(key), meta=self._meta.assign(**{KEY: 0}))
            frame = _shuffled(keyed, KEY, npartitions=self._partitions, ignore_index=True).drop(columns=KEY)
        client = _client_of(frame)
        self._kept, self._paths = _on_disk(frame) if client is None else (frame.persist(), [])
        self._client = client

    def _is_in_reach(self) -> bool:
        if _client_of(self._frame) is not self._client:
            return False
        return all(map(os.path.exists, self._paths)) if self._client is None else not has_lost_rows(self._kept)


def with_whole_groups(frame: Any, name: str) -> Any:
    """The frame, with all the rows of each label of a column in one partition."""
    dtype = _column(frame._meta, name).dtype
    if isinstance(dtype, pd.StringDtype):
        return _shuffled(frame, name)
    # Dask's own hash is of a label's bits, which differ with its partition's type, a date's unit and a zero's sign.
    keyed = frame.map_partitions(_keyed_by_column, name, meta=frame._meta.assign(**{KEY: 0}))
    return _shuffled(keyed, KEY).drop(columns=KEY)


def _shuffled(frame: Any, on: str, **keywords: Any) -> Any:
    """A cluster's own shuffle goes through Arrow, which cannot read back categories such as those of pd.cut."""
    dtypes = [*frame._meta.dtypes, frame._meta.index.dtype]
    levels = [dtype.categories.dtype for dtype in dtypes if isinstance(dtype, pd.CategoricalDtype)]
    if any(isinstance(dtype, (pd.IntervalDtype, pd.PeriodDtype)) for dtype in levels) and _client_of(frame) is not None:
        keywords["shuffle_method"] = "tasks"
    shuffled = frame.shuffle(on=on, **keywords)
    return shuffled.map_partitions(_trimmed, meta=shuffled._meta, enforce_metadata=False)


def _trimmed(part: pd.DataFrame) -> pd.DataFrame:
    """Arrow keeps the memory of shuffled rows that were spilled. A worker counts it as used, and may pause for good."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    return part


def _column(part: pd.DataFrame, name: str) -> Any:
    return part[name] if name in part.columns else part.index.get_level_values(name)


def _keyed_by_column(part: pd.DataFrame, name: str) -> pd.DataFrame:
    return part.assign(**{KEY: _keys(*pd.factorize(_column(part, name)))})


def is_function(frame: Any, pairs: Callable[[pd.DataFrame], tuple[Array, Array]]) -> bool:
    """Whether each key goes with one value in all partitions. Only the distinct `pairs` of them are shuffled."""

    def distinct(part: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(np.column_stack(pairs(part)), columns=[KEY, "value"]).drop_duplicates()

    def conflicts(part: pd.DataFrame) -> int:
        return int(part.drop_duplicates()[KEY].duplicated().sum())

    met = frame.map_partitions(distinct, meta=distinct(frame._meta))
    met = met.shuffle(on=KEY, npartitions=math.ceil(frame.npartitions / NARROWER), ignore_index=True)
    return not over_partitions(met, conflicts, operator.add)


def hashes(labels: pd.Categorical) -> Array:
    """A key that is the same for a label in any partition. Rows without one are spread over many keys."""
    return _keys(labels.codes, labels.categories)


def _keys(codes: Array, levels: Any) -> Array:
    by_level = (pd.util.hash_array(label_codes(levels)) >> np.uint64(12)).astype(np.int64)
    return np.where(codes >= 0, np.append(by_level, 0)[codes], np.arange(len(codes)))


class _Keyed:
    def __init__(self, key: Callable[[Any], Array]) -> None:
        self.key = key

    def __call__(self, part: pd.DataFrame) -> pd.DataFrame:
        return part.assign(**{KEY: self.key(part) if len(part) else 0})


def _client_of(frame: Any) -> Any:
    """None under a local scheduler. Workers spill what they cannot hold, and make again what is lost."""
    distributed = sys.modules.get("distributed")
    scheduler = require("dask.base", "dask", "A Dask frame").get_scheduler(collections=[frame])
    owner = getattr(scheduler, "__self__", None)
    return owner if distributed is not None and isinstance(owner, distributed.Client) else None


def _on_disk(frame: Any) -> tuple[Any, list[str]]:
    """A local scheduler would persist the rows in this process. The files go when the frame that reads them does."""
    dask = require("dask", "dask", "A Dask frame")
    folder = _new_folder(dask.config.get("temporary-directory", None))
    paths = [os.path.join(folder, f"{number}.pickle") for number in range(frame.npartitions)]
    with dask.config.set({"dataframe.convert-string": False}):
        kept = require("dask.dataframe", "dask", "A Dask frame").from_map(
            pd.read_pickle, paths, meta=frame._meta, enforce_metadata=False
        )
    remove = weakref.finalize(kept, _remove, folder, os.getpid())
    try:
        dask.compute(*(dask.delayed(pd.to_pickle)(part, path) for part, path in zip(frame.to_delayed(), paths)))
    except BaseException:
        remove()
        raise
    return kept, paths


def _new_folder(within: str | None) -> str:
    try:
        if within is not None:
            os.makedirs(within, exist_ok=True)
        return tempfile.mkdtemp(prefix="genriesz_df-", dir=within)
    except OSError as error:
        raise GRRError(
            f"The shuffled rows of the Dask frame cannot be kept on disk: {error}. Name a folder that can be written, "
            "with dask.config.set({'temporary-directory': ...})."
        ) from error


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)
