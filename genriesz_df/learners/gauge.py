"""The size of a functional's weights, which its units and the treatment's can put anywhere."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.matrices import Array
from ..generators import Generator, Loss
from ..generators.losses import Floored

NEAR_ONE = 2  # powers of ten
ORDINARY = 6


@dataclass(frozen=True)
class Gauge:
    """Two powers of ten, of which at most one is not 1.

    The objective is divided by `size`, which leaves its optimum alone and makes the solver's tolerances relative.
    Beyond ordinary sizes, the fit is that of m / `unit`, since no generator's shape or λ is meant for such weights.
    """

    size: float = 1.0
    unit: float = 1.0

    @classmethod
    def of(cls, target: Array, loss: Loss) -> Gauge:
        largest = np.abs(target).max()
        power = round(np.log10(largest)) if 0 < largest < np.inf else 0
        if abs(power) < NEAR_ONE:
            return cls()
        has_own_bounds = not isinstance(loss, Floored) and any(0 < abs(bound) < np.inf for bound in loss.bounds)
        is_ordinary = abs(power) < ORDINARY and largest < loss.bounds[1]
        return cls(size=10.0**power) if is_ordinary or has_own_bounds else cls(unit=10.0**power)

    def loss(self, loss: Loss, generator: Generator) -> Loss:
        """A floor or an upper bound that the user gave is in the weights' own units."""
        if self.unit == 1 or not isinstance(loss, Floored):
            return loss
        room = loss.room if getattr(generator, "upper", None) is None else loss.room / self.unit
        return replace(loss, floor=loss.floor / self.unit, room=room)

    def of_coefficients(self, loss: Loss) -> float:
        """Coefficients grow with the weights under a linear link. Under the others, the intercepts absorb them."""
        return self.size if loss.constant_curvature else 1.0
