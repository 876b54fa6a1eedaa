"""What the engine needs to know of a functional m."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..core.matrices import Array
from ..core.notices import Log
from ..generators.builtin import WeightRange
from ..samples.moments import Moments
from ..samples.rows import Design, Move, Rows
from ..samples.sample import Sample
from ..samples.sides import BySide


@dataclass(frozen=True)
class Quantity:
    """One mean E[m(W, γ)]: its points, and for an arm's mean the arm on which its α lives."""

    points: tuple[int, ...]
    arm: int | None = None


@dataclass(frozen=True)
class Target:
    """The shape of an estimand. `population` is the arm that it averages over, or None.

    With `unobserved`, a last side follows the arms. Its rows are in the target population, but have no outcome, get
    no weight and train no outcome model. They are rows of the data whose outcome is 'missing', which join the
    population's other rows; or they are the whole population: another 'sample', or one row of known 'means'.
    Such a sample `is_census` if it lists the population, and so has no noise of its own.
    """

    arms: tuple[str, ...] = ()
    population: int | None = None
    signed: bool = True
    differentiates: bool = False
    is_instrument: bool = False  # the arms are an instrument's
    unobserved: Literal["", "missing", "sample", "means"] = ""
    is_census: bool = False

    @property
    def sides(self) -> int:
        return self.weighted_sides + bool(self.unobserved)

    @property
    def weighted_sides(self) -> int:
        return len(self.arms) or (2 if self.signed else 1)

    @property
    def is_external(self) -> bool:
        """Whether the target population lies outside the data."""
        return self.unobserved in ("sample", "means")

    @property
    def members(self) -> list[int]:
        """The sides that make up the target population."""
        own = range(self.weighted_sides) if self.population is None else [self.population]
        return [*(() if self.is_external else own), *range(self.weighted_sides, self.sides)]

    @property
    def is_everyone(self) -> bool:
        return self.population is None and not self.is_external

    @property
    def unweighted_arm(self) -> int | None:
        """The arm that is the whole target population, and so needs neither weights nor a model."""
        return None if self.unobserved else self.population

    def with_outcome(self, rows: BySide) -> slice:
        """The rows of a block, less those of the unobserved side."""
        return slice(0, len(rows) - len(rows.side[rows.of_side(self.weighted_sides)]))

    def data_share(self, side_weights: Array) -> float:
        """The part of the sampling weights that is the data's, and not an outside target's."""
        return float(side_weights[:-1].sum() / side_weights.sum()) if self.is_external else 1.0

    def of_weighted_sides(self, moments: Moments) -> Moments:
        return Moments(*(values[: self.weighted_sides] for values in vars(moments).values()))

    def smd_scale(self, moments: Moments) -> Array:
        """The unit of a standardised difference. It comes from the arms, unless a column varies only beyond them."""
        scale = self.of_weighted_sides(moments).smd_scale(self.population)
        return np.where(np.isinf(scale) & ~moments.is_constant, np.sqrt(moments.overall_variance), scale)

    def quantities(self, points: int) -> tuple[Quantity, ...]:
        if self.arms:
            return tuple(Quantity((arm,), arm) for arm in range(len(self.arms)))
        return (Quantity(tuple(range(points))),)

    @property
    def quantity_arms(self) -> tuple[int | None, ...]:
        """The arm on which each quantity's α lives."""
        return tuple(range(len(self.arms))) or (None,)

    def sign(self, side: Array | int) -> Array | float:
        """The sign of α on a side."""
        return 2.0 * side - 1 if self.signed and not self.arms else 1.0

    def direction(self, side: Array, arm: int | None) -> Array | float:
        """α / |α| for one quantity: its arm's indicator, or the sign."""
        return self.sign(side) if arm is None else (side == arm).astype(float)

    def side_label(self, side: int) -> str:
        if self.arms:
            return (*self.arms, "a place in target=" if self.is_external else "no outcome")[side]
        return ("negative", "positive")[side] if self.signed else "all"

    def weight_range(self, side_weights: Array) -> WeightRange | None:
        if not self.signed:
            return None
        if self.population is not None:
            return WeightRange(0.0, 99 * side_weights.sum() / side_weights[self.members].sum())
        return WeightRange(1.0 if self.arms and self.is_everyone else 0.0, 100.0)


class Functional(ABC):
    target: Target

    def with_sides(self, sample: Sample) -> Sample:
        return sample

    def completed(self, design: Design, rows: Rows) -> Rows:
        """A block, with any columns that no table can give."""
        return rows

    @abstractmethod
    def freeze(self, design: Design, sample: Sample, log: Log) -> Callable[[Sample], list[Move]]:
        """Check the design against the estimand, and return what gives m's points on any part of the sample."""
