"""The results of a formula with several outcomes."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..errors import listed, suggestion
from ..inference.covariance import Sampling
from ..inference.effects import Effects
from .frames import adjusted_p_values, bootstrap_frame
from .per_row import used_positions
from .results import Results


class ResultSet(Mapping[str, Results]):
    """A result for each outcome, by its name or its place in the formula."""

    def __init__(self, results: Iterable[Results]) -> None:
        self._results = {result._record.description.outcome: result for result in results}

    def __getitem__(self, outcome: str | int) -> Results:
        if isinstance(outcome, int):
            return list(self._results.values())[outcome]
        if outcome not in self._results:
            raise KeyError(f"There is no outcome {outcome!r}.{suggestion(outcome, self)} There are {listed(self)}.")
        return self._results[outcome]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each outcome and effect."""
        return pd.concat({name: result.tidy(alpha) for name, result in self.items()}, names=["outcome", "term"])

    def bootstrap(self, reps: int = 1999, seed: int = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Multiplier-bootstrap intervals, with a band that covers every outcome's effects jointly."""
        return bootstrap_frame(*self._joint("bootstrap()"), reps, seed, alpha).set_axis(self.tidy().index)

    def adjusted_pvalues(
        self, method: Literal["holm", "romano_wolf"] = "holm", reps: int = 1999, seed: int = 0
    ) -> pd.Series:
        """p-values that hold the family-wise error rate over every outcome's effects."""
        from ..inference.resampling import holm

        tidy = self.tidy()
        if method == "holm":
            return pd.Series(holm(tidy["p_value"].to_numpy()), index=tidy.index)
        return pd.Series(adjusted_p_values(*self._joint("Romano–Wolf"), method, reps, seed), index=tidy.index)

    def summary(self) -> Any:
        """The outcomes side by side, as `grr.table` sets them."""
        from .tables import table

        return table(self)

    def plot(self, *, ax: Any = None, **options: Any) -> Any:
        """Every outcome's estimates with their intervals."""
        from .plots import plot_estimates

        return plot_estimates(self, ax=ax, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned file, without pickle, that `grr.load` opens."""
        from .storage import save

        self[0]._require_in_memory("save()")
        save(self, path)

    def _joint(self, purpose: str) -> tuple[list[Effects], Sampling]:
        """All effects, on the rows and clusters that any outcome uses."""
        results = list(self.values())
        results[0]._require_in_memory(purpose)
        size, used = max(result._sampling.size for result in results), []
        for result in results:
            used.append(np.flatnonzero(used_positions(result._record)))
        sampling, anywhere = results[0]._sampling, np.concatenate(used)
        ways = tuple(
            replace(way, count=len(np.unique(way.codes[anywhere])))
            for way in sampling.clusterings
            if way.codes is not None
        )
        splits = [Effects.stack(split) for split in zip(*(result._headline for result in results))]
        return splits, replace(sampling, size=size, clusterings=ways)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary()._repr_html_())
