"""The summary of several results that were combined."""

from __future__ import annotations

from ...record.record import Record
from ..samples import clusterings
from .grids import assemble, effect_grid, fact_grid, summary_decimals
from .summary_report import SummaryReport


def summarise_combination(record: Record, alpha: float) -> SummaryReport:
    """Balance and overlap belong to each fit, and are in its own summary."""
    assert record.derivation is not None and record.covariance is not None
    description = record.description
    inference = record.inference()
    title = f"Combined results: {record.title} of {description.treatment} on {description.outcome}"
    letter = "t" if record.covariance.clusterings else "z"
    decimals = summary_decimals(inference.errors, inference.values)
    counted_what = "units" if record.is_panel else "rows"
    is_mixed = "/" in record.estimator
    members = {
        member.label: f"{member.estimand} by {member.estimator if is_mixed else record.estimator}, on "
        f"{member.observations:,} {counted_what}" + f": {member.formula}" * bool(member.formula)
        for member in record.derivation.members
    }
    joint = {
        f"{counted_what.capitalize()} in any fit": f"{record.nobs:,}",
        "Clusters": ", ".join(f"{count:,} of {name}" for name, count in clusterings(record).items()),
        "Sampling weights": description.sampling_weights,
        "Standard errors": record.cov_type,
    }
    grids = [
        effect_grid(title, inference.tidy(alpha), alpha, letter, decimals),
        fact_grid("The fits", members),
        fact_grid("Joint covariance", joint),
    ]
    return assemble(
        grids, record.cautions, [*record.notes, "Each fit's balance, overlap and notes are in its own summary."]
    )
