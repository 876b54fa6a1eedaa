"""What every basis is: something that learns a frozen map from training rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..core.matrices import Array, Matrix

DUMMIES_VARIANCE = 0.01  # in distances, against 1 for the other columns together


@dataclass(frozen=True)
class Examples:
    """Training rows: the formula's columns in their own units, and what they should predict."""

    columns: Array
    names: tuple[str, ...]
    weight: Array
    outcome: Array
    treatment: Array  # its columns, or an indicator for each arm but the first
    seed: int
    is_tuned: bool = False  # whether the models choose their own penalties

    @cached_property
    def is_dummy(self) -> Array:
        return is_two_valued(self.columns) & (np.ptp(self.columns, axis=0) > 0)

    @property
    def allows_for_dummies(self) -> bool:
        """Whether a basis adapts to columns that are mostly dummies. A λ of the user's refers to the plain features."""
        return self.is_tuned and 2 * self.is_dummy.sum() > np.count_nonzero(np.ptp(self.columns, axis=0))

    @property
    def responses(self) -> Array:
        """The outcome, if there is one, and the treatment."""
        return np.column_stack([self.outcome, self.treatment]) if np.ptp(self.outcome) else self.treatment


@dataclass(frozen=True)
class FeatureMap:
    """Features that `keep_scale` are not standardised, since a ridge penalty on them means something as they are."""

    transform: Callable[[Array], Matrix]
    names: tuple[str, ...] | None = None
    keep_scale: bool = False


class Basis(ABC):
    _flexible: ClassVar[bool] = True  # wants cross-fitting and a tuned penalty
    _supervised: ClassVar[bool] = False  # looks at the outcome
    _is_users: ClassVar[bool] = False  # runs the user's code
    _leaves_bias: ClassVar[bool] = False  # too little for a fit's own check to see, and enough to spoil its interval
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


def is_two_valued(columns: Array) -> Array:
    return ((columns == columns.min(axis=0)) | (columns == columns.max(axis=0))).all(axis=0)


def distance_scaler(examples: Examples) -> Scaler:
    """The scales in which rows are near or far.

    Dozens of standardised dummies put all rows equally far apart, which hides the other columns' curves.
    """
    scaler = Scaler.fit(examples.columns, examples.weight)
    others = np.count_nonzero(np.isfinite(scaler.scale) & ~examples.is_dummy)
    if not (examples.allows_for_dummies and others):
        return scaler
    shrinkage = np.sqrt(examples.is_dummy.sum() / (DUMMIES_VARIANCE * others))
    return Scaler(scaler.centre, np.where(examples.is_dummy, shrinkage, 1.0) * scaler.scale)


def distinct_rows(points: Array, count: int, random: np.random.Generator) -> Array:
    """Up to `count` different rows, drawn at random."""
    pool = points[random.permutation(len(points))[: 20 * count]]
    first = np.sort(np.unique(pool, axis=0, return_index=True)[1])
    return pool[first[:count]]
