"""One group's units of a panel, so that its cells cost nothing for the units of the other groups."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from ..core.matrices import Array
from .panel import Panel


@dataclass(frozen=True)
class PanelPart(Panel):
    """The `kept` units of the `whole`, numbered afresh. Arrays by row, such as `unit_codes`, stay the whole's."""

    whole: Panel = field(kw_only=True)
    kept: Array = field(kw_only=True)

    @classmethod
    def of(cls, whole: Panel, kept: Array) -> PanelPart:
        """`kept` is in order."""
        own = {one.name: getattr(whole, one.name) for one in fields(Panel)}
        own |= {name: own[name][kept] for name in ("grid", "start", "onset", "eligible") if own[name] is not None}
        if (switches := whole.switches) is not None:
            by_unit = {name: getattr(switches, name)[kept] for name in ("initial", "direction", "crossing")}
            own["switches"] = replace(switches, **by_unit)
        return cls(**own, whole=whole, kept=kept)

    def positions(self, units: Array) -> Array:
        return self.kept[units]

    def units_at(self, positions: Array) -> Array:
        return self.kept.searchsorted(positions)

    @cached_property
    def _changing(self) -> Array:
        changing = self.whole._changing
        return np.flatnonzero(changing.searchsorted(self.kept, "right") > changing.searchsorted(self.kept))
