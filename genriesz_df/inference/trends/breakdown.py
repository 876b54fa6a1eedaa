"""The smallest violation at which an interval reaches zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

_DOUBLINGS = 40
_STEPS = 16


def breakdown_value(interval: Callable[[float], tuple[float, float]], scale: float) -> float:
    """`interval` takes M, and `scale` is an M that would matter. Infinite if no M is enough."""
    low, high = interval(0.0)
    if low <= 0 <= high:
        return 0.0

    def clearance(bound: float) -> float:
        """Of the end that starts nearer to zero, so that an interval which passes over zero is seen."""
        ends = interval(bound)
        return ends[0] if low > 0 else -ends[1]

    enough = next((bound for bound in scale * 2.0 ** np.arange(-6, _DOUBLINGS) if clearance(bound) <= 0), None)
    if enough is None:
        return np.inf
    # The intervals need not be nested, so the first crossing is looked for.
    steps = np.linspace(0, enough, _STEPS + 1)
    first = next(place for place in range(1, _STEPS + 1) if clearance(steps[place]) <= 0)
    return float(optimize.brentq(clearance, steps[first - 1], steps[first], xtol=1e-9 * enough))
