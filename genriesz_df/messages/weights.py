"""What the fitted weights look like."""

from __future__ import annotations

from ..core.errors import counted, listed
from ..core.notices import note, warning

_SPREADING = {
    "trim": "a tighter trim=",
    "max_smd": "a looser max_smd=",
    "riesz_lam": "a larger riesz_lam=",
    "neighbors": "a larger neighbors=",
}


@warning()
def balance_of_known_rows(term: str, missing: int) -> str:
    return f"{term} is missing on {counted(missing, 'row')}; its balance is for the others."


def whose_weights(arm: str) -> str:
    """`arm` is empty for an estimand without arms."""
    return f"The weights of {arm}" if arm else "The weights"


@warning(about="arm")
def concentrated_weights(
    arm: str, rows: int, ess: float, sampling_ess: float, largest_share: float, keywords: tuple[str, ...]
) -> str:
    """`sampling_ess` is the effective size under the sampling weights alone.

    `keywords` are those that can spread the weights in this call.
    """
    before = f" ({sampling_ess:.1f} under the sampling weights alone)" * (sampling_ess < 0.9 * rows)
    ways = " or ".join(_SPREADING[keyword] for keyword in keywords)
    advice = f" {ways[0].upper()}{ways[1:]} spreads them." if ways else ""
    return (
        f"{whose_weights(arm)} rest on few rows: the effective sample size is {ess:.1f} of {rows:,}{before}, and "
        f"one row carries {largest_share:.0%}. Overlap is poor, and the standard error may be too small."
        f"{advice}"
    )


@warning(about="arm")
def uneven_sampling_weights(arm: str, rows: int, sampling_ess: float, largest_share: float) -> str:
    rows_text = counted(rows, "row") + (f" with {arm}" if arm else "")
    return (
        f"The sampling weights are so uneven that the {rows_text} count as {sampling_ess:.1f}, and one row carries "
        f"{largest_share:.0%}. The standard error may be too small."
    )


@warning(about="arm")
def negative_weights(arm: str, rows: int, share: float) -> str:
    return (
        f"{whose_weights(arm)} are negative on {counted(rows, 'row')}, by {share:.0%} of their total, so the "
        "estimate extrapolates. generator='ukl' keeps weights positive."
    )


@note()
def clipped_weights(rows: int) -> str:
    return f"On {counted(rows, 'held-out row')}, the weight was clipped to the range of its training fold."


@note()
def clipped_in_tmle(rows: int) -> str:
    return f"For TMLE alone, a counterfactual weight was clipped to its fitted range on {counted(rows, 'row')}."


@warning()
def unbalanced(column: str, smd: float) -> str:
    return (
        f"The weights leave {column} unbalanced, with an SMD of {smd:.2f}, so the estimate leans on the "
        "outcome model. Overlap may be poor: see balance(), and consider trim= or another estimand."
    )


@note()
def equal_by_construction(includes_regression: bool) -> str:
    equal = "RA, RW and ARW" if includes_regression else "RW and ARW"
    return f"{equal} are equal by construction: the weights balance exactly the terms of the linear outcome model."


@note()
def arms_match_each_other() -> str:
    return "On terms that are not interacted, the arms match each other, and not necessarily the whole sample."


@note()
def same_as_ols() -> str:
    return "This is the OLS coefficient: where effects vary, a differently weighted effect than the ATE."


@warning()
def ratio_rows_dropped(rows: int, by_column: str) -> str:
    return f"{counted(rows, 'row')} with missing values were left out ({by_column})."


@warning()
def ratio_columns_dropped(columns: tuple[str, ...]) -> str:
    return f"Dropped as constant or collinear: {listed(columns, quote=False)}."


@warning()
def ratio_clipped(rows: int) -> str:
    return f"On {counted(rows, 'row')}, the ratio was clipped to the range that it has on the denominator's rows."


@warning()
def ratio_unbalanced(column: str, smd: float) -> str:
    return (
        f"The ratio leaves {column} unbalanced: its weighted mean in the denominator is {smd:.2f} "
        "standard deviations from the numerator's. Try a smaller riesz_lam=, or another basis."
    )
