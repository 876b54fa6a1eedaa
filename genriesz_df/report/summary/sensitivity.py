"""The summary of a sensitivity analysis."""

from __future__ import annotations

import numpy as np

from ...record.bounds import BiasBounds, standard_errors
from .grids import assemble, number_grid, numbers, row_labels, summary_decimals
from .summary_report import SummaryReport


def summarise_sensitivity(analysis: BiasBounds) -> SummaryReport:
    bounds = analysis.bounds
    level = f"{100 * (1 - analysis.alpha):g}%"
    decimals = summary_decimals(standard_errors(analysis), bounds["estimate"])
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
        number_grid(title, bounds.index, {name: numbers(bounds[column], decimals) for column, name in names.items()}),
        number_grid(
            "Robustness values: the confounder that would explain the effect away",
            bounds.index,
            {name: numbers(np.atleast_1d(values), 4) for name, values in strengths.items()},
        ),
    ]
    notes = [
        "The confounder is taken to explain cf_y of the outcome's residual variance, and cf_d of the weights' "
        f"variation; rho is the correlation of its two effects. The {level} limits are one-sided.",
        "RV is the cf_y = cf_d at which a bound reaches zero, and RV_alpha that at which its confidence limit does.",
    ]
    if (benchmarks := analysis.benchmarks) is not None:
        shares = {"cf_y": 4, "cf_d": 4, "rho": 3}
        columns = {name: numbers(values, shares.get(name, decimals)) for name, values in benchmarks.items()}
        grids.append(number_grid("Benchmarks: a confounder as strong as", row_labels(benchmarks.index), columns))
        notes.append("A benchmark's change is how far the estimate moves when those covariates are left out.")
    return assemble(grids, (), notes)
