"""LightGBM as a grower of trees, for gradients and curvatures that it is handed."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....core.errors import require
from ....core.matrices import Array
from ....core.threads import pulse
from ...auto.trees import quantile_cuts
from .loss import Learnt, Method, Sites, Task

CUT_ROWS = 100_000
TREE_ROWS = 2_000_000  # rows times trees in one call that cannot be interrupted


@dataclass(frozen=True)
class Bins:
    """The trees see only each value's bin, so that no column's unit or rounding can change them."""

    cuts: tuple[Array, ...]

    @classmethod
    def of(cls, columns: Array) -> Bins:
        count = int(np.clip(2 * np.sqrt(len(columns)), 8, 250))
        return cls(tuple(quantile_cuts(values, count) for values in columns[:CUT_ROWS].T))

    def __call__(self, columns: Array) -> Array:
        codes = np.empty(columns.shape, dtype=np.float32)
        for place, cuts in enumerate(self.cuts):
            pulse()
            codes[:, place] = np.searchsorted(cuts, columns[:, place])
        return codes


class TreeMethod(Method):
    @abstractmethod
    def _grown(self, sites: Sites, bins: Bins, codes: Array, task: Task, seed: int) -> Learnt: ...

    def _library(self) -> Any:
        return require("lightgbm", "lightgbm", type(self).__name__)

    def _stages(self, sites: Sites) -> list[Array]:
        """A cut between a row's own points is judged by those few rows. Its noise would crowd out the other columns."""
        held = np.flatnonzero(~sites.is_moved)
        return [held] * bool(len(held) and sites.is_moved.any()) + super()._stages(sites)

    def _learn(self, sites: Sites, tasks: list[Task], seed: int) -> list[Learnt]:
        bins = Bins.of(sites.columns)
        codes = bins(sites.columns)
        return [self._grown(sites, bins, codes, task, seed + place) for place, task in enumerate(tasks)]


class Grower:
    """Grows `members` sums of trees side by side. A site with no gradient and no curvature is held out."""

    def __init__(self, lightgbm: Any, bins: Bins, codes: Array, members: int, seed: int, **settings: Any) -> None:
        self._bins = bins
        self._members = members
        settings |= {
            "objective": "none",
            "num_class": members,
            "min_data_in_leaf": 0,
            "min_data_in_bin": 1,
            "feature_pre_filter": False,
            "enable_bundle": False,
            "use_missing": False,
            "force_col_wise": True,
            "deterministic": True,
            "num_threads": 1,  # n_jobs= runs the folds side by side
            "seed": seed % 2**31,
            "verbosity": -1,
        }
        data = lightgbm.Dataset(codes, label=np.zeros(len(codes)), params=settings)
        self._booster = lightgbm.Booster(settings, data)
        self._size = len(codes)
        self.sums = np.zeros((members, len(codes)))

    def grow(self, gradient: Array, curvature: Array) -> None:
        """Add a tree to each member, or nothing where no split helps, and bring `sums` up to date."""
        pulse()
        given = [np.asarray(part, dtype=np.float32).T.squeeze() for part in (gradient, curvature)]
        self._booster.update(fobj=lambda sums, data: given)
        self._booster.eval_train(self._read_sums)

    def _read_sums(self, sums: Array, data: Any) -> list[Any]:
        self.sums = sums.reshape(self._size, self._members).T.copy()
        return []

    @property
    def rounds(self) -> int:
        return int(self._booster.current_iteration())

    def mean_sum(self, rounds: int, columns: Array) -> Array:
        """The first `rounds` trees' sum at any columns, averaged over the members."""
        total = np.zeros(len(columns))
        if not rounds:
            return total
        codes = self._bins(columns)
        stride = max(1, TREE_ROWS // (rounds * self._members))
        for first in range(0, len(codes), stride):
            pulse()
            part = codes[first : first + stride]
            sums = self._booster.predict(part, num_iteration=rounds, raw_score=True, num_threads=1, verbosity=-1)
            total[first : first + stride] = sums.reshape(len(part), -1).mean(axis=1)
        return total
