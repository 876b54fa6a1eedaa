"""What a difference in differences compared, and the units, cells and covariates that it had to do without."""

from __future__ import annotations

from ..core.errors import counted, listed
from ..core.notices import note, warning


def _first_units(units: tuple[str, ...], count: int) -> str:
    return listed(units[:3], quote=False) + (f" and {count - 3:,} more" if count > 3 else "")


@note()
def change_between_columns(before: str, after: str) -> str:
    return f"The outcome is the change from {before} to {after}."


@note()
def change_between_periods(first: str, last: str) -> str:
    return f"The outcome is each unit's change from {first} to {last}; covariates are those of {first}."


@warning(about="before")
def untransformed_baseline(before: str, after: str) -> str:
    return (
        f"The outcome is {after}, and {before} is subtracted as it stands. If it needs the same "
        "transformation, write that in pre= too."
    )


@warning(about="reason", examples="units")
def units_left_out(reason: str, units: tuple[str, ...], more: int = 0) -> str:
    """`units` holds their labels as the user would type them, but for `more` after the first few."""
    count = len(units) + more
    return f"Left out {counted(count, 'unit')} {reason} ({_first_units(units, count)})."


@warning(about="reason")
def rows_left_out(reason: str, rows: int) -> str:
    return f"Left out {counted(rows, 'row')} of cohorts {reason}."


@warning(about="treatment")
def untreated_rows(treatment: str, rows: int, reached: int) -> str:
    """Of the `reached` rows, which by their cohort and eligibility should be treated, some are not."""
    return (
        f"{treatment} is off on {rows:,} of the {reached:,} rows that their cohort's treatment has "
        "reached. They count as treated, so the effect is that of the policy, whether or not it was taken up. If "
        "it was not meant for them, eligible= makes them a further comparison."
    )


@warning(examples="units")
def crossing_units(treatment: str, units: tuple[str, ...]) -> str:
    """`units` holds their labels as the user would type them."""
    return (
        f"In {counted(len(units), 'unit')} ({listed(units, 3, quote=False)}), {treatment} goes both "
        "above and below its initial value. Each is left out from the period in which it has done both, when its "
        "effect is neither that of more treatment nor that of less."
    )


@note()
def first_changes(treatment: str, increases: int, decreases: int) -> str:
    return (
        f"The first change in {treatment} is up in {counted(increases, 'unit')}, and down in "
        f"{decreases:,}, whose effects count with the sign reversed. An effect is that of the first change "
        f"and all that follow it, and is not per unit of {treatment}."
    )


@warning()
def thin_controls(cohorts: tuple[str, ...], cells: int) -> str:
    return (
        f"Some cohorts ({listed(cohorts, quote=False)}) were left out of the controls of "
        f"{counted(cells, 'cell')}. A triple difference compares with each cohort apart, which takes two "
        "independent observations among its eligible, and two among its ineligible."
    )


@warning()
def groups_without_cells(groups: tuple[str, ...]) -> str:
    return (
        f"This aggregate leaves out {counted(len(groups), 'group')} with no cell to average "
        f"({'; '.join(groups)}). Check that window= and balanced= suit every group's cohorts."
    )


@warning()
def unbalanced_events(events: tuple[float, ...]) -> str:
    return (
        "Some of the cohorts that balanced= keeps have no cell at event time "
        f"{listed((f'{event:g}' for event in events), quote=False)}, so the cohorts still differ between "
        "event times. Leave those cohorts out of the data, or take a smaller balanced=."
    )


@warning(about="column")
def unrecorded_in_cells(column: str, cells: tuple[str, ...]) -> str:
    return (
        f"{column} is missing on every row of {counted(len(cells), 'cell')} "
        f"({listed(cells, 3, False, '; ')}). Those effects are not adjusted for it, and its balance there "
        "means nothing."
    )


@note()
def early_controls(units: int, member: str = "unit") -> str:
    return (
        f"Treatment starts just after the last period for {counted(units, member)}, used as controls "
        "only until they may anticipate it."
    )


@warning(about="treatment")
def unknown_start(treatment: str, units: int) -> str:
    return (
        f"For {counted(units, 'unit')}, {treatment} is not seen in the period before it is first on, so "
        "treatment may have started earlier. The first period seen treated was taken; cohort= gives the true one."
    )


@warning()
def empty_cells(cells: tuple[str, ...]) -> str:
    return (
        f"Left out for want of treated or control units: {counted(len(cells), 'cell')} "
        f"({listed(cells, 3, False, '; ')})."
    )


@warning(about="column")
def unrecorded_covariate(column: str, periods: tuple[str, ...], cells: int, partly: bool = False) -> str:
    """`periods` are those that the `cells` read their covariates in. With `partly`, some of their units have it."""
    who = "all or nearly all of a cohort, or of the controls, in" if partly else "every unit of"
    adjusted = "not fully adjusted" if partly else "not adjusted"
    return (
        f"{column} is missing for {who} {counted(cells, 'cell')}, whose covariates are read in "
        f"{listed(periods, quote=False)}. Those effects are {adjusted} for it, and its balance there means "
        f"{'little' if partly else 'nothing'}. If it is fixed over time, copy it to each of a unit's rows, as "
        f"with data.groupby(unit)[{column!r}].transform('first')."
    )


@note()
def lost_comparisons(lost: int, comparisons: int, rows_by_column: str) -> str:
    return (
        f"{lost:,} of {comparisons:,} comparisons of a unit in two periods were left out, because the "
        f"earlier row has a missing value (rows by column: {rows_by_column})."
    )


@warning()
def many_lost_comparisons(lost: int, comparisons: int, rows_by_column: str) -> str:
    return str(lost_comparisons(lost, comparisons, rows_by_column))


@warning(examples="units")
def stranded_units(units: tuple[str, ...], treated: int, rows_by_column: str, more: int = 0) -> str:
    """`units` holds their labels as the user would type them, but for `more` after the first few."""
    gaps = f" Their missing values, from that period on: {rows_by_column}." if rows_by_column else ""
    count = len(units) + more
    return (
        f"{count:,} of {counted(treated, 'treated unit')} ({_first_units(units, count)}) "
        "enter no effect after treatment, which needs a complete row in the base period and an outcome once "
        f"treated. The effects are for the others.{gaps}"
    )


@note(about="column")
def filled_gaps(column: str, rows: int, is_categorical: bool) -> str:
    """What missing='indicator' did to a covariate."""
    filling = "a level of their own" if is_categorical else "its mean, beside a dummy"
    return f"The gaps in {column} ({counted(rows, 'row')}) were filled with {filling}."


@note()
def rounded_doses(treatment: str, values: int) -> str:
    return f"{treatment} has {counted(values, 'value')} within rounding of another, taken as the same dose."


@warning()
def lone_control(cells: tuple[str, ...], unit: str) -> str:
    """`unit` is 'unit' or 'cluster'."""
    return (
        f"Left out {counted(len(cells), 'cell')} with a single control {unit}, whose noise cannot be "
        f"measured: {listed(cells, 3, quote=False, separator='; ')}. Averages are over the other switchers."
    )
