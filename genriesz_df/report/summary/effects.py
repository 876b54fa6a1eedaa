"""The summary of a result with an outcome."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...inference.survey import design_of
from ...record.changes import aggregated
from ...record.instruments import first_stage
from ...record.record import Record
from ..populations import survey
from ..samples import clusterings
from ..tables.grid import Grid
from ..tables.numbers import Decimals, written
from .combination import summarise_combination
from .compliers import complier_grid
from .design import glossary, method_facts, overlap_grids, sample_facts
from .grids import assemble, effect_grid, fact_grid, summary_decimals
from .summary_report import SummaryReport

TITLES = {
    "ATE": "Average treatment effect (ATE) of {treatment} on {outcome}",
    "ATT": "Average effect on the treated (ATT) of {treatment} on {outcome}",
    "ATC": "Average effect on the controls (ATC) of {treatment} on {outcome}",
    "DID": "Difference in differences (ATT) of {treatment} on {outcome}",
    "Staggered DID": "Staggered difference in differences (ATT) of {treatment} on {outcome}",
    "DDD": "Triple difference (ATT) of {treatment} on {outcome}",
    "Staggered DDD": "Staggered triple difference (ATT) of {treatment} on {outcome}",
    "Switchers DID": "Effect on {outcome} of a first change in {treatment}",
    "AME": "Average marginal effect (AME) of {treatment} on {outcome}",
    "LATE": "Effect on compliers (LATE) of {treatment} on {outcome}",
    "Compliers": "Means among the compliers with {treatment}, beside the sample's",
    "Policy effect": "Effect on mean {outcome} of a policy that changes {treatment}",
    "Mean": "Mean of {outcome} in the target population",
    "Dose response": "Dose response: mean {outcome} if everyone had each level of the treatment {treatment}",
    "QTE": "Quantile treatment effects (QTE) of {treatment} on {outcome}",
    "QTT": "Quantile effects on the treated (QTT) of {treatment} on {outcome}",
    "QTC": "Quantile effects on the controls (QTC) of {treatment} on {outcome}",
    "Decomposition": "Reweighted Oaxaca–Blinder decomposition of the gap in {outcome} by {treatment}",
    "Mediation": "Total, natural direct and indirect effects of {treatment} on {outcome}",
    "Functional": "Linear functional of the regression of {outcome} on {treatment}",
}
ESTIMATORS = {
    "RA": "RA (regression alone)",
    "RW": "RW (weights alone)",
    "ARW": "ARW (weights and regression)",
    "TMLE": "TMLE (targeted regression)",
}
AGGREGATES = {
    "overall": "all cohorts' treated periods",
    "event": "cohorts, at each time since treatment",
    "cohort": "each cohort's treated periods",
    "calendar": "the cohorts that are treated, in each period",
}


def summarise(record: Record, alpha: float) -> SummaryReport:
    if record.is_combination:
        return summarise_combination(record, alpha)
    assert record.covariance is not None
    inference = record.inference()
    decimals = summary_decimals(inference.errors, inference.values)
    letter = "t" if np.isfinite(inference.degrees_of_freedom) else "z"
    sample = {
        **_control_mean(record, decimals),
        **sample_facts(record),
        "Clusters": ", ".join(f"{way.count:,} of {way.name}" for way in record.covariance.clusterings),
        "Survey design": survey(record),
    }
    method = {
        **method_facts(record),
        "Outcome model": record.description.outcome_model,
        "Estimator": record.description.regression or ESTIMATORS[record.estimator],
        "Averaged over": _averaging(record),
        "Standard errors": _standard_errors(record),
    }
    grids = [
        *_effect_grids(record, alpha, letter, decimals),
        *_first_stage_grids(record, alpha, letter),
        fact_grid("Sample and balance", sample),
        *overlap_grids(record),
        *_estimator_grids(record, alpha, letter, decimals),
        fact_grid("Method", method),
    ]
    return assemble(grids, record.cautions, [*record.notes, *glossary(record)])


def _effect_grids(record: Record, alpha: float, letter: str, decimals: Decimals) -> list[Grid]:
    description = record.description
    timing = None if record.derivation else record.timing
    template = TITLES.get(record.title, "{estimand} of {treatment} on {outcome}")
    title = template.format(estimand=record.title, treatment=description.treatment, outcome=description.outcome)
    title += ", in the target population" * (record.fits[0].target.is_external and bool(description.treatment))
    frames = {title: record.inference().tidy(alpha)}
    if record.sample_means and not record.derivation:
        return [complier_grid(title, frames[title], record.sample_means, alpha)]
    if timing is not None and record.aggregation is None and any(cell.event >= 0 for cell in timing.cells):
        frames = {
            f"{title}, overall": aggregated(record, "overall").inference().tidy(alpha),
            "By cohort and period, as in params; aggregate() averages these": frames[title],
        }
    return [effect_grid(name, frame, alpha, letter, decimals) for name, frame in frames.items()]


def _first_stage_grids(record: Record, alpha: float, letter: str) -> list[Grid]:
    if record.stages is None:
        return []
    stage = first_stage(record)
    off, on = record.fits[0].target.arms
    strength = ("F = " if len(stage) == 1 else "smallest F = ") + f"{stage['f_statistic'].min():,.1f}"
    title = f"First stage: {record.description.treatment} with {on} against {off} ({strength})"
    return [effect_grid(title, stage, alpha, letter, summary_decimals(stage["std_error"], stage["estimate"]))]


def _estimator_grids(record: Record, alpha: float, letter: str, decimals: Decimals) -> list[Grid]:
    estimators = list(record.reported.by_estimator)
    if len(record.inference().names) > 1 or len(estimators) == 1:
        return []
    frame = pd.concat([record.inference("effects", name).tidy(alpha) for name in estimators])
    frame = frame.set_axis([ESTIMATORS[name] for name in estimators])
    return [effect_grid("The same effect by each estimator", frame, alpha, letter, decimals)]


def _standard_errors(record: Record) -> str:
    ways = clusterings(record)
    kind = f"clustered by {' and '.join(ways)}" if ways else "robust to heteroskedasticity"
    if record.headline[0].is_matched:
        kind = f"for matching, {kind}"
    if design := design_of(record.covariance):
        kind = f"{kind}, within the strata of {design.name}"
    assert record.covariance is not None
    inference = record.inference()
    if inference.degrees_of_freedom < record.covariance.degrees_of_freedom:
        kind += (
            f"; {'at least ' * (inference.by_effect is not None)}{inference.degrees_of_freedom:.1f} degrees of freedom"
        )
    return f"{record.cov_type} ({kind}){', for the effect in this sample' * record.covariance.of_sample}"


def _control_mean(record: Record, decimals: Decimals) -> dict[str, str]:
    """A LATE has none, since its arms are the instrument's, and a quantile effect's arms have quantiles."""
    estimand = record.description.estimand
    mean = record.control_mean
    if np.isnan(mean) or estimand in ("LATE", "QTE", "QTT", "QTC"):
        return {}
    meaning = {
        "ATT": "the treated, had they not been treated",
        "ATC": "the controls, as observed",
        "Decomposition": "the controls, with the covariates of the treated",
        "DID": "the change in the treated, had they not been treated",
    }
    if record.fits[0].target.is_external:
        meaning[estimand] = "the target population, were no one treated"
    elif record.fits[0].target.unobserved:
        meaning["ATC"] = "the controls, with or without an outcome"
    return {"Control mean": f"{written(mean, decimals)} ({meaning.get(estimand, 'everyone, were no one treated')})"}


def _averaging(record: Record) -> str:
    if (aggregation := record.aggregation) is None:
        return ""
    window = ", for event times {:g} to {:g}".format(*aggregation.window) if aggregation.window else ""
    balanced = "" if aggregation.balanced is None else f", among those seen to event time {aggregation.balanced:g}"
    return AGGREGATES[aggregation.kind] + window + balanced
