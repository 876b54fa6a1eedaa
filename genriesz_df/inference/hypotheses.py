"""Linear hypotheses, and the Anderson–Rubin set for a ratio."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import GRRError, listed, warn
from ..matrices import Array
from .covariance import Inference


def _restrictions(hypothesis: Any, names: tuple[str, ...]) -> tuple[Array, Array]:
    """R and q of R θ = q, from text such as 'a = b', a matrix, or a pair (R, q)."""
    from formulaic.utils.constraints import LinearConstraints

    if isinstance(hypothesis, list) and all(isinstance(part, str) for part in hypothesis):
        hypothesis = ", ".join(hypothesis)
    try:
        if isinstance(hypothesis, str):
            aliases = {name: f"effect{place}_" for place, name in enumerate(names)}
            longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
            text = re.sub(rf"`?(?<!\w)({longest_first})(?!\w)`?", lambda found: aliases[found[1]], hypothesis)
            parsed = LinearConstraints.from_spec(text, list(aliases.values()))
            matrix, values = parsed.constraint_matrix, parsed.constraint_values
        else:
            matrix, values = hypothesis if isinstance(hypothesis, tuple) and np.ndim(hypothesis[0]) else (hypothesis, 0)
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        if matrix.shape[1] == len(names):
            return matrix, np.broadcast_to(np.asarray(values, dtype=float).ravel(), len(matrix))
    except Exception:  # formulaic's parser raises errors of many kinds
        pass
    raise GRRError(
        f"Cannot read the hypothesis {hypothesis!r}. Write it in the effects' names ({listed(names)}), as in "
        f"'{names[0]} = 0', or give a matrix with {len(names)} columns."
    )


def t_test(inference: Inference, hypothesis: Any) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    matrix, values = _restrictions(hypothesis, inference.names)
    effect, error = (matrix @ inference.values, np.sqrt(np.einsum("ij,jk,ik->i", matrix, inference.covariance, matrix)))
    statistic, df = (effect - values) / error, inference.degrees_of_freedom
    if np.isfinite(df):
        return ContrastResults(effect=effect, t=statistic, sd=error, df_denom=df)
    return ContrastResults(effect=effect, statistic=statistic, sd=error, df_denom=df, distribution="norm")


def wald_test(inference: Inference, hypothesis: Any) -> Any:
    """χ², or with clusters Hotelling's F on (q, G − q) degrees of freedom, as the covariance is estimated."""
    from statsmodels.stats.contrast import ContrastResults

    matrix, values = _restrictions(hypothesis, inference.names)
    gap, spread = matrix @ inference.values - values, matrix @ inference.covariance @ matrix.T
    scale = np.sqrt(np.where(spread.diagonal() > 0, spread.diagonal(), 1))
    eigenvalues, vectors = np.linalg.eigh(spread / np.outer(scale, scale))
    kept = eigenvalues > 1e-10
    rank, df = int(kept.sum()), inference.degrees_of_freedom
    if rank == 0 or rank > df:
        raise GRRError(
            f"The {len(gap)} restrictions cannot be tested jointly: their covariance has too little information. "
            "Test fewer of them, or use more clusters."
        )
    if rank < np.linalg.matrix_rank(matrix):
        warn(f"The covariance of the {len(gap)} restrictions has rank {rank}, so the test covers only that many.")
    statistic = float(np.sum((vectors[:, kept].T @ (gap / scale)) ** 2 / eigenvalues[kept]))
    if np.isfinite(df):
        return ContrastResults(F=statistic * (df - rank + 1) / (df * rank), df_denom=df - rank + 1, df_num=rank)
    return ContrastResults(chi2=statistic, df_denom=rank, statistic=statistic, distribution="chi2", dist_args=(rank,))


@dataclass(frozen=True)
class ConfidenceSet:
    """One interval, two rays, or the whole line. `value in set` tells whether a value is accepted."""

    intervals: tuple[tuple[float, float], ...]

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.intervals).all())

    def __iter__(self) -> Iterator[tuple[float, float]]:
        return iter(self.intervals)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        return " and ".join(f"[{low:.6g}, {high:.6g}]" for low, high in self.intervals)


def anderson_rubin(values: Array, covariance: Array, critical: float) -> ConfidenceSet:
    """The θ at which (reduced form − θ · first stage) is within `critical` of its own standard errors."""
    form = np.outer(values, values) - critical**2 * covariance
    a, b, c = form[1, 1], form[0, 1], form[0, 0]  # accepted where a θ² − 2 b θ + c ≤ 0
    if a == 0:
        return ConfidenceSet(((c / (2 * b), np.inf) if b > 0 else (-np.inf, c / (2 * b) if b else np.inf),))
    if a < 0 and b**2 <= a * c:
        return ConfidenceSet(((-np.inf, np.inf),))
    low, high = sorted(float((b + sign * np.sqrt(max(b**2 - a * c, 0))) / a) for sign in (-1, 1))
    return ConfidenceSet(((low, high),) if a > 0 else ((-np.inf, low), (high, np.inf)))
