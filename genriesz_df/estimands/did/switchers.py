"""The effect of a first change in a treatment that has doses or switches off (de Chaisemartin and D'Haultfœuille)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ... import messages
from ...core.errors import DataError
from ...core.matrices import Array
from ...core.notices import Notice
from ...frames.periods import NEVER
from ...inference.effects import Effects
from ...inference.scores import Scores
from ...samples.panel import Panel
from .attrition import Usage
from .cell_arms import CellArms
from .cells import SharedCells
from .comparison import Cell, Comparison
from .staggered import PanelCells


def unmatched_switchers(panel: Panel, usable: Array, comparison: Comparison) -> Array:
    """Marks the units of each initial treatment that has switchers, and no control for any of them."""
    assert panel.switches is not None
    initial = panel.switches.initial
    first = np.full(len(panel.switches.levels), NEVER)
    last = np.zeros(len(panel.switches.levels), dtype=int)
    np.minimum.at(first, initial[usable], panel.start[usable])
    np.maximum.at(last, initial[usable], panel.start[usable])
    has_controls = last > first if comparison.uses_not_yet else last == NEVER
    if not (has_controls & (first != NEVER)).any():
        way_out = "" if comparison.uses_not_yet else " Without comparison='never', units that change later serve too."
        raise DataError(
            "No switcher has a control: a unit with the same initial treatment that has not changed. If the treatment "
            f"is continuous, round it or bin it.{way_out}"
        )
    return np.asarray((~has_controls & (first != NEVER))[initial])


def first_changes(panel: Panel, units: Array) -> Notice:
    assert panel.switches is not None
    direction = panel.switches.direction[units]
    return messages.first_changes(panel.arms.column, int((direction > 0).sum()), int((direction < 0).sum()))


class SwitcherCells(PanelCells):
    """A cohort is the units that first change in one period, in one direction, from one initial treatment.

    The placebo that looks some periods back is on the units of the effect that looks as many ahead.
    """

    def __init__(self, panel: Panel, units: Array, comparison: Comparison, usage: Usage) -> None:
        super().__init__(panel, units, comparison, usage)
        assert panel.switches is not None
        self.switches = panel.switches
        self.kinds: dict[str, tuple[int, int]] = {}
        self.subsets: dict[tuple[int, str], list[tuple[Array, Array]]] = {}
        self.subset_of: dict[Cell, int] = {}

    def plan(self) -> list[Cell]:
        switches = self.switches
        units = self.units[self.panel.start[self.units] != NEVER]
        cohorts = np.column_stack([self.panel.start[units], switches.initial[units], -switches.direction[units]])
        plan = []
        for start, initial, against in np.unique(cohorts, axis=0).tolist():
            switch = f"{'down' if against > 0 else 'up'} from {switches.levels[initial]}"
            self.kinds[switch] = (initial, -against)
            ahead = len(self.periods) - start
            periods = range(max(0, start - 1 - ahead), len(self.periods))
            plan += [Cell(start, period, start - 1, switch) for period in periods if period != start - 1]
        return plan

    def gather(self, plan: list[Cell]) -> list[SharedCells]:
        """Each initial dose has controls of its own, so a rare one may well have a single control."""
        shared = super().gather(plan)
        kept = [group for group in shared if self._count_controls(group) > 1]
        if not kept:
            return shared  # whose error says why
        self.skipped = sorted(
            {cell for one in shared for cell in one.cells} - {cell for one in kept for cell in one.cells},
            key=plan.index,
        )
        return kept

    def _count_controls(self, group: SharedCells) -> int:
        controls = group.members[self.panel.start[group.members] != group.cells[0].cohort]
        cluster = self.panel.covariates.cluster
        if cluster is None:
            return len(controls)
        return len(np.unique(cluster[self.panel.sources(controls, group.cells[0].earlier)]))

    def notices(self, fitted: list[SharedCells]) -> Sequence[Notice]:
        unit = "unit" if self.panel.covariates.cluster is None else "cluster"
        lone = [messages.lone_control(tuple(map(self.label, self.skipped)), unit)] if self.skipped else []
        return [*lone, *super().notices(fitted)]

    def candidates(self, cell: Cell) -> Array:
        panel = self.panel
        switches = self.switches
        initial, direction = self.kinds[cell.switch]
        horizon = cell.base + abs(cell.period - cell.base)
        controls = panel.start > horizon if self.comparison.uses_not_yet else panel.start == NEVER
        cohort = (panel.start == cell.cohort) & (switches.direction == direction) & (switches.crossing > horizon)
        return self.is_chosen & (switches.initial == initial) & (controls | cohort) & panel.is_seen(cell.base, horizon)

    def arms(self, units: Array, cell: Cell) -> tuple[CellArms, Array]:
        return CellArms.of_cohort(self.panel.start[units] == cell.cohort, self.kinds[cell.switch][1]), units[:0]

    def weigh(self, cells: list[Cell], treated: Array, weight: Array) -> None:
        """An average is over the switchers that its cells hold, so each cell has the weight of its own."""
        super().weigh(cells, treated, weight)
        subsets = self.subsets.setdefault((cells[0].cohort, cells[0].switch), [])
        is_same = [np.array_equal(treated, units) and np.array_equal(weight, own) for units, own in subsets]
        if not any(is_same):
            subsets.append((treated, weight))
        self.subset_of |= dict.fromkeys(cells, [*is_same, True].index(True))

    def subset(self, cell: Cell) -> int:
        return self.subset_of[cell]

    def shares(self, cells: list[Cell]) -> tuple[Effects, int]:
        """Only their ratios matter, so each is a plain sum over its own units, on a common scale."""
        total = np.maximum(self.weight_after, self.weight_before).sum()
        shares = []
        for cohort, switch, subset in dict.fromkeys((cell.cohort, cell.switch, self.subset(cell)) for cell in cells):
            units, weight = self.subsets[cohort, switch][subset]
            scores = Scores.known(self.positions(units), weight[:, None] / total, is_spread=True)
            shares.append(Effects.of([f"{cohort} {switch} {subset}"], np.array([weight.sum() / total]), scores))
        return Effects.stack(shares), self.treated_units
