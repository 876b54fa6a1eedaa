"""What a contrast, a ratio, a projection or a combination of results has to say of itself."""

from __future__ import annotations

from ..core.errors import counted, listed
from ..core.notices import note, warning


@note()
def on_log_scale() -> str:
    return (
        "A ratio's intervals and tests are made on the log scale, and the null is no effect: a ratio of 1, or 0 "
        "percent. The standard error is in the estimate's own units, by the delta method."
    )


@warning()
def mean_near_zero(arm: str, bound: float) -> str:
    return (
        f"The mean with {arm} is within two standard errors of {bound:g}, so the ratio's interval is "
        "not reliable. Report the difference too."
    )


@note()
def linear_projection(terms: str) -> str:
    return (
        f"The conditional effect was projected on {terms} by least squares, in the estimand's population. The "
        "slopes describe where the effect is larger, and are not effects of the moderators."
    )


@note()
def moderators_outside_terms(terms: tuple[str, ...]) -> str:
    return (
        f"The formula's terms do not span {listed(terms, quote=False)}. If the outcome model misses how the "
        "effect varies there, the projection rests on the weights alone. To keep it doubly robust, add those "
        "terms to the formula."
    )


@warning(examples=("low", "high"))
def predicted_outside_range(moderator: str, low: float, high: float, rows: int) -> str:
    return (
        f"{moderator} lies outside its range in the fit ({low:g} to {high:g}) on "
        f"{counted(rows, 'row')}, where the prediction rests on the form of the terms alone."
    )


@warning()
def weak_take_up_somewhere(effect: str, statistic: float) -> str:
    return (
        f"For {effect}, the instrument is weak at some values of the moderators (F = {statistic:.1f}), "
        "so the intervals are not reliable. Use fewer moderators, or coarser ones."
    )


@warning(about="what")
def thin_subgroup(subgroup: str, arm: str, count: int, what: str) -> str:
    return (
        f"{subgroup} has only {counted(count, what)} with {arm}, so its interval may be too "
        "narrow. Use fewer, larger groups."
    )


@warning()
def frames_not_compared(first: str, other: str) -> str:
    return (
        f"The results {first!r} and {other!r} share no outcome or treatment, so only their index shows "
        "that they come from the same rows. Pass data= to have that checked."
    )


@note()
def ranked_by_earlier_folds(folds: int, training_rows: int) -> str:
    return (
        f"Each of {folds} folds is ranked by the outcome model trained on the earlier ones, and group 1 has "
        f"the lowest predicted effect. The first fold's {counted(training_rows, 'row')} only train, and are "
        "in no group. Another seed= gives other groups."
    )


@note()
def ties_in_ranking(rows: int) -> str:
    return (
        f"{counted(rows, 'row')} had the same predicted effect as rows of another group, and were shared out "
        "at random. With few distinct covariates, by= or heterogeneity() says more."
    )
