"""The five generators of the method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from ..core.checks import check_number
from ..core.errors import GRRError
from .losses import Exponential, Logistic, Loss, Odds, Power, Quadratic


@dataclass(frozen=True)
class WeightRange:
    """What an estimand knows of |α|: its floor, and the weight of a propensity of 0.01."""

    floor: float
    ceiling: float


class Generator(ABC):
    """A convex function g that sets the form of the weights."""

    _name: ClassVar[str]
    floor: float | None

    @abstractmethod
    def _signed_loss(self, floor: float, ceiling: float) -> Loss: ...

    def _unsigned_loss(self) -> Loss:
        raise GRRError(
            f"The generator {self._name!r} gives weights of a known sign, and this estimand's weights take "
            "either sign. Use generator='sq', or tell grr.functional the sign with sign=."
        )

    def _loss(self, weights: WeightRange | None) -> Loss:
        if weights is None:
            return self._unsigned_loss()
        return self._signed_loss(weights.floor if self.floor is None else self.floor, weights.ceiling)

    def _label(self) -> str:
        this: Any = self
        changed = [f"{f.name}={getattr(self, f.name):g}" for f in fields(this) if getattr(self, f.name) != f.default]
        return f"{self._name}({', '.join(changed)})" if changed else self._name

    def __post_init__(self) -> None:
        if self.floor is not None:
            check_number("floor", self.floor, zero_allowed=True)


@dataclass(frozen=True)
class SQ(Generator):
    """g = α²: Riesz regression and linear calibration. Weights may be negative."""

    _name = "sq"
    floor: None = None

    def _signed_loss(self, floor: float, ceiling: float) -> Loss:
        return self._unsigned_loss()

    def _unsigned_loss(self) -> Loss:
        return Quadratic(0.5)


@dataclass(frozen=True)
class UKL(Generator):
    """g = t log t − t, with t = |α| − floor: entropy balancing at floor 0, calibration at floor 1.

    `floor=None` takes the estimand's: 1 for an ATE and 0 otherwise.
    """

    _name = "ukl"
    floor: float | None = None

    def _signed_loss(self, floor: float, ceiling: float) -> Loss:
        return Exponential(floor)


@dataclass(frozen=True)
class BKL(Generator):
    """g = t log t − (t + 2) log(t + 2), with t = |α| − floor: the binary KL divergence."""

    _name = "bkl"
    floor: float | None = None

    def _signed_loss(self, floor: float, ceiling: float) -> Loss:
        return Odds(floor)


@dataclass(frozen=True)
class BP(Generator):
    """Basu's power divergence. It nears `UKL` as `omega` falls, and gives stable weights at 1."""

    _name = "bp"
    omega: float = 0.5
    floor: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("omega", self.omega)

    def _signed_loss(self, floor: float, ceiling: float) -> Loss:
        return Power(floor, omega=self.omega)


@dataclass(frozen=True)
class PU(Generator):
    """Logit calibration: |α| stays below `upper`, by default the weight of a propensity of 0.01."""

    _name = "pu"
    upper: float | None = None
    floor: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.upper is not None:
            check_number("upper", self.upper)

    def _signed_loss(self, floor: float, ceiling: float) -> Loss:
        upper = ceiling if self.upper is None else self.upper
        if upper <= floor:
            raise GRRError(f"PU's upper={upper:g} must exceed the floor of the weights, {floor:g}. Raise upper=.")
        return Logistic(floor, upper - floor)


NAMED: dict[str, Generator] = {generator._name: generator for generator in (SQ(), UKL(), BKL(), BP(), PU())}
