"""The five generators of the method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from numbers import Real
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
