"""Summaries for a reader who has never heard of a Riesz representer: the effect, then whether to believe it."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

if TYPE_CHECKING:
    from .results import Results
    from .sensitivity import Sensitivity
    from .weighting import Weighting

WIDTH = 88
ESTIMANDS = {
    "ATE": "Average treatment effect (ATE)",
    "ATT": "Average effect on the treated (ATT)",
    "ATC": "Average effect on the controls (ATC)",
    "DID": "Difference in differences (ATT)",
    "Staggered DID": "Staggered difference in differences",
    "AME": "Average marginal effect (AME)",
    "LATE": "Effect on compliers (LATE)",
}
ESTIMATORS = {
    "RA": "RA (regression alone)",
    "RW": "RW (weights alone)",
    "ARW": "ARW (weights and regression)",
    "TMLE": "TMLE (targeted regression)",
}


def _number(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"{value:.3e}" if value and not 1e-4 <= abs(value) < 1e9 else f"{value:.{2 if abs(value) >= 100 else 4}f}"


def _table(frame: pd.DataFrame, title: str | None = None) -> SimpleTable:
    cells = [[_number(value) for value in row] for row in frame.to_numpy()]
    return SimpleTable(cells, list(frame.columns), [str(name) for name in frame.index], title=title)


def _facts(facts: dict[str, str], title: str) -> SimpleTable:
    shown = {name: text for name, text in facts.items() if text}
    return SimpleTable(
        [[text] for text in shown.values()], None, list(shown), title=title, txt_fmt={"data_aligns": "l"}
    )


def _effects(frame: pd.DataFrame, alpha: float, clustered: bool) -> pd.DataFrame:
    letter = "t" if clustered else "z"
    return frame.iloc[:, :6].set_axis(
        ["estimate", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1
    )


def _summary(tables: list[SimpleTable], warnings: tuple[str, ...], notes: tuple[str, ...]) -> Summary:
    summary = Summary()
    summary.tables.extend(tables)
    lines = []
    for heading, messages in (("Warnings:", warnings), ("Notes:", notes)):
        if messages:
            lines += [
                heading,
                *(textwrap.fill(text, WIDTH, initial_indent="- ", subsequent_indent="  ") for text in messages),
            ]
    if lines:
        summary.add_extra_txt(lines)
    return summary


def _sample_facts(result: Weighting) -> dict[str, str]:
    record, arms = result._record, result._arms
    description, ledger, row_map = record.description, record.ledger, record.row_map
    is_panel = row_map is not None and row_map.owner is not None
    used = int(result.sample.sum()) if is_panel else result.nobs
    by_arm = ", ".join(f"{lost:,} with {arm}" for arm, (lost, _) in ledger.by_arm.items() if lost)
    left_out = record.left_out | ({"zero weight": ledger.unweighted} if ledger.unweighted else {})
    facts = {
        "Treated": ", ".join(description.arms[1:]),
        "Control": "".join(description.arms[:1]),
        "Rows used": f"{used:,} of {ledger.rows:,}" + (f" ({result.nobs:,} units)" if is_panel else ""),
        "Dropped as missing": f"{ledger.incomplete:,} ({ledger.columns_text})" if ledger.incomplete else "",
        "  by arm": by_arm,
        "Left out": "; ".join(f"{rows:,} rows: {reason}" for reason, rows in left_out.items()),
        "Sampling weights": description.sampling_weights,
    }
    if len(arms) <= 8:
        facts |= {
            f"Effective size, {arm}": f"{row.ess:,.1f} of {row.rows:,.0f}" for arm, row in arms.iterrows() if row.rows
        }
    else:
        facts["Effective size of an arm"] = f"{arms['ess'].min():,.1f} to {arms['ess'].max():,.1f}"
    before, after = result._largest_smd("before"), result._largest_smd("after")
    facts["Largest SMD"] = "" if np.isnan(before) else f"{before:.3f} before weighting, {after:.3f} after"
    return facts | {
        "Weights": description.weighting,
        "Basis": description.basis,
        "Cross-fitting": description.cross_fitting,
    }


def summarise(result: Results, alpha: float) -> Summary:
    record, sampling = result._record, result._sampling
    description, clustered = record.description, bool(sampling.clusterings)
    estimand = ESTIMANDS.get(description.estimand, description.estimand)
    title = f"{estimand} of {description.treatment} on {description.outcome}"
    tables = [_table(_effects(result.tidy(alpha), alpha, clustered), title)]
    if (
        record.study.timing is not None
        and result._aggregation is None
        and any(c.event >= 0 for c in record.study.timing.cells)
    ):
        tables[0].title = "By cohort and period; aggregate() averages these"
        tables.insert(0, _table(_effects(result.aggregate("overall").tidy(alpha), alpha, clustered), title))
    if record.study.stages is not None:
        tables.append(_table(_effects(result.first_stage, alpha, clustered), "First stage"))
    facts = {
        "Control mean": _number(result._control_mean),
        **_sample_facts(result),
        "Outcome model": description.outcome_model,
        "Estimator": ESTIMATORS[result._estimator],
        "Standard errors": sampling.cov_type,
        "Clusters": ", ".join(f"{way.count:,} of {way.name}" for way in sampling.clusterings),
    }
    tables.append(_facts(facts, "Sample, balance and method"))
    if len(result.params) == 1 and len(result._by_estimator) > 1:
        others = result.estimates[["estimate", "std_error"]].set_axis(["estimate", "std err"], axis=1)
        tables.append(_table(others.rename(index=ESTIMATORS), "All four estimators"))
    return _summary(tables, result._warnings, description.notes)


def summarise_weights(result: Weighting) -> Summary:
    description = result._record.description
    tables = [_facts(_sample_facts(result), f"Weights for the {description.estimand} of {description.treatment}")]
    if not result._balance.empty:
        tables.append(_table(result._balance[["mean_target", "smd_before", "smd_after"]].round(6), "Balance"))
    return _summary(tables, result._warnings, description.notes)


def summarise_sensitivity(analysis: Sensitivity) -> Summary:
    bounds = analysis.bounds.assign(RV=analysis.robustness_value, RV_alpha=analysis.robustness_value_alpha)
    tables = [_table(bounds, f"Bounds at cf_y={analysis.cf_y:g}, cf_d={analysis.cf_d:g}, rho={analysis.rho:g}")]
    if analysis.benchmarks is not None:
        tables.append(_table(analysis.benchmarks, "A confounder as strong as"))
    notes = (
        "A hidden confounder is taken to explain cf_y of the outcome's residual variance, and cf_d of the weights' "
        "variation.",
        "RV is the cf_y = cf_d at which a bound reaches zero, and RV_alpha that at which its one-sided "
        f"{1 - analysis.alpha:.0%} confidence limit does.",
    )
    return _summary(tables, (), notes)
