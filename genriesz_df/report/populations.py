"""A target population that holds rows without an outcome, and a survey's design, in words."""

from __future__ import annotations

import pandas as pd

from ..core.errors import counted
from ..inference.survey import design_of
from ..record.record import Record


def population(record: Record) -> str:
    """Empty where the estimand's name says it all."""
    target = record.fits[0].target
    if not target.unobserved:
        return ""
    rows = counted(sum(fit.counts[-1] for fit in record.fits), "row")
    if target.is_census:
        return f"a known target, listed in {rows}"
    if target.is_external:
        return "a target whose means are known" if target.unobserved == "means" else f"a target sample of {rows}"
    whom = "all rows" if target.population is None else f"those with {target.arms[target.population]}"
    return f"{whom}, including {rows} with no outcome"


def survey(record: Record) -> str:
    design = design_of(record.covariance)
    if design is None or record.covariance is None:
        return ""
    strata = "1 stratum" if design.strata_used == 1 else f"{design.strata_used:,} strata"
    inference = record.inference()
    freedom = "at least " * (inference.by_effect is not None) + counted(inference.degrees_of_freedom, "degree")
    return f"{counted(design.units_used, 'unit')} in {strata} of {design.name}; {freedom} of freedom"


def as_two_arms(balance: pd.DataFrame) -> pd.DataFrame:
    """A table against the target, with the columns of one between arms: the target stands as the control."""
    renamed = balance.rename(columns={f"mean_{when}": f"mean_treated_{when}" for when in ("before", "after")})
    return renamed.assign(mean_control_before=balance["mean_target"], mean_control_after=balance["mean_target"])
