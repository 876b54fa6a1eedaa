"""Fixed effects that a design has already differenced out, and within which nothing is left to compare."""

from __future__ import annotations

from collections.abc import Sequence

from ...core.errors import FormulaError
from ...core.matrices import Array
from ...samples.levels import Levels


def refuse_differenced_effects(effects: Sequence[Levels], parts: dict[str, Array]) -> None:
    """`parts` holds, by row, each thing that the design compares across, such as the cohort."""
    causes = {}
    for levels in effects:
        nesting = [name for name, values in parts.items() if _is_nested(levels, values)]
        if nesting:
            causes[levels.label] = f"each level of {levels.label} lies within one {nesting[0]}"
    if causes:
        raise FormulaError(
            f"Take {' and '.join(causes)} out of the fixed effects: {', and '.join(causes.values())}, so nothing is "
            "left to compare within a level. Differencing already removes the effects of units, treated groups and "
            "periods. Fixed effects in grr.did are strata, such as regions, that hold both the treated and controls."
        ) from None


def _is_nested(levels: Levels, values: Array) -> bool:
    return levels.absorbs(values) and bool((values != values[0]).any())
