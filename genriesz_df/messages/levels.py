"""Fixed effects and categories whose levels are small."""

from __future__ import annotations

from ..core.errors import counted
from ..core.notices import note, warning


@note()
def levels_keep_shares(effect: str) -> str:
    return (
        f"The levels of {effect} are too small to balance the other terms within them. The weights keep each "
        "level's share of the population, and the outcome model adjusts for the terms, with one effect for each "
        "level in all arms."
    )


def _in_levels(effect: str, levels: int, out_of: int, unit: str) -> str:
    """`unit` is 'row', 'unit' or 'cluster'."""
    return f"In {levels:,} of {counted(out_of, 'level')} of {effect}, an arm has a single {unit}"


@note(about="effect")
def noise_across_levels(effect: str, levels: int, out_of: int, unit: str) -> str:
    where = _in_levels(effect, levels, out_of, unit)
    return (
        f"{where}, whose residual cannot show its noise. The standard error measures it across those levels, "
        "as for matched pairs."
    )


@note(about="effect")
def spread_kept(effect: str, levels: int, out_of: int, unit: str) -> str:
    where = _in_levels(effect, levels, out_of, unit)
    return (
        f"{where}, so noise cannot be told from the spread of the effect. Despite inference='sample', the "
        "standard error keeps the variance across those levels."
    )


@warning(about="effect")
def noise_lost(effect: str, levels: int, out_of: int, unit: str) -> str:
    where = _in_levels(effect, levels, out_of, unit)
    return (
        f"{where}, whose noise HC0 leaves out, so the standard error is too small. Any other cov_type "
        "measures it across those levels."
    )


@warning(about="term")
def slope_in_each_level(term: str, levels: int, fewest: int) -> str:
    return (
        f"Each level of {term} gets its own slope in the treatment, and {counted(levels, 'level')} have "
        f"fewer than {fewest} rows, so the estimate is noisy and its standard error unreliable. For fixed "
        "effects with one slope, put the column after a second '|', as in 'y ~ p | x | state'."
    )


@warning()
def heavy_rows_in_large_levels(cov_type: str, jackknife: str, ratio: float) -> str:
    return (
        f"The weights are so uneven that the {cov_type} standard error is probably too small: "
        f"{jackknife} is {ratio:.2f} times as large. The levels are large enough for it, so pass "
        f"cov_type='{jackknife}'."
    )
