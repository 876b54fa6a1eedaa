"""What the summaries of effects and of weights share: the sample, the overlap and the method."""

from __future__ import annotations

import numpy as np

from ...core.errors import counted
from ...record.balance import largest_smd
from ...record.diagnostics import by_arm
from ...record.record import Record
from ..populations import population
from ..samples import compared_arms, is_weighted, target_arm
from ..tables.grid import Grid
from ..tables.numbers import percent
from .grids import number_grid, numbers

MOST_ARMS = 12  # beyond these, a summary shows the worst ones
ABOUT_SMD = (
    "An SMD is the gap between the arms' means of a covariate, in standard deviations; below 0.1 is commonly "
    "taken as balanced."
)
ABOUT_TARGET_SMD = ABOUT_SMD.replace("the arms' means", "the target population's mean and the rows' mean")
ABOUT_SIZE = "The effective size is the number of equally weighted rows that would be as precise."
ABOUT_SHARE = "The largest share is the part of the total weight that falls on one row."


def sample_facts(record: Record) -> dict[str, str]:
    description = record.description
    missing = record.account.missing
    used = record.rows_used if record.is_panel else record.nobs
    by_column = sorted(missing.by_column.items(), key=lambda item: -item[1])
    gaps = ", ".join(f"{name}: {rows:,}" for name, rows in by_column)
    lost_by_arm = [f"{lost:,} with {arm}" for arm, (lost, _) in missing.by_arm.items() if lost]
    return {
        "Comparison": f"{', '.join(compared_arms(record))} against {description.arms[0]}"
        if compared_arms(record)
        else "",
        "The treated": f"those with {target_arm(record)}; every effect is for them" if target_arm(record) else "",
        "Population": population(record),
        "Rows used": f"{used:,} of {missing.rows:,}" + f" ({counted(record.nobs, 'unit')})" * record.is_panel,
        "Dropped as missing": f"{missing.incomplete:,} ({gaps})" if missing.incomplete else "",
        "Dropped, by arm": ", ".join(lost_by_arm),
        "Left out": "; ".join(f"{counted(rows, 'row')}: {reason}" for reason, rows in record.account.unused.items()),
        "Sampling weights": description.sampling_weights,
        "Largest SMD": _largest_smds(record),
    }


def _largest_smds(record: Record) -> str:
    before = largest_smd(record, "before")
    if np.isnan(before):
        return ""
    if not is_weighted(record):
        return f"{before:.3f}, with no balancing weights"
    return f"{before:.3f} before weighting, {largest_smd(record, 'after'):.3f} after"


def method_facts(record: Record) -> dict[str, str]:
    description = record.description
    return {
        "Formula": description.formula,
        "Fixed effects": ", ".join(description.fixed_effects),
        "Weights": description.weighting if is_weighted(record) else "none, since none can balance the terms",
        "Basis": description.basis,
        "Cross-fitting": description.cross_fitting,
    }


def overlap_grids(record: Record) -> list[Grid]:
    """The evenness of each arm's weights. Without weights, only the arms' sizes."""
    arms = by_arm(record)
    arms = arms[arms["rows"] > 0]
    counted_what = "units" if record.is_panel else "rows"
    if not is_weighted(record):
        if not record.description.arms:  # the sides would be the signs of weights
            return []
        title = "Arms"
        if len(arms) > MOST_ARMS:
            title = f"Arms: the 4 smallest of {len(arms):,}"
            arms = arms.nsmallest(4, "rows")
        return [number_grid(title, arms.index, {counted_what: numbers(arms["rows"], 0)})]
    title = "Overlap: how evenly the weights are spread"
    if len(arms) > MOST_ARMS:
        title = f"Overlap: the 4 of {len(arms):,} arms with the least even weights (all are in diagnostics.ess)"
        arms = arms.iloc[np.argsort((arms["ess"] / arms["rows"]).to_numpy(), kind="stable")[:4]]
    columns = {
        counted_what: numbers(arms["rows"], 0),
        "effective size": numbers(arms["ess"], 1),
        "largest share": [percent(share) for share in arms["largest_share"]],
    }
    if arms["negative_rows"].any():
        columns["negative"] = numbers(arms["negative_rows"], 0)
    return [number_grid(title, arms.index, columns)]


def glossary(record: Record) -> list[str]:
    sentences = (
        [ABOUT_TARGET_SMD if record.fits[0].target.unobserved else ABOUT_SMD]
        if np.isfinite(largest_smd(record, "before"))
        else []
    )
    if is_weighted(record):
        sentences.append(f"{ABOUT_SIZE} {ABOUT_SHARE}")
    return sentences
