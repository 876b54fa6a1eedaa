"""What a study leaves behind: plain data, from which every result is computed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.matrices import Array
from ..estimation.cell import Cell
from ..estimation.influence import Fit
from ..inference.effects import Effects, Estimates


@dataclass(frozen=True)
class Piece:
    """One fitted cell: a group, a cohort in a period, or the whole sample.

    `contrasts` has a row for each of its effects, named by `names`, and a column for each of the cell's quantities.
    """

    cell: Cell
    names: tuple[str, ...]
    contrasts: Array
    label: str = ""
    group: str = ""
    period: int = 0  # of a panel, the one that its covariates come from

    @property
    def fit(self) -> Fit:
        """Of repeated splits, the one whose first effect is the median."""
        if len(self.cell.fits) == 1:
            return self.cell.fits[0]
        first = [self.contrasts[0] @ split.get("ARW", split["RW"]).values for split in self.cell.estimates]
        return self.cell.fits[int(np.argsort(first)[(len(first) - 1) // 2])]

    @property
    def title(self) -> str:
        return ", ".join(part for part in (self.label, self.group) if part)


@dataclass(frozen=True)
class CohortPeriod:
    """Where an effect of a staggered design lies. `lead` counts the periods until treatment starts."""

    cohort: str
    event: float
    lead: int
    group: str = ""


@dataclass(frozen=True)
class Timing:
    """`shares` holds, for each cell, its cohort's share of the units."""

    treatment: str
    cells: tuple[CohortPeriod, ...]
    shares: Effects
    anticipation: int
    reference_event: float | None


@dataclass(frozen=True)
class Study:
    """`stages` holds, for each LATE, its reduced form and then its first stage."""

    effects: Estimates
    pieces: tuple[Piece, ...]
    means: Estimates | None = None
    stages: Estimates | None = None
    timing: Timing | None = None
    groups: tuple[str, ...] = field(default=())


def qualified(name: str, qualifier: str) -> str:
    return f"{name}[{qualifier}]" if qualifier else name


def _in_group(estimates: Estimates, group: str) -> Estimates:
    return estimates.map(lambda effects: effects.renamed(lambda name: qualified(name, group)))


def join_groups(studies: dict[str, Study]) -> Study:
    def joined(parts: Sequence[Estimates | None]) -> Estimates | None:
        named = [_in_group(part, group) for group, part in zip(studies, parts) if part]
        return Estimates.stack(named) if named else None

    effects = joined([study.effects for study in studies.values()])
    assert effects is not None
    timings = {group: study.timing for group, study in studies.items() if study.timing}
    timing = None
    if timings:
        cells = tuple(replace(cell, group=group) for group, own in timings.items() for cell in own.cells)
        timing = replace(
            next(iter(timings.values())), cells=cells, shares=Effects.stack([own.shares for own in timings.values()])
        )
    return Study(
        effects,
        tuple(replace(piece, group=group) for group, study in studies.items() for piece in study.pieces),
        joined([study.means for study in studies.values()]),
        joined([study.stages for study in studies.values()]),
        timing,
        tuple(studies),
    )
