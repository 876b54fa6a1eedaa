"""A Dask frame whose rows were brought together by a key once, and are kept so for every later pass."""

from __future__ import annotations

import math
import operator
import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .errors import require
from .matrices import Array
from .passes import over_partitions

KEY = "genriesz_df: the key"
NARROWER = 4  # two columns fit in fewer partitions, and a shuffle's cost grows with their number


def shuffled_once(
    frame: Any, prepare: Callable[[pd.DataFrame], pd.DataFrame], keys: Sequence[Callable[[Any], Array]], partitions: int
) -> Any:
    """The prepared rows, shuffled by each of the `keys` in turn. A key gives a number for each row of a partition."""
    meta = prepare(frame._meta)
    frame = frame.map_partitions(prepare, meta=meta)
    for key in keys:
        keyed = frame.map_partitions(_Keyed(key), meta=meta.assign(**{KEY: 0}))
        frame = keyed.shuffle(on=KEY, npartitions=partitions, ignore_index=True).drop(columns=KEY)
    return frame.persist() if _runs_on_cluster(frame) else _on_disk(frame)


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
    levels = labels.categories.infer_objects()
    if levels.dtype.kind in "fiub":
        values = levels.to_numpy(float) + 0.0
    else:
        values = np.array(list(map(str, levels.tolist())), dtype=object)
    by_level = (pd.util.hash_array(values, categorize=False) >> np.uint64(12)).astype(np.int64)
    return np.where(labels.codes >= 0, np.append(by_level, 0)[labels.codes], np.arange(len(labels)))


class _Keyed:
    def __init__(self, key: Callable[[Any], Array]) -> None:
        self.key = key

    def __call__(self, part: pd.DataFrame) -> pd.DataFrame:
        return part.assign(**{KEY: self.key(part) if len(part) else 0})


def _runs_on_cluster(frame: Any) -> bool:
    """Its workers spill what they cannot hold, and what is lost with one is made again."""
    distributed = sys.modules.get("distributed")
    scheduler = require("dask.base", "dask", "A Dask frame").get_scheduler(collections=[frame])
    return distributed is not None and isinstance(getattr(scheduler, "__self__", None), distributed.Client)


def _on_disk(frame: Any) -> Any:
    """A local scheduler would persist the rows in this process. The files go when the frame that reads them does."""
    dask = require("dask", "dask", "A Dask frame")
    folder = tempfile.mkdtemp(prefix="genriesz_df-", dir=dask.config.get("temporary-directory", None))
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
    return kept


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)
