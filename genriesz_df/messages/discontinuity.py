"""Notices on a regression discontinuity."""

from __future__ import annotations

from ..core.errors import listed
from ..core.notices import note, warning


@note()
def few_running_values(running: str, values: int) -> str:
    return (
        f"{running} takes only {values} values on one side, too few to estimate the bias near the cutoff. So the "
        "interval allows for the worst bias under a bound on curvature, as with smoothness='auto'."
    )


@note()
def smoothness_by_rule() -> str:
    return (
        "The bound on curvature is a rule of thumb: that of a quartic on each side. No data can confirm it, so report "
        "other values of smoothness= too."
    )


@note()
def conventional_headline() -> str:
    return (
        "The conventional interval ignores the bias of smoothing, and covers too seldom unless the bandwidth is narrow."
    )


@warning()
def clustered_on_running(running: str) -> str:
    return (
        f"The clusters are the values of {running}. That can make the errors too small, and does not allow for the "
        "fit's bias (Kolesár and Rothe, 2018). Leave out cluster=, and use smoothness=."
    )


@warning()
def covariates_jump(names: tuple[str, ...]) -> str:
    return (
        f"These covariates jump at the cutoff: {listed(names, quote=False)}. Adjusting for them takes away a part of "
        "the effect, or hides sorting. If one is the take-up, pass it as treatment=; else see balance()."
    )


@warning()
def bias_left_out() -> str:
    return (
        "This rests on the standard errors, and ignores the bias that smoothness= allows for. The pvalues and "
        "conf_int() of the result, and of its contrast(), allow for it."
    )
