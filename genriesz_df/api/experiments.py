"""An experiment's baseline table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..core.errors import GRRError

if TYPE_CHECKING:
    from ..report.tables.export import Table


def baseline_table(
    formula: str,
    data: Any,
    *,
    control: Any = None,
    cluster: Any = None,
    weights: Any = None,
    reps: int = 1999,
    seed: int = 0,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    title: str | None = None,
    notes: str | Sequence[str] | None = None,
    legend: bool = True,
) -> Table:
    """The arms' means side by side, from 'arm ~ x1 + x2 | strata', with differences, p-values and a joint test.

    Each covariate uses the rows that have it, and its differences are those of `grr.ate` within the strata. The joint
    test redraws the arms `reps` times. `labels` and the keywords after it are as in `grr.table`.
    """
    from ..estimands.baseline import baseline
    from ..report.tables.baseline import set_baseline

    if not isinstance(formula, str):
        raise GRRError("The formula comes first and the data second: grr.baseline_table('arm ~ x1 + x2', data).")
    found = baseline(formula, data, control, cluster, weights, reps, seed)
    return set_baseline(found, labels, digits, title, notes, legend)
