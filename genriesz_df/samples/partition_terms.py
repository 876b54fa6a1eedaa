"""Whether a term can be evaluated one Dask partition at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.errors import FormulaError, GRRError
from ..core.shuffles import with_whole_groups
from ..formula.expressions import Expression, State
from ..frames.columns import Values
from ..frames.reader import Table
from .partition_reading import Reading
from .selection import Selection


def check_row_wise(frame: Any, pilot: Selection, reading: Reading) -> None:
    """Refuse an expression whose value on a partition is not its value on the whole frame.

    A few rows cannot prove that it is, so one whose syntax does not show it is tried on all of them.
    """
    clusters = reading.roles.clusters
    frames = [frame, with_whole_groups(frame, clusters[0])] if clusters else [frame]
    # The outcome, the treatment and the fixed effects keep no state: each partition would learn its own.
    stateless = [*pilot.essential, *pilot.roles.expressions, *pilot.model.level_factors]
    with_state = [(one, False) for one in stateless] + [(one, True) for one in pilot.model.factors]
    for expression, keeps_state in with_state:
        if expression.is_elementwise and (keeps_state or not expression.stateful_calls):
            continue
        table = pilot.table([expression], np.arange(pilot.size))
        # The pilot refuses most, and spares the memory that the columns would take.
        if _fails_on_pilot(expression, table, keeps_state) or not all(
            _agrees_on_partitions(expression, *reading.gathered(one, expression), keeps_state) for one in frames
        ):
            raise FormulaError(
                f"{expression.label} mixes each row with other rows, so it cannot be evaluated one Dask partition at a "
                "time. Write its constants out as numbers, or make it a column first with data.assign()."
            )


def _learnt(expression: Expression, table: Table, keeps_state: bool) -> tuple[Values, State | None]:
    state = expression.new_state() if keeps_state else None
    return expression.evaluate(table, state), state


def _fails_on_pilot(expression: Expression, table: Table, keeps_state: bool) -> bool:
    try:
        return not expression.is_row_wise(table, _learnt(expression, table, keeps_state)[1])
    except GRRError:
        return False  # all the rows will tell whether the error is real


def _agrees_on_partitions(expression: Expression, table: Table, sizes: list[int], keeps_state: bool) -> bool:
    whole, state = _learnt(expression, table, keeps_state)
    partitions = np.split(np.arange(len(whole)), np.cumsum(sizes)[:-1])
    return expression.agrees_on(partitions, table, state, whole) and expression.is_row_wise(table, state)
