"""What the engine needs to know of a functional m."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ..core.matrices import Array
from ..generators.builtin import WeightRange
from ..notices.log import Log
from ..samples.rows import Design, Move
from ..samples.sample import Sample


@dataclass(frozen=True)
class Quantity:
    """One mean E[m(W, γ)]: its points, and for an arm's mean the arm on which its α lives."""

    points: tuple[int, ...]
    arm: int | None = None


@dataclass(frozen=True)
class Target:
    """The shape of an estimand. `population` is the arm that it averages over, or None for everyone."""

    arms: tuple[str, ...] = ()
    population: int | None = None
    signed: bool = True
    differentiates: bool = False
    is_instrument: bool = False  # the arms are an instrument's

    @property
    def sides(self) -> int:
        return len(self.arms) or (2 if self.signed else 1)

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
            return self.arms[side]
        return ("negative", "positive")[side] if self.signed else "all"

    def weight_range(self, side_weights: Array) -> WeightRange | None:
        if not self.signed:
            return None
        if self.population is not None:
            return WeightRange(0.0, 99 * side_weights.sum() / side_weights[self.population])
        return WeightRange(1.0 if self.arms else 0.0, 100.0)


class Functional(ABC):
    target: Target

    def with_sides(self, sample: Sample) -> Sample:
        return sample

    @abstractmethod
    def freeze(self, design: Design, sample: Sample, log: Log) -> Callable[[Sample], list[Move]]:
        """Check the design against the estimand, and return what gives m's points on any part of the sample."""
