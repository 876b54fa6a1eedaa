"""The results of a formula with several outcomes."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from ..core.errors import AbsentError, choose, listed, suggestion
from ..inference.covariance import Inference
from ..inference.effects import Effects
from ..inference.resampling import Draws, holm
from .frames import interval_frame
from .per_row import used_positions
from .results import Results


class ResultSet(Mapping[str, Results]):
    """A result for each outcome, by its name or its place in the formula."""

    def __init__(self, results: Iterable[Results]) -> None:
        self._results = {result._record.description.outcome: result for result in results}

    def __getitem__(self, outcome: str | int) -> Results:
        if isinstance(outcome, (int, np.integer)):
            return list(self._results.values())[outcome]
        if outcome not in self._results:
            raise KeyError(f"There is no outcome {outcome!r}.{suggestion(outcome, self)} There are {listed(self)}.")
        return self._results[outcome]

    def __contains__(self, outcome: object) -> bool:
        return outcome in self._results

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(Results, name):
            raise AttributeError(f"'ResultSet' object has no attribute {name!r}")
        raise AbsentError(
            f"This formula has several outcomes, and {name} belongs to each. Use results[{next(iter(self))!r}].{name}, "
            "or tidy() for all the estimates."
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each outcome and effect."""
        return pd.concat({name: result.tidy(alpha) for name, result in self.items()}, names=["outcome", "term"])

    def with_estimator(self, name: str) -> ResultSet:
        """Each outcome's `Results.with_estimator`."""
        return ResultSet(result.with_estimator(name) for result in self.values())

    def with_covariance(self, cov_type: str | None = None, cluster: Any = None, data: Any = None) -> ResultSet:
        """Each outcome's `Results.with_covariance`."""
        return ResultSet(result.with_covariance(cov_type, cluster, data) for result in self.values())

    def aggregate(
        self, kind: Literal["event", "cohort", "overall"] = "overall", window: Sequence[float] | None = None
    ) -> ResultSet:
        """Each outcome's `Results.aggregate`."""
        return ResultSet(result.aggregate(kind, window) for result in self.values())

    def bootstrap(self, reps: int = 1999, seed: int = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Multiplier-bootstrap intervals, with a band that covers every outcome's effects jointly."""
        return interval_frame(*self._joint("bootstrap()", reps, seed), alpha).set_axis(self.tidy().index)

    def adjusted_pvalues(
        self, method: Literal["holm", "romano_wolf"] = "holm", reps: int = 1999, seed: int = 0
    ) -> pd.Series:
        """p-values that hold the family-wise error rate over every outcome's effects."""
        tidy = self.tidy()
        if choose("method", method, ("holm", "romano_wolf")) == "holm":
            return pd.Series(holm(tidy["p_value"].to_numpy()), index=tidy.index)
        draws, inference = self._joint("Romano–Wolf", reps, seed)
        return pd.Series(draws.romano_wolf(inference), index=tidy.index)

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

    def _joint(self, purpose: str, reps: int, seed: int) -> tuple[Draws, Inference]:
        """Draws over the rows and clusters that any outcome uses, and each effect with its own standard error."""
        results = list(self.values())
        results[0]._require_in_memory(purpose)
        sampling, size, ways = results[0]._sampling, max(result._sampling.size for result in results), []
        for own_ways in zip(*(result._sampling.clusterings for result in results)):
            codes = np.full(size, -1)
            for result, way in zip(results, own_ways):
                used = np.flatnonzero(used_positions(result._record))
                codes[used] = way.codes[used]
            ways.append(replace(min(own_ways, key=lambda way: way.count), codes=codes))
        sampling = replace(sampling, size=size, clusterings=tuple(ways))
        splits = [Effects.stack(split) for split in zip(*(result._headline for result in results))]
        variances = np.concatenate([result._inference.errors for result in results]) ** 2
        inference = Inference(splits[0].names, splits[0].values, np.diag(variances), sampling.degrees_of_freedom)
        return Draws.of(splits, sampling, reps, seed), inference

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary()._repr_html_())
