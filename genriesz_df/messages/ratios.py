"""Notices about a density ratio that a learner gave."""

from __future__ import annotations

from ..core.notices import warning


@warning()
def learnt_ratio_unbalanced(learner: str, column: str, smd: float, alpha: float) -> str:
    easier = "a larger alpha=" if alpha else "alpha=0.1"
    return (
        f"The ratio from {learner} leaves {column} unbalanced: on held-out rows, its weighted mean is "
        f"{smd:.2f} standard deviations from the numerator's. Try another learner. If the samples overlap "
        f"little, {easier} gives a ratio that is easier to learn."
    )


@warning()
def ratio_from_too_few_rows(learner: str) -> str:
    return (
        f"There are too few rows to hold some out from {learner}, so in some folds the ratio is 1 "
        "everywhere. Leave out riesz_method=."
    )
