"""What a dose-response curve or a quantile effect rests on."""

from __future__ import annotations

from ..core.errors import listed
from ..core.notices import note, warning


def _numbers(values: tuple[float, ...], digits: int = 10) -> str:
    return listed([f"{value:.{digits}g}" for value in values], most=8, quote=False)


@note()
def spline_added(treatment: str, knots: tuple[float, ...]) -> str:
    return (
        f"No term bends {treatment}, so a natural cubic spline does, with knots at {_numbers(knots, 4)}. "
        f"For another shape, add a term such as bs({treatment}, df=6)."
    )


@note()
def curve_within_span() -> str:
    return (
        "Each row is a mean outcome, not an effect, and its p-value tests a mean of zero. The intervals hold if "
        "the terms span the outcome's regression: a curve is not doubly robust."
    )


@warning()
def curve_from_learner(learner: str) -> str:
    return (
        f"The curve's intervals hold only within the span of the terms. They leave out the bias and the noise of "
        f"{learner} beyond that span, so they may be too narrow. For inference, bend the treatment with terms."
    )


@warning()
def thin_support(column: str, levels: tuple[float, ...]) -> str:
    return (
        f"Few rows have {column} near {_numbers(levels)}, so the curve there is the model's "
        "extrapolation. Choose at= where the data lie."
    )


@warning()
def levels_out_of_reach(column: str, levels: tuple[float, ...], share: float) -> str:
    return (
        f"Given their covariates, up to {share:.0%} of the rows are never seen with {column} near "
        f"{_numbers(levels)}, so the curve there is the model's extrapolation. Choose at= nearer the centre."
    )


@warning(about="arm")
def mass_point(outcome: str, arm: str, quantiles: tuple[float, ...], value: float, share: float) -> str:
    return (
        f"With {arm}, {outcome} has a mass point at q={_numbers(quantiles)}: {share:.1%} of "
        f"the weight is on {value:g} alone. A quantile's standard error needs a density, so it does not hold "
        f"there. Use other quantiles, or the effect on I({outcome} <= {value:g})."
    )


@warning(about="arm")
def extreme_quantiles(arm: str, quantiles: tuple[float, ...], rows: int) -> str:
    return (
        f"With {arm}, fewer than {rows} effective rows lie beyond q={_numbers(quantiles)}, so the "
        "interval there may be too narrow. Use quantiles nearer the median."
    )


@warning()
def unsettled_quantiles(quantiles: tuple[float, ...]) -> str:
    return (
        f"At q={_numbers(quantiles)}, the outcome model and the weights disagree too much for the search for "
        "the quantile to settle. Check the balance, or use outcome_model='linear' with exact balance."
    )


@note()
def quantiles_of_arms() -> str:
    return "Each effect is a difference between the arms' quantiles, and not a quantile of individual effects."
