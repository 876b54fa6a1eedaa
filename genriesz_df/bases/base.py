"""What every basis is: something that learns a frozen map from training rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..core.matrices import Array, Matrix


@dataclass(frozen=True)
class Examples:
    """Training rows: the formula's columns in their own units, and what they should predict."""

    columns: Array
    names: tuple[str, ...]
    weight: Array
    outcome: Array
    treatment: Array  # its columns, or an indicator for each arm but the first
    seed: int

    @property
    def responses(self) -> Array:
        """The outcome, if there is one, and the treatment."""
        return np.column_stack([self.outcome, self.treatment]) if np.ptp(self.outcome) else self.treatment


@dataclass(frozen=True)
class FeatureMap:
    transform: Callable[[Array], Matrix]
    names: tuple[str, ...] | None = None


class Basis(ABC):
    _flexible: ClassVar[bool] = True  # wants cross-fitting and a tuned penalty
    _supervised: ClassVar[bool] = False  # looks at the outcome
    _is_users: ClassVar[bool] = False  # runs the user's code
    _differentiable: ClassVar[bool | None] = True  # None: find out by trying

    @abstractmethod
    def _fit(self, examples: Examples) -> FeatureMap: ...

    def _label(self) -> str:
        return repr(self)


@dataclass(frozen=True)
class Scaler:
    """Centres and scales by the training rows, so that no basis depends on units."""

    centre: Array
    scale: Array

    @classmethod
    def fit(cls, columns: Array, weight: Array) -> Scaler:
        centre = np.average(columns, axis=0, weights=weight)
        scale = np.sqrt(np.average((columns - centre) ** 2, axis=0, weights=weight))
        return cls(centre, np.where(scale > 1e-13 * np.abs(centre), scale, np.inf))

    def __call__(self, columns: Array) -> Array:
        return (columns - self.centre) / self.scale


def distinct_rows(points: Array, count: int, random: np.random.Generator) -> Array:
    """Up to `count` different rows, drawn at random."""
    pool = points[random.permutation(len(points))[: 20 * count]]
    first = np.sort(np.unique(pool, axis=0, return_index=True)[1])
    return pool[first[:count]]
