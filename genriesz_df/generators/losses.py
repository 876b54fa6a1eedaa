"""Convex functions of an index v. Each slope is a weight, a probability or a fitted mean."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..core.matrices import Array

Derivatives = tuple[Array, Array, Array]


def expit(index: Array) -> Array:
    small = np.exp(-np.abs(index))
    return np.where(index >= 0, 1.0, small) / (1 + small)


def logit(probability: Array | float) -> Array:
    return np.asarray(np.log(probability) - np.log1p(-probability))


class Loss(ABC):
    """The conjugate g* of a generator, or the cumulant of a likelihood."""

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of the slope."""
        return -np.inf, np.inf

    @property
    def constant_curvature(self) -> float | None:
        return None

    @abstractmethod
    def derivatives(self, index: Array) -> Derivatives:
        """Value, slope and curvature. The value is infinite outside the domain."""

    @abstractmethod
    def index_of(self, slope: float) -> float:
        """The index with this slope, which lies strictly within `bounds`."""

    def slope(self, index: Array) -> Array:
        return self.derivatives(index)[1]


@dataclass(frozen=True)
class Quadratic(Loss):
    curvature: float = 1.0

    @property
    def constant_curvature(self) -> float:
        return self.curvature

    def derivatives(self, index: Array) -> Derivatives:
        slope = self.curvature * index
        return 0.5 * slope * index, slope, np.full(len(index), self.curvature)

    def index_of(self, slope: float) -> float:
        return slope / self.curvature

    def slope(self, index: Array) -> Array:
        return self.curvature * index


@dataclass(frozen=True)
class Floored(Loss):
    """A loss whose slope is floor + t, with t between zero and `room`."""

    floor: float = 0.0
    room: float = np.inf

    @property
    def bounds(self) -> tuple[float, float]:
        return self.floor, self.floor + self.room

    @abstractmethod
    def excess(self, index: Array) -> Derivatives:
        """Value, slope and curvature with a floor of zero."""

    @abstractmethod
    def index_of_excess(self, excess: float) -> float: ...

    def derivatives(self, index: Array) -> Derivatives:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            value, slope, curvature = self.excess(index)
            if self.floor:
                return value + self.floor * index, slope + self.floor, curvature
        return value, slope, curvature

    def index_of(self, slope: float) -> float:
        return self.index_of_excess(slope - self.floor)


class Exponential(Floored):
    def excess(self, index: Array) -> Derivatives:
        excess = np.exp(index)
        return excess, excess, excess

    def index_of_excess(self, excess: float) -> float:
        return float(np.log(excess))


class Odds(Floored):
    """t = 2 / (exp(−v) − 1), for v < 0."""

    def excess(self, index: Array) -> Derivatives:
        excess = 2 / np.expm1(-index)
        return np.where(index < 0, 2 * np.log1p(excess / 2), np.inf), excess, excess * (excess + 2) / 2

    def index_of_excess(self, excess: float) -> float:
        return float(-np.log1p(2 / excess))


@dataclass(frozen=True)
class Power(Floored):
    omega: float = 0.5

    def excess(self, index: Array) -> Derivatives:
        base = np.maximum(0.0, 1 + self.omega * index / (1 + self.omega))
        excess = base ** (1 / self.omega)
        return excess * base, excess, np.where(base > 0, excess / base, 0.0) / (1 + self.omega)

    def index_of_excess(self, excess: float) -> float:
        return (excess**self.omega - 1) * (1 + self.omega) / self.omega


@dataclass(frozen=True)
class Logistic(Floored):
    room: float = 1.0

    def excess(self, index: Array) -> Derivatives:
        small = np.exp(-np.abs(index))
        share = self.room / (1 + small)
        value = self.room * (np.maximum(index, 0) + np.log1p(small))
        return value, np.where(index >= 0, share, share * small), share * small / (1 + small)

    def index_of_excess(self, excess: float) -> float:
        return float(logit(excess / self.room))
