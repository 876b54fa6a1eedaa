"""What the parts of a decomposition or of a mediation mean."""

from __future__ import annotations

from ..core.errors import listed
from ..core.notices import note, warning


@note()
def parts_of_gap(control: str, treated: str, has_remainder: bool) -> str:
    remainder = " specification_error is what that linear model misses of the explained part."
    return (
        f"The explained part is how the mean with {control} would change under the covariates of those with "
        f"{treated}. Each term's part is its gap in means times its least-squares coefficient with "
        f"{control}.{remainder * has_remainder}"
    )


@warning()
def gap_narrowed(left_out: int, rows: int) -> str:
    """Leaving out controls keeps an ATT's population, but moves their mean."""
    return (
        f"The gap and its parts are of the rows that remain after {left_out:,} of {rows:,} were left "
        "out for lack of overlap. That is not the raw gap in the data."
    )


@note()
def mediation_assumes(mediators: tuple[str, ...], control: str) -> str:
    return (
        f"The direct effect holds {listed(mediators, quote=False)} as with {control}, and the indirect "
        "effect is the rest. The split is causal only if the terms hold all that confounds the treatment, the "
        "mediators and the outcome, and the treatment affects no such confounder. Randomising the treatment does "
        "not ensure that."
    )
