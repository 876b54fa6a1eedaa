"""Weights and their balance: what a design-stage fit and a full result have in common."""

from __future__ import annotations

import os
import pickle
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..core.errors import GRRError, choose
from ..inference.covariance import Sampling
from . import per_row
from .balance import balance_frame
from .diagnostics import Diagnostics, by_arm, diagnose
from .record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


class Weighting:
    """Balancing weights, with their balance and diagnostics. `grr.balance` returns one."""

    _STATE: tuple[str, ...] = ("_record",)  # the arguments of __init__, which are all that is saved

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def nobs(self) -> int:
        """The rows used; in a long panel, the units."""
        pieces = self._record.study.pieces
        return pieces[0].fit.rows if len(pieces) == 1 else int(per_row.used_positions(self._record).sum())

    @property
    def sample(self) -> pd.Series:
        """Whether each row of the data was used."""
        return per_row.sample(self._record)

    @property
    def balancing_weights(self) -> pd.Series:
        """Each row's weight, sampling weights included, and NaN where it was not used.

        A staggered design gives a frame, with a column for each cohort and period.
        """
        return per_row.balancing_weights(self._record)

    @property
    def riesz(self) -> pd.Series:
        """Each row's signed α; a frame if a row enters several effects."""
        return per_row.riesz(self._record)

    def balance(
        self, terms: str | Sequence[str] | None = None, data: Any = None, binary: Literal["std", "raw"] = "std"
    ) -> pd.DataFrame:
        """Means, standardised mean differences and variance ratios by term, before and after weighting.

        `terms` checks other terms instead, and needs `data`. binary='raw' gives differences in shares for 0/1 columns.
        """
        raw_binary = choose("binary", binary, ("std", "raw")) == "raw"
        if terms is None and not raw_binary:
            return self._balance.copy()
        return balance_frame(self._record, terms, data, raw_binary)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Convergence, effective sample sizes, extreme weights, dropped terms and rows, and the penalties used."""
        return diagnose(self._record, self._arms, self._sampling_if_any, self._warnings)

    def summary(self) -> Summary:
        """The sample, the effective sample sizes and the balance."""
        from .summary import summarise_weights

        return summarise_weights(self)

    def plot_balance(self, *, ax: Axes | None = None, **options: Any) -> Axes:
        """The love plot: each term's standardised mean difference, before and after weighting."""
        from .plots import plot_balance

        return plot_balance(self, ax=ax, **options)

    def plot_weights(self, *, ax: Axes | None = None, **options: Any) -> Axes:
        """The distribution of the weights in each arm."""
        from .plots import plot_weights

        return plot_weights(self, ax=ax, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned file, without pickle, that `grr.load` opens."""
        from .storage import save

        self._require_in_memory("save()")
        save(self, path)

    @cached_property
    def _balance(self) -> pd.DataFrame:
        return balance_frame(self._record, None, None, raw_binary=False)

    @cached_property
    def _arms(self) -> pd.DataFrame:
        return by_arm(self._record)

    @property
    def _sampling_if_any(self) -> Sampling | None:
        return None

    @property
    def _warnings(self) -> tuple[str, ...]:
        return self._record.description.warnings

    def _largest_smd(self, when: str) -> float:
        """NaN where there are no arms or no terms."""
        if not self._record.description.arms or self._balance.empty:
            return np.nan
        return float(self._balance[f"smd_{when}"].abs().max())

    def _require_in_memory(self, what: str) -> None:
        if self._record.row_map is None:
            raise GRRError(f"A result on a Dask frame does not support {what}. Fit on data.compute(), or keep tidy().")

    def __reduce__(self) -> tuple[Any, ...]:
        self._require_in_memory("pickling")
        record = self._record
        try:
            pickle.dumps(record.request)
        except (pickle.PicklingError, AttributeError, TypeError):  # the user's lambda, which only a refit needs
            record = replace(record, request=None)
        return type(self), (record, *(getattr(self, name) for name in self._STATE[1:]))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
