"""Notices about a basis."""

from __future__ import annotations

from collections.abc import Iterable

from ..core.notices import Notice, warning


@warning()
def basis_misses_confounding(columns: tuple[str, ...], bias: float) -> str:
    """`bias` is in standard errors."""
    return (
        f"The basis misses confounding: the outcome's residuals still depend on {', '.join(columns)}, in a "
        f"way that the weights do not balance. That part alone biases the estimate by about {bias:.1f} "
        "standard errors, which its interval does not count. Use basis='auto' with no outcome_model=, or add "
        "terms for that shape."
    )


@warning()
def basis_leaves_bias(basis: str) -> str:
    return (
        f"With {basis} for both models, a fit tends to leave a bias of about a standard error, so the "
        "interval covers too seldom. Use basis='auto', or riesz_method=grr.RieszForest() with no basis."
    )


def with_largest_bias(notices: Iterable[Notice]) -> list[Notice]:
    """Of the points of a curve, only the most biased one tells of its basis."""
    notices = list(notices)
    biases = [notice for notice in notices if notice.is_a(basis_misses_confounding)]
    largest = max(biases, key=lambda notice: notice["bias"], default=None)
    return [notice for notice in notices if notice is largest or notice not in biases]
