"""Summaries for a reader who has never heard of a Riesz representer: the effect, then whether to believe it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.errors import counted
from ..results.frames import estimate_frame
from .tables.columns import clusterings, is_panel
from .tables.grid import Cell, Grid, Panel, one_line, words
from .tables.numbers import Decimals, decimals_for, decimals_for_means, number, percent, written
from .tables.report import Report
from .tables.samples import compared_arms, target_arm

if TYPE_CHECKING:
    from ..results.results import Results
    from ..results.sensitivity import Sensitivity
    from ..results.weighting import Weighting

MOST_ARMS, MOST_TERMS = 12, 40  # beyond these, a summary shows the worst ones
TITLES = {
    "ATE": "Average treatment effect (ATE) of {treatment} on {outcome}",
    "ATT": "Average effect on the treated (ATT) of {treatment} on {outcome}",
    "ATC": "Average effect on the controls (ATC) of {treatment} on {outcome}",
    "DID": "Difference in differences (ATT) of {treatment} on {outcome}",
    "Staggered DID": "Staggered difference in differences (ATT) of {treatment} on {outcome}",
    "AME": "Average marginal effect (AME) of {treatment} on {outcome}",
    "LATE": "Effect on compliers (LATE) of {treatment} on {outcome}",
    "Policy effect": "Effect on mean {outcome} of a policy that changes {treatment}",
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
}
ABOUT_SMD = (
    "An SMD is the gap between the arms' means of a covariate, in standard deviations; below 0.1 is commonly "
    "taken as balanced."
)
ABOUT_SIZE = "The effective size is the number of equally weighted rows that would be as precise."


def _table(title: str, labels: Iterable[Any], columns: Mapping[str, Sequence[Cell]]) -> Grid:
    rows = [[words(label), *cells] for label, *cells in zip(labels, *columns.values())]
    return Grid([[Cell(), *map(Cell, columns)]], [Panel(rows)], one_line(title), align="right")


def _facts(title: str, facts: Mapping[str, str]) -> Grid:
    rows = [[words(name), words(text)] for name, text in facts.items() if text]
    return Grid([], [Panel(rows)], one_line(title), align="left")


def _numbers(values: Iterable[float], decimals: Decimals) -> list[Cell]:
    return [number(value, decimals) for value in values]


def _decimals(errors: Any, estimates: Any) -> Decimals:
    """One more than a paper's table has, and powers of ten where billions would not fit the line."""
    decimals = decimals_for(errors, estimates)
    if decimals is None or np.max(np.abs(estimates) + 2 * errors) >= 1e9:
        return None
    return decimals + bool(np.min(errors) < 1000)


def _effects(title: str, frame: pd.DataFrame, alpha: float, letter: str, decimals: Decimals) -> Grid:
    columns = {
        "estimate": _numbers(frame["estimate"], decimals),
        "std err": _numbers(frame["std_error"], decimals),
        letter: [number(value, 2 if abs(value) < 1e5 else None) for value in frame["statistic"]],
        f"P>|{letter}|": _numbers(frame["p_value"], 3),
        f"[{alpha / 2:g}": _numbers(frame["conf_low"], decimals),
        f"{1 - alpha / 2:g}]": _numbers(frame["conf_high"], decimals),
    }
    return _table(title, frame.index, columns)


def _report(grids: Sequence[Grid], warnings: Sequence[str], notes: Sequence[str]) -> Report:
    lines = []
    for heading, messages in (("Warnings:", warnings), ("Notes:", notes)):
        lines += [heading, *(f"- {message}" for message in messages)] if messages else []
    return Report(grids, lines)


def _sample_facts(result: Weighting) -> dict[str, str]:
    record = result._record
    description, ledger = record.description, record.ledger
    used = int(result.sample.sum()) if is_panel(result) else result.nobs
    left_out = record.left_out | ({"zero weight": ledger.unweighted} if ledger.unweighted else {})
    by_column = sorted(ledger.by_column.items(), key=lambda item: -item[1])
    by_arm = [f"{lost:,} with {arm}" for arm, (lost, _) in ledger.by_arm.items() if lost]
    smds = [result._largest_smd(when) for when in ("before", "after")]
    return {
        "Comparison": f"{', '.join(compared_arms(result))} against {description.arms[0]}" if description.arms else "",
        "The treated": f"those with {target_arm(result)}; every effect is for them" if target_arm(result) else "",
        "Rows used": f"{used:,} of {ledger.rows:,}" + f" ({counted(result.nobs, 'unit')})" * is_panel(result),
        "Dropped as missing": f"{ledger.incomplete:,} ({', '.join(f'{name}: {rows:,}' for name, rows in by_column)})"
        * bool(ledger.incomplete),
        "Dropped, by arm": ", ".join(by_arm),
        "Left out": "; ".join(f"{counted(rows, 'row')}: {reason}" for reason, rows in left_out.items()),
        "Sampling weights": description.sampling_weights,
        "Largest SMD": "" if np.isnan(smds[0]) else "{:.3f} before weighting, {:.3f} after".format(*smds),
    }


def _method_facts(result: Weighting) -> dict[str, str]:
    description = result._record.description
    return {
        "Formula": description.formula,
        "Weights": description.weighting,
        "Basis": description.basis,
        "Cross-fitting": description.cross_fitting,
    }


def _overlap(result: Weighting) -> Grid:
    arms, title = result._arms[result._arms["rows"] > 0], "Overlap: how evenly the weights are spread"
    if len(arms) > MOST_ARMS:
        title = f"Overlap: the 4 of {len(arms):,} arms with the least even weights (all are in diagnostics.ess)"
        arms = arms.iloc[np.argsort((arms["ess"] / arms["rows"]).to_numpy(), kind="stable")[:4]]
    columns = {
        "units" if is_panel(result) else "rows": _numbers(arms["rows"], 0),
        "effective size": _numbers(arms["ess"], 1),
        "largest share": [percent(share) for share in arms["largest_share"]],
    }
    if arms["negative_rows"].any():
        columns["negative"] = _numbers(arms["negative_rows"], 0)
    return _table(title, arms.index, columns)


def _glossary(result: Weighting) -> list[str]:
    about_share = "The largest share is the part of the total weight that falls on one row."
    return [ABOUT_SMD] * bool(np.isfinite(result._largest_smd("before"))) + [f"{ABOUT_SIZE} {about_share}"]


def _effect_tables(result: Results, alpha: float, decimals: Decimals) -> list[Grid]:
    description, study = result._record.description, result._record.study
    template = TITLES.get(description.estimand, "{estimand} of {treatment} on {outcome}")
    title = template.format(estimand=description.estimand, treatment=description.treatment, outcome=description.outcome)
    letter = "t" if result._sampling.clusterings else "z"
    frames = {title: result.tidy(alpha)}
    if study.timing is not None and result._aggregation is None and any(c.event >= 0 for c in study.timing.cells):
        frames = {
            f"{title}, overall": result.aggregate("overall").tidy(alpha),
            "By cohort and period, as in params; aggregate() averages these": frames[title],
        }
    grids = [_effects(name, frame, alpha, letter, decimals) for name, frame in frames.items()]
    if study.stages is not None:
        stage, (off, on) = result.first_stage, study.pieces[0].fit.target.arms
        strength = ("F = " if len(stage) == 1 else "smallest F = ") + f"{stage['f_statistic'].min():,.1f}"
        name = f"First stage: take-up with {on} against {off} ({strength})"
        grids.append(_effects(name, stage, alpha, letter, _decimals(stage["std_error"], stage["estimate"])))
    return grids


def _control_mean(result: Results, decimals: Decimals) -> dict[str, str]:
    """A LATE has none, since its arms are the instrument's."""
    estimand, mean = result._record.description.estimand, result._control_mean
    if np.isnan(mean) or estimand == "LATE":
        return {}
    meaning = {
        "ATT": "the treated, had they not been treated",
        "ATC": "the controls, as observed",
        "DID": "the change in the treated, had they not been treated",
    }
    return {"Control mean": f"{written(mean, decimals)} ({meaning.get(estimand, 'everyone, were no one treated')})"}


def _averaging(result: Results) -> str:
    if (aggregation := result._aggregation) is None:
        return ""
    window = ", for event times {:g} to {:g}".format(*aggregation.window) if aggregation.window else ""
    return AGGREGATES[aggregation.kind] + window


def summarise(result: Results, alpha: float) -> Report:
    description, sampling = result._record.description, result._sampling
    decimals = _decimals(result.bse, result.params)
    ways = clusterings(result)
    kind = f"clustered by {' and '.join(ways)}" if ways else "robust to heteroskedasticity"
    kind = f"for matching, {kind}" if result.cov_type == "Abadie-Imbens" else kind
    sample = {
        **_control_mean(result, decimals),
        **_sample_facts(result),
        "Clusters": ", ".join(f"{way.count:,} of {way.name}" for way in sampling.clusterings),
    }
    method = {
        **_method_facts(result),
        "Outcome model": description.outcome_model,
        "Estimator": ESTIMATORS[result._estimator],
        "Averaged over": _averaging(result),
        "Standard errors": f"{result.cov_type} ({kind})",
    }
    grids = [*_effect_tables(result, alpha, decimals), _facts("Sample and balance", sample), _overlap(result)]
    if len(result.params) == 1 and len(result._by_estimator) > 1:
        others, letter = result._by_estimator, "t" if sampling.clusterings else "z"
        frame = pd.concat([estimate_frame(one, alpha) for one in others.values()])
        names = [ESTIMATORS[name] for name in others]
        grids.append(_effects("The same effect by each estimator", frame.set_axis(names), alpha, letter, decimals))
    return _report([*grids, _facts("Method", method)], result._warnings, [*description.notes, *_glossary(result)])


def _balance(frame: pd.DataFrame) -> Grid:
    title = "Balance"
    if len(frame) > MOST_TERMS:
        title = f"Balance: the {MOST_TERMS} largest SMDs of {len(frame):,} (all are in balance())"
        sizes = frame[["smd_after", "smd_before"]].abs().round(3).reset_index(drop=True)
        frame = frame.iloc[sizes.nlargest(MOST_TERMS, ["smd_after", "smd_before"]).index]
    columns = {
        "target mean": [
            number(mean, decimals_for_means([mean, 0.1 * (abs(mean) > 1e-7)])) for mean in frame["mean_target"]
        ],
        "SMD before": _numbers(frame["smd_before"], 3),
        "SMD after": _numbers(frame["smd_after"], 3),
    }
    return _table(title, _labels(frame.index), columns)


def _labels(index: pd.Index) -> list[str]:
    return [": ".join(map(str, label)) if isinstance(label, tuple) else label for label in index]


def summarise_weights(result: Weighting) -> Report:
    description = result._record.description
    title = f"Weights for the {description.estimand} of {description.treatment}"
    grids = [_facts(title, _sample_facts(result) | _method_facts(result)), _overlap(result)]
    grids += [] if result._balance.empty else [_balance(result._balance)]
    return _report(grids, result._warnings, [*description.notes, *_glossary(result)])


def summarise_sensitivity(analysis: Sensitivity) -> Report:
    bounds, level = analysis.bounds, f"{100 * (1 - analysis.alpha):g}%"
    decimals = _decimals(analysis._joint.errors[: len(bounds)], bounds["estimate"])
    names = {
        "estimate": "estimate",
        "lower": "lower bound",
        "upper": "upper bound",
        "conf_low": f"lower, {level}",
        "conf_high": f"upper, {level}",
    }
    title = f"Bounds under a hidden confounder: cf_y={analysis.cf_y:g}, cf_d={analysis.cf_d:g}, rho={analysis.rho:g}"
    strengths = {"RV": analysis.robustness_value, "RV_alpha": analysis.robustness_value_alpha}
    grids = [
        _table(title, bounds.index, {name: _numbers(bounds[column], decimals) for column, name in names.items()}),
        _table(
            "Robustness values: the confounder that would explain the effect away",
            bounds.index,
            {name: _numbers(np.atleast_1d(values), 4) for name, values in strengths.items()},
        ),
    ]
    notes = [
        "The confounder is taken to explain cf_y of the outcome's residual variance, and cf_d of the weights' "
        f"variation; rho is the correlation of its two effects. The {level} limits are one-sided.",
        "RV is the cf_y = cf_d at which a bound reaches zero, and RV_alpha that at which its confidence limit does.",
    ]
    if (benchmarks := analysis.benchmarks) is not None:
        shares = {"cf_y": 4, "cf_d": 4, "rho": 3}
        columns = {name: _numbers(values, shares.get(name, decimals)) for name, values in benchmarks.items()}
        grids.append(_table("Benchmarks: a confounder as strong as", _labels(benchmarks.index), columns))
        notes.append("A benchmark's change is how far the estimate moves when those covariates are left out.")
    return _report(grids, (), notes)
