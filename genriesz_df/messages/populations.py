"""Target populations outside the data, outcomes that are reweighted for, and survey designs."""

from __future__ import annotations

from ..core.errors import counted, listed
from ..core.notices import Notice, note, warning
from .rows import gaps_by_column


@warning(about="notice.topic")
def in_target(notice: Notice) -> str:
    """A warning about a column, as it is in the target's frame."""
    return f"In target=: {notice}"


@warning()
def target_rows_dropped(dropped: int, rows: int, by_column: tuple[tuple[str, int], ...]) -> str:
    return (
        f"{dropped:,} of the target's {rows:,} rows were dropped for missing values "
        f"({gaps_by_column(by_column)}). The estimate is for its complete rows."
    )


@note()
def target_is_sample(weights: str) -> str:
    """`weights` names the target's sampling weights, and is empty if it has none."""
    weighted = f", weighted by {weights}" if weights else " of equally weighted rows"
    return (
        f"The target is a sample{weighted}, and its own noise is in the standard errors. The estimate holds there "
        "if the terms account for all that sets it apart from the data and bears on the estimate."
    )


@note()
def target_is_known() -> str:
    return (
        "The target's means are taken as known, so they add nothing to the standard errors. The estimate holds "
        "there if the terms account for all that sets it apart from the data and bears on the estimate."
    )


@note()
def target_not_clustered(cluster: str) -> str:
    return f"The target's rows are not clustered by {cluster}: each counts as an independent draw."


@warning()
def few_target_units(count: int, unit: str) -> str:
    """`unit` is 'row' or 'cluster'."""
    return (
        f"The target has only {counted(count, unit)}, too few to measure its own noise, which the "
        "standard errors include. If it is a table of the population's cells, pass target_known=True."
    )


@note()
def outcomes_reweighted(by_arm: tuple[tuple[str, int, int], ...]) -> str:
    lacking = ", ".join(f"{lost:,} of {given:,} with {arm}" for arm, lost, given in by_arm)
    return (
        f"The outcome is missing for {lacking}. The other rows are weighted to stand for them, which holds if, "
        "given the arm and the terms, whether the outcome is missing does not depend on its value."
    )


@warning(about="effect")
def noise_lost_in_survey(effect: str, levels: int, out_of: int, unit: str) -> str:
    """Levels of `effect` in which an arm has one row or cluster."""
    return (
        f"In {levels:,} of {counted(out_of, 'level')} of {effect}, an arm has a single {unit}, "
        "whose noise a survey's standard error leaves out, so it is too small. Merge those levels, or leave out "
        "survey_strata=."
    )


@warning(examples="strata")
def lone_units(column: str, strata: tuple[str, ...]) -> str:
    """Strata with one sampling unit."""
    count = "One stratum" if len(strata) == 1 else f"Each of {len(strata):,} strata"
    return (
        f"{count} of {column} ({listed(strata, quote=False)}) has only one sampling unit, so its "
        "variance cannot be estimated. The unit is compared with the overall mean instead, which errs on the wide "
        "side. Merge such a stratum with a similar one, and pass the whole survey, not a subset of its rows."
    )
